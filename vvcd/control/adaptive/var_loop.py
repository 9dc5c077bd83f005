"""The Var loop: when it wakes, and what it asks of the inverters."""

from typing import NamedTuple

import numpy as np

from vvcd.control.adaptive.curve_writer import CurveWriter, Reasons
from vvcd.control.adaptive.optimiser import Forecast, Optimiser
from vvcd.control.adaptive.situation import LastAttempt, Situation
from vvcd.control.plan import Move, var_decision
from vvcd.control.station import Station
from vvcd.grid.model import Bools, Floats
from vvcd.values import Curve, Event

WAKE = 0.25  # of its margin: once a node has taken this much, the loop wakes
WAKE_SUN = 0.15  # of the inverters' peak output: so does a change of sun this large
ADVICE_S = 60  # between early wake-ups while nothing follows the advice


class Dispatch(NamedTuple):
    forecast: Forecast
    set_points: Bools  # the inverters that get one
    curves: dict[int, Curve]


class VarLoop:
    def __init__(self, station: Station, optimiser: Optimiser, writer: CurveWriter) -> None:
        self._station, self._optimiser = station, optimiser
        self._writer = writer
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
        if self._sun_has_changed(now):
            return "ramp"
        if authority.acting and np.isnan(authority.setpoint_kvar[authority.free]).any():
            return "takeover"
        return None

    def run(self, now: Situation, move: Move | None) -> Dispatch:
        """The writes that are worth making, for where the taps will be after this cycle's steps."""
        goal = move.goal(now.positions) if move else now.positions
        positions = now.authority.next_positions(now.positions, goal)
        answer = self._optimiser.optimise(now.unrationed(), positions, thrifty=True)
        set_points = answer.changed & ~now.authority.takes_curves
        if not now.authority.takes_curves.any():
            return Dispatch(answer, set_points, {})
        # The curves in force see to the way there if they can, and new ones go with the last step.
        arriving = bool((positions == goal).all())
        reasons = Reasons(
            loss=arriving and ("var" in now.due or move is not None),
            sun=arriving and ("tap" in now.due or move is not None or self._sun_has_changed(now)),
        )
        curves, forecast = self._writer.choose(now, answer, reasons)
        return Dispatch(forecast, set_points, curves)

    def at_end_of(self, now: Situation, move: Move) -> Forecast:
        return self._optimiser.optimise(now.unrationed(), move.goal(now.positions))

    def send(
        self, now: Situation, dispatch: Dispatch, reason: str | None, decisions: list[Event]
    ) -> Floats:
        """The set points for the plan. Its decision is added to `decisions`."""
        forecast, set_points, curves = dispatch
        self._sent_at_kw, self._sent_s = now.state.kw, now.time_s
        self._attempt.left = now.margin_taken(forecast.v_pu)
        self._writer.note_sent(curves, now.time_s)
        written = set_points.copy()
        written[list(curves)] = True
        if written.any() or "var" in now.due:
            kvar, why = np.where(written, forecast.kvar, np.nan), reason or "taps"
            decisions.append(
                var_decision(self._station, now.state, why, kvar, forecast.v_pu, curves)
            )
        return np.where(set_points, forecast.kvar, np.nan)

    def _sun_has_changed(self, now: Situation) -> bool:
        change_kw = np.abs(now.state.kw - self._sent_at_kw).sum()
        return bool(change_kw > WAKE_SUN * self._station.network.peak_kw.sum())
