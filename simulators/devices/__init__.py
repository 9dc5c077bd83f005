"""Simulated Modbus devices over the plant."""
