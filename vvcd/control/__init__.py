"""Decisions. Nothing here touches a clock, a socket or a file."""
