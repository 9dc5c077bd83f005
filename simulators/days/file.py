"""Read a day file, or days of a logger's export. What is in doubt is named, never guessed."""

import re
from collections.abc import Iterator
from datetime import date
from pathlib import Path
from typing import NamedTuple

import numpy as np

from vvcd.errors import InputError, suggest

from ..options import PLAIN, Picks
from .check import MOST, Column, find_gaps
from .dates import list_dates, match_date, read_dates
from .day import DAY_S, Day, Floats, clock_text, typical_load
from .sheet import Sheet, decimal_mark, is_ambiguous, open_sheet, parse_number
from .stamps import Stamp, parse_stamp, readings

MISSING_WORDS = {"", "-", "--", "?", "na", "n/a", "#n/a", "null", "none", "missing"}
MOST_LEFT_OUT = 0.1  # of many days: a clock change spoils one, and a wrong scale spoils most
MOST_NOTES = 5


class _Entry(NamedTuple):
    line: int
    stamp: Stamp


class _DayFile:
    def __init__(self, path: Path, picks: Picks) -> None:
        wanted = {_key(name) for name in (picks.load_column, picks.pv_column) if name}
        sheet = open_sheet(path, lambda name: _key(name) in wanted or bool(_plain_name(name)))
        self.sheet, self._picks = sheet, picks
        self.notes: list[str] = []
        time_place, date_place = _find_time(sheet, picks)
        self._columns = _find_columns(sheet, picks, {time_place, date_place}, self.notes)
        self.entries = _close_last_day(list(_entries(sheet, time_place, date_place)))
        self.dates = list(dict.fromkeys(entry.stamp.date for entry in self.entries))

    def numbers(self, entries: list[_Entry]) -> Floats:
        return _numbers(self.sheet, entries, self._columns, self._picks)

    def day(self, name: str, entries: list[_Entry], numbers: Floats, notes: list[str]) -> Day:
        path, picks = self.sheet.path, self._picks
        lines, times_s, values = _in_order(self.sheet, entries, numbers)
        for index, (key, place) in enumerate(self._columns.items()):
            column = Column(path, lines, times_s, f'"{self.sheet.header[place]}"', key, picks)
            values[:, index] = column.clean(values[:, index], notes)
        notes += find_gaps(path, lines, times_s, values, picks)
        day = Day(name, times_s.tolist(), tuple(self._columns), values, tuple(notes))
        return day if picks.load is None else _with_load(day, picks.load)


def read_day(path: Path, picks: Picks = PLAIN) -> Day:
    file = _DayFile(path, picks)
    entries = file.entries
    if picks.date:
        chosen = match_date(file.sheet, file.dates, picks.date)
        entries = [entry for entry in entries if entry.stamp.date in chosen]
    elif len({frozenset(readings(text).values()) for text in file.dates}) > 1:
        raise InputError(
            f"{path}: it holds {list_dates(file.dates)}. Pick one with --date, "
            "or study them with --days all."
        )
    return file.day(str(path), entries, file.numbers(entries), file.notes)


def read_days(path: Path, picks: Picks, count: int | None) -> tuple[dict[date, Day], list[str]]:
    """`count` days from the picked date or the first, or all. A few bad days are left out."""
    file = _DayFile(path, picks)
    meant = read_dates(file.sheet, file.dates, file.notes)
    texts = match_date(file.sheet, file.dates, picks.date) if picks.date else file.dates
    first = min(meant[text] for text in texts)
    chosen = set(sorted({on for on in meant.values() if on >= first})[:count])
    if count and len(chosen) < count:
        raise InputError(f"{path}: it has only {len(chosen)} days from {first}. Give --days all.")
    entries = [entry for entry in file.entries if meant[entry.stamp.date] in chosen]
    rows: dict[date, list[int]] = {on: [] for on in sorted(chosen)}
    for row, entry in enumerate(entries):
        rows[meant[entry.stamp.date]].append(row)
    numbers, days, faults = file.numbers(entries), {}, {}
    for on, own in rows.items():
        try:
            days[on] = file.day(f"{path} on {on}", [entries[i] for i in own], numbers[own], [])
        except InputError as fault:
            faults[on] = fault
    if len(faults) > MOST_LEFT_OUT * len(rows):
        raise next(iter(faults.values()))
    assumed = list(dict.fromkeys(note for day in days.values() for note in day.notes))
    if len(assumed) > MOST_NOTES:
        assumed[MOST_NOTES:] = [f"{path}: and {len(assumed) - MOST_NOTES} more such notes."]
    return days, [
        *file.notes,
        *assumed,
        *(f"{on} is left out: {why}" for on, why in faults.items()),
    ]


def _key(name: str) -> str:
    return " ".join(name.casefold().split())


def _plain_name(name: str) -> str | None:
    """The plain format's name for a heading such as "PV" or "Load (pu)"."""
    match = re.fullmatch(r"(load|pv)(?:(\..+)| ?[(\[].*[)\]])?", _key(name))
    return match[1] + (match[2] or "") if match else None


def _place_of(sheet: Sheet, name: str, option: str) -> int:
    keys = [_key(heading) for heading in sheet.header]
    if keys.count(_key(name)) > 1:
        raise InputError(f'{sheet.path}: two columns are named "{name}". Rename one.')
    if _key(name) not in keys:
        mend = suggest(name, filter(None, sheet.header))
        raise InputError(f'{sheet.path}: {option}: no column is named "{name}". {mend}')
    return keys.index(_key(name))


def _find_time(sheet: Sheet, picks: Picks) -> tuple[int, int | None]:
    """The column of times, and the column of dates if they stand apart."""
    line, first = next(sheet.rows())
    if picks.time_column:
        indices = [_place_of(sheet, picks.time_column, "--time-column")]
    else:
        indices = [i for i, heading in enumerate(sheet.header) if _key(heading) == "time"][:1]
        indices = indices or [i for i, cell in enumerate(first) if parse_stamp(cell)] or [0]
    if len({first[place] for place in indices}) > 1:
        names = " and ".join(f'"{sheet.header[place]}"' for place in indices)
        raise InputError(f"{sheet.path}:{line}: {names} hold times. Pick one with --time-column.")
    dated = (i for i, cell in enumerate(first) if i != indices[0] and readings(cell))
    return indices[0], next(dated, None)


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
            columns[kind] = _place_of(sheet, pick, f"--{kind}-column")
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


def _entries(sheet: Sheet, time_place: int, date_place: int | None) -> Iterator[_Entry]:
    for line, cells in sheet.rows():
        stamp = parse_stamp(cells[time_place])
        if stamp is None and readings(cells[time_place]):
            stamp = Stamp(cells[time_place], 0)  # a spreadsheet leaves out 00:00
        if stamp is None:
            raise InputError(
                f'{sheet.path}:{line}: "{cells[time_place][:40]}" is no time. Write it as 13:30, '
                "1:30 PM or 2024-06-21 13:30, or remove the line."
            )
        yield _Entry(line, stamp if date_place is None else stamp._replace(date=cells[date_place]))


def _close_last_day(entries: list[_Entry]) -> list[_Entry]:
    """A last row at 00:00 closes the day before it."""
    if len(entries) > 2 and entries[0].stamp.time_s < entries[1].stamp.time_s:
        (_, before), (line, last) = entries[-2:]
        if last.time_s == 0:
            entries[-1] = _Entry(line, Stamp(before.date, DAY_S))
    return entries


def _numbers(sheet: Sheet, entries: list[_Entry], columns: dict[str, int], picks: Picks) -> Floats:
    """The cells as they stand, with NaN where one says that it has no value."""
    indices, rows = list(columns.values()), {entry.line: i for i, entry in enumerate(entries)}
    mark = decimal_mark(cells[place] for _, cells in sheet.rows() for place in indices)
    if mark is None:
        _refuse_doubtful_marks(sheet, columns, picks)
    values = np.empty((len(entries), len(indices)))
    for line, cells in sheet.rows():
        if line not in rows:
            continue
        numbers = []
        for place in indices:
            cell = cells[place]
            number = parse_number(cell, mark or ("," if "," in cell else "."))
            if number is None and cell.lower() not in MISSING_WORDS:
                raise InputError(
                    f'{sheet.path}:{line}: "{cell[:40]}" under "{sheet.header[place]}" is no '
                    "number. Mend it."
                )
            numbers.append(number)
        values[rows[line]] = np.array(numbers, dtype=float)
    return values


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
    sheet: Sheet, entries: list[_Entry], values: Floats
) -> tuple[list[int], Floats, Floats]:
    """Oldest first, without rows that merely repeat the one before."""
    lines = np.array([entry.line for entry in entries])
    times_s = np.array([entry.stamp.time_s for entry in entries], dtype=float)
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
    return lines[keep].tolist(), times_s[keep], values[keep]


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
