"""The options that vvcd-sim's commands share, and their checks."""

import functools
import inspect
import math
import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

from vvcd.errors import InputError
from vvcd.escaping import printable

MAX_SPEED = 10_000  # the daemon's own limit


def _for_day(text: str, metavar: str) -> Any:
    return typer.Option(help=text, metavar=metavar, rich_help_panel="Reading the day file")


@dataclass(frozen=True)
class Picks:
    """What to take from a day file that is not in the plain format, or in place of one."""

    pv_column: Annotated[str | None, _for_day("The column of sun or PV power.", "NAME")] = None
    pv_scale: Annotated[float, _for_day("Multiplies PV to a share: 0.001 for W/m².", "X")] = 1
    load_column: Annotated[str | None, _for_day("The column of load.", "NAME")] = None
    load_scale: Annotated[float, _for_day("Multiplies load to a share of the feeder's.", "X")] = 1
    load_kw_column: Annotated[str | None, _for_day("The feeder's whole load in kW.", "NAME")] = None
    load_kvar_column: Annotated[str | None, _for_day("The same in kvar.", "NAME")] = None
    load: Annotated[str | None, _for_day('With no load column: "typical", or a share.', "X")] = None
    time_column: Annotated[str | None, _for_day("The column of times, if several.", "NAME")] = None
    date: Annotated[str | None, _for_day("The day: YYYY-MM-DD, or as in the file.", "DATE")] = None
    max_gap: Annotated[float | None, _for_day("Interpolate gaps up to this long.", "MINUTES")] = (
        None
    )
    own_shapes: Annotated[
        bool, typer.Option("--own-shapes", help="Take load and sun from the feeder's own shapes.")
    ] = False

    def scale(self, kind: str) -> float:
        return self.pv_scale if kind == "pv" else self.load_scale


PLAIN = Picks()

SiteOrCase = Annotated[
    Path | None,
    typer.Argument(metavar="SITE", help="A site file. By default, the built-in feeder."),
]
DayFile = Annotated[
    Path | None,
    typer.Option(metavar="CSV", help="Load and sun. By default, a generated cloudy day."),
]
PlantFile = Annotated[
    Path | None, typer.Option(metavar="DSS", help="Simulate this feeder, not the site's model.")
]
MeterError = Annotated[
    float, typer.Option(metavar="PCT", help="Each sensor's offset is up to this, plus noise.")
]
Seed = Annotated[
    int, typer.Option(min=0, metavar="N", help="Varies the generated day and the sensors' errors.")
]
Start = Annotated[str, typer.Option(metavar="HH:MM", help="The time of day to start at.")]
Events = Annotated[
    list[str] | None,
    typer.Option(
        metavar="TEXT", help='As in "11:35 open sw4"; or in a study, "17:00 reduce 5". Repeatable.'
    ),
]
Step = Annotated[
    int,
    typer.Option(
        min=1, max=10, metavar="S", help="The plant's step in seconds. Below 10, PV can trip."
    ),
]
Speed = Annotated[float, typer.Option(metavar="X", help="Simulated seconds in a real one.")]


def with_picks(command: Callable[..., None]) -> Callable[..., None]:
    """Offer the fields of Picks as options, in place of the command's `picks` parameter."""
    fields = inspect.signature(Picks).parameters
    own = [p for p in inspect.signature(command).parameters.values() if p.name != "picks"]

    @functools.wraps(command)
    def gather(**given: Any) -> None:
        picks = Picks(**{name: given.pop(name) for name in fields})
        for option, scale in (("--pv-scale", picks.pv_scale), ("--load-scale", picks.load_scale)):
            if not math.isfinite(scale) or not scale:
                raise InputError(f"{option} {scale:g}: give a number other than 0.")
        if picks.max_gap is not None:
            check_range("--max-gap", picks.max_gap, 0, 1440)
        loads = {
            "--load": picks.load,
            "--load-column": picks.load_column,
            "--load-kw-column": picks.load_kw_column,
        }
        if len(both := [option for option, value in loads.items() if value is not None]) > 1:
            raise InputError(f"{both[0]} and {both[1]} both give the load. Leave one out.")
        if picks.own_shapes and given["day"]:
            raise InputError("--own-shapes and --day both give the day. Leave one out.")
        if picks not in (PLAIN, Picks(own_shapes=True, date=picks.date)) and not given["day"]:
            raise InputError("The options that read a day file need one: give --day.")
        command(**given, picks=picks)

    parameters = [*own, *fields.values()]
    gather.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    gather.__annotations__ = {p.name: p.annotation for p in parameters}
    return gather


def tell(notes: Iterable[str]) -> None:
    for note in notes:
        print(printable(note), file=sys.stderr)


def check_range(option: str, value: float, low: float, high: float) -> float:
    if not low <= value <= high:
        raise InputError(f"{option} {value:g}: give a number from {low:.3g} to {high:g}.")
    return value
