"""The Var loop, the tap loop, and the escalation from one to the other."""

from collections.abc import Collection
from dataclasses import replace

from vvcd.control.adaptive.allowance import Allowance
from vvcd.control.adaptive.curtailment import Curtailment, Shortage
from vvcd.control.adaptive.curve_design import CurveDesigner
from vvcd.control.adaptive.curve_writer import CurveWriter
from vvcd.control.adaptive.margin import Margins
from vvcd.control.adaptive.optimiser import Optimiser
from vvcd.control.adaptive.recent import Recent
from vvcd.control.adaptive.situation import Situation
from vvcd.control.adaptive.tap_loop import TapLoop
from vvcd.control.adaptive.tap_search import TapSearch
from vvcd.control.adaptive.var_loop import VarLoop
from vvcd.control.plan import Authority, Move, Plan
from vvcd.control.station import Station
from vvcd.grid.estimate.estimator import FeederState
from vvcd.values import Event, Loop


class Adaptive:
    def __init__(self, station: Station, recent: Recent) -> None:
        optimiser = Optimiser(station)
        self._own_control = optimiser.own_control
        self._margins = Margins(station, optimiser, recent)
        self._allowance = Allowance(station, optimiser)
        self._curtailment = Curtailment(station, optimiser)
        self._shortage = Shortage(station, optimiser)
        designer = CurveDesigner(station, optimiser, self._allowance)
        self._curve_writer = CurveWriter(station, optimiser, designer)
        self._var_loop = VarLoop(station, optimiser, self._curve_writer)
        self._tap_loop = TapLoop(
            station, TapSearch(station, optimiser, self._margins, self._allowance)
        )

    def decide(
        self, state: FeederState, authority: Authority, due: Collection[Loop], now_s: float
    ) -> Plan:
        left_alone = self._own_control.better_left_alone(authority)
        now = self._assess(state, authority.without(left_alone), due, now_s)
        move = self._tap_loop.move_under_way(now)
        reason = self._var_loop.wake_reason(now)
        return replace(
            self._run_loops(now, reason, move) if reason or move else Plan(),
            left_alone=left_alone,
            alarms=(*self._allowance.alarms(now), *self._shortage.alarms(now)),
            curtailed_kw=self._curtailment.curtailed_kw(now),
        )

    def _assess(
        self, state: FeederState, authority: Authority, due: Collection[Loop], now_s: float
    ) -> Situation:
        authority = self._curve_writer.rested(authority, now_s)
        authority = authority.with_vars_first(self._curtailment.vars_first(now_s))
        now = self._margins.assess(state, authority, due, now_s)
        return replace(now, allowance_pu=self._allowance.granted_pu)

    def _run_loops(self, now: Situation, reason: str | None, move: Move | None) -> Plan:
        """Vars first, then taps, then watts. If either of the last two acts, the vars follow."""
        decisions: list[Event] = []
        self._own_control.look(now.state, now.authority.readings)
        dispatch = self._var_loop.run(now, move)
        ahead = self._var_loop.at_end_of(now, move) if move else dispatch.forecast

        escalation = self._tap_loop.escalation(now, ahead)
        if escalation or self._tap_loop.is_due(now):
            earlier, move = move, self._tap_loop.run(now, ahead, escalation, decisions)
            if move or earlier or now.allowance_pu is not self._allowance.granted_pu:
                now = replace(now, allowance_pu=self._allowance.granted_pu)
                dispatch = self._var_loop.run(now, move)

        limit_kw = self._curtailment.run(now, dispatch.forecast.point.positions, decisions)
        vars_first = self._curtailment.vars_first(now.time_s)
        if limit_kw is not None or (vars_first != now.authority.vars_first).any():
            self._allowance.granted_pu = None  # watts may mend what nothing else could
            now = replace(
                now, authority=now.authority.with_vars_first(vars_first), allowance_pu=None
            )
            dispatch = self._var_loop.run(now, move)

        kvar = self._var_loop.send(now, dispatch, reason, decisions)
        return Plan(kvar, move, tuple(decisions), escalation, dispatch.curves, vars_first, limit_kw)
