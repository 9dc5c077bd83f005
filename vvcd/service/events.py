"""Reading the journal's events a page at a time, so that a long read holds nothing up."""

import json
import sqlite3
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from itertools import islice
from math import inf
from typing import Any, NamedTuple

from vvcd.escaping import to_json

PAGE_EVENTS, PAGE_BYTES = 500, 2**18  # between two pages the daemon may write
SCANNED_EVENTS = 5000  # for one page, however few of them match
_BY_DEVICE = "devices", "kvar", "kw", "targets", "curves", "set_voltages", "unsure"


class Entry(NamedTuple):
    unix_s: float
    kind: str
    message: str
    data: dict[str, Any]


class Query(NamedTuple):
    since_unix_s: float | None = None
    until_unix_s: float | None = None
    kinds: Sequence[str] = ()  # of events or of alarms, or "order"
    device: str | None = None


# Events, each with its data still in JSON; the id up to which it has looked; and the last id.
Page = tuple[list[tuple[float, str, str, str]], int, int]
Pages = Callable[[Query, int, int | None], Page]  # takes `after`, and the last id that is wanted


def page_of(db: sqlite3.Connection, query: Query, after: int, last: int | None) -> Page:
    """With no `last`, it only tells the id before the first event, and that of the last."""
    if last is None:
        ends = "SELECT (SELECT min(id) FROM events), (SELECT max(id) FROM events)"
        first, newest = db.execute(ends).fetchone()
        return [], (first or 1) - 1, newest or 0
    since, until, kinds, device = query
    end, rows, size = min(after + SCANNED_EVENTS, last), [], 0
    where = "id > ? AND id <= ? AND unix_s >= ? AND unix_s <= ?"
    values: list[Any] = [
        after,
        end,
        -inf if since is None else since,
        inf if until is None else until,
    ]
    if device:
        where += " AND instr(lower(data), lower(?))"
        values.append(to_json(device))
    if kinds:
        marks = ['"by":' if kind == "order" else to_json(kind) for kind in kinds]
        where += f" AND ({' OR '.join(['kind = ? OR instr(data, ?)'] * len(kinds))})"
        values += [each for pair in zip(kinds, marks, strict=True) for each in pair]
    select = f"SELECT id, unix_s, kind, message, data FROM events WHERE {where} ORDER BY id"
    with closing(db.execute(select, values)) as found:
        for row in found:
            rows.append(row[1:])
            size += len(row[3]) + len(row[4])
            if size >= PAGE_BYTES or len(rows) == PAGE_EVENTS:
                return rows, row[0], last
    return rows, end, last


def entries_in(pages: Pages, count: int | None, query: Query) -> Iterator[Entry]:
    """The events that match, oldest first; with a `count`, only so many of the latest."""
    _, first, last = pages(query, 0, None)

    def matching(after: int) -> Iterator[Entry]:
        while after < last:
            rows, after, _ = pages(query, after, last)
            entries = (Entry(*row[:3], json.loads(row[3])) for row in rows)
            yield from (entry for entry in entries if _matches(entry, query))

    if count is None:
        return matching(first)
    if query == Query():
        return matching(max(last - count, first))
    return islice(matching(first), max(sum(1 for _ in matching(first)) - count, 0), None)


def _matches(entry: Entry, query: Query) -> bool:
    """The page has only searched the text of its data."""
    data = entry.data
    kinds = {entry.kind, data.get("alarm"), "order" if "by" in data else None}
    if query.kinds and kinds.isdisjoint(query.kinds):
        return False
    if not query.device:
        return True
    lists = (each for key in _BY_DEVICE if isinstance(each := data.get(key), list | dict))
    names = [data.get("device"), data.get("subject"), *(name for each in lists for name in each)]
    return query.device.lower() in (str(name).lower() for name in names)
