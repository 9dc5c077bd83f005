"""Reading a feeder from its OpenDSS files."""

import os
from contextlib import ExitStack, suppress
from importlib import import_module


def _load_library() -> None:
    """It notes the working folder as it loads, and crashes later if it cannot reach that folder."""
    with ExitStack() as stack:
        with suppress(OSError):
            here = os.open(".", os.O_RDONLY)
            stack.callback(os.close, here)
            stack.callback(os.fchdir, here)
        os.chdir("/")
        import_module("opendssdirect")


_load_library()
