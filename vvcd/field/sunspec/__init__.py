"""Inverters and meters that describe themselves in SunSpec."""
