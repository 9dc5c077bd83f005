"""The tap loop: when the Var loop escalates to it, and the move that it then makes."""

import numpy as np

from vvcd.control.adaptive.margin import Margins
from vvcd.control.adaptive.optimiser import Forecast, Optimiser
from vvcd.control.adaptive.situation import LastAttempt, Situation
from vvcd.control.adaptive.standoff import Standoff
from vvcd.control.adaptive.tap_search import descend
from vvcd.control.cascade import neighbour_moves
from vvcd.control.plan import Authority, Move, tap_decision
from vvcd.control.station import Station
from vvcd.grid.model import Ints
from vvcd.values import Event

ESCALATE = 0.45  # of its margin: if the best vars leave a node taking this much, taps must help
RELIEF_POLLS = 9  # an escalation makes room for this long: taps cannot follow poll by poll

PAYBACK_H = 2.0  # a step must earn its price within about the time that a load level lasts
TAP_PRICE_H, CAPACITOR_PRICE_H = 0.009, 0.012  # default prices, in hours of the station's stake
ENERGY_PRICE = 0.6  # of a stake that loads have raised, or a light load would never be worth a step
EXTREME_WEIGHT = 0.2  # of each of the dullest and the brightest recent sun, against the present
SAME_SUN = 0.02  # of the peak output: an extreme this near the present needs no look of its own
# Softer than for vars, which are cheaper to move; the softer, the less urgent the search.
ESCALATED_STIFFNESS, TAP_STIFFNESS, EXTREME_STIFFNESS = 0.3, 0.05, 0.005


def prices_kwh(station: Station) -> tuple[float, float]:
    """Of a tap step and of a capacitor switch."""
    control = station.site.control
    stake_kw = max(station.network.peak_loss_kw, ENERGY_PRICE * station.stake_kw)
    tap, capacitor = control.tap_price_kwh, control.capacitor_price_kwh
    return (
        TAP_PRICE_H * stake_kw if tap is None else tap,
        CAPACITOR_PRICE_H * stake_kw if capacitor is None else capacitor,
    )


class TapLoop:
    def __init__(self, station: Station, optimiser: Optimiser, margins: Margins) -> None:
        self._station, self._optimiser, self._margins = station, optimiser, margins
        network = station.network
        self._neighbours = neighbour_moves(network)
        tap_kwh, capacitor_kwh = prices_kwh(station)
        self._price_kw = np.where(network.is_capacitor, capacitor_kwh, tap_kwh) / PAYBACK_H
        self._standoff = Standoff(station)
        self._attempt = LastAttempt(len(station.feeder.nodes))
        self._searched_options = b""
        self._move: Move | None = None

    def move_under_way(self, now: Situation) -> Move | None:
        self._attempt.fade(now)
        self._move = self._move and self._move.remaining(now.positions, now.authority, now.time_s)
        return self._move

    def at_end_of(self, now: Situation, move: Move) -> Forecast:
        goal = move.goal(now.positions)
        return self._optimiser.optimise(now.state, now.authority, now.margin_pu, goal)[0]

    def escalation(self, now: Situation, ahead: Forecast) -> str | None:
        """Its cause, if the best vars leave a node too near a limit and a search could help."""
        taken = now.margin_taken(ahead.v_pu)
        if "var" in now.due:  # a node that is out of band gets another try
            self._attempt.left = np.where(taken > 1, 0, self._attempt.left)
        if taken.max() <= ESCALATE:
            self._standoff.end()
        standoff = self._standoff.lasts(ahead.v_pu, now.time_s)
        if standoff and now.tap_options == self._searched_options and "var" not in now.due:
            return None
        return self._attempt.cause_to_retry(now, ahead.v_pu, ESCALATE)

    def run(
        self, now: Situation, ahead: Forecast, escalation: str | None, decisions: list[Event]
    ) -> Move | None:
        """Search on from `ahead`. Its decision is added to `decisions`."""
        allowed = self._standoff.narrow(now.authority, ahead.point.positions, now.time_s)
        target = self._search(now, allowed, ahead, escalation is not None)
        if not self._move:  # a long move may overshoot, and must be free to come back
            self._standoff.note_steps(target - now.positions, now.time_s)
        moving = target != now.positions
        why = escalation or (self._station.site.control.objective if moving.any() else "schedule")
        move = Move(target, moving, why, escalation is not None, now.time_s)
        expected = self.at_end_of(now, move) if moving.any() or self._move else ahead
        decisions.append(tap_decision(self._station, now.state, move, expected.v_pu))
        self._attempt.left, self._searched_options = now.margin_taken(ahead.v_pu), now.tap_options
        self._standoff.note_search(expected.v_pu, now.time_s)
        self._move = move if moving.any() else None
        return self._move

    def _search(
        self, now: Situation, authority: Authority, start: Forecast, escalated: bool
    ) -> Ints:
        """The best setting from `start`, for this state and for the recent extremes of sun."""
        station, optimiser, margins = self._station, self._optimiser, self._margins
        state, positions = now.state, start.point.positions
        if not (authority.lowest < authority.highest).any():
            return positions
        polls, stiffness = (RELIEF_POLLS, ESCALATED_STIFFNESS) if escalated else (1, TAP_STIFFNESS)
        margin_pu = margins.margin_pu(state, optimiser.sensitivity(state, authority), polls)
        scenarios = []
        for kw in (margins.dull_kw, margins.bright_kw):
            if np.abs(kw - state.kw).sum() > SAME_SUN * station.network.peak_kw.sum():
                at = optimiser.optimise(state, authority, margin_pu, positions, kw)[0]
                program = optimiser.program(state, authority, at, margin_pu, EXTREME_STIFFNESS)
                scenarios.append((EXTREME_WEIGHT, program))
        program = optimiser.program(state, authority, start, margin_pu, stiffness)
        scenarios.append((1 - EXTREME_WEIGHT * len(scenarios), program))
        return descend(station, self._neighbours, authority, start, scenarios, self._price_kw)
