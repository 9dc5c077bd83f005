"""Filling the lasting record from the daemon's cycles."""
