"""What `vvcd` and `vvcd-sim` share: how a command starts, and how it ends."""

import os
import sys

import typer
from threadpoolctl import threadpool_limits

from vvcd.errors import InputError, VvcdError


def new_app(summary: str) -> typer.Typer:
    return typer.Typer(
        help=summary, add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False
    )


def use_one_thread() -> None:
    """The matrices are small: more BLAS threads only spin, and on a busy machine run far slower."""
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # for a library that is yet to load
    threadpool_limits(1)


def execute(app: typer.Typer) -> None:
    """Run a command. Exit 2 for bad input and 1 for a failure, with one message."""
    use_one_thread()
    try:
        app()
    except VvcdError as error:
        print(error, file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
