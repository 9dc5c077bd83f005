"""The Var loop, the tap loop, and the escalation from one to the other."""

from collections.abc import Collection

from vvcd.control.adaptive.margin import Margins
from vvcd.control.adaptive.optimiser import Optimiser
from vvcd.control.adaptive.situation import Situation
from vvcd.control.adaptive.tap_loop import TapLoop
from vvcd.control.adaptive.var_loop import VarLoop
from vvcd.control.plan import Authority, Plan
from vvcd.control.station import Station
from vvcd.grid.estimate.estimator import FeederState
from vvcd.values import Event, Loop


class Adaptive:
    def __init__(self, station: Station) -> None:
        self._station = station
        self._optimiser = Optimiser(station)
        self._margins = Margins(station)
        self._var_loop = VarLoop(station, self._optimiser)
        self._tap_loop = TapLoop(station, self._optimiser, self._margins)

    def decide(
        self, state: FeederState, authority: Authority, due: Collection[Loop], now_s: float
    ) -> Plan:
        sensitivity = self._optimiser.sensitivity(state, authority)
        margin_pu = self._margins.update(state, authority, sensitivity, now_s)
        now = Situation(self._station.band, state, authority, margin_pu, due, now_s)
        move = self._tap_loop.move_under_way(now)
        reason = self._var_loop.wake_reason(now)
        if not (reason or move):
            return Plan()

        dispatch = self._var_loop.run(now, move)
        ahead = self._tap_loop.at_end_of(now, move) if move else dispatch.forecast
        escalation = self._tap_loop.escalation(now, ahead)
        decisions: list[Event] = []
        if escalation or ("tap" in due and not move):
            earlier = move
            move = self._tap_loop.run(now, ahead, escalation, decisions)
            if move or earlier:
                dispatch = self._var_loop.run(now, move)
        return Plan(
            self._var_loop.send(now, dispatch, reason, decisions),
            move,
            tuple(decisions),
            escalation,
        )
