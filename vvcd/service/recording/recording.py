"""All that is kept of each cycle. No fault in it reaches control."""

import time
from pathlib import Path

from vvcd.control.controller import View
from vvcd.escaping import printable
from vvcd.evidence.calendar import Calendar
from vvcd.evidence.interval import Notice
from vvcd.service.host.logs import log
from vvcd.service.monitor.history import History
from vvcd.service.monitor.status import Status
from vvcd.service.recording.tally import Tally
from vvcd.service.recording.watch import Watch
from vvcd.values import Event

LONGEST_NOTICE = 1000  # characters


class Recording:
    def __init__(self, state_dir: Path, max_mb: float, speed: float, calendar: Calendar) -> None:
        self.history = History(state_dir, speed, max_mb=max_mb)
        self._keeper, self._tally, self._calendar = self.history.keeper, Tally(speed), calendar
        self.watch = Watch(self._keeper.record)
        self._has_failed = False

    def add(self, status: Status, view: View | None, events: list[Event]) -> None:
        """The interval under way is written each minute, so that a crash loses little of it."""
        try:
            for event in events:
                if about := _about(event):
                    texts = map(printable, (*about, event.message[:LONGEST_NOTICE]))
                    self._keeper.put(Notice(time.time(), self._calendar(), *texts))
            if view and (ended := self._tally.add(status, view, time.time(), self._calendar())):
                self._keeper.put(ended)
            if self.history.add(status) and (so_far := self._tally.so_far):
                self._keeper.put(so_far)
            if view:
                self.watch.follow(view)
        except Exception:
            if not self._has_failed:
                log.exception("A cycle could not be recorded. Control goes on.")
            self._has_failed = True

    def close(self) -> None:
        if so_far := self._tally.so_far:
            self._keeper.put(so_far)
        self.history.close()
        self.watch.close()


def _about(event: Event) -> tuple[str, str] | None:
    """A notice's kind and subject, if the event is an order or raises an alarm."""
    if "by" in event.data:
        return "order", str(event.data["by"])
    return (event.data["alarm"], event.data["subject"]) if event.kind == "alarm" else None
