"""Strategy `adaptive`: the paper's two loops, woken early and kept a margin inside the band."""

from collections.abc import Collection

import numpy as np

from vvcd.control.adaptive.margin import Margins
from vvcd.control.adaptive.standoff import Standoff
from vvcd.control.adaptive.tap_search import descend
from vvcd.control.adaptive.var_loop import Dispatcher, Forecast
from vvcd.control.cascade import neighbour_moves
from vvcd.control.plan import Authority, Move, Plan, tap_decision, var_decision
from vvcd.control.station import BAND_TOLERANCE_PU, Station
from vvcd.grid.estimate.estimator import FeederState
from vvcd.grid.model import Bools, Floats, Ints
from vvcd.values import Loop

# Shares of a node's margin. Once it has taken the first, the Var loop wakes. If the best vars
# still leave it in the second, the loop escalates.
WAKE, ESCALATE = 0.25, 0.45
RETRY = 0.15  # after a try that could not help, the next waits until it is worse by this much
RELIEF_POLLS = 9  # an escalation makes room for this long: taps cannot follow poll by poll
WAKE_SUN = 0.15  # of the inverters' peak output
ADVICE_S = 60  # between early wake-ups while nothing follows the advice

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


class Adaptive:
    def __init__(self, station: Station) -> None:
        self._station = station
        network = station.network
        self._dispatcher = Dispatcher(station)
        self._margins = Margins(station)
        self._standoff = Standoff(station)
        self._moves = neighbour_moves(network)
        tap_kwh, capacitor_kwh = prices_kwh(station)
        self._price_kw = np.where(network.is_capacitor, capacitor_kwh, tap_kwh) / PAYBACK_H
        self._move: Move | None = None
        self._dispatched = 0 * network.peak_kw, -np.inf  # the output then, and when
        # How deep in its margin each node was left by the last try of each loop.
        self._after_vars = self._after_taps = np.zeros(len(station.feeder.nodes))
        self._ways = self._searched_ways = b""

    def decide(
        self, state: FeederState, authority: Authority, due: Collection[Loop], now_s: float
    ) -> Plan:
        station, dispatcher, positions = self._station, self._dispatcher, state.point.positions
        sensitivity = dispatcher.sensitivity(state, authority)
        self._margins.observe(state, authority, sensitivity, now_s)
        margin_pu = self._margins.margin_pu(state, sensitivity)
        move = self._move and self._move.remaining(positions, authority, now_s)
        depth = self._depth(state.v_pu, margin_pu)
        self._forget_tries(depth, authority, positions)
        reason = self._wake_reason(state, authority, depth, due, now_s)
        if not (reason or move):
            return Plan()

        def best_vars(move: Move | None) -> tuple[Forecast, Bools]:
            goal = move.goal(positions) if move else positions
            following = authority.next_positions(positions, goal)
            return dispatcher.optimise(state, authority, margin_pu, following, thrifty=True)

        forecast, changed = best_vars(move)
        ahead = forecast  # a move under way is judged where it will end
        if move:
            ahead = dispatcher.optimise(state, authority, margin_pu, move.goal(positions))[0]
        depth = self._depth(ahead.v_pu, margin_pu)
        if "var" in due:  # a node that is out of band gets another try
            self._after_taps = np.where(depth > 1, 0, self._after_taps)
        escalation = self._cause(ahead.v_pu, depth, ESCALATE, self._after_taps)
        if depth.max() <= ESCALATE:
            self._standoff.end()
        waiting = self._standoff.lasts(ahead.v_pu, now_s) and self._ways == self._searched_ways
        if waiting and "var" not in due:
            escalation = None

        decisions = []
        if escalation or ("tap" in due and not move):
            allowed = self._standoff.narrow(authority, ahead.point.positions, now_s)
            target = self._search(state, allowed, ahead, escalation is not None)
            if not move:  # a long move may overshoot, and must be free to come back
                self._standoff.note_steps(target - positions, now_s)
            moving = target != positions
            why = escalation or (station.site.control.objective if moving.any() else "schedule")
            move = Move(target, moving, why, escalation is not None, now_s)
            expected = forecast
            if (target != forecast.point.positions).any() or self._move:
                expected = dispatcher.optimise(state, authority, margin_pu, target)[0]
                forecast, changed = best_vars(move)
            decisions.append(tap_decision(station, state, move, expected.v_pu))
            self._after_taps, self._searched_ways = depth, self._ways
            self._standoff.note_search(expected.v_pu, now_s)
            move = move if moving.any() else None
        self._move = move
        self._dispatched = state.kw, now_s
        self._after_vars = self._depth(forecast.v_pu, margin_pu)
        kvar = np.where(changed, forecast.kvar, np.nan)
        if changed.any() or "var" in due:
            decisions.append(var_decision(station, state, reason or "taps", kvar, forecast.v_pu))
        return Plan(kvar, move, tuple(decisions), escalation)

    def _forget_tries(self, depth: Floats, authority: Authority, positions: Ints) -> None:
        """A failed try stands only while the node stays as deep and the steppers' ways the same."""
        ways = np.concatenate(
            [positions, authority.lowest < positions, authority.highest > positions]
        ).tobytes()
        if ways != self._ways:
            self._ways, depth = ways, np.zeros_like(depth)
        self._after_vars = np.minimum(self._after_vars, depth)
        self._after_taps = np.minimum(self._after_taps, depth)

    def _wake_reason(
        self,
        state: FeederState,
        authority: Authority,
        depth: Floats,
        due: Collection[Loop],
        now_s: float,
    ) -> str | None:
        kw, then_s = self._dispatched
        if "var" in due or "tap" in due:
            return "schedule"
        if not authority.acting and now_s - then_s < ADVICE_S:
            return None
        if cause := self._cause(state.v_pu, depth, WAKE, self._after_vars):
            return cause
        if np.abs(state.kw - kw).sum() > WAKE_SUN * self._station.network.peak_kw.sum():
            return "ramp"
        if authority.acting and np.isnan(authority.setpoint_kvar[authority.free]).any():
            return "takeover"
        return None

    def _depth(self, v_pu: Floats, margin_pu: Floats) -> Floats:
        """The share of its margin that each node has taken: above 1 it is out of band."""
        return 1 + (self._station.band.excess_pu(v_pu) - BAND_TOLERANCE_PU) / margin_pu

    def _cause(self, v_pu: Floats, depth: Floats, limit: float, tried: Floats) -> str | None:
        """The side on which a node is deeper than the limit, and than the last try left it."""
        beyond = depth - np.maximum(limit, tried + RETRY)
        band, node = self._station.band, beyond.argmax()
        if beyond[node] <= 0:
            return None
        high = 2 * v_pu[node] > band.low_pu[node] + band.high_pu[node]
        return "overvoltage" if high else "undervoltage"

    def _search(
        self, state: FeederState, authority: Authority, start: Forecast, escalated: bool
    ) -> Ints:
        """The best setting from `start`, for this state and for the recent extremes of sun."""
        station, dispatcher, positions = self._station, self._dispatcher, start.point.positions
        if not (authority.lowest < authority.highest).any():
            return positions
        polls, stiffness = (RELIEF_POLLS, ESCALATED_STIFFNESS) if escalated else (1, TAP_STIFFNESS)
        margin_pu = self._margins.margin_pu(state, dispatcher.sensitivity(state, authority), polls)
        scenarios = []
        for kw in (self._margins.dull_kw, self._margins.bright_kw):
            if np.abs(kw - state.kw).sum() > SAME_SUN * station.network.peak_kw.sum():
                at = dispatcher.optimise(state, authority, margin_pu, positions, kw)[0]
                program = dispatcher.program(state, authority, at, margin_pu, EXTREME_STIFFNESS)
                scenarios.append((EXTREME_WEIGHT, program))
        program = dispatcher.program(state, authority, start, margin_pu, stiffness)
        scenarios.append((1 - EXTREME_WEIGHT * len(scenarios), program))
        return descend(station, self._moves, authority, start, scenarios, self._price_kw)
