"""Find the table in a file that a person, a spreadsheet or a logger saved, and read its numbers."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from math import nan
from pathlib import Path

from vvcd.errors import InputError
from vvcd.textfile import read_text

from .stamps import parse_stamp

MAX_MB = 200  # a day by the minute for 10,000 elements is 100 MB
MOST_TITLE_ROWS = 100
DELIMITERS = ",;\t|"

Row = tuple[int, list[str]]  # a line's number and its cells

_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # a thousand and more, or one and a bit
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,' ])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d*)?")
_TIDY = str.maketrans(
    {"\N{MINUS SIGN}": "-", "\xa0": " ", "\u202f": " ", "\N{RIGHT SINGLE QUOTATION MARK}": "'"}
)
_INVISIBLE = "[\ufeff\u200b\x1a]"


@dataclass(frozen=True)
class Sheet:
    path: Path
    lines: list[str]
    delimiter: str
    header: list[str]
    first_line: int  # of the data

    def rows(self) -> Iterator[Row]:
        """The data, each row as wide as the header."""
        width = len(self.header)
        for line, cells in _split(self.path, self.lines, self.delimiter, self.first_line):
            if any(cells[width:]):
                raise InputError(
                    f"{self.path}:{line}: more values than the header has names. Name every "
                    "column; with decimal commas, separate the columns by semicolons."
                )
            if cells[:width] != self.header:
                yield line, cells + [""] * (width - len(cells))


def open_sheet(path: Path, is_wanted: Callable[[str], bool]) -> Sheet:
    """The data start at the first row with a time and a number. The header is above them."""
    text = read_text(path, MAX_MB)
    lines = re.sub(_INVISIBLE, "", text).split("\n")
    sheets = []
    for delimiter in DELIMITERS:
        top = list(islice(_split(path, lines, delimiter, 1), MOST_TITLE_ROWS))
        timed = [i for i, (_, cells) in enumerate(top) if any(map(parse_stamp, cells[:20]))]
        headers = [i for i, (_, cells) in enumerate(top) if any(map(is_wanted, cells))]
        after = headers[0] if headers else 0
        timed = [i for i in timed if i > after]
        numbered = [i for i, (_, cells) in enumerate(top) if _has_number(cells)]
        if timed:
            data = next((i for i in timed if i in numbered), timed[0])
            header = max((i for i in headers if i < data), default=data - 1)
            first = min(i for i in (*timed, *numbered) if i > header)  # units may come between
            sheet = Sheet(path, lines, delimiter, top[header][1], top[first][0])
            sheets.append(((not headers, data not in numbered), sheet))
    if not sheets:
        raise InputError(
            f'{path}: no table of times and numbers. Give it a header such as "time,load,pv", '
            'then rows such as "13:30,0.55,0.8".'
        )
    return min(sheets, key=lambda found: found[0])[1]


def _has_number(cells: list[str]) -> bool:
    return any(parse_number(cell, ".") is not None for cell in cells if cell)


def _split(path: Path, lines: list[str], delimiter: str, first: int) -> Iterator[Row]:
    """Line by line, so that a stray quote in a title cannot swallow the table."""
    for number, line in enumerate(islice(lines, first - 1, None), first):
        if '"' not in line:
            raw = line.split(delimiter)
        else:
            try:
                raw = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            except csv.Error as error:
                raise InputError(f"{path}:{number}: {error}. Is it a CSV file?") from None
        cells = [cell.strip() for cell in raw]
        if any(cells) and not (first > 1 and cells[0].startswith("#")):
            yield number, cells


def is_ambiguous(cell: str) -> bool:
    return bool(_EITHER.fullmatch(cell))


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark of the first number that can be read in only one way."""
    for cell in cells:
        marks = re.findall("[.,]", cell)
        if marks and not is_ambiguous(cell) and parse_number(cell, ".") is not None:
            repeated = len(marks) > 1 and len(set(marks)) == 1
            return {".": ",", ",": "."}[marks[0]] if repeated else str(marks[-1])
    return None


def parse_number(cell: str, mark: str) -> float | None:
    """None for what is no number; NaN for an empty cell. `mark` settles only "1,234" or "1.234"."""
    if mark == "." or "." not in cell:
        try:
            return float(cell)
        except ValueError:
            pass
    text, factor = cell.translate(_TIDY).lstrip("'"), 1
    if text.endswith("%"):
        text, factor = text[:-1].rstrip(), 100
    grouped = _GROUPED.fullmatch(text)
    if grouped and not (is_ambiguous(text) and grouped[1] == mark):
        text = text.replace(grouped[1], "")
    try:
        return float(text.replace(",", ".")) / factor if cell else nan
    except ValueError:
        return None
