"""`vvcd-sim`: study a day, find the room for solar, serve simulated devices, or watch the demo.

Each command imports what it needs, so that `--help` answers at once.
"""

import asyncio
import re
import sys
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from vvcd.cli.app import SiteFile, new_app
from vvcd.cli.init import DEFAULT_PORT
from vvcd.errors import InputError, suggest
from vvcd.textfile import check_writable

from .options import (
    MAX_SPEED,
    PLAIN,
    DayFile,
    Events,
    MeterError,
    Picks,
    PlantFile,
    Seed,
    SiteOrCase,
    Speed,
    Start,
    Step,
    check_range,
    tell,
    with_picks,
)

if TYPE_CHECKING:
    from vvcd.site import Site

    from .days.day import Day
    from .plant.switches import Switching
    from .study.bench import Reducing

_REDUCE = re.compile(r"\s*(.+?)\s+reduce\s+(\S+)(?:\s+for\s+(.+?))?\s*", re.IGNORECASE)
BASELINES = ("volt-var", "local")
STRATEGIES = ("adaptive", "shi-baran", *BASELINES)
MAX_METER_ERROR_PCT = 20
MAX_KW = 1_000_000

app = new_app("Try vvcd on a simulated feeder.")


@app.command()
def demo(
    speed: Speed = 60,
    start: Start = "11:50",
    hours: Annotated[float, typer.Option(metavar="H", help="Simulated hours to run for.")] = 3,
    seed: Seed = 1,
    port: Annotated[
        int, typer.Option(min=1024, max=60_000, metavar="N", help="Look for free ports from here.")
    ] = DEFAULT_PORT,
) -> None:
    """Watch the daemon control the built-in feeder through a cloudy day."""
    from .live.demo import run_demo

    check_range("--speed", speed, 0.01, MAX_SPEED)
    check_range("--hours", hours, 0.01, 48)
    run_demo(speed, _seconds(start), round(3600 * hours), seed, port)


@app.command()
@with_picks
def study(
    site: SiteOrCase = None,
    day: DayFile = None,
    plant: PlantFile = None,
    strategy: Annotated[
        list[str] | None,
        typer.Option(
            metavar="S", help="adaptive, shi-baran, volt-var or local. Repeat to compare."
        ),
    ] = None,
    baselines: Annotated[
        bool | None,
        typer.Option(
            help="Also run volt-var and local, for the business case. By default they run unless "
            "--strategy or --json is given.",
            show_default=False,
        ),
    ] = None,
    meter_error: MeterError = 0,
    seed: Seed = 1,
    start: Start = "00:00",
    hours: Annotated[
        float | None, typer.Option(metavar="H", help="Hours to study. By default, until midnight.")
    ] = None,
    days: Annotated[
        str | None, typer.Option(metavar="N", help='Study this many days from --date, or "all".')
    ] = None,
    step: Step = 10,
    event: Events = None,
    trace: Annotated[
        Path | None, typer.Option(metavar="CSV", help="Write the taps and vars of every step.")
    ] = None,
    report: Annotated[
        Path | None, typer.Option(metavar="HTML", help="Write a report that compares strategies.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the score as JSON.")] = False,
    picks: Picks = PLAIN,
) -> None:
    """Run a day, or many, in virtual time through the daemon's own cycle, and score it."""
    from .days.choose import choose_days
    from .study.command import StudyCommand
    from .study.run import run_study

    check_range("--meter-error", meter_error, 0, MAX_METER_ERROR_PCT)
    start_s = _seconds(start)
    if hours is not None:
        check_range("--hours", hours, 0.01, 24 - start_s / 3600)
    if days is not None and trace:
        raise InputError("--trace holds one day. Leave out --days, and pick the day with --date.")
    with _open_site(site) as loaded:
        strategies = _strategies(strategy or [], loaded.control.strategy, report is not None)
        if baselines or (baselines is None and not strategy and not as_json):
            strategies = list(dict.fromkeys([*strategies, *BASELINES]))
        model = loaded.resolve(loaded.feeder)
        check_writable((trace, report), (loaded.path, model, plant, day))
        run = partial(
            run_study,
            loaded,
            plant_path=plant,
            meter_error_pct=meter_error,
            seed=seed,
            start_s=start_s,
            duration_s=None if hours is None else round(hours * 3600),
            step_s=step,
            switching=_switching([text for text in event or () if not _REDUCE.fullmatch(text)]),
            reductions=_reductions(event or []),
        )
        command = StudyCommand(loaded, run, strategies, meter_error, as_json, trace, report, plant)
        if days is None:
            command.one_day(_load_day(day, picks, plant or model, loaded, seed))
        else:
            chosen, notes = choose_days(day, picks, plant or model, loaded, days)
            tell(notes)
            command.many_days(chosen, notes)


def _limit(text: str, metavar: str) -> Any:
    return typer.Option(help=text, metavar=metavar, rich_help_panel="What the new solar may do")


@app.command()
@with_picks
def hosting(
    site: SiteOrCase = None,
    bus: Annotated[
        str | None,
        typer.Option(
            "--bus",
            metavar="BUS",
            help="Where the new plant goes; BUS.2 for one phase. By default, all PV grows.",
        ),
    ] = None,
    kva_ratio: Annotated[
        float, typer.Option(metavar="X", help="The new plant's inverter kVA for each kW.")
    ] = 1.1,
    day: DayFile = None,
    strategy: Annotated[
        list[str] | None, typer.Option(metavar="S", help="Only this one of the four. Repeatable.")
    ] = None,
    added_seconds: Annotated[float, _limit("Add this long out of band, at any node.", "S")] = 60,
    added_pu: Annotated[float, _limit("Take any node this much further out.", "PU")] = 0.0075,
    max_loading: Annotated[float, _limit("Load a rated line or transformer to this.", "PCT")] = 100,
    added_steps: Annotated[float, _limit("Add these steps to any tap changer's day.", "N")] = 50,
    max_lost: Annotated[float, _limit("Cost this much of its energy in watts lost.", "PCT")] = 1,
    max_kw: Annotated[float, typer.Option(metavar="KW", help="The largest size to try.")] = 100_000,
    resolution: Annotated[
        float | None,
        typer.Option(
            metavar="PCT",
            help="Stop when a size this much larger has failed. By default 5, and 10 for vvcd.",
        ),
    ] = None,
    whole_day: Annotated[
        bool,
        typer.Option("--whole-day", help="Prove vvcd on all hours, not only the hard ones."),
    ] = False,
    meter_error: MeterError = 0,
    seed: Seed = 1,
    report: Annotated[
        Path | None, typer.Option(metavar="HTML", help="Write a report, with a map of every bus.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the answers as JSON.")] = False,
    picks: Picks = PLAIN,
) -> None:
    """Find how much more solar fits under each strategy, and what limits it."""
    from .hosting.command import HostingCommand
    from .hosting.limits import Limits

    limits = Limits(
        check_range("--added-seconds", added_seconds, 0, 86_400),
        check_range("--added-pu", added_pu, 0, 1),
        check_range("--max-loading", max_loading, 1, 100_000),
        check_range("--added-steps", added_steps, 0, 100_000),
        check_range("--max-lost", max_lost, 0, 100),
    )
    with _open_site(site) as loaded:
        check_writable((report,), (loaded.path, loaded.resolve(loaded.feeder), day))
        own = loaded.control.strategy
        command = HostingCommand(
            loaded,
            bus,
            check_range("--kva-ratio", kva_ratio, 1, 3),
            _strategies(strategy or [], own, comparing=not strategy),
            limits,
            check_range("--max-kw", max_kw, 1, MAX_KW),
            None if resolution is None else check_range("--resolution", resolution, 2, 100) / 100,
            whole_day,
            check_range("--meter-error", meter_error, 0, MAX_METER_ERROR_PCT),
            seed,
            as_json,
            report,
        )
        command.run(lambda feeder: _load_day(day, picks, feeder, loaded, seed))


@app.command()
@with_picks
def serve(
    site: SiteFile,
    day: DayFile = None,
    plant: PlantFile = None,
    speed: Speed = 1,
    start: Start = "00:00",
    meter_error: MeterError = 0,
    seed: Seed = 1,
    event: Events = None,
    picks: Picks = PLAIN,
) -> None:
    """Serve the site's devices over Modbus/TCP, on a simulated feeder, until stopped."""
    from vvcd.service.host.logs import configure_logs, log
    from vvcd.site import load_site

    from .live.serve import serve_until_signal, step_for
    from .plant.plant import Plant

    check_range("--speed", speed, 0.01, MAX_SPEED)
    check_range("--meter-error", meter_error, 0, MAX_METER_ERROR_PCT)
    start_s, loaded = _seconds(start), load_site(site)
    path = plant or loaded.resolve(loaded.feeder)
    configure_logs()
    feeder = Plant(
        path,
        loaded,
        _load_day(day, picks, path, loaded, seed),
        meter_error_pct=meter_error,
        seed=seed,
        start_s=start_s,
        step_s=step_for(speed),
        switching=_switching(event),
    )
    for warning in feeder.warnings:
        log.warning(warning)
    asyncio.run(serve_until_signal(loaded, feeder, speed))


@app.command("day")
@with_picks
def print_day(
    site: SiteOrCase = None, day: DayFile = None, seed: Seed = 1, picks: Picks = PLAIN
) -> None:
    """Print the day that a study would use, in the plain format."""
    with _open_site(site) as loaded:
        _load_day(day, picks, loaded.resolve(loaded.feeder), loaded, seed).write(sys.stdout)


def _open_site(path: Path | None) -> "AbstractContextManager[Site]":
    from vvcd.site import load_site

    from .case import built_in_site

    return nullcontext(load_site(path)) if path else built_in_site()


def _load_day(path: Path | None, picks: Picks, feeder: Path, site: "Site", seed: int) -> "Day":
    from .days.choose import choose_day

    day = choose_day(path, picks, feeder, site, seed)
    tell(day.notes)
    return day


def _switching(events: list[str] | None) -> "list[Switching]":
    from .plant.switches import Switching

    moves = []
    for text in events or ():
        parts = re.fullmatch(r"\s*(.+?)\s+(open|close)\s+(\S+)\s*", text, re.IGNORECASE)
        if not parts:
            raise InputError(
                f'--event "{text}": write it as "11:35 open LINE" or "11:40 close LINE"; or, in a '
                'study, as "17:00 reduce 5" or "17:00 reduce 5 for 2h".'
            )
        moves.append(
            Switching(_seconds(parts[1], "--event"), parts[3], parts[2].lower() == "close")
        )
    return moves


def _reductions(events: list[str]) -> "list[Reducing]":
    from vvcd.cli.times import reduction_s
    from vvcd.service.operator.orders import percent_in

    from .study.bench import Reducing

    return [
        Reducing(_seconds(at, "--event"), percent_in(percent), reduction_s(lasting, "--event"))
        for at, percent, lasting in (m.groups() for m in map(_REDUCE.fullmatch, events) if m)
    ]


def _seconds(text: str, option: str = "--start") -> int:
    from vvcd.tables.stamps import parse_stamp

    from .days.day import DAY_S

    stamp = parse_stamp(text)
    if stamp is None or stamp.date or stamp.time_s >= DAY_S:
        raise InputError(f'{option} "{text}" is no time of day. Write it as HH:MM, such as 13:30.')
    return int(stamp.time_s)


def _strategies(asked: list[str], own: str, comparing: bool) -> list[str]:
    """The first is the one that the JSON and the trace describe."""
    for name in asked:
        if name not in STRATEGIES:
            raise InputError(f'--strategy "{name}" is unknown. {suggest(name, STRATEGIES)}')
    names = asked or [own]
    if comparing and len(asked) < 2:
        names = [*names, *(BASELINES if asked else STRATEGIES)]
    return list(dict.fromkeys(names))
