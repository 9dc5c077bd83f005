"""Read a utility's record of a trial with control on and off."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from vvcd.errors import InputError
from vvcd.tables.cells import MISSING_CODES
from vvcd.tables.columns import find_mark, find_time, read_numbers, read_times
from vvcd.tables.dates import read_dates
from vvcd.tables.sheet import Sheet, open_sheet

from .effect import Floats

EXAMPLE = ("time,load_kw,on", "2024-06-21 13:30,4210,1")
NEEDED, OPTIONAL = ("load_kw", "on"), ("temperature", "v_pu")
STATES = {"on": 1, "true": 1, "yes": 1, "off": 0, "false": 0, "no": 0}
MOST_DAYS = 1830  # five years; the fit's memory grows with their square
MOST_NEGATIVE = 0.01  # of the rows: a few are bad readings, and more are exports of PV


class Trial(NamedTuple):
    times: NDArray[np.datetime64]
    columns: dict[str, Floats]
    notes: list[str]


def read_trial(path: Path, time_column: str | None = None) -> Trial:
    sheet = open_sheet(path, lambda heading: bool(_name(heading)), EXAMPLE)
    time_place, date_place = find_time(sheet, time_column)
    notes: list[str] = []
    places = _find_columns(sheet, {time_place, date_place}, notes)
    times = read_times(sheet, time_place, date_place)
    meant = read_dates(sheet, times.dates, notes)
    if (count := len(set(meant.values()))) > MOST_DAYS:
        raise InputError(f"{path}: it has {count:,} days. Keep at most {MOST_DAYS:,}.")
    midnights = np.array([meant[text] for text in times.dates], dtype="datetime64[s]")
    numbers = _read_numbers(sheet, list(places.values()), times.lines)
    numbers[np.isin(numbers, MISSING_CODES) | np.isinf(numbers)] = np.nan
    columns = dict(zip(places, numbers.T, strict=True))
    notes += _check(path, times.lines, columns)
    return Trial(midnights[times.date_of] + times.times_s.astype("timedelta64[s]"), columns, notes)


def _name(heading: str) -> str | None:
    """The column that a heading such as "Load (kW)" or "Temperature [°F]" stands for."""
    words = "_".join(re.findall("[a-z]+", heading.lower()))
    match = re.fullmatch("(load_kw|v_pu|on|temperature)(?:_off|_(?:deg_?)?[cf])?", words)
    return match[1] if match else None


def _find_columns(sheet: Sheet, stamps: set[int | None], notes: list[str]) -> dict[str, int]:
    found: dict[str, int] = {}
    for place, heading in enumerate(sheet.header):
        if (name := _name(heading)) and found.setdefault(name, place) != place:
            raise InputError(f'{sheet.path}: two columns are named "{name}". Remove one.')
    used = stamps | set(found.values())
    spare = [f'"{name}"' for i, name in enumerate(sheet.header) if name and i not in used]
    listed = ", ".join(spare[:12]) + (", ..." if len(spare) > 12 else "")
    if lacking := " or ".join(f'"{name}"' for name in NEEDED if name not in found):
        mend = f"Rename the right one of {listed}" if spare else "Add it"
        raise InputError(f'{sheet.path}: no {lacking} column, as in "{EXAMPLE[0]}". {mend}.')
    if spare:
        notes.append(f"{sheet.path}: columns not used: {listed}.")
    return {name: found[name] for name in (*NEEDED, *OPTIONAL) if name in found}


def _read_numbers(sheet: Sheet, places: list[int], lines: NDArray[np.int64]) -> Floats:
    """If "1,234" could be read either way, the load that varies less is meant. Scale is moot."""
    ways = [read_numbers(sheet, places, m, lines, STATES) for m in find_mark(sheet, places) or ".,"]
    return min(ways, key=lambda way: _spread(way[:, 0]))


def _spread(load_kw: Floats) -> float:
    positive = load_kw[np.isfinite(load_kw) & (load_kw > 0)]
    return float(np.log(positive).std()) if len(positive) else 0


def _check(path: Path, lines: NDArray[np.int64], columns: dict[str, Floats]) -> list[str]:
    load_kw, on = columns["load_kw"], columns["on"]
    for row in np.flatnonzero((on < 0) | (on > 1))[:1]:
        raise InputError(
            f'{path}:{lines[row]}: "on" is {on[row]:g}. Write 1 with control and 0 without, or '
            "leave it empty."
        )
    if len(negative := np.flatnonzero(load_kw < 0)) > MOST_NEGATIVE * len(lines):
        raise InputError(
            f'{path}:{lines[negative[0]]}: "load_kw" is negative here and in {len(negative) - 1:,} '
            "more rows. Give the customers' load: the power at the feeder's head plus the PV's."
        )
    for name, values in columns.items():
        if name in NEEDED and np.isnan(values).all():
            raise InputError(f'{path}:{lines[0]}: "{name}" has no number in any row. Fill it in.')
    if len(idle := np.flatnonzero(~(load_kw > 0) | np.isnan(on))):
        return [
            f'{path}:{lines[idle[0]]}: a row with no load or no "on" does not count '
            f"({len(idle):,} in all)."
        ]
    return []
