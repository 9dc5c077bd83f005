"""The tap loop: when the Var loop escalates to it, and the move that it then makes."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from vvcd.control.adaptive.allowance import Allowance
from vvcd.control.adaptive.margin import Margins
from vvcd.control.adaptive.optimiser import Forecast, Optimiser
from vvcd.control.adaptive.situation import LastAttempt, Situation
from vvcd.control.adaptive.standoff import Standoff
from vvcd.control.adaptive.tap_search import Scenario, descend
from vvcd.control.cascade import neighbour_moves
from vvcd.control.plan import Move, tap_decision
from vvcd.control.station import Station
from vvcd.errors import NoSolutionError
from vvcd.grid.model import Ints
from vvcd.values import Event

ESCALATE = 0.45  # of its margin: if the best vars leave a node taking this much, taps must help
BACK_S = 60  # after losing sight of the feeder: inverters may answer this much later than the rest

PAYBACK_H = 2.0  # a step must earn its price within about the time that a load level lasts
TAP_PRICE_H, CAPACITOR_PRICE_H = 0.009, 0.012  # default prices, in hours of the station's stake
ENERGY_PRICE = 0.6  # of a stake that loads have raised, or a light load would never be worth a step
EXTREME_WEIGHT = 0.2  # of each of the dullest and the brightest recent sun, against the present
LIGHTER_LOAD = 0.25  # of the peak: by the time of full sun, the load may have fallen this much
READY_WEIGHT, READY_STIFFNESS = 0.01, 0.5  # of full sun: its voltages count, and hardly its loss
SAME_SUN = 0.02  # of the peak output: an extreme this near the present needs no look of its own
EXTREME_STIFFNESS = 0.005  # softer than any search for the present, which it must not override


class Urgency(NamedTuple):
    polls: int  # a search makes room for the recent ramps to go on for this long
    stiffness: float  # softer than for vars, which are cheaper to move


SCHEDULED = Urgency(1, 0.05)
ESCALATED = Urgency(9, 0.3)  # taps cannot follow poll by poll
LAST_RESORT = Urgency(1, 0.3)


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
    def __init__(
        self, station: Station, optimiser: Optimiser, margins: Margins, allowance: Allowance
    ) -> None:
        self._allowance = allowance
        self._station, self._optimiser, self._margins = station, optimiser, margins
        network = station.network
        self._neighbours = neighbour_moves(network)
        tap_kwh, capacitor_kwh = prices_kwh(station)
        self._price_kw = np.where(network.is_capacitor, capacitor_kwh, tap_kwh) / PAYBACK_H
        self._standoff = Standoff(station)
        self._attempt = LastAttempt(len(station.feeder.nodes))
        self._searched_options = b""
        self._seen_s, self._patient_until_s = np.inf, -np.inf
        self._move: Move | None = None

    def move_under_way(self, now: Situation) -> Move | None:
        if now.time_s - self._seen_s > max(BACK_S, 3 * self._station.site.control.poll_s):
            self._patient_until_s = now.time_s + BACK_S
        self._seen_s = now.time_s
        self._attempt.fade(now)
        self._move = self._move and self._move.remaining(now.positions, now.authority, now.time_s)
        return self._move

    def waits(self, now: Situation) -> bool:
        """The feeder has only just come back into sight, and nothing is out of band."""
        return now.time_s < self._patient_until_s and now.band.holds(now.state.v_pu)

    def at_end_of(self, now: Situation, move: Move) -> Forecast:
        return self._optimiser.optimise(now.unrationed(), move.goal(now.positions))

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
        urgency = ESCALATED if escalation else SCHEDULED
        expected = self._with_curves(replace(now, authority=allowed), ahead, urgency)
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
        return self._move

    def _with_curves(self, now: Situation, ahead: Forecast, urgency: Urgency) -> Forecast:
        """Count on better curves to follow; failing that, an escalation goes by those in force."""
        authority, positions = now.authority, ahead.point.positions
        if not authority.takes_curves.any():
            return self._best(now, ahead, urgency)
        found = self._best(
            now.unrationed(), self._optimiser.optimise(now.unrationed(), positions), urgency
        )
        if urgency is SCHEDULED or self._move or (found.point.positions != positions).any():
            return found
        pinned = replace(authority, free=authority.free & ~authority.takes_curves)
        return self._search(
            replace(now, authority=pinned, allowance_pu=self._allowance.granted_pu),
            ahead,
            LAST_RESORT,
        )

    def _best(self, now: Situation, start: Forecast, urgency: Urgency) -> Forecast:
        """A setting that holds the whole band; failing that, one that serves the sound nodes."""
        if now.allowance_pu is not None:
            now = replace(now, allowance_pu=None)
            strict = self._search(
                now, self._optimiser.optimise(now, start.point.positions), urgency
            )
        else:
            strict = self._search(now, start, urgency)
        self._allowance.review(now, strict)
        if self._allowance.granted_pu is None:
            return strict
        now = replace(now, allowance_pu=self._allowance.granted_pu)
        return self._search(now, self._optimiser.optimise(now, start.point.positions), urgency)

    def _search(self, now: Situation, start: Forecast, urgency: Urgency) -> Forecast:
        """The best setting from `start`, for the present sun and for what clouds may make of it."""
        authority, positions = now.authority, start.point.positions
        if not (authority.lowest < authority.highest).any():
            return start
        polls, stiffness = urgency
        roomy = replace(now, margin_pu=self._margins.margin_pu(now.state, authority, polls))
        scenarios = list(self._recent_extremes(roomy.unrationed(), positions))
        weight = 1 - EXTREME_WEIGHT * len(scenarios)
        scenarios.append((weight, self._optimiser.program(roomy, start, stiffness)))
        search = partial(
            descend, self._station, self._neighbours, authority, start, price_kw=self._price_kw
        )
        target = search(scenarios)
        if full_sun := self._full_sun(now.unrationed(), positions, target):
            target = search([*scenarios, full_sun])
        return start if (target == positions).all() else self._optimiser.optimise(now, target)

    def _recent_extremes(self, now: Situation, positions: Ints) -> Iterator[Scenario]:
        """The dullest and the brightest recent sun, which will probably return."""
        for kw in (self._margins.dullest_kw, self._margins.brightest_kw):
            if np.abs(kw - now.state.kw).sum() > SAME_SUN * self._station.network.peak_kw.sum():
                at = self._optimiser.optimise(replace(now, allowance_pu=None), positions, kw)
                allowance_pu = None if now.band.holds(at.v_pu) else self._allowance.in_sun(now, kw)
                then = replace(now, allowance_pu=allowance_pu)
                yield EXTREME_WEIGHT, self._optimiser.program(then, at, EXTREME_STIFFNESS)

    def _full_sun(self, now: Situation, positions: Ints, target: Ints) -> Scenario | None:
        """The sun may come out faster than any tap can follow, and leave the inverters no vars.

        If `target` is less ready for that than the feeder's own controls, this scenario mends it.
        """
        kw = np.minimum(self._station.network.peak_kw, now.authority.ratings.rating_kva)
        if (kw - now.state.kw).sum() <= SAME_SUN * kw.sum():
            return None
        lighter_pu = LIGHTER_LOAD * self._optimiser.sensitivity(now.state, now.authority).load_pu
        then = replace(now, state=replace(now.state, offset_pu=now.state.offset_pu + lighter_pu), allowance_pu=None)
        with suppress(NoSolutionError):
            at = self._optimiser.optimise(then, target, kw)
            if now.band.holds(at.v_pu):
                return None
            then = replace(then, allowance_pu=self._allowance.in_sun(then, kw))
            if then.margin_taken(at.v_pu).max() > 1:
                at = self._optimiser.optimise(then, positions, kw)
                return READY_WEIGHT, self._optimiser.program(then, at, READY_STIFFNESS)
        return None
