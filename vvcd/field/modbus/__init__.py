"""Carrying requests to devices, whatever their registers mean."""
