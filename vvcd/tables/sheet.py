"""Find the table in a file that a person, a spreadsheet or a logger saved."""

import csv
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from vvcd.errors import InputError, suggest
from vvcd.textfile import read_text

from .cells import parse_number
from .stamps import parse_stamp, readings

MAX_MB = 200  # a day by the minute for 10,000 elements is 100 MB
MOST_TITLE_ROWS = 100
DELIMITERS = ",;\t|"

Row = tuple[int, list[str]]  # a line's number and its cells

_INVISIBLE = "\ufeff\u200b\x1a"
_PIECE = 2**16  # characters split into lines at a time


@dataclass(frozen=True)
class Sheet:
    path: Path
    text: str
    delimiter: str
    header: list[str]
    first_line: int  # of the data

    def rows(self) -> Iterator[Row]:
        """The data, each row as wide as the header."""
        width = len(self.header)
        for line, cells in _split(self.path, self.text, self.delimiter, self.first_line):
            if len(cells) != width:
                if any(cells[width:]):
                    raise InputError(
                        f"{self.path}:{line}: more values than the header has names. Name every "
                        "column; with decimal commas, separate the columns by semicolons."
                    )
                cells = cells[:width] + [""] * (width - len(cells))
            if cells != self.header:
                yield line, cells

    def place_of(self, name: str, option: str) -> int:
        """The column that a command's option names."""
        keys = [fold(heading) for heading in self.header]
        if keys.count(fold(name)) > 1:
            raise InputError(f'{self.path}: two columns are named "{name}". Rename one.')
        if fold(name) not in keys:
            mend = suggest(name, filter(None, self.header))
            raise InputError(f'{self.path}: {option}: no column is named "{name}". {mend}')
        return keys.index(fold(name))


def fold(heading: str) -> str:
    return " ".join(heading.casefold().split())


def open_sheet(path: Path, is_wanted: Callable[[str], bool], example: tuple[str, str]) -> Sheet:
    """The data start at the first row with a time and a number. The header is above them.

    `example` is a header and a row, to show if the file has no table.
    """
    text = read_text(path, MAX_MB)
    for invisible in _INVISIBLE:
        text = text.replace(invisible, "")
    sheets = []
    for delimiter in DELIMITERS:
        top = list(islice(_split(path, text, delimiter, 1), MOST_TITLE_ROWS))
        headers = [i for i, (_, cells) in enumerate(top) if any(map(is_wanted, cells))]
        after = headers[0] if headers else 0
        below = [(i, cells[:20]) for i, (_, cells) in enumerate(top) if i > after]
        timed = [i for i, cells in below if any(map(parse_stamp, cells))]
        timed = timed or [i for i, cells in below if any(map(readings, cells))]  # a row a day
        numbered = [i for i, (_, cells) in enumerate(top) if _has_number(cells)]
        if timed:
            data = next((i for i in timed if i in numbered), timed[0])
            header = max((i for i in headers if i < data), default=data - 1)
            first = min(i for i in (*timed, *numbered) if i > header)  # units may come between
            sheet = Sheet(path, text, delimiter, top[header][1], top[first][0])
            sheets.append(((not headers, data not in numbered), sheet))
    if not sheets:
        raise InputError(
            f'{path}: no table of times and numbers. Give it a header such as "{example[0]}", '
            f'then rows such as "{example[1]}".'
        )
    return min(sheets, key=lambda found: found[0])[1]


def _has_number(cells: list[str]) -> bool:
    return any(parse_number(cell, ".") is not None for cell in cells if cell)


def _lines(text: str) -> Iterator[str]:
    """A list of them all would take several times the file's size."""
    start = 0
    while (end := text.find("\n", start + _PIECE)) >= 0:
        yield from text[start:end].split("\n")
        start = end + 1
    yield from text[start:].split("\n")


def _split(path: Path, text: str, delimiter: str, first: int) -> Iterator[Row]:
    """Line by line, so that a stray quote in a title cannot swallow the table."""
    for number, line in enumerate(islice(_lines(text), first - 1, None), first):
        if '"' not in line:
            raw = line.split(delimiter)
        else:
            try:
                raw = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            except csv.Error as error:
                raise InputError(f"{path}:{number}: {error}. Is it a CSV file?") from None
        cells = list(map(str.strip, raw))
        if any(cells) and not (first > 1 and cells[0].startswith("#")):
            yield number, cells
