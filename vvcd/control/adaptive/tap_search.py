"""The tap search: the setting that best serves the present sun, and the sun that may come."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from vvcd.control.adaptive.allowance import Allowance
from vvcd.control.adaptive.descent import HYSTERESIS, Scenario, descend
from vvcd.control.adaptive.margin import Margins
from vvcd.control.adaptive.optimiser import Forecast, Optimiser
from vvcd.control.adaptive.situation import Situation
from vvcd.control.cascade import neighbour_moves
from vvcd.control.station import Station
from vvcd.errors import NoSolutionError
from vvcd.grid.model import Ints

PAYBACK_H = 2.0  # a step must earn its price within about the time that a load level lasts
TAP_PRICE_H, CAPACITOR_PRICE_H = 0.009, 0.012  # default prices, in hours of the station's stake
ENERGY_PRICE = 0.6  # of a stake that loads have raised, or a light load would never be worth a step
EXTREME_WEIGHT = 0.2  # of each of the dullest and the brightest recent sun, against the present
LIGHTER_LOAD = 0.25  # of the peak: by the time of full sun, the load may have fallen this much
READY_WEIGHT, READY_STIFFNESS = 0.01, 0.5  # of full sun: its voltages count, and hardly its loss
READY_TAKES = 0.25  # of a node's present margin: the most that is given up for full sun
FIRM_STIFFNESS = 200  # of the present, in a second search, if the first gave up more
SAME_SUN = 0.02  # of the peak output: an extreme this near the present needs no look of its own
EXTREME_STIFFNESS = 0.005  # softer than any search for the present, which it must not override


class Urgency(NamedTuple):
    polls: int  # a search makes room for the recent ramps to go on for this long
    stiffness: float  # softer than for vars, which are cheaper to move
    hysteresis: float = HYSTERESIS


SCHEDULED = Urgency(1, 0.05)
ESCALATED = Urgency(9, 0.3)  # taps cannot follow poll by poll
# With no PV, voltages move slowly, so a margin is worth fewer steps.
SUNLESS = Urgency(9, 0.03, 0.3)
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


class TapSearch:
    def __init__(
        self, station: Station, optimiser: Optimiser, margins: Margins, allowance: Allowance
    ) -> None:
        self._station, self._optimiser = station, optimiser
        self._margins, self._allowance = margins, allowance
        self._neighbours = neighbour_moves(station.network)
        tap_kwh, capacitor_kwh = prices_kwh(station)
        self._price_kw = np.where(station.network.is_capacitor, capacitor_kwh, tap_kwh) / PAYBACK_H

    def best(self, now: Situation, ahead: Forecast, urgency: Urgency) -> Forecast:
        """A setting that holds the whole band; failing that, one that serves the sound nodes."""
        positions, optimise = ahead.point.positions, self._optimiser.optimise
        has_best_vars = now.allowance_pu is None and not now.authority.takes_curves.any()
        now = replace(now.unrationed(), allowance_pu=None)
        found = self._search(now, ahead if has_best_vars else optimise(now, positions), urgency)
        self._allowance.review(now, found)
        if self._allowance.granted_pu is None:
            return found
        now = replace(now, allowance_pu=self._allowance.granted_pu)
        return self._search(now, optimise(now, positions), urgency)

    def without_new_curves(self, now: Situation, ahead: Forecast) -> Forecast:
        """For when better curves would do, and cannot be had."""
        free = now.authority.free & ~now.authority.takes_curves
        if "var" in now.due and not (now.band.holds(now.state.v_pu) or now.band.holds(ahead.v_pu)):
            free = np.zeros_like(free)  # the set points have had their try: count on no more
        authority = replace(now.authority, free=free)
        now = replace(now, authority=authority, allowance_pu=self._allowance.granted_pu)
        found = self._search(now, ahead, LAST_RESORT)
        helps = now.margin_taken(found.v_pu).max() < now.margin_taken(ahead.v_pu).max()
        return found if helps else ahead

    def _search(self, now: Situation, start: Forecast, urgency: Urgency) -> Forecast:
        authority, positions = now.authority, start.point.positions
        if not (authority.lowest < authority.highest).any():
            return start
        roomy = replace(now, margin_pu=self._margins.margin_pu(now.state, authority, urgency.polls))
        scenarios = list(self._recent_extremes(roomy.unrationed(), positions))
        present = self._optimiser.program(roomy, start, urgency.stiffness)
        scenarios.append((1 - EXTREME_WEIGHT * len(scenarios), present))
        target = self._descend(now, start, scenarios, urgency)
        found = self._forecast(now, start, target)
        if full_sun := self._full_sun(now.unrationed(), positions, target):
            return self._made_ready(now, start, found, [*scenarios, full_sun], urgency)
        return found

    def _forecast(self, now: Situation, start: Forecast, target: Ints) -> Forecast:
        stays = (target == start.point.positions).all()
        return start if stays else self._optimiser.optimise(now, target)

    def _made_ready(
        self,
        now: Situation,
        start: Forecast,
        unready: Forecast,
        scenarios: list[Scenario],
        urgency: Urgency,
    ) -> Forecast:
        """For full sun, but never with the margin that the present needs."""
        most = max(now.margin_taken(unready.v_pu).max(), READY_TAKES)
        ready = self._forecast(now, start, self._descend(now, start, scenarios, urgency))
        if now.margin_taken(ready.v_pu).max() > most:
            firm = READY_WEIGHT, self._optimiser.program(now, start, FIRM_STIFFNESS)
            ready = self._forecast(
                now, start, self._descend(now, start, [*scenarios, firm], urgency)
            )
        return ready if now.margin_taken(ready.v_pu).max() <= most else unready

    def _descend(
        self, now: Situation, start: Forecast, scenarios: list[Scenario], urgency: Urgency
    ) -> Ints:
        return descend(
            self._station,
            self._neighbours,
            now.authority,
            start,
            scenarios,
            self._price_kw,
            urgency.hysteresis,
        )

    def _recent_extremes(self, now: Situation, positions: Ints) -> Iterator[Scenario]:
        """The dullest and the brightest recent sun, which will probably return."""
        for kw in now.recent:
            if np.abs(kw - now.state.kw).sum() <= SAME_SUN * self._station.network.peak_kw.sum():
                continue
            with suppress(NoSolutionError):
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
        # The brighter the sun has been, the less time the load has to fall before full sun.
        lighter = LIGHTER_LOAD * max(1 - now.recent.bright_kw.sum() / kw.sum(), 0)
        lighter_pu = lighter * self._optimiser.sensitivity(now.state, now.authority).load_pu
        then = replace(
            now,
            state=replace(now.state, offset_pu=now.state.offset_pu + lighter_pu),
            allowance_pu=None,
        )
        with suppress(NoSolutionError):
            at = self._optimiser.optimise(then, target, kw)
            if now.band.holds(at.v_pu):
                return None
            then = replace(then, allowance_pu=self._allowance.in_sun(then, kw))
            if then.margin_taken(at.v_pu).max() > 1:
                at = self._optimiser.optimise(then, positions, kw)
                return READY_WEIGHT, self._optimiser.program(then, at, READY_STIFFNESS)
        return None
