"""Numbers as people and programs write them, and the ways of saying that one is missing."""

import re
from collections.abc import Iterable
from math import nan

MISSING_CODES = (-99, -99.9, -99.99, -999, -999.9, -999.99, -6999, -7999, -9999, -9999.9, -99999)

_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # a thousand and more, or one and a bit
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,' ])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d*)?")
_TIDY = str.maketrans(
    {"\N{MINUS SIGN}": "-", "\xa0": " ", "\u202f": " ", "\N{RIGHT SINGLE QUOTATION MARK}": "'"}
)
_STATUS = re.compile(r"\D*|(?![-+.,]?\d).*[^\W\d]{3}.*")


def is_status(cell: str) -> bool:
    """Words in place of a value, such as "Bad" or "[-11059] No Good Data"; not a mistyped one."""
    return bool(_STATUS.fullmatch(cell))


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
