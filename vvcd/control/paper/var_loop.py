"""The paper's Var loop: the descent of section II.B, shared within groups as in II.C."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from vvcd.control.paper.gradient import VarProblem, compensate
from vvcd.control.plan import Authority, Move, var_decision
from vvcd.control.station import Band, Station
from vvcd.errors import NoSolutionError
from vvcd.grid.estimate.estimator import FeederState
from vvcd.grid.flow.solver import OperatingPoint
from vvcd.grid.model import Floats
from vvcd.values import Event

RETRY_S = 60  # after a run that could not reach the band, or whose advice nothing follows


class Dispatch(NamedTuple):
    """Some vars, and the feeder as it would be with them."""

    kvar: Floats
    point: OperatingPoint
    v_pu: Floats


class VarLoop:
    def __init__(self, station: Station, band: Band) -> None:
        self._station, self._band = station, band
        self._rest_until_s = -np.inf

    def wakes(self, state: FeederState, now_s: float) -> bool:
        if self._station.site.control.as_published or now_s < self._rest_until_s:
            return False
        return not self._station.band.holds(state.v_pu)

    def without_support(
        self, state: FeederState, authority: Authority, move: Move | None
    ) -> Dispatch:
        problem, kvar = self._problem(state, authority, move), state.kvar * ~authority.free
        try:
            return Dispatch(kvar, problem.at(kvar), problem.solve(kvar, state.volts)[1])
        except NoSolutionError:  # only the vars keep the feeder from collapse: judge it with them
            return Dispatch(state.kvar, problem.at(state.kvar), state.v_pu)

    def run(
        self, state: FeederState, authority: Authority, move: Move | None, start_kvar: Floats
    ) -> Dispatch:
        """The best vars for where `move` ends, shared within each group by eq. 9."""
        groups, problem = self._station.groups, self._problem(state, authority, move)
        best = compensate(problem, start_kvar, state.volts)[0]
        totals = groups.total(best * authority.free)
        shared = groups.share_out(totals, *authority.limits_kvar(state.kw))
        shared = np.where(authority.free, shared, best)
        _, (shared_pu, best_pu) = problem.solve(np.array([shared, best]), state.volts)
        # The descent often stops at the band's very edge, and sharing may then push a node over.
        if self._band.holds(best_pu) and not self._band.holds(shared_pu):
            return Dispatch(best, problem.at(best), best_pu)
        return Dispatch(shared, problem.at(shared), shared_pu)

    def send(
        self,
        state: FeederState,
        authority: Authority,
        dispatch: Dispatch,
        now_s: float,
        decisions: list[Event],
    ) -> Floats:
        """The set points for the plan. Its decision is added to `decisions`."""
        band, objective = self._station.band, self._station.site.control.objective
        if not (authority.acting and band.holds(dispatch.v_pu)):
            self._rest_until_s = now_s + RETRY_S
        reason = objective if band.holds(state.v_pu) else band.side(state.v_pu)
        kvar = np.where(authority.free, dispatch.kvar, np.nan)
        decisions.append(var_decision(self._station, state, reason, kvar, dispatch.v_pu))
        return kvar

    def _problem(self, state: FeederState, authority: Authority, move: Move | None) -> VarProblem:
        station, point = self._station, state.point
        lowest, highest = (
            np.where(authority.free, limit, state.kvar) for limit in authority.limits_kvar(state.kw)
        )
        return VarProblem(
            station.network,
            self._band,
            station.site.control.objective,
            replace(point, positions=move.goal(point.positions)) if move else point,
            state.offset_pu,
            state.kw,
            lowest,
            highest,
        )
