"""The look that `vvcd` and `vvcd-sim` share."""

import typer


def new_app(summary: str) -> typer.Typer:
    return typer.Typer(
        help=summary, add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False
    )
