"""How `vvcd` and `vvcd-sim` start and end. It imports little, so that Ctrl-C is caught early."""

import errno
import faulthandler
import gc
import os
import sys
from importlib import import_module
from io import TextIOWrapper

from vvcd.errors import InputError, VvcdError

# A port or a lock that is taken, and an address that the machine does not have yet.
PASSING = (errno.EADDRINUSE, errno.EWOULDBLOCK, errno.EADDRNOTAVAIL)


def use_one_thread() -> None:
    """The matrices are small: more BLAS threads only spin, and on a busy machine run far slower."""
    from threadpoolctl import threadpool_limits

    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # for a library that is yet to load
    threadpool_limits(1)


def collect_less_often() -> None:
    """Or the thousands of readings that a poll replaces would set Python's collector off."""
    gc.set_threshold(20_000, 2, 2)


def launch(module: str = "vvcd.cli.main") -> None:
    """Run that module's `app`. Exit 2 for bad input and 1 for a failure, with one message."""
    if isinstance(sys.stdout, TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    if sys.__stderr__:
        faulthandler.enable(sys.__stderr__)  # so a kill by the watchdog shows each thread's stack
    try:
        try:
            use_one_thread()
            collect_less_often()
            import_module(module).app()
        finally:
            if sys.stdout:
                sys.stdout.flush()
    except KeyboardInterrupt:
        sys.exit(130)
    except VvcdError as error:
        print(error, file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) and not _worth_a_restart(error) else 1)
    except OSError as error:
        if not isinstance(error, BrokenPipeError):
            print(f"{error.filename or 'Stopped'}: {error.strerror or error}.", file=sys.stderr)
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # or Python would try to flush it again
        sys.exit(1)


def _worth_a_restart(error: InputError) -> bool:
    """The units stop for good on exit 2, so under systemd what may pass must not end in that."""
    cause = error.__context__
    return "NOTIFY_SOCKET" in os.environ and isinstance(cause, OSError) and cause.errno in PASSING
