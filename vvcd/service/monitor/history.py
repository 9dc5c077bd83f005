"""The last 24 hours, minute by minute, for the page."""

import time
from collections.abc import Callable
from dataclasses import replace
from math import inf
from pathlib import Path
from typing import Any

from vvcd.evidence.minute import MINUTE_S, Minute
from vvcd.service.monitor.status import Status
from vvcd.service.recording.keeper import Keeper

MINUTES = 24 * 60


class History:
    """At `speed` a minute is that much shorter, and so is the day that is shown."""

    def __init__(
        self,
        state_dir: Path,
        speed: float = 1.0,
        clock: Callable[[], float] = time.time,
        max_mb: float = inf,
    ) -> None:
        self.keeper = Keeper(state_dir, max_mb)
        self._clock, self._minute_s = clock, MINUTE_S / speed
        self._open: Minute | None = None

    def add(self, status: Status) -> bool:
        """True if that began a minute."""
        if not status.counts.cycles.get("poll"):
            return False
        now, before = _minute(status, self._clock()), self._open
        if before and before.unix_s // self._minute_s == now.unix_s // self._minute_s:
            self._open = before.including(now)
            return False
        if before:
            self.keeper.put(before)
        self._open = now
        return True

    def document(self) -> dict[str, Any]:
        """The content of /history.json."""
        now_s, under_way = self._clock(), self._open
        end_s = under_way.unix_s if under_way else now_s + self._minute_s
        ended = self.keeper.minutes(now_s - MINUTES * self._minute_s)
        # Minutes that lie ahead were kept before the clock was set back.
        shown = [each for each in ended if each.unix_s < end_s] + [under_way] * bool(under_way)
        return {"now_s": now_s, "minutes": [vars(minute) for minute in shown]}

    def close(self) -> None:
        if self._open:
            self.keeper.put(self._open)
        self.keeper.close()


def _minute(status: Status, unix_s: float) -> Minute:
    seen = status.estimate
    minute = Minute(
        unix_s=round(unix_s, 3),
        until_unix_s=round(unix_s, 3),
        in_control=status.in_control,
        off_day=status.off_day,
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
