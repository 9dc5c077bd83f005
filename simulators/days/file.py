"""Read a day file, or days of a logger's export. What is in doubt is named, never guessed."""

import re
from collections.abc import Collection
from dataclasses import replace
from datetime import date
from pathlib import Path
from statistics import median_high

import numpy as np
from numpy.typing import NDArray

from vvcd.control.intents import some
from vvcd.errors import InputError
from vvcd.tables.cells import is_ambiguous, parse_number
from vvcd.tables.columns import Times, find_mark, find_time, read_numbers, read_times
from vvcd.tables.dates import list_dates, match_date, missing_dates, read_dates
from vvcd.tables.sheet import Sheet, fold, open_sheet
from vvcd.tables.stamps import readings

from ..options import PLAIN, Picks
from .check import MOST, Column, doubt_loads
from .clock import find_gaps, in_order, shortfall
from .day import DAY_S, Day, Floats, kind_of, typical_load
from .headings import find_columns, picked_columns, plain_name

EXAMPLE = ("time,load,pv", "13:30,0.55,0.8")
MOST_DAYS = 366
LEAST_HOURS = 0.5  # of the usual day's: one with fewer is the end of an export, and no day
MOST_LEFT_OUT = 0.1  # of many days: an outage spoils one, and a wrong scale spoils most
MOST_NOTES = 5


class _DayFile:
    def __init__(self, path: Path, picks: Picks) -> None:
        picked = set(map(fold, picked_columns(picks).values()))
        sheet = open_sheet(
            path, lambda name: fold(name) in picked or bool(plain_name(name, picks)), EXAMPLE
        )
        self.sheet, self._picks = sheet, picks
        self.notes: list[str] = []
        time_place, date_place = find_time(sheet, picks.time_column)
        self._columns = find_columns(sheet, picks, {time_place, date_place}, self.notes)
        self.times = _close_last_day(read_times(sheet, time_place, date_place))
        self.dates = self.times.dates

    def rows_on(self, dates: Collection[str]) -> NDArray[np.intp]:
        chosen = np.array([text in dates for text in self.dates])
        return np.flatnonzero(chosen[self.times.date_of])

    def numbers(self, rows: NDArray[np.intp]) -> Floats:
        places = list(self._columns.values())
        if (mark := find_mark(self.sheet, places)) is None:
            _refuse_doubtful_marks(self.sheet, self._columns, self._picks)
        return read_numbers(self.sheet, places, mark, self.times.lines[rows])

    def day(self, name: str, rows: NDArray[np.intp], numbers: Floats, notes: list[str]) -> Day:
        path, picks = self.sheet.path, self._picks
        lines, times_s = self.times.lines[rows], self.times.times_s[rows]
        kept = in_order(path, lines, times_s, numbers, notes)
        lines, times_s, values = lines[kept], times_s[kept], numbers[kept]
        for index, (key, place) in enumerate(self._columns.items()):
            column = Column(path, lines, times_s, f'"{self.sheet.header[place]}"', key, picks)
            values[:, index] = column.clean(values[:, index], notes)
        notes += find_gaps(path, lines, times_s, values, picks)
        return Day(name, times_s.tolist(), tuple(self._columns), values, tuple(notes))


def read_day(path: Path, picks: Picks = PLAIN) -> Day:
    file = _DayFile(path, picks)
    chosen = set(file.dates)
    if picks.date:
        chosen = match_date(file.sheet, file.dates, picks.date)
    elif len({frozenset(readings(text).values()) for text in file.dates}) > 1:
        raise InputError(
            f"{path}: it holds {list_dates(file.dates)}. Pick one with --date, "
            "or study them with --days all."
        )
    rows = file.rows_on(chosen)
    day = file.day(str(path), rows, file.numbers(rows), file.notes)
    notes = doubt_loads(path, [day])
    if len(day.times_s) > 1 and (hours := shortfall(day.times_s)):  # one row is a steady day
        notes.append(
            f"{path}: it has rows only from {hours}. In the gap until midnight on either side, "
            "the nearest row's values hold. To study only part of a day, give --start and --hours."
        )
    return _with_load(replace(day, notes=(*day.notes, *notes)), picks.load)


def read_days(path: Path, picks: Picks, count: int | None) -> tuple[dict[date, Day], list[str]]:
    """`count` days from the picked date or the first, or all. A few bad days are left out."""
    file = _DayFile(path, picks)
    meant = read_dates(file.sheet, file.dates, file.notes)
    chosen = _choose_dates(file, meant, picks.date, count)
    rows = file.rows_on({text for text, on in meant.items() if chosen[0] <= on <= chosen[-1]})
    ordinals = np.array([meant[text].toordinal() for text in file.dates])[file.times.date_of[rows]]
    numbers, days, faults = file.numbers(rows), {}, {}
    for on in chosen:
        own = ordinals == on.toordinal()
        try:
            days[on] = file.day(f"{path} on {on}", rows[own], numbers[own], [])
        except InputError as fault:
            faults[on] = fault
    if len(faults) > MOST_LEFT_OUT * len(chosen):
        raise next(iter(faults.values()))
    spans_s = {on: day.times_s[-1] - day.times_s[0] for on, day in days.items()}
    least_s = LEAST_HOURS * median_high(spans_s.values())
    short = {on: hours for on, day in days.items() if (hours := shortfall(day.times_s))}
    for on in [on for on in short if spans_s[on] < least_s]:
        faults[on] = InputError(f"{path} has rows only from {short.pop(on)}.")
        del days[on]
    notes = [*file.notes, *doubt_loads(path, days.values()), *_assumed(path, days)]
    if lacking := missing_dates(chosen):
        notes.append(f"{path}: it has no rows for {', '.join(lacking)}. They are not studied.")
    if short:
        listed = some([f"{on} has only {hours}" for on, hours in short.items()])
        notes.append(f"{path}: the nearest row's values fill the rest of a short day: {listed}.")
    notes += [f"{on} is left out: {why}" for on, why in sorted(faults.items())]
    return {on: _with_load(day, picks.load) for on, day in days.items()}, notes


def _choose_dates(
    file: _DayFile, meant: dict[str, date], start: str | None, count: int | None
) -> list[date]:
    path = file.sheet.path
    texts = match_date(file.sheet, file.dates, start) if start else file.dates
    first = min(meant[text] for text in texts)
    chosen = sorted({on for on in meant.values() if on >= first})[:count]
    if count and len(chosen) < count:
        lacking = ", ".join(missing_dates(chosen))
        raise InputError(
            f"{path}: it has only {len(chosen)} days from {first}"
            f"{f', and no rows for {lacking}' if lacking else ''}. Give --days all."
        )
    if len(chosen) > MOST_DAYS:
        raise InputError(f"{path}: {len(chosen)} days are over a year. Give --date and --days 365.")
    return chosen


def _assumed(path: Path, days: dict[date, Day]) -> list[str]:
    """The days' own notes, each once, with the first date on which it was made."""
    dated: dict[str, str] = {}
    for on, day in days.items():
        for note in day.notes:
            dated.setdefault(note, f"{on}: {note}")
    notes = list(dated.values())
    if len(notes) > MOST_NOTES:
        notes[MOST_NOTES:] = [f"{path}: and {len(notes) - MOST_NOTES} more such notes."]
    return notes


def _close_last_day(times: Times) -> Times:
    """A last row at 00:00 closes the day before it."""
    times_s, date_of = times.times_s, times.date_of
    if len(times_s) > 2 and times_s[0] < times_s[1] and times_s[-1] == 0:
        times_s[-1], date_of[-1] = DAY_S, date_of[-2]
    return replace(times, dates=times.dates[: date_of.max() + 1])


def _refuse_doubtful_marks(sheet: Sheet, columns: dict[str, int], picks: Picks) -> None:
    """Every mark has three digits after it: decimals, unless thousands would make sense too."""
    first = None
    for line, cells in sheet.rows():
        for name, place in columns.items():
            cell, kind = cells[place], kind_of(name)
            if is_ambiguous(cell):
                thousands = int(re.sub("[.,]", "", cell)) * picks.scale(kind)
                if thousands > MOST.get(kind, np.inf) or (sheet.delimiter == "," and "." in cell):
                    return
                first = first or f'{sheet.path}:{line}: "{cell}"'
    if first:
        raise InputError(
            f"{first} is ambiguous: decimals, or thousands? Save it with commas between columns, "
            "decimal points and no thousands marks."
        )


def _with_load(day: Day, load: str | None) -> Day:
    if load is None:
        return day
    times_s = np.union1d(day.times_s, np.arange(0, DAY_S, 1800))  # the typical curve's corners
    level = parse_number(load, ",") if "," in load else parse_number(load, ".")
    if load.lower() == "typical":
        curve = typical_load(times_s)
    elif level is not None and 0 <= level <= MOST["load"]:
        curve = np.full(len(times_s), level)
    else:
        raise InputError(f'--load "{load}": give "typical", or a share of full load such as 0.6.')
    others = [np.interp(times_s, day.times_s, column) for column in day.values.T]
    values = np.column_stack([curve, *others])
    return Day(day.name, times_s.tolist(), ("load", *day.columns), values, day.notes)
