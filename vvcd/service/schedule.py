"""APScheduler's three jobs. They only mark loops as due, and wake the one control task."""

import asyncio
import time
from collections.abc import Mapping
from datetime import UTC, datetime, timedelta

from apscheduler.schedulers.asyncio import AsyncIOScheduler
from apscheduler.triggers.base import BaseTrigger

from vvcd.values import Loop

AFTER_S = 0.001  # jobs aim just past the turn of a period, so that rounding never makes one early


class _Period(BaseTrigger):  # type: ignore[misc]
    """Counts periods on the monotonic clock.

    APScheduler's interval trigger counts on the wall clock, and walks through every period that a
    step forward has skipped: minutes of work when a clock is first set after a cold start.
    """

    def __init__(self, period_s: float, start_s: float, speed: float) -> None:
        self._period_s, self._start_s, self._speed = period_s, start_s, speed

    def count(self, now_s: float) -> int:
        return int((now_s - self._start_s) * self._speed // self._period_s)

    def get_next_fire_time(self, previous_fire_time: datetime | None, now: datetime) -> datetime:
        now_s = time.monotonic()
        turn_s = self._start_s + (self.count(now_s) + 1) * self._period_s / self._speed
        return now + timedelta(seconds=turn_s - now_s + AFTER_S)


class Schedule:
    """Every loop is due at the start. A loop stays due until it is taken, so none is dropped."""

    def __init__(self, periods_s: Mapping[Loop, float], speed: float, wake: asyncio.Event) -> None:
        start_s = time.monotonic()
        self._periods = {loop: _Period(s, start_s, speed) for loop, s in periods_s.items()}
        self._counts = dict.fromkeys(periods_s, 0)
        self._due = set(periods_s)
        self._wake = wake
        self._scheduler = AsyncIOScheduler(timezone=UTC)
        for loop, period in self._periods.items():
            self._scheduler.add_job(
                self._job, period, id=loop, misfire_grace_time=None, max_instances=8
            )
        self._scheduler.start()

    def take(self) -> set[Loop]:
        """The loops that are due. Call it now and then even unwoken: that mends a clock step."""
        if self._mark_due():
            # No job has told us. After a step back of the wall clock, none would for that long.
            for loop, period in self._periods.items():
                self._scheduler.reschedule_job(loop, trigger=period)
        due, self._due = self._due, set()
        return due

    def close(self) -> None:
        self._scheduler.pause()
        self._scheduler.shutdown(wait=False)

    async def _job(self) -> None:
        if self._mark_due():
            self._wake.set()

    def _mark_due(self) -> bool:
        """Looks at all loops, so that those which fall due together share one cycle."""
        now_s = time.monotonic()
        counts = {loop: period.count(now_s) for loop, period in self._periods.items()}
        turned = {loop for loop, count in counts.items() if count > self._counts[loop]}
        self._counts = counts
        self._due |= turned
        return bool(turned)
