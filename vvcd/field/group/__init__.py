"""The daemon's side of a group controller."""
