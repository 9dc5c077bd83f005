"""The latest events, for the page. Those of one topic never push out those of another."""

from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import count

from vvcd.service.events import Entry
from vvcd.service.journal import Journal, JournalError

LATEST_EVENTS = 30  # of each topic: about a screenful
ROUTINE_KINDS = ("command", "outcome")  # one decision may bring a thousand of these
_MOVES = '"targets":{"', '"set_voltages":{"'  # in the stored data of a decision that has any


class Latest:
    def __init__(self) -> None:
        self._numbers = count()
        self._topics: dict[str, deque[tuple[int, Entry]]] = {}

    def recall(self, journal: Journal) -> None:
        with suppress(JournalError):  # the cycle raises the alarm
            moves = journal.recent(10 * LATEST_EVENTS, holding=_MOVES)
            recent = journal.recent(LATEST_EVENTS, without=ROUTINE_KINDS)
            self.add([*(entry for entry in moves if entry not in recent), *recent])

    def add(self, entries: Iterable[Entry]) -> None:
        for entry in entries:
            if entry.kind not in ROUTINE_KINDS:
                numbered = next(self._numbers), entry
                for topic, most in _topics(entry):
                    self._topics.setdefault(topic, deque(maxlen=most)).append(numbered)

    @property
    def entries(self) -> tuple[Entry, ...]:
        """Oldest first."""
        kept = dict(numbered for topic in self._topics.values() for numbered in topic)
        return tuple(kept[number] for number in sorted(kept))


def _topics(entry: Entry) -> Iterator[tuple[str, int]]:
    """Each with how many it keeps. A stepper keeps the last decision that moved it."""
    data = entry.data
    moved = [*data.get("targets", ()), *data.get("set_voltages", ())]
    yield "moves" if moved else "decisions" if entry.kind == "decision" else "news", LATEST_EVENTS
    if not data.get("advice"):
        yield from ((f"stepper {name}", 1) for name in moved)
