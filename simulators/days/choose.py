"""The day or the days that a command's options ask for."""

from collections.abc import Callable
from datetime import date, timedelta
from functools import partial
from pathlib import Path

from vvcd.errors import InputError
from vvcd.site import Site

from ..options import Picks
from ..plant.plant import open_plant
from .day import Day
from .file import MOST_DAYS, read_day, read_days
from .generated import cloudy_day
from .metered import Meters
from .shapes import FIRST_DATE, OwnShapes

Days = dict[date, Callable[[], Day]]  # a year of a model's shapes would not fit in memory at once


def choose_day(path: Path | None, picks: Picks, feeder: Path, site: Site, seed: int) -> Day:
    if picks.own_shapes:
        return OwnShapes(open_plant(feeder, site, []), feeder).day(_first_date(picks))
    if path is None:
        return cloudy_day(feeder, seed)
    day = read_day(path, picks)
    return Meters(open_plant(feeder, site, []), feeder).convert(day) if day.metered else day


def choose_days(
    path: Path | None, picks: Picks, feeder: Path, site: Site, asked: str
) -> tuple[Days, list[str]]:
    """`asked` is a count or "all". Also returns what reading them had to assume."""
    count = _count(asked)
    if picks.own_shapes:
        shapes, first = OwnShapes(open_plant(feeder, site, []), feeder), _first_date(picks)
        dates = (first + timedelta(n) for n in range(count or min(shapes.days, MOST_DAYS)))
        return {on: partial(shapes.day, on) for on in dates}, list(shapes.notes)
    if path is None:
        raise InputError("--days needs days to take: give --day with dates in it, or --own-shapes.")
    days, notes = read_days(path, picks, count)
    if any(day.metered for day in days.values()):
        meters = Meters(open_plant(feeder, site, []), feeder)
        days = {on: meters.convert(day) for on, day in days.items()}
    return {on: partial(days.__getitem__, on) for on in days}, notes


def _count(asked: str) -> int | None:
    if asked.lower() == "all":
        return None
    if not asked.isdecimal() or not 1 <= int(asked) <= MOST_DAYS:
        raise InputError(f'--days "{asked}": give "all", or a whole number from 1 to {MOST_DAYS}.')
    return int(asked)


def _first_date(picks: Picks) -> date:
    try:
        return date.fromisoformat(picks.date) if picks.date else FIRST_DATE
    except ValueError:
        raise InputError(f'--date "{picks.date}" is no date. Write it as YYYY-MM-DD.') from None
