"""The paper's Var loop, its tap loop, and the escalation from one to the other (Fig. 1)."""

from collections.abc import Collection

from vvcd.control.paper.tap_loop import TapLoop
from vvcd.control.paper.var_loop import VarLoop
from vvcd.control.plan import Authority, Plan
from vvcd.control.station import Station
from vvcd.grid.estimate.estimator import FeederState
from vvcd.values import Event, Loop


class ShiBaran:
    def __init__(self, station: Station) -> None:
        self._var_loop = VarLoop(station, station.band)
        self._tap_loop = TapLoop(station, station.band)

    def decide(
        self, state: FeederState, authority: Authority, due: Collection[Loop], now_s: float
    ) -> Plan:
        move = self._tap_loop.move_under_way(state, authority, now_s)
        if "var" not in due and "tap" not in due:
            return Plan(move=move)

        decisions: list[Event] = []
        bare = self._var_loop.without_support(state, authority, move)
        self._tap_loop.note_need(bare)
        if "tap" in due:
            move = self._tap_loop.run_on_schedule(state, authority, bare, now_s, decisions)
        dispatch = self._var_loop.run(state, authority, move, state.kvar)
        if escalation := self._tap_loop.escalation(dispatch):
            move = self._tap_loop.run(state, authority, dispatch, now_s, decisions, escalated=True)
            dispatch = self._var_loop.run(state, authority, move, dispatch.kvar)
        kvar = self._var_loop.send(state, authority, dispatch, decisions)
        return Plan(kvar, move, tuple(decisions), escalation)
