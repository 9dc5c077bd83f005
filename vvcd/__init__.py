"""Volt/Var control for feeders with a lot of solar."""
