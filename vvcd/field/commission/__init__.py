"""Trying devices out, before the daemon is trusted with them."""
