"""Whose turn it is on one link: commands, then healthy units, then those that have failed."""

import asyncio
import math
import time
from collections import deque
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from vvcd.field.driver import Clock, Driver, Result
from vvcd.field.modbus.link import FieldError, Link, NoReplyError, NotSentError
from vvcd.field.modbus.unit import NO_WRITES, TOO_LATE, Permit
from vvcd.values import Sample

# By the number of failures in a row. Short, so that a unit that returns is seen within a minute.
BACK_OFF_S = (0, 10, 20, 40)
STRIKES = 3  # so many healthy units falling silent in a row put the blame on their link
MIN_RETRY_TIMEOUT_S = 0.1  # real seconds that a retry gets, however fast the clock runs
# Of the time between polls: retries wait this long, so that the cycle's commands go first.
RETRY_DELAY_SHARE = 0.25


class Pace(NamedTuple):
    """Since the poll before."""

    period_s: float  # real seconds
    speed: float  # how many times as fast as real time the clock ran


@dataclass(slots=True, eq=False)
class Slot:
    """One unit, and the last that is known of it."""

    driver: Driver[Any]
    timeout_s: float
    sample: Sample
    failures: int = 0
    retry_at_s: float = -math.inf


@dataclass(slots=True, eq=False)
class Job:
    slot: Slot
    act: Callable[[], Awaitable[None]]
    permit: Permit
    result: Result | None = None

    def give_up(self) -> Result:
        """Its result as of now. If it has not written yet, it never will."""
        self.permit.deadline = -math.inf
        if self.result:
            return self.result
        return ("unknown", "no reply yet") if self.permit.acted else ("failed", TOO_LATE)


class Channel:
    def __init__(self, link: Link, clock: Clock) -> None:
        self.link = link
        self.slots: list[Slot] = []
        self._clock = clock
        self._jobs: deque[Job] = deque()
        self._sweep: deque[Slot] = deque()
        self._retries: deque[Slot] = deque()
        self._reading: Slot | None = None
        self._strikes = 0
        self._speed = 1.0
        self._next_poll_at = math.inf  # on time.monotonic()
        self._retry_timer: asyncio.TimerHandle | None = None
        self._task: asyncio.Task[None] | None = None
        self._swept: asyncio.Future[None] | None = None
        self._obeyed: asyncio.Future[None] | None = None

    def queue_reads(self, now_s: float, pace: Pace) -> None:
        """What an earlier poll left undone keeps its place, so a slow link goes round in turn."""
        self._speed, self._next_poll_at = pace.speed, time.monotonic() + pace.period_s
        self._drop_retries()
        behind, slots = bool(self._sweep), self.slots
        if behind or self._reading:
            busy = {*self._sweep, self._reading}
            slots = [slot for slot in slots if slot not in busy]
        self._sweep.extend([slot for slot in slots if not slot.failures])
        due = [slot for slot in slots if slot.failures and slot.retry_at_s <= now_s]
        if not due:
            return
        due.sort(key=lambda slot: slot.retry_at_s)
        if behind:  # this link never comes to rest, so one retry joins the round
            if not any(slot.failures for slot in self._sweep):
                self._sweep.append(due[0])
        elif self._is_shared():
            loop, delay_s = asyncio.get_running_loop(), RETRY_DELAY_SHARE * pace.period_s
            self._retry_timer = loop.call_later(delay_s, self._start_retries, due)
        else:
            self._retries.extend(due)

    def _is_shared(self) -> bool:
        """Whether a retry would take time from a healthy unit."""
        return not self.link.instant and any(not slot.failures for slot in self.slots)

    def _start_retries(self, due: list[Slot]) -> None:
        self._retries.extend(due)
        if self._task is None or not (self._task.done() and self._task.exception()):
            self._wake()

    def _drop_retries(self) -> None:
        self._retries.clear()
        if self._retry_timer:
            self._retry_timer.cancel()
            self._retry_timer = None

    def queue_jobs(self, jobs: list[Job]) -> None:
        self._jobs.extend(sorted(jobs, key=lambda job: job.slot.failures > 0))

    def swept(self) -> list[asyncio.Future[None]]:
        """Work in the background. The future, if any, is done when the healthy units are read."""
        self._wake()
        if not self._sweep and not (self._reading and not self._reading.failures):
            return []
        self._swept = self._swept or asyncio.get_running_loop().create_future()
        return [self._swept]

    def obeyed(self) -> asyncio.Future[None]:
        """Work in the background. The future is done when no command is left."""
        self._wake()
        self._obeyed = self._obeyed or asyncio.get_running_loop().create_future()
        return self._obeyed

    def _wake(self) -> None:
        if self._task and self._task.done():
            task, self._task = self._task, None
            task.result()  # a bug in a driver must not pass for a silent device
        if self._task is None and (self._jobs or self._sweep or self._retries):
            self._task = asyncio.create_task(self.work())

    async def work(self) -> None:
        try:
            while self._jobs or self._sweep or self._retries:
                if not self.link.is_open:
                    self._announce()
                    await self._connect()
                elif self._jobs:
                    await self._run(self._jobs.popleft())
                else:
                    if self._obeyed or self._swept:
                        self._announce()
                    await self._read()
        finally:
            self._reading = None
            self._announce(finished=True)

    def _announce(self, finished: bool = False) -> None:
        if self._obeyed and (finished or not self._jobs):
            self._obeyed.set_result(None)
            self._obeyed = None
        if self._swept and (finished or not self._sweep):
            self._swept.set_result(None)
            self._swept = None

    async def _connect(self) -> None:
        try:
            await self.link.open(max(slot.timeout_s for slot in self.slots))
            if not self.link.instant:
                await asyncio.sleep(max(s.driver.unit.quirks.connect_delay_s for s in self.slots))
            if not self.link.is_open:
                raise NotSentError("it closed the connection at once: is another client on it?")
        except NotSentError as error:
            for job in self._jobs:
                job.result = "failed", str(error)
            for slot in (*self._sweep, *self._retries):
                self._failed(slot, error)
            self._drop_work()
        for slot in self.slots:
            slot.driver.forget()

    async def _read(self) -> None:
        slot = self._reading = (self._sweep or self._retries).popleft()
        unit, in_the_way = slot.driver.unit, slot.failures and self._is_shared()
        if in_the_way:  # on a fast clock, a whole timeout would cost its neighbours many polls
            shorter_s = max(slot.timeout_s / max(self._speed, 1), MIN_RETRY_TIMEOUT_S)
            unit.timeout_s = min(slot.timeout_s, shorter_s)
        now_s = self._clock()
        try:
            slot.sample = Sample(await slot.driver.read(now_s), now_s, None)
            slot.failures = self._strikes = 0
        except FieldError as error:
            no_time = time.monotonic() + unit.timeout_s > self._next_poll_at
            if in_the_way and no_time and isinstance(error, NoReplyError):
                self._retries.clear()  # another would still be under way at the next poll
            self._blame(slot, error)
        unit.timeout_s = slot.timeout_s
        self._reading = None

    async def _run(self, job: Job) -> None:
        if time.monotonic() > job.permit.deadline:
            return
        unit = job.slot.driver.unit
        unit.permit = job.permit
        try:
            await job.act()
            job.result = "done", ""
        except FieldError as error:
            job.result = "unknown" if job.permit.acted else "failed", str(error)
            if isinstance(error, NoReplyError):
                self._blame(job.slot, error)
                if job.slot in self._sweep:
                    self._sweep.remove(job.slot)
        finally:
            unit.permit = NO_WRITES

    def _blame(self, slot: Slot, error: FieldError) -> None:
        was_healthy = not slot.failures
        self._failed(slot, error)
        if not isinstance(error, NoReplyError):
            self._strikes = 0
            return
        self._strikes += was_healthy
        if self._strikes >= STRIKES:
            # Each still gets its turn, but a poll waits only for those that were never tried.
            doubted = [other for other in self._sweep if other.sample.at_s > -math.inf]
            for other in doubted:
                other.failures = other.failures or 1
                self._sweep.remove(other)
            self._retries.extendleft(reversed(doubted))
        if self._strikes >= STRIKES or all(other.failures for other in self.slots):
            self._strikes = 0
            self.link.close()  # the connection may be half open

    def _failed(self, slot: Slot, error: FieldError) -> None:
        slot.sample = slot.sample._replace(error=str(error))
        slot.retry_at_s = self._clock() + BACK_OFF_S[min(slot.failures, len(BACK_OFF_S) - 1)]
        slot.failures += 1
        if slot.failures > 1:
            slot.driver.forget()

    def _drop_work(self) -> None:
        self._jobs.clear()
        self._sweep.clear()
        self._drop_retries()

    async def close(self) -> None:
        self._drop_work()
        task, self._task = self._task, None
        if task:
            task.cancel()
            await asyncio.wait([task])
        self.link.close()
