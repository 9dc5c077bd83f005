"""Volt-var curves on a SunSpec inverter."""
