"""Strategy `shi-baran`: the paper's two loops and its escalation (Fig. 1), and nothing more."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from vvcd.control.paper.tap_loop import TapSearch
from vvcd.control.paper.var_loop import VarProblem, compensate
from vvcd.control.plan import Authority, Move, Plan, tap_decision, var_decision
from vvcd.control.station import Station
from vvcd.errors import NoSolutionError
from vvcd.grid.estimate.estimator import FeederState
from vvcd.grid.model import Floats, Ints
from vvcd.values import Event, Loop


class ShiBaran:
    def __init__(self, station: Station) -> None:
        self._station = station
        self._search = TapSearch(station.network, station.band, station.site.control.objective)
        self._move: Move | None = None
        self._needed_support: list[bool] = []  # at each Var loop since the last tap loop

    def decide(
        self, state: FeederState, authority: Authority, due: Collection[Loop], now_s: float
    ) -> Plan:
        station, band, positions = self._station, self._station.band, state.point.positions
        self._move = self._move and self._move.remaining(positions, authority, now_s)
        if "var" not in due and "tap" not in due:
            return Plan(move=self._move)

        decisions: list[Event] = []
        target = self._move.goal(positions) if self._move else positions

        def run_tap_loop(kvar: Floats, reason: str, escalated: bool) -> Ints:
            point = self._problem(state, authority, target).at(kvar)
            best = self._search.search(
                point, state.volts, state.offset_pu, authority.lowest, authority.highest
            )
            move = Move(best.positions, best.positions != positions, reason, escalated, now_s)
            decisions.append(tap_decision(station, state, move, best.v_pu))
            self._move = move if move.moving.any() else None
            return best.positions

        no_support = state.kvar * ~authority.free
        try:
            bare_pu = self._problem(state, authority, target).solve(no_support, state.volts)[1]
        except NoSolutionError:  # only the vars keep the feeder from collapse: judge it with them
            no_support, bare_pu = state.kvar, state.v_pu
        self._needed_support.append(not band.holds(bare_pu))
        if "tap" in due:
            if all(self._needed_support):
                target = run_tap_loop(no_support, band.side(bare_pu), escalated=False)
            else:
                stay = Move(positions, positions != positions, "schedule", False, now_s)
                decisions.append(tap_decision(station, state, stay, state.v_pu))
            self._needed_support.clear()

        kvar, v_pu = self._run_var_loop(state, authority, target, state.kvar)
        escalation = None
        if not band.holds(v_pu):
            escalation = band.side(v_pu)
            target = run_tap_loop(kvar, escalation, escalated=True)
            kvar, v_pu = self._run_var_loop(state, authority, target, kvar)
        reason = station.site.control.objective if band.holds(state.v_pu) else band.side(state.v_pu)
        kvar = np.where(authority.free, kvar, np.nan)
        decisions.append(var_decision(station, state, reason, kvar, v_pu))
        return Plan(kvar, self._move, tuple(decisions), escalation)

    def _problem(self, state: FeederState, authority: Authority, positions: Ints) -> VarProblem:
        station = self._station
        lowest, highest = (
            np.where(authority.free, limit, state.kvar) for limit in authority.limits_kvar(state.kw)
        )
        return VarProblem(
            station.network,
            station.band,
            station.site.control.objective,
            replace(state.point, positions=positions),
            state.offset_pu,
            state.kw,
            lowest,
            highest,
        )

    def _run_var_loop(
        self, state: FeederState, authority: Authority, positions: Ints, kvar: Floats
    ) -> tuple[Floats, Floats]:
        """Set points shared within each group by eq. 9, and the voltages that they give."""
        groups, band = self._station.groups, self._station.band
        problem = self._problem(state, authority, positions)
        best = compensate(problem, kvar, state.volts)[0]
        totals = groups.total(best * authority.free)
        shared = groups.share_out(totals, *authority.limits_kvar(state.kw))
        shared = np.where(authority.free, shared, best)
        _, (shared_pu, best_pu) = problem.solve(np.array([shared, best]), state.volts)
        # The descent often stops at the band's very edge, and sharing may then push a node over.
        if band.holds(best_pu) and not band.holds(shared_pu):
            return best, best_pu
        return shared, shared_pu
