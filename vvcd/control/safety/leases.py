"""Which devices vvcd holds, and which are due for renewal or for another release."""

from collections.abc import Iterator
from math import inf

RENEWALS = 3  # in each lease, so that two in a row may be lost
RETRY_S = 60  # from the second command in a row that fails, and between releases that do not take


class Leases:
    """Iterating gives the devices that may still be held, and so are vvcd's to release."""

    def __init__(self, lease_s: float) -> None:
        self._lease_s = lease_s
        self.granted_s: dict[str, float] = {}  # or last renewed
        self._released_s: dict[str, float] = {}  # or last asked to
        self._releasing: set[str] = set()  # the first answer was unclear, as after a curve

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
        self._releasing.discard(name)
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
