"""The Var loop: when it wakes, and what it asks of the inverters."""

from typing import NamedTuple

import numpy as np

from vvcd.control.adaptive.optimiser import Forecast, Optimiser
from vvcd.control.adaptive.situation import LastAttempt, Situation
from vvcd.control.plan import Move, var_decision
from vvcd.control.station import Station
from vvcd.grid.model import Bools, Floats
from vvcd.values import Event

WAKE = 0.25  # of its margin: once a node has taken this much, the loop wakes
WAKE_SUN = 0.15  # of the inverters' peak output: so does a change of sun this large
ADVICE_S = 60  # between early wake-ups while nothing follows the advice


class Dispatch(NamedTuple):
    forecast: Forecast
    changed: Bools  # the inverters whose vars it changes


class VarLoop:
    def __init__(self, station: Station, optimiser: Optimiser) -> None:
        self._station, self._optimiser = station, optimiser
        self._attempt = LastAttempt(len(station.feeder.nodes))
        self._sent_at_kw, self._sent_s = 0 * station.network.peak_kw, -np.inf

    def wake_reason(self, now: Situation) -> str | None:
        state, authority = now.state, now.authority
        self._attempt.fade(now)
        if "var" in now.due or "tap" in now.due:
            return "schedule"
        if not authority.acting and now.time_s - self._sent_s < ADVICE_S:
            return None
        if cause := self._attempt.cause_to_retry(now, state.v_pu, WAKE):
            return cause
        peak_kw = self._station.network.peak_kw.sum()
        if np.abs(state.kw - self._sent_at_kw).sum() > WAKE_SUN * peak_kw:
            return "ramp"
        if authority.acting and np.isnan(authority.setpoint_kvar[authority.free]).any():
            return "takeover"
        return None

    def run(self, now: Situation, move: Move | None) -> Dispatch:
        """The best vars for where the taps will be after this cycle's steps."""
        goal = move.goal(now.positions) if move else now.positions
        positions = now.authority.next_positions(now.positions, goal)
        return Dispatch(
            *self._optimiser.optimise(
                now.state, now.authority, now.margin_pu, positions, thrifty=True
            )
        )

    def send(
        self, now: Situation, dispatch: Dispatch, reason: str | None, decisions: list[Event]
    ) -> Floats:
        """The set points for the plan. Its decision is added to `decisions`."""
        forecast, changed = dispatch
        self._sent_at_kw, self._sent_s = now.state.kw, now.time_s
        self._attempt.left = now.margin_taken(forecast.v_pu)
        kvar = np.where(changed, forecast.kvar, np.nan)
        if changed.any() or "var" in now.due:
            decisions.append(
                var_decision(self._station, now.state, reason or "taps", kvar, forecast.v_pu)
            )
        return kvar
