"""The few whole plans that a decision chooses among."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from vvcd.control.adaptive.cost import VOLTAGE, Cost, Score
from vvcd.control.adaptive.history import HORIZON_H
from vvcd.control.adaptive.improve import Freedom, Improvement
from vvcd.control.adaptive.response import Outcome
from vvcd.control.adaptive.scenarios import NOW
from vvcd.control.adaptive.set_voltages import leading_to, way_back_kwh
from vvcd.control.adaptive.settings import METER_ERROR, Settings
from vvcd.control.adaptive.shaping import Shapes
from vvcd.errors import NoSolutionError
from vvcd.grid.model import Bools, Floats, Ints

MOST_ROUNDS = 5  # of improvement, from one start
CAUSES = 0.3  # of the strongest inverter's effect on a node: such inverters share a limit on watts


class Candidate(NamedTuple):
    settings: Settings
    outcome: Outcome
    score: Score
    price_kwh: float

    @property
    def cost_kwh(self) -> float:
        return self.score.total_kwh + self.price_kwh


def cheapest(*candidates: Candidate) -> Candidate:
    return min(candidates, key=lambda candidate: candidate.cost_kwh)


def _pinned(candidate: Candidate, steppers: Bools) -> Settings:
    """With these held where their own controls would take them."""
    settings = candidate.settings
    positions = np.where(steppers, candidate.outcome.point.positions, settings.positions)
    return replace(settings, held=settings.held | steppers, positions=positions)


class Candidates:
    """`now` is the plan in force."""

    def __init__(self, cost: Cost, now: Settings) -> None:
        self.cost, self._now = cost, now
        self._response, self._authority = cost.response, cost.authority
        self._shapes = Shapes(cost.response.station, cost.authority)
        self._driven, self._positions = cost.authority.driven, cost.response.state.point.positions
        self._way_back_kwh: dict[bytes, float] = {}
        self.failure = ""  # why a search broke off

    def priced(self, settings: Settings, outcome: Outcome) -> Candidate:
        price_kwh = self.cost.price_kwh(settings, outcome, self._now)
        steps = (outcome.point.positions - self._positions) * (self._driven & ~settings.held)
        if steps.any() and (share := self._waiting_share(steps)) * self._now_kwh > 0:
            # The inverters are given whichever suits that while: their new orders, or their old.
            price_kwh += share * min(self._now_kwh, self._at_first_kwh(settings, outcome))
        if self._driven.any():
            if (key := settings.set_v.tobytes()) not in self._way_back_kwh:
                self._way_back_kwh[key] = way_back_kwh(self.cost, settings.set_v)
            price_kwh += self._way_back_kwh[key]
        return Candidate(settings, outcome, self.cost.score(outcome), price_kwh)

    def _waiting_share(self, steps: Ints) -> float:
        """Of the horizon, before the own controls have taken these steps."""
        return self._response.station.own_controls.wait_s(steps) / 3600 / HORIZON_H

    def _at_first_kwh(self, settings: Settings, near: Outcome) -> float:
        """The penalty before any stepper has moved."""
        unmoved = replace(settings, held=np.ones_like(settings.held), positions=self._positions)
        return self.cost.score(self._response.respond(unmoved, near)).penalty_kwh

    @cached_property
    def _now_kwh(self) -> float:
        return self._at_first_kwh(self._now, self._response.unanswered())

    def judge(self, settings: Settings, near: Candidate) -> Candidate:
        free = np.where(self._driven, self._positions, near.outcome.point.positions)
        positions = np.where(settings.held, settings.positions, free)
        outcome = self._response.respond(replace(settings, positions=positions), near.outcome)
        return self.priced(settings, outcome)

    def taking_over(self, kept: Candidate) -> Candidate:
        """The plan in force, with vvcd holding all that it may."""
        settings, authority, outcome = kept.settings, self._authority, kept.outcome
        new = authority.free & ~settings.taken
        if not (new.any() or (authority.held & ~settings.held).any()):
            return kept
        shapes = self._shapes.of(settings, outcome.output_kva[NOW].imag)
        settings = replace(
            self._shapes.apply(settings, new, shapes, outcome.own_pu),
            held=authority.held,
            vars_first=settings.vars_first | (new & authority.may_curtail),
        )
        return self.judge(settings, kept)

    def handing_back(self, alone: Candidate) -> Candidate:
        """The empty plan, which also pays for the while before the own controls have stepped."""
        if not (steps := alone.outcome.point.positions - self._positions).any():
            return alone
        waiting_kwh = self._waiting_share(steps) * self._at_first_kwh(alone.settings, alone.outcome)
        return alone._replace(price_kwh=alone.price_kwh + waiting_kwh)

    def with_best_vars(self, start: Candidate, free: Bools) -> Candidate:
        positions = start.settings.positions
        return cheapest(
            start, *self._improved(start, Freedom(free, positions, positions, positions))
        )

    def with_best_taps(self, start: Candidate) -> Candidate:
        """Each setting of the taps comes with its own best vars."""
        authority, driven, positions = self._authority, self._driven, self._positions
        best, movable = start, authority.lowest < authority.highest
        if (movable & ~driven).any():
            lowest, highest = np.where(driven, positions, [authority.lowest, authority.highest])
            freedom = Freedom(authority.free, lowest, highest, positions)
            best = cheapest(start, *self._improved(start, freedom))
        return cheapest(best, *self._by_set_voltage(best)) if (movable & driven).any() else best

    def _by_set_voltage(self, start: Candidate) -> Iterator[Candidate]:
        """The best positions if vvcd could step there, and what set voltages make of that."""
        authority, response, positions = self._authority, self._response, self._positions
        steered = self._driven & (authority.lowest < authority.highest)
        stepped = self.judge(_pinned(start, steered), start)
        freedom = Freedom(authority.free, authority.lowest, authority.highest, positions)
        stepped = cheapest(stepped, *self._improved(stepped, freedom))
        point, own = stepped.outcome.point, response.station.own_controls
        reads_v = own.held_v(point.positions, stepped.outcome.volts) + response.control_offset_v
        tried = [
            self.judge(replace(stepped.settings, held=start.settings.held, set_v=set_v), stepped)
            for set_v in leading_to(
                response.station, authority, point.positions - positions, reads_v
            )
        ]
        if tried:
            yield self.with_best_vars(cheapest(*tried), authority.free)

    def with_best_limit(self, start: Candidate) -> Candidate:
        """The inverters that raise the most pressed node all get one share of their peak output.

        Taps and vars do what they can with no limit. The share is then the one that best serves
        the top of the band, and taps and vars see to the foot again.
        """
        peak_kw = np.maximum(self._response.station.network.peak_kw, 1e-9)
        if np.isfinite(start.settings.limit_kw).any():
            start = self.judge(replace(start.settings, limit_kw=np.inf * peak_kw), start)
        if not (self._authority.may_curtail and self._raising(start).any()):
            return start
        tried = [unlimited := self.with_best_taps(start)]
        causes = self._raising(unlimited)

        def top_kwh(each: Candidate) -> float:
            return each.score.energy_kwh + each.price_kwh + float(self._too_high_kwh(each).sum())

        def cost_kwh(share: float) -> float:
            limit_kw = np.where(causes, share * peak_kw, np.inf)
            tried.append(self.judge(replace(unlimited.settings, limit_kw=limit_kw), tried[-1]))
            return top_kwh(tried[-1])

        if causes.any():
            minimize_scalar(cost_kwh, bounds=(0, 1), options={"xatol": METER_ERROR / 2})
        best = min(tried, key=top_kwh)
        return best if best is unlimited else self.with_best_taps(best)

    def _too_high_kwh(self, candidate: Candidate) -> Floats:
        limits = candidate.score.limits
        return np.asarray(limits.penalty_kwh * ((limits.side > 0) & (limits.kind == VOLTAGE)))

    def _raising(self, candidate: Candidate) -> Bools:
        """The inverters that take a limit, and whose watts raise the node that is most too high."""
        penalty_kwh, groups = self._too_high_kwh(candidate), self._response.station.groups
        able = self._authority.readings.flags("takes_limit")
        if penalty_kwh.sum() <= self.cost.writing_kwh(able) + self.cost.least_kwh:
            return np.zeros_like(able)
        node = candidate.score.limits.column.flat[penalty_kwh.argmax()]
        effect = self._response.sensitivity.voltage[groups.count + groups.of_inverter, node]
        return np.asarray(
            able & candidate.settings.taken & (effect > CAUSES * effect.max(initial=0))
        )

    def on_the_way(self, chosen: Candidate, next_positions: Ints) -> Settings:
        """What the inverters get in this cycle, as the taps take one step in each.

        New curves wait for the taps if that is the safer order. Fixed vars suit each step.
        """
        settings, now, authority = _pinned(chosen, self._driven), self._now, self._authority
        positions = self._positions
        if (settings.positions == positions).all():
            return settings
        waiting = authority.takes_curves & now.taken & settings.curves.differ(now.curves)
        if waiting.any():
            later = settings.with_curves(waiting, now.curves, now.later_kvar)
            taps_first = self.judge(replace(later, positions=next_positions), chosen)
            curves_first = self.judge(replace(settings, positions=positions), chosen)
            if taps_first.score.penalty_kwh < curves_first.score.penalty_kwh:
                settings = later
        fixed = authority.free & ~authority.takes_curves
        if (next_positions == settings.positions).all() or not fixed.any():
            return settings
        midway = self.judge(replace(settings, positions=next_positions), chosen)
        return self.with_best_vars(midway, fixed).settings

    def _improved(self, start: Candidate, freedom: Freedom) -> Iterator[Candidate]:
        """Go on while the program expects to gain more than its writes would cost.

        Each round may move the taps half as far as the one before.
        """
        at, cost = start, self.cost
        for _ in range(MOST_ROUNDS):
            try:
                found = Improvement(cost, self._shapes, freedom, at.settings, at.outcome, at.score)
                unpaid = found.changed & ~at.settings.curves.differ(self._now.curves)
                if found.gain_kwh <= cost.writing_kwh(unpaid) + cost.least_kwh:
                    return
                for share in 1, 1 / 3, 1 / 9:  # a step may overshoot a knee or a limit
                    better = self.judge(found.plan(share), at)
                    positions = better.settings.positions
                    reach = np.abs(positions - at.settings.positions).max(initial=0)
                    if reach or better.score.total_kwh < at.score.total_kwh:
                        break
                else:
                    return
            except NoSolutionError as error:
                self.failure = str(error).rstrip(".")
                return
            yield better
            gain_kwh, at = at.score.total_kwh - better.score.total_kwh, better
            if not reach and gain_kwh < cost.writing_kwh(found.changed):
                return
            positions = positions.clip(freedom.lowest, freedom.highest)  # own controls go anywhere
            freedom = freedom._replace(
                lowest=np.maximum(freedom.lowest, positions - reach // 2),
                highest=np.minimum(freedom.highest, positions + reach // 2),
            )
