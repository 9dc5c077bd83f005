"""The look and the arguments that the commands of `vvcd` and `vvcd-sim` share."""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperGroup, TyperOption

SiteFile = Annotated[Path, typer.Argument(metavar="SITE", help="The site file, or its folder.")]
FeederFile = Annotated[
    Path, typer.Argument(metavar="FEEDER", help="The feeder's OpenDSS master file.")
]
ClockSpeed = Annotated[
    float, typer.Option(metavar="X", help="Run X times as fast. For simulated devices only.")
]


class _PlainFlags(TyperGroup):
    """Typer would show `<bool>` beside each flag, as if it took a value."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        for command in (self, *self.commands.values()):
            for option in command.get_params(ctx):
                if isinstance(option, TyperOption) and option.is_flag:
                    option.metavar = ""
        return super().parse_args(ctx, args)


def new_app(summary: str) -> typer.Typer:
    return typer.Typer(
        cls=_PlainFlags,
        help=summary,
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
    )
