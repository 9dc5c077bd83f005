"""Times and dates as loggers and spreadsheets write them."""

import re
from calendar import month_abbr
from datetime import date
from functools import lru_cache
from typing import NamedTuple

DAY_S = 86_400

_CLOCK = re.compile(
    r"""(?P<date>.*?)(?:^|[\s,_]+|(?<=\d)T)
    (?P<hour>\d{1,2})(?::(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?)?
    \s*(?:(?P<half>[ap])\.?\s?m\.?)?
    \s*(?:z|utc|gmt|[a-z]{1,3}[sde]t)?(?:[+-]\d\d?(?::?\d\d)?)?""",
    re.IGNORECASE | re.VERBOSE,
)
_MONTHS = {name.lower(): number for number, name in enumerate(month_abbr) if name}
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,\s]+")
_LONGEST = 64  # characters; anything longer is no time


class Stamp(NamedTuple):
    date: str  # as written; empty if there is none
    time_s: float


def parse_stamp(text: str) -> Stamp | None:
    """A time of day, perhaps after a date. A time zone is passed over: the clock is as written."""
    match = _CLOCK.fullmatch(text.strip()) if len(text) <= _LONGEST else None
    if not match or not (match["minute"] or match["half"]):
        return None
    hour, minute = int(match["hour"]), int(match["minute"] or 0)
    second = float((match["second"] or "0").replace(",", "."))
    if match["half"]:
        if hour > 12:
            return None
        hour = hour % 12 + (12 if match["half"].lower() == "p" else 0)
    time_s = 3600 * hour + 60 * minute + second
    if minute > 59 or second >= 60 or time_s > DAY_S:
        return None
    return Stamp(match["date"], time_s) if not match["date"] or readings(match["date"]) else None


@lru_cache(maxsize=4096)  # a year by the minute repeats each date 1,440 times
def readings(text: str) -> dict[str, date]:
    """Each date that the text could mean, by the order of its parts: "ymd", "dmy" or "mdy"."""
    if len(text) > _LONGEST:
        return {}
    text = _WEEKDAY.sub("", text.strip().lower())
    if compact := re.fullmatch(r"((?:19|20)\d\d)(\d\d)(\d\d)", text):
        text = "-".join(compact.groups())
    parts = re.split(r"(?:(?<=\d)(?:st|nd|rd|th))?[-/.,\s]+", text.rstrip("."))
    if len(parts) != 3:
        return {}
    found = {}
    for order in ("ymd",) if len(parts[0]) == 4 and parts[0].isdecimal() else ("dmy", "mdy"):
        year, month, day = (parts[order.index(part)] for part in "ymd")
        try:
            century = 2000 if len(year) == 2 else 0
            found[order] = date(century + int(year), _MONTHS.get(month[:3]) or int(month), int(day))
        except (ValueError, OverflowError):
            continue
    return found
