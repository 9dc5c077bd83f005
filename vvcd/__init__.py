"""Volt/Var control for feeders with a lot of solar. Only the names in `__all__` are public."""

from typing import TYPE_CHECKING

from vvcd.errors import InputError, VvcdError

__all__ = ["InputError", "VvcdError", "load_site"]

if TYPE_CHECKING:
    from vvcd.site import load_site
else:

    def __getattr__(name: str) -> object:
        """Validation is slow to import, and a command must get to its Ctrl-C handler first."""
        if name != "load_site":
            raise AttributeError(f"module 'vvcd' has no attribute {name!r}")
        from vvcd.site import load_site

        return load_site
