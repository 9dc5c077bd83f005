"""The last 24 hours, minute by minute, for the page.

The control task only adds to memory. A thread of its own reads and writes the file, so a file that
is damaged, missing or on a failing disk costs nothing but the history.
"""

import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from pydantic import FiniteFloat, TypeAdapter, ValidationError

from vvcd.service.host.logs import log
from vvcd.service.monitor.status import Status

MINUTE_S = 60
MINUTES = 24 * 60
MAX_LINES = 2 * MINUTES  # the file grows by a line a minute, and is cut back to a day at this
MAX_BYTES = 16 * 2**20  # read of it; two days of a hundred steppers take less
CLOSE_S = 1  # how long a stop waits for the disk


@dataclass(frozen=True)
class Minute:
    """The extremes and alarms of a minute, and the other values at its end."""

    unix_s: FiniteFloat  # of its first poll
    in_control: bool
    out_of_band: bool
    alarms: dict[str, str]  # each kind, with one of its subjects
    switched: tuple[str, ...]  # the line switches that are out of their normal position
    positions: dict[str, int]  # by tap changer or capacitor
    # These are None while the feeder is not seen.
    lowest_pu: FiniteFloat | None = None
    highest_pu: FiniteFloat | None = None
    load_kw: FiniteFloat | None = None
    pv_kw: FiniteFloat | None = None
    vars_kvar: FiniteFloat | None = None
    curtailed_kw: FiniteFloat | None = None

    @staticmethod
    def of(status: Status, unix_s: float) -> "Minute":
        seen = status.estimate
        minute = Minute(
            unix_s=round(unix_s, 3),
            in_control=status.in_control,
            out_of_band=seen is not None and seen.violation_pu > 0,
            alarms={alarm.kind: alarm.subject for alarm in status.alarms},
            switched=tuple(s.name for s in status.switches if s.closed != s.normally_closed),
            positions={d.name: d.position for d in status.devices if d.position is not None},
        )
        if seen is None:
            return minute
        return replace(
            minute,
            lowest_pu=round(seen.lowest.pu, 4),
            highest_pu=round(seen.highest.pu, 4),
            load_kw=round(seen.load_kw, 1),
            pv_kw=round(seen.pv_kw, 1),
            vars_kvar=round(seen.vars_kvar, 1),
            curtailed_kw=round(seen.curtailed_kw, 1),
        )

    def including(self, later: "Minute") -> "Minute":
        return replace(
            later,
            unix_s=self.unix_s,
            out_of_band=self.out_of_band or later.out_of_band,
            alarms=self.alarms | later.alarms,
            lowest_pu=min(filter(None, (self.lowest_pu, later.lowest_pu)), default=None),
            highest_pu=max(filter(None, (self.highest_pu, later.highest_pu)), default=None),
        )


_LINE = TypeAdapter(Minute)


class History:
    """At `speed` a minute is that much shorter, and so is the day that is kept."""

    def __init__(
        self, state_dir: Path, speed: float = 1.0, clock: Callable[[], float] = time.time
    ) -> None:
        self._clock = clock
        self._path = state_dir / "history.jsonl"
        self._minute_s = MINUTE_S / speed
        self._open: Minute | None = None
        self._ended: deque[Minute] = deque(maxlen=MINUTES)  # on their way to the thread
        self._kept: tuple[Minute, ...] = ()  # replaced whole, so that other threads may read it
        self._lines = MAX_LINES  # in the file; this many has the next write replace it
        self._warned = self._closing = False
        self._wake = threading.Event()
        self._thread = threading.Thread(target=self._keep, name="history", daemon=True)
        self._thread.start()

    def add(self, status: Status) -> None:
        if not status.counts.cycles.get("poll"):
            return
        now = Minute.of(status, self._clock())
        if self._open and self._open.unix_s // self._minute_s == now.unix_s // self._minute_s:
            self._open = self._open.including(now)
        else:
            self._end_minute()
            self._open = now

    def document(self) -> dict[str, Any]:
        """The content of /history.json."""
        now_s = self._clock()
        start_s = now_s - MINUTES * self._minute_s
        shown, end_s = [], now_s + self._minute_s
        for minute in reversed([*self._kept, *self._ended.copy(), self._open]):
            # After the clock was set back, later minutes hide the earlier ones that they overlap.
            if minute and start_s <= minute.unix_s < end_s:
                shown.append(vars(minute))
                end_s = minute.unix_s
        return {"now_s": now_s, "minutes": shown[::-1]}

    def close(self) -> None:
        self._end_minute()
        self._closing = True
        self._wake.set()
        self._thread.join(CLOSE_S)

    def _end_minute(self) -> None:
        if self._open:
            self._ended.append(self._open)
            self._wake.set()

    def _keep(self) -> None:
        self._kept = self._read()
        while self._ended or not self._closing:
            self._wake.wait(CLOSE_S)
            self._wake.clear()
            if ended := [self._ended.popleft() for _ in range(len(self._ended))]:
                self._kept = (*self._kept, *ended)[-MINUTES:]
                self._store(ended)

    def _read(self) -> tuple[Minute, ...]:
        """Every line that is whole."""
        minutes = []
        with suppress(OSError), self._path.open("rb") as file:
            for line in file.read(MAX_BYTES).splitlines()[-MAX_LINES:]:
                with suppress(ValidationError):
                    minutes.append(_LINE.validate_json(line))
        return tuple(minutes[-MINUTES:])

    def _store(self, ended: list[Minute]) -> None:
        try:
            if self._lines + len(ended) <= MAX_LINES and self._path.exists():
                self._lines += _write(self._path, "ab", ended)
            else:
                fresh = self._path.with_suffix(".new")
                lines = _write(fresh, "wb", list(self._kept))
                fresh.replace(self._path)
                self._lines = lines
        except OSError as error:
            self._lines = MAX_LINES
            if not self._warned:
                log.warning(
                    f"{self._path}: cannot write it: {error.strerror}. Control goes on, but the "
                    "page's history will not survive a restart."
                )
            self._warned = True


def _write(path: Path, mode: str, minutes: list[Minute]) -> int:
    with path.open(mode) as file:
        file.writelines(_LINE.dump_json(minute) + b"\n" for minute in minutes)
    return len(minutes)
