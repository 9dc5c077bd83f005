"""Read a day file, or days of a logger's export. What is in doubt is named, never guessed."""

import re
from collections.abc import Collection
from dataclasses import replace
from datetime import date
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from vvcd.errors import InputError
from vvcd.tables.cells import is_ambiguous, parse_number
from vvcd.tables.columns import Times, find_mark, find_time, read_numbers, read_times
from vvcd.tables.dates import list_dates, match_date, read_dates
from vvcd.tables.sheet import Sheet, fold, open_sheet
from vvcd.tables.stamps import readings

from ..options import PLAIN, Picks
from .check import MOST, Column, find_gaps
from .day import DAY_S, Day, Floats, clock_text, typical_load

EXAMPLE = ("time,load,pv", "13:30,0.55,0.8")
MOST_LEFT_OUT = 0.1  # of many days: a clock change spoils one, and a wrong scale spoils most
MOST_NOTES = 5


class _DayFile:
    def __init__(self, path: Path, picks: Picks) -> None:
        wanted = {fold(name) for name in (picks.load_column, picks.pv_column) if name}
        sheet = open_sheet(
            path, lambda name: fold(name) in wanted or bool(_plain_name(name)), EXAMPLE
        )
        self.sheet, self._picks = sheet, picks
        self.notes: list[str] = []
        time_place, date_place = find_time(sheet, picks.time_column)
        self._columns = _find_columns(sheet, picks, {time_place, date_place}, self.notes)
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
        lines, times_s, values = _in_order(self.sheet, lines, times_s, numbers)
        for index, (key, place) in enumerate(self._columns.items()):
            column = Column(path, lines, times_s, f'"{self.sheet.header[place]}"', key, picks)
            values[:, index] = column.clean(values[:, index], notes)
        notes += find_gaps(path, lines, times_s, values, picks)
        day = Day(name, times_s.tolist(), tuple(self._columns), values, tuple(notes))
        return day if picks.load is None else _with_load(day, picks.load)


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
    return file.day(str(path), rows, file.numbers(rows), file.notes)


def read_days(path: Path, picks: Picks, count: int | None) -> tuple[dict[date, Day], list[str]]:
    """`count` days from the picked date or the first, or all. A few bad days are left out."""
    file = _DayFile(path, picks)
    meant = read_dates(file.sheet, file.dates, file.notes)
    texts = match_date(file.sheet, file.dates, picks.date) if picks.date else file.dates
    first = min(meant[text] for text in texts)
    chosen = set(sorted({on for on in meant.values() if on >= first})[:count])
    if count and len(chosen) < count:
        raise InputError(f"{path}: it has only {len(chosen)} days from {first}. Give --days all.")
    rows = file.rows_on({text for text, on in meant.items() if on in chosen})
    ordinals = np.array([meant[text].toordinal() for text in file.dates])[file.times.date_of[rows]]
    numbers, days, faults = file.numbers(rows), {}, {}
    for on in sorted(chosen):
        own = ordinals == on.toordinal()
        try:
            days[on] = file.day(f"{path} on {on}", rows[own], numbers[own], [])
        except InputError as fault:
            faults[on] = fault
    if len(faults) > MOST_LEFT_OUT * len(chosen):
        raise next(iter(faults.values()))
    assumed = list(dict.fromkeys(note for day in days.values() for note in day.notes))
    if len(assumed) > MOST_NOTES:
        assumed[MOST_NOTES:] = [f"{path}: and {len(assumed) - MOST_NOTES} more such notes."]
    return days, [
        *file.notes,
        *assumed,
        *(f"{on} is left out: {why}" for on, why in faults.items()),
    ]


def _plain_name(name: str) -> str | None:
    """The plain format's name for a heading such as "PV" or "Load (pu)"."""
    match = re.fullmatch(r"(load|pv)(?:(\..+)| ?[(\[].*[)\]])?", fold(name))
    return match[1] + (match[2] or "") if match else None


def _find_columns(
    sheet: Sheet, picks: Picks, stamps: set[int | None], notes: list[str]
) -> dict[str, int]:
    columns: dict[str, int] = {}
    for place, heading in enumerate(sheet.header):
        if (name := _plain_name(heading)) and columns.setdefault(name, place) != place:
            raise InputError(f'{sheet.path}: two columns are named "{name}". Remove one.')
    for kind, pick in (("load", picks.load_column), ("pv", picks.pv_column)):
        if pick or (kind == "load" and picks.load is not None):
            columns = {name: i for name, i in columns.items() if name.split(".")[0] != kind}
        if pick:
            columns[kind] = sheet.place_of(pick, f"--{kind}-column")
    used = stamps | set(columns.values())
    spare = [f'"{name}"' for i, name in enumerate(sheet.header) if name and i not in used]
    listed = ", ".join(spare[:12]) + (", ..." if len(spare) > 12 else "")
    kinds = {name.split(".")[0] for name in columns} | ({"load"} if picks.load else set())
    problems = [
        f'{sheet.path}: no "{kind}" column. Give --{kind}-column and --{kind}-scale{other}.'
        for kind, other in (("pv", ""), ("load", ", or --load typical, or --load 0.6"))
        if kind not in kinds
    ]
    if "load" not in kinds or ("pv" not in kinds and spare):  # a feeder may have no PV
        raise InputError(
            "\n".join([*problems, *([f"Its other columns: {listed}."] if spare else [])])
        )
    if spare and not (picks.pv_column or picks.load_column or picks.load):
        notes.append(f"{sheet.path}: columns not used: {listed}.")
    return columns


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
            cell, kind = cells[place], name.split(".")[0]
            if is_ambiguous(cell):
                thousands = int(re.sub("[.,]", "", cell)) * picks.scale(kind)
                if thousands > MOST[kind] or (sheet.delimiter == "," and "." in cell):
                    return
                first = first or f'{sheet.path}:{line}: "{cell}"'
    if first:
        raise InputError(
            f"{first} is ambiguous: decimals, or thousands? Save it with commas between columns, "
            "decimal points and no thousands marks."
        )


def _in_order(
    sheet: Sheet, lines: NDArray[np.int64], times_s: Floats, values: Floats
) -> tuple[NDArray[np.int64], Floats, Floats]:
    """Oldest first, without rows that merely repeat the one before."""
    if (np.diff(times_s) <= 0).all():
        lines, times_s, values = lines[::-1], times_s[::-1], values[::-1]
    repeats = (np.diff(times_s) == 0) & (values[1:] == values[:-1]).all(axis=1)
    for i in np.flatnonzero((np.diff(times_s) <= 0) & ~repeats)[:1]:
        raise InputError(
            f"{sheet.path}:{lines[i + 1]}: {clock_text(times_s[i + 1])} follows "
            f"{clock_text(times_s[i])}. Keep one day with each time once and in order; look for "
            "a clock change, or 12-hour times without AM and PM."
        )
    keep = np.append(True, ~repeats)
    return lines[keep], times_s[keep], values[keep]


def _with_load(day: Day, load: str) -> Day:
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
