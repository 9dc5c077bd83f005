"""Which devices vvcd holds, which are due for renewal, and which commands keep failing."""

from collections.abc import Iterator
from math import inf
from typing import NamedTuple

from vvcd.values import NO_TURN

RENEWALS = 3  # in each lease, so that two in a row may be lost
RETRY_S = 60  # from the second command in a row that fails, and between releases that do not take
MANY_FAILURES = 3  # in a row. They raise an alarm, and lock out a device that only pretends
# A device whose commands have failed for so long is left to its own control for so long.
GIVE_UP_S, COOL_OFF_S = 300, 900


class Leases:
    """Iterating gives the devices that may still be held, and so are vvcd's to release."""

    def __init__(self, lease_s: float) -> None:
        self._lease_s = lease_s
        self.granted_s: dict[str, float] = {}  # or last renewed
        self._released_s: dict[str, float] = {}  # or last asked to
        self._releasing: set[str] = (
            set()
        )  # the first answer was unclear, as when a curve is adopted

    def __iter__(self) -> Iterator[str]:
        return iter(self.granted_s)

    def __contains__(self, name: str) -> bool:
        return name in self.granted_s

    def running(self, name: str, now_s: float) -> bool:
        return now_s - self.granted_s.get(name, -inf) < self._lease_s

    def due(self, name: str, now_s: float) -> bool:
        return self.granted_s.get(name, -inf) <= now_s - self._lease_s / RENEWALS

    def any_due(self, now_s: float) -> bool:
        return min(self.granted_s.values(), default=inf) <= now_s - self._lease_s / RENEWALS

    def released_since(self, name: str, then_s: float) -> bool:
        return self._released_s.get(name, -inf) >= then_s

    def may_release(self, name: str, now_s: float) -> bool:
        return name in self._releasing or now_s - self._released_s.get(name, -inf) >= RETRY_S

    def note_grant(self, name: str, result: str, sent_s: float) -> None:
        self._released_s.pop(name, None)
        if result == "done":
            self.granted_s[name] = sent_s
        elif result == "unknown":  # it may be in force: ours to release, and due for renewal
            self.granted_s[name] = sent_s - self._lease_s / RENEWALS

    def note_release(self, name: str, result: str, sent_s: float) -> None:
        self._releasing.discard(name)
        if result == "unknown" and name not in self._released_s:
            self._releasing.add(name)
        self._released_s[name] = sent_s
        if result == "done" or not self.running(name, sent_s):
            self.granted_s.pop(name, None)


class Failure(NamedTuple):
    action: str
    times: int  # in a row
    since_s: float
    at_s: float
    detail: str

    @property
    def own_times(self) -> int:
        """To miss its turn on a slow line is no fault of the device."""
        return 0 if self.detail == NO_TURN else self.times


class Failures(dict[str, Failure]):
    """By device: the latest failed command, until one of its kind succeeds."""

    def note(self, name: str, action: str, result: str, detail: str, now_s: float) -> None:
        last = self.get(name)
        times, since_s = (last.times, last.since_s) if last else (0, now_s)
        if result != "done":
            self[name] = Failure(action, times + 1, since_s, now_s, detail)
        elif last and last.action == action:
            del self[name]

    def forget_before(self, then_s: float) -> None:
        for name in [name for name, failure in self.items() if failure.at_s <= then_s]:
            del self[name]

    def hopeless(self, now_s: float) -> list[str]:
        return [
            n
            for n, f in self.items()
            if f.times >= MANY_FAILURES and now_s - f.since_s >= GIVE_UP_S
        ]

    def waiting(self, now_s: float) -> set[str]:
        """The devices that get no command just now."""
        return {name for name, f in self.items() if f.own_times > 1 and now_s - f.at_s < RETRY_S}
