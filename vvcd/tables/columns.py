"""A sheet's times and numbers, as arrays with one entry for each row."""

from array import array
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import nan

import numpy as np
from numpy.typing import NDArray

from vvcd.errors import InputError

from .cells import decimal_mark, is_status, parse_number
from .sheet import Sheet, fold
from .stamps import Stamp, parse_stamp, readings


@dataclass(frozen=True)
class Times:
    lines: NDArray[np.int64]
    dates: list[str]  # each once, as written; an empty one if there are none
    date_of: NDArray[np.int64]  # an index into `dates`
    times_s: NDArray[np.float64]  # since midnight


def find_time(sheet: Sheet, picked: str | None) -> tuple[int, int | None]:
    """The column of times, and the column of dates if they stand apart."""
    line, first = next(sheet.rows())
    if picked:
        places = [sheet.place_of(picked, "--time-column")]
    else:
        places = [i for i, heading in enumerate(sheet.header) if fold(heading) == "time"][:1]
        places = places or [i for i, cell in enumerate(first) if parse_stamp(cell)]
        places = places or [i for i, cell in enumerate(first) if readings(cell)][:1] or [0]
    if len({first[place] for place in places}) > 1:
        names = " and ".join(f'"{sheet.header[place]}"' for place in places)
        raise InputError(f"{sheet.path}:{line}: {names} hold times. Pick one with --time-column.")
    dated = (i for i, cell in enumerate(first) if i != places[0] and readings(cell))
    return places[0], next(dated, None)


def read_times(sheet: Sheet, time_place: int, date_place: int | None) -> Times:
    lines, date_of, times_s = array("q"), array("q"), array("d")
    dates: dict[str, int] = {}
    clocks: dict[str, float] = {}  # by what follows the date: each day repeats them
    date = ""
    for line, cells in sheet.rows():
        cell = cells[time_place]
        time_s = clocks.get(cell[len(date) :]) if cell.startswith(date) else None
        if time_s is None:
            date, time_s = _stamp(sheet, line, cell)
            clocks[cell[len(date) :]] = time_s
        lines.append(line)
        times_s.append(time_s)
        written = date if date_place is None else cells[date_place]
        date_of.append(dates.setdefault(written, len(dates)))
    return Times(np.asarray(lines), list(dates), np.asarray(date_of), np.asarray(times_s))


def _stamp(sheet: Sheet, line: int, cell: str) -> Stamp:
    if stamp := parse_stamp(cell):
        return stamp
    if readings(cell):
        return Stamp(cell, 0)  # a spreadsheet leaves out 00:00
    raise InputError(
        f'{sheet.path}:{line}: "{cell[:40]}" is no time. Write it as 13:30, 1:30 PM or '
        "2024-06-21 13:30, or remove the line."
    )


def find_mark(sheet: Sheet, places: Sequence[int]) -> str | None:
    """The decimal mark, if any number in these columns settles it."""
    return decimal_mark(cells[place] for _, cells in sheet.rows() for place in places)


def read_numbers(
    sheet: Sheet,
    places: Sequence[int],
    mark: str | None,
    lines: NDArray[np.int64],
    words: Mapping[str, float] | None = None,
) -> NDArray[np.float64]:
    """The cells on these lines, which rise; NaN where one has no value.

    With no `mark`, any mark is a decimal one. `words` are those that stand for a number.
    """
    values, wanted = array("d"), map(int, lines)
    due = next(wanted, None)
    for line, cells in sheet.rows():
        if line != due:
            continue
        for place in places:
            cell = cells[place]
            number = parse_number(cell, mark or ("," if "," in cell else "."))
            if number is None and not is_status(cell):
                raise InputError(
                    f'{sheet.path}:{line}: "{cell[:40]}" under "{sheet.header[place]}" is no '
                    "number. Mend it."
                )
            values.append((words or {}).get(cell.lower(), nan) if number is None else number)
        if (due := next(wanted, None)) is None:
            break
    return np.asarray(values).reshape(len(lines), len(places))
