"""How often something may be done in any hour, and in any 24 hours."""

from bisect import bisect_right
from collections.abc import Iterable
from itertools import chain
from math import floor
from operator import attrgetter

import numpy as np

from vvcd.grid.model import Floats

HOUR_S, DAY_S = 3600, 86_400
CURVES_PER_HOUR = 6  # to any one inverter
SET_VOLTAGES_PER_DAY = 24  # to any one regulator, which may keep each in flash memory


class Budget:
    def __init__(self, per_hour: int, per_day: int) -> None:
        self.per_hour, self.per_day = per_hour, per_day
        self.is_urgent = False  # only the day's limit holds
        self.spent_s: tuple[float, ...] = ()  # the last day's, oldest first

    def used(self, window_s: float, now_s: float) -> int:
        return len(self.spent_s) - bisect_right(self.spent_s, now_s - window_s)

    def left(self, now_s: float) -> int:
        left = self.per_day - self.used(DAY_S, now_s)
        if not (self.is_urgent and self.per_hour):  # with none in an hour, it has none even so
            left = min(left, self.per_hour - self.used(HOUR_S, now_s))
        return max(left, 0)

    def share_used(self, now_s: float) -> float:
        """Of the hour's or the day's, whichever is the more spent."""
        if not (self.per_hour and self.per_day):
            return 1
        daily = self.used(DAY_S, now_s) / self.per_day
        hourly = self.used(HOUR_S, now_s) / self.per_hour
        return daily if self.is_urgent or daily > hourly else hourly

    def spend(self, now_s: float) -> None:
        self.spent_s = *(at_s for at_s in self.spent_s if now_s - at_s < DAY_S), now_s

    def date(self, at_s: float) -> None:
        """The latest was spent only then: the journal and a busy link may have taken their time."""
        self.spent_s = *self.spent_s[:-1], at_s

    def refund(self) -> None:
        self.spent_s = self.spent_s[:-1]

    def stored(self, now_s: float) -> list[int]:
        """Times are stored as ages, so that no clock can shorten them. Downtime does not count."""
        return [floor(now_s - at_s) for at_s in self.spent_s if now_s - at_s < DAY_S]

    def restore(self, ages_s: Iterable[int], now_s: float) -> None:
        self.spent_s = tuple(now_s - age_s for age_s in ages_s)


class Budgets:
    """Many at once, none of them urgent."""

    def __init__(self) -> None:
        self._tabulate([])

    def share_used(self, budgets: Iterable[Budget], now_s: float) -> Floats:
        """As `Budget.share_used`."""
        if (rows := list(map(attrgetter("spent_s", "per_hour", "per_day"), budgets))) != self._rows:
            self._tabulate(rows)
        hourly, daily = (
            np.bincount(self._owners, self._spent_s > now_s - window_s, len(rows))
            for window_s in (HOUR_S, DAY_S)
        )
        share = (np.array([hourly, daily]) / np.maximum(self._allowed, 1)).max(axis=0)
        return np.where(self._allowed.all(axis=0), share, 1)

    def _tabulate(self, rows: list[tuple[tuple[float, ...], int, int]]) -> None:
        self._rows = rows
        self._allowed = np.array([row[1:] for row in rows]).reshape(-1, 2).T
        self._spent_s = np.fromiter(chain.from_iterable(row[0] for row in rows), float)
        self._owners = np.repeat(np.arange(len(rows)), [len(row[0]) for row in rows])
