"""Looking for suspects in the record while the daemon runs, in a thread of its own."""

import time
from math import inf
from threading import Thread
from typing import NamedTuple

import numpy as np

from vvcd.control.controller import View
from vvcd.control.station import Station
from vvcd.evidence.record import Record, RecordError
from vvcd.evidence.suspects.search import search
from vvcd.service.host.logs import log
from vvcd.values import Suspect

SOONEST_S, LATEST_S = 120, 3600  # between two searches
CLOSE_S = 5
MOST_BUSY = 0.05  # the share of one core that they may take


class Since(NamedTuple):
    now_s: float
    unix_s: float


class Watch:
    """It looks each hour. Once a reading is at odds with the model, it looks sooner, from then."""

    def __init__(self, record: Record) -> None:
        self._record = record
        self.suspects: tuple[Suspect, ...] = ()  # replaced whole
        self._at_odds: Since | None = None
        self._looked_s = -inf
        self._rests_until_s = -inf  # in real time; infinite during a search
        self._station: Station | None = None
        self._thread: Thread | None = None

    def follow(self, view: View) -> None:
        now_s, state, station = view.snapshot.now_s, view.state, view.snapshot.station.normal
        if station is not self._station:  # the suspects were those of another model
            self._station, self.suspects, self._looked_s = station, (), now_s - LATEST_S + SOONEST_S
        if state and (state.used | np.isnan(state.residual)).all():
            self._at_odds = None
        elif not self._at_odds:
            self._at_odds = Since(now_s, time.time())
        wait_s = min(self._looked_s - self._at_odds.now_s, LATEST_S) if self._at_odds else LATEST_S
        is_due = now_s - self._looked_s >= max(wait_s, SOONEST_S)
        if self._at_odds and now_s - self._at_odds.now_s < SOONEST_S:
            is_due = False  # the record has little of it yet
        if is_due and time.monotonic() > self._rests_until_s:
            self._looked_s, self._rests_until_s = now_s, inf
            arguments = station, self._at_odds.unix_s if self._at_odds else None
            self._thread = Thread(target=self._look, args=arguments, name="watch", daemon=True)
            self._thread.start()

    def close(self) -> None:
        """Python may end badly while a thread is inside a numerical library."""
        if self._thread:
            self._thread.join(CLOSE_S)

    def _look(self, station: Station, at_odds_s: float | None) -> None:
        began_s = time.thread_time()
        try:
            found = search(station, self._record, began_s=at_odds_s)
            if station is self._station:
                self.suspects = tuple(each.suspect for each in found.findings)
        except RecordError:
            pass  # the keeper tells of it
        except Exception:
            log.exception("The search for suspects failed. Control goes on.")
        self._rests_until_s = time.monotonic() + (time.thread_time() - began_s) / MOST_BUSY
