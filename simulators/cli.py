"""`vvcd-sim`: study a day, serve simulated devices, or watch the demo.

Each command imports what it needs, so that `--help` answers at once.
"""

import asyncio
import json
import sys
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TextIO

import typer

from vvcd.cli.app import new_app
from vvcd.cli.init import DEFAULT_PORT
from vvcd.errors import InputError, VvcdError, suggest

from .options import (
    MAX_SPEED,
    PLAIN,
    DayFile,
    MeterError,
    Picks,
    PlantFile,
    Seed,
    SiteOrCase,
    Speed,
    Start,
    check_range,
    check_writable,
    with_picks,
)

if TYPE_CHECKING:
    from vvcd.site import Site

    from .days.day import Day

STRATEGIES = ("adaptive", "shi-baran", "volt-var", "local")
MAX_METER_ERROR_PCT = 20

app = new_app("Try vvcd on a simulated feeder.")


@app.command()
def demo(
    speed: Speed = 60,
    start: Start = "11:50",
    hours: Annotated[float, typer.Option(metavar="H", help="Simulated hours to run for.")] = 3,
    seed: Seed = 1,
    port: Annotated[
        int, typer.Option(min=1024, max=60_000, help="The first to try; free ones are found.")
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
        typer.Option(metavar="S", help="adaptive, shi-baran, volt-var or local. Repeat it."),
    ] = None,
    meter_error: MeterError = 0,
    seed: Seed = 1,
    start: Start = "00:00",
    hours: Annotated[
        float | None, typer.Option(metavar="H", help="How long; else until midnight.")
    ] = None,
    step: Annotated[
        int, typer.Option(min=1, max=10, metavar="S", help="The plant's step. Below 10, PV trips.")
    ] = 10,
    trace: Annotated[
        Path | None, typer.Option(metavar="CSV", help="Write the taps and vars of every step.")
    ] = None,
    report: Annotated[
        Path | None, typer.Option(metavar="HTML", help="Write a report that compares strategies.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the score as JSON.")] = False,
    picks: Picks = PLAIN,
) -> None:
    """Run a day in virtual time through the daemon's own cycle, and score it."""
    from .study.run import notes_on, run_study
    from .study.terminal import print_scores, progress_for

    check_range("--meter-error", meter_error, 0, MAX_METER_ERROR_PCT)
    start_s = _seconds(start)
    if hours is not None:
        check_range("--hours", hours, 0.01, 24 - start_s / 3600)
    with _open_site(site) as loaded:
        strategies = _strategies(strategy or [], loaded.control.strategy, report is not None)
        model = loaded.resolve(loaded.feeder)
        check_writable((trace, report), (loaded.path, model, plant, day))
        run = partial(
            run_study,
            loaded,
            chosen := _load_day(day, picks, plant or model, seed),
            plant_path=plant,
            meter_error_pct=meter_error,
            seed=seed,
            start_s=start_s,
            step_s=step,
            duration_s=None if hours is None else round(hours * 3600),
        )
        studies = []
        for name in strategies:
            with progress_for(name) as progress:
                studies.append(run(strategy=name, progress=progress))
    _tell(notes_on(studies))
    try:
        if as_json:
            first, *others = (result.summary for result in studies)
            print(json.dumps(first | ({"compared": others} if others else {})), flush=True)
        else:
            print_scores(studies)
    finally:  # a closed pipe must not cost the files
        if trace:
            _save(trace, studies[0].record.write_trace)
        if report:
            from .study.report import render_report

            page = render_report(loaded, chosen, studies, meter_error)
            _save(report, lambda file: file.write(page))


@app.command()
@with_picks
def serve(
    site: Annotated[Path, typer.Argument(metavar="SITE", help="The site file.")],
    day: DayFile = None,
    plant: PlantFile = None,
    speed: Speed = 1,
    start: Start = "00:00",
    meter_error: MeterError = 0,
    seed: Seed = 1,
    picks: Picks = PLAIN,
) -> None:
    """Serve the site's devices over Modbus/TCP, on a simulated feeder, until stopped."""
    from vvcd.service.host.logs import configure_logs
    from vvcd.site import load_site

    from .live.serve import serve_until_signal
    from .plant.plant import Plant

    check_range("--speed", speed, 0.01, MAX_SPEED)
    check_range("--meter-error", meter_error, 0, MAX_METER_ERROR_PCT)
    start_s, loaded = _seconds(start), load_site(site)
    path = plant or loaded.resolve(loaded.feeder)
    configure_logs()
    chosen = _load_day(day, picks, path, seed)
    feeder = Plant(path, loaded, chosen, meter_error_pct=meter_error, seed=seed, start_s=start_s)
    asyncio.run(serve_until_signal(loaded, feeder, speed))


@app.command("day")
@with_picks
def print_day(
    site: SiteOrCase = None, day: DayFile = None, seed: Seed = 1, picks: Picks = PLAIN
) -> None:
    """Print the day that a study would use, in the plain format."""
    from .case import FEEDER

    with _open_site(site) if site else nullcontext() as loaded:
        feeder = loaded.resolve(loaded.feeder) if loaded else FEEDER
    _load_day(day, picks, feeder, seed).write(sys.stdout)


def _open_site(path: Path | None) -> "AbstractContextManager[Site]":
    from vvcd.site import load_site

    from .case import built_in_site

    return nullcontext(load_site(path)) if path else built_in_site()


def _load_day(path: Path | None, picks: Picks, feeder: Path, seed: int) -> "Day":
    from .days.file import read_day
    from .days.generated import cloudy_day

    day = read_day(path, picks) if path else cloudy_day(feeder, seed)
    _tell(day.notes)
    return day


def _tell(notes: Iterable[str]) -> None:
    from vvcd.service.escaping import printable

    for note in notes:
        print(printable(note), file=sys.stderr)


def _seconds(start: str) -> int:
    from .days.day import DAY_S
    from .days.stamps import parse_stamp

    stamp = parse_stamp(start)
    if stamp is None or stamp.date or stamp.time_s >= DAY_S:
        raise InputError(f'--start "{start}" is no time of day. Write it as HH:MM, such as 13:30.')
    return int(stamp.time_s)


def _strategies(asked: list[str], own: str, comparing: bool) -> list[str]:
    """The first is the one that the JSON and the trace describe."""
    for name in asked:
        if name not in STRATEGIES:
            raise InputError(f'--strategy "{name}" is unknown. {suggest(name, STRATEGIES)}')
    names = asked or [own]
    if comparing and len(asked) < 2:
        names = [*names, *(["volt-var", "local"] if asked else STRATEGIES)]
    return list(dict.fromkeys(names))


def _save(path: Path, write: Callable[[TextIO], object]) -> None:
    try:
        with path.open("w", encoding="utf-8", newline="") as file:
            write(file)
    except OSError as error:
        raise VvcdError(f"{path}: cannot write it: {error.strerror}.") from None
    print(f"Wrote {path}", file=sys.stderr)
