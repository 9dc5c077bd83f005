"""Which days a file's dates mean."""

import re
from datetime import date, timedelta
from itertools import pairwise

from vvcd.errors import InputError

from .sheet import Sheet
from .stamps import readings

_ORDERS = {"ymd", "dmy", "mdy"}


def list_dates(dates: list[str]) -> str:
    if len(dates) > 6:
        return f"{len(dates)} dates, from {dates[0]} to {dates[-1]}"
    return ", ".join(dates)


def missing_dates(dates: list[date]) -> list[str]:
    """The dates and runs of dates that are missing between these, which rise."""
    day = timedelta(1)
    runs = [(one + day, other - day) for one, other in pairwise(dates) if other - one > day]
    return [str(first) if first == last else f"{first} to {last}" for first, last in runs]


def match_date(sheet: Sheet, dates: list[str], wanted: str) -> set[str]:
    if wanted in dates:
        return {wanted}
    if not any(dates):
        raise InputError(f"{sheet.path}: it has no dates. Leave out --date.")
    meant = set(readings(wanted).values())
    if len(meant) != 1:
        raise InputError(
            f'--date "{wanted}" is {"ambiguous" if meant else "no date"}. Write it as YYYY-MM-DD, '
            f"or exactly as {sheet.path.name} does: {list_dates(dates)}."
        )
    orders = _orders(sheet, dates)
    meanings = {
        text: {day for order, day in readings(text).items() if order in orders} for text in dates
    }
    matches = {text for text in dates if meant <= meanings[text]}
    for text in sorted(matches):
        if len(meanings[text]) > 1:
            either = " or ".join(f"{day.day} {day:%B %Y}" for day in sorted(meanings[text]))
            raise InputError(
                f'{sheet.path}: the date "{text}" is ambiguous: {either}. '
                f"Give it as the file writes it: --date {text}"
            )
    if not matches:
        raise InputError(f"{sheet.path}: no row is dated {wanted}. It holds {list_dates(dates)}.")
    return matches


def read_dates(sheet: Sheet, dates: list[str], notes: list[str]) -> dict[str, date]:
    """Where day and month could be either way round, the days that lie closest together."""
    if not all(dates):
        raise InputError(f"{sheet.path}: not every row has a date. Add the dates.")
    ways = [
        {text: readings(text)[order] for text in dates}
        for order in sorted(_orders(sheet, dates))
        if all(order in readings(text) for text in dates)
    ]
    if not ways:
        raise InputError(f"{sheet.path}: its dates are written in several ways. Use YYYY-MM-DD.")
    way = min(ways, key=lambda way: max(way.values()) - min(way.values()))
    if ways[0] != ways[-1]:
        on = way[dates[-1]]
        notes.append(f"{sheet.path}: {dates[-1]} is read as {on.day} {on:%B %Y}.")
    return way


def _orders(sheet: Sheet, dates: list[str]) -> set[str]:
    orders = _ORDERS.intersection(*map(readings, dates)) or _ORDERS
    hint = re.search(r"dd.mm.yy|mm.dd.yy", " ".join(sheet.header).lower())
    if hint and len(orders) > 1:
        return {"dmy" if hint[0].startswith("d") else "mdy"}
    return orders
