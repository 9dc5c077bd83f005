"""Volt/Var control for feeders with a lot of solar. Only the names in `__all__` are public."""

from vvcd.errors import InputError, VvcdError
from vvcd.site import load_site

__all__ = ["InputError", "VvcdError", "load_site"]
