"""The tap loop: when the Var loop escalates to it, and the move that it then makes."""

from dataclasses import replace

import numpy as np

from vvcd.control.adaptive.optimiser import Forecast
from vvcd.control.adaptive.situation import LastAttempt, Situation
from vvcd.control.adaptive.standoff import Standoff
from vvcd.control.adaptive.tap_search import ESCALATED, SCHEDULED, SUNLESS, TapSearch
from vvcd.control.cascade import regions
from vvcd.control.plan import Move, tap_decision
from vvcd.control.station import Station
from vvcd.grid.model import Ints
from vvcd.values import Event

ESCALATE = 0.45  # of its margin: if the best vars leave a node taking this much, taps must help
UNANSWERED = 0.6  # of a tap step: what a node may feel of it before the curves have answered
BEYOND_REACH_PU = 0.001  # taps barely move a node above them all, so it must be this much worse
BACK_S = 60  # after losing sight of the feeder: inverters may answer this much later than the rest


class TapLoop:
    def __init__(self, station: Station, search: TapSearch) -> None:
        self._station, self._search = station, search
        self._standoff = Standoff(station)
        self._attempt = LastAttempt(len(station.feeder.nodes))
        self._searched_options = b""
        self._beyond_reach_pu = BEYOND_REACH_PU * ~regions(station.network).any(axis=0)
        self._seen_s, self._patient_until_s = np.inf, -np.inf
        self._move: Move | None = None

    def move_under_way(self, now: Situation) -> Move | None:
        if now.time_s - self._seen_s > max(BACK_S, 3 * self._station.site.control.poll_s):
            self._patient_until_s = now.time_s + BACK_S
        self._seen_s = now.time_s
        self._attempt.fade(now)
        self._move = self._move and self._move.remaining(now.positions, now.authority, now.time_s)
        return self._unless_paused(now)

    def _unless_paused(self, now: Situation) -> Move | None:
        if not self._move:
            return None
        urgent = self._move.escalated and not now.band.holds(now.state.v_pu)
        pauses = not urgent and self._outruns_curves(now, self._move.goal(now.positions))
        return None if pauses else self._move

    def _outruns_curves(self, now: Situation, goal: Ints) -> bool:
        """A step towards `goal` would take a node out of band, before the curves could follow."""
        if not now.authority.takes_curves.any():
            return False
        rise_pu = np.sign(goal - now.positions) @ self._station.network.reach_pu
        taken = now.margin_taken(now.state.v_pu).max()
        return bool(now.margin_taken(now.state.v_pu + UNANSWERED * rise_pu).max() > max(taken, 1))

    def is_due(self, now: Situation) -> bool:
        return "tap" in now.due and not self._move and not self._waits(now)

    def _waits(self, now: Situation) -> bool:
        """The feeder has only just come back into sight, and nothing is out of band."""
        return now.time_s < self._patient_until_s and now.band.holds(now.state.v_pu)

    def escalation(self, now: Situation, ahead: Forecast) -> str | None:
        """Its cause, if the best vars leave a node too near a limit and a search could help."""
        if self._waits(now):
            return None
        v_pu = ahead.v_pu + self._beyond_reach_pu * np.sign(1 - ahead.v_pu)
        taken = now.margin_taken(v_pu)
        if "var" in now.due:  # a node that is out of band gets another try
            self._attempt.left = np.where(taken > 1, 0, self._attempt.left)
        if taken.max() <= ESCALATE:
            self._standoff.end()
        standoff = self._standoff.lasts(ahead.v_pu, now.time_s)
        if standoff and now.tap_options == self._searched_options and "var" not in now.due:
            return None
        return self._attempt.cause_to_retry(now, v_pu, ESCALATE)

    def run(
        self, now: Situation, ahead: Forecast, escalation: str | None, decisions: list[Event]
    ) -> Move | None:
        """Search on from `ahead`. Its decision is added to `decisions`."""
        expected = self._find(now, ahead, escalated=escalation is not None)
        target = expected.point.positions
        if not self._move:  # a long move may overshoot, and must be free to come back
            self._standoff.note_steps(target - now.positions, now.time_s)
        moving = target != now.positions
        why = escalation or (self._station.site.control.objective if moving.any() else "schedule")
        move = Move(target, moving, why, escalation is not None, now.time_s)
        decisions.append(tap_decision(self._station, now.state, move, expected.v_pu))
        self._attempt.left, self._searched_options = now.margin_taken(ahead.v_pu), now.tap_options
        self._standoff.note_search(expected.v_pu, now.time_s)
        self._move = move if moving.any() else None
        return self._unless_paused(now)

    def _find(self, now: Situation, ahead: Forecast, escalated: bool) -> Forecast:
        start = ahead.point.positions
        now = replace(now, authority=self._standoff.narrow(now.authority, start, now.time_s))
        urgency = SCHEDULED
        if escalated or not now.band.holds(ahead.v_pu):
            urgency = ESCALATED if self._station.network.peak_kw.any() else SUNLESS
        found = self._search.best(now, ahead, urgency)
        if escalated and now.authority.takes_curves.any() and now.band.holds(found.v_pu):
            target = found.point.positions
            stays = not self._move and (target == start).all()
            if stays or ((start == now.positions).all() and self._outruns_curves(now, target)):
                return self._search.without_new_curves(now, ahead)
        return found
