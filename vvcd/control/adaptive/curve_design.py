"""The Var loop's answer as volt-var curves that also hold in other sun.

The flat part is what the loop would choose in the sun that lets it come nearest to its objective.
Each shoulder is as steep as is stable, and lies where it gives what the loop would choose in the
brightest, or the dullest, recent sun. So one curve does the work of many set points.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from vvcd.control.adaptive.allowance import Allowance
from vvcd.control.adaptive.optimiser import Forecast, Optimiser, Optimum
from vvcd.control.adaptive.situation import Situation, Sun
from vvcd.control.curves import (
    NARROWEST_SHOULDER_PU,
    REFERENCE_PU,
    WIDEST_FLAT_PU,
    WIDEST_SHOULDER_PU,
    Curves,
    feedback_of,
)
from vvcd.control.station import Station
from vvcd.errors import NoSolutionError
from vvcd.grid.model import Floats

LOAD_SWING = 0.07  # of the peak load: a curve should bear this much change without a successor
UNSEEN_SUN = 0.1  # of the peak output: less than this beyond the recent sun needs no guard
MOVED = 0.3  # of an inverter's effect on itself: it answers for the nodes that it moves this much
EARLIEST_PU = 0.006  # a shoulder that will be used up begins this much sooner, as vars lag
UNLIMITED = 1e6  # of room, in margins: no voltage is then in the way
NEGLIGIBLE = 0.01  # of the rating


class Shoulder(NamedTuple):
    knee_pu: Floats  # where it leaves the flat part
    width_pu: Floats
    end_kvar: Floats
    used_pu: Floats  # how far along it the answer lies


class Extreme(NamedTuple):
    """The linear model's best vars with the sun or the load at one extreme."""

    v_pu: Floats
    kvar: Floats


class CurveDesigner:
    def __init__(self, station: Station, optimiser: Optimiser, allowance: Allowance) -> None:
        self._allowance = allowance
        self._station, self._optimiser, self._own = station, optimiser, optimiser.own_control

    def design(self, now: Situation, answer: Optimum) -> tuple[Curves, list[Extreme]]:
        """A curve for every inverter, and the extremes in which they must hold the band."""
        assert answer.program
        program, ratings, groups = answer.program, now.authority.ratings, self._station.groups
        shares = groups.shares(ratings.rating_kva * now.authority.free)
        slopes = self._optimiser.sensitivity(now.state, now.authority).voltage
        base_kvar = program.solve(program.room()).change_kvar

        def best(room: Floats, swing_pu: Floats | float) -> Extreme:
            change_kvar = program.solve(room).change_kvar - base_kvar
            kvar = answer.kvar + change_kvar[groups.of_inverter] * shares
            return Extreme(answer.v_pu + swing_pu + change_kvar @ slopes, kvar)

        recent, possible = (
            [best(program.room(swing), swing) for swing in self._swings_pu(now, sun, load)]
            for sun, load in ((now.recent, 0), (now.possible, LOAD_SWING))
        )
        chosen_kvar = np.array([answer.kvar, *(extreme.kvar for extreme in possible)])
        flat_kvar = best(program.room() + UNLIMITED, 0).kvar.clip(
            chosen_kvar.min(0), chosen_kvar.max(0)
        )
        flat_kvar = flat_kvar.clip(-ratings.absorb_kvar, ratings.inject_kvar)
        leeway_pu = self._leeway_pu(now)
        low = self._shoulder(now, answer, (recent[0], possible[0]), np.inf, flat_kvar, -1)
        high = self._shoulder(now, answer, (recent[1], possible[1]), leeway_pu, flat_kvar, +1)
        own_pu = self._own.own_pu(answer.v_pu)
        # Where the knees would cross there is no flat part, and the answer says where they meet.
        through_pu = own_pu + low.used_pu - high.used_pu
        v2 = np.minimum(low.knee_pu, np.maximum(high.knee_pu, through_pu))
        v3 = np.maximum(high.knee_pu, np.minimum(low.knee_pu, through_pu))
        v2, v3 = _within_ranges(v2, v3, own_pu)
        volts_pu = np.column_stack([v2 - low.width_pu, v2, v3, v3 + high.width_pu])
        kvar = np.column_stack([low.end_kvar, flat_kvar, flat_kvar, high.end_kvar])
        guarded = [*recent, *([possible[1]] if leeway_pu == 0 else [])]
        return Curves(volts_pu, kvar), guarded

    def _leeway_pu(self, now: Situation) -> float:
        """How far above the band the first break in the clouds would take the own controls."""
        unseen_kw = (now.possible.bright_kw - now.recent.bright_kw).sum()
        if unseen_kw <= UNSEEN_SUN * self._station.network.peak_kw.sum():
            return np.inf
        with suppress(NoSolutionError):
            allowance_pu = self._allowance.in_sun(now, now.possible.bright_kw)
            return 0 if allowance_pu is None else float(allowance_pu.max())
        return np.inf

    def _swings_pu(self, now: Situation, sun: Sun, load: float) -> list[Floats]:
        """How far down, and how far up, this sun and this share of the peak load take each node."""
        sensitivity = self._optimiser.sensitivity(now.state, now.authority)
        peak_kw = max(self._station.network.peak_kw.sum(), 1e-9)
        return [
            sensitivity.sun_pu * (kw - now.state.kw).sum() / peak_kw
            + side * load * sensitivity.load_pu
            for kw, side in zip(sun, (-1, 1), strict=True)
        ]

    def _shoulder(
        self,
        now: Situation,
        answer: Forecast,
        extremes: tuple[Extreme, Extreme],
        leeway_pu: float,
        flat_kvar: Floats,
        side: int,
    ) -> Shoulder:
        """The upper one for `side` +1, and the lower for -1."""
        ratings, own_pu = now.authority.ratings, self._own.own_pu
        steepest = feedback_of(self._station).steepest_kvar_per_pu
        span_kvar = (ratings.absorb_kvar if side > 0 else ratings.inject_kvar) + side * flat_kvar
        width_pu = (span_kvar / steepest).clip(NARROWEST_SHOULDER_PU, WIDEST_SHOULDER_PU)
        slope = np.minimum(span_kvar / width_pu, steepest)

        def along_pu(kvar: Floats) -> Floats:
            used_kvar = side * (flat_kvar - kvar)
            used_kvar *= used_kvar > NEGLIGIBLE * ratings.rating_kva
            return np.minimum(used_kvar / np.maximum(slope, 1e-9), width_pu)  # type: ignore[no-any-return]

        def latest_knee_pu(extreme: Extreme) -> Floats:
            room_pu = self._room_pu(now, answer, extreme.v_pu, side)
            return side * own_pu(extreme.v_pu) + room_pu - along_pu(extreme.kvar)

        # Counted outwards. Against what is only possible, it guards as far as that costs no vars
        # now, and in any case to within the leeway.
        recent_pu, possible_pu = map(latest_knee_pu, extremes)
        used_pu = along_pu(answer.kvar)
        through_pu = side * own_pu(answer.v_pu) - used_pu
        free_pu = np.where(used_pu > 0, through_pu, np.maximum(possible_pu, through_pu))
        knee_pu = side * np.minimum(np.minimum(recent_pu, possible_pu + leeway_pu), free_pu)
        return Shoulder(
            knee_pu, width_pu, side * np.minimum(side * flat_kvar - slope * width_pu, 0), used_pu
        )

    def _room_pu(self, now: Situation, answer: Forecast, v_pu: Floats, side: int) -> Floats:
        """How far each inverter's voltage may go from `v_pu` before a node that it moves runs out.

        A node keeps as much of its margin, or takes as much allowance, as the answer gave it.
        """
        band, feedback, groups = now.band, feedback_of(self._station), self._station.groups
        limit_pu = band.high_pu if side > 0 else band.low_pu
        room_pu = side * (limit_pu - v_pu) - np.minimum(
            now.margin_pu, side * (limit_pu - answer.v_pu)
        )
        nodes = self._optimiser.tightest(room_pu)
        effect = feedback.on_nodes[:, nodes]
        on_themselves = groups.total(feedback.on_self) / groups.total(np.ones(len(answer.kw)))
        moves = effect > MOVED * on_themselves[:, None]
        room_kvar = np.where(moves, room_pu[nodes] / np.maximum(effect, 1e-12), 1e12).min(axis=1)
        return (room_kvar[groups.of_inverter] * feedback.on_self).clip(-EARLIEST_PU, WIDEST_FLAT_PU)  # type: ignore[no-any-return]


def _within_ranges(v2: Floats, v3: Floats, own_pu: Floats) -> tuple[Floats, Floats]:
    """The ends of the flat part, moved as little as the standard allows."""
    half = np.minimum(v3 - v2, WIDEST_FLAT_PU) / 2
    reference = np.clip(own_pu.clip(v2 + half, v3 - half), *REFERENCE_PU)
    return reference - half, reference + half
