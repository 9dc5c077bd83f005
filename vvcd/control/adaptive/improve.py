"""A better plan near a given one, from the cost made quadratic about that plan's outcome.

The unknowns are the changes of the inverters' shapes, and the steps of the steppers. Curves and
regulators that answer to voltage are part of the linear model. A matrix that is "by unknowns" has
one more column, for what is so with every unknown at zero.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from vvcd.control.adaptive.cost import LOST_WATT, Cost, Limits, Score
from vvcd.control.adaptive.history import HORIZON_H
from vvcd.control.adaptive.program import Program
from vvcd.control.adaptive.response import Inverters, Outcome
from vvcd.control.adaptive.scenarios import BRIGHT, NOW, TIME
from vvcd.control.adaptive.settings import Settings
from vvcd.control.adaptive.shaping import Shapes
from vvcd.control.capacity import var_capacity_kvar, var_limits_kvar
from vvcd.grid.model import Bools, Floats, Ints
from vvcd.grid.sensitivity import step_gradient

DAMPING = 0.002  # of the stake, for a change of every rating: neighbours trade no vars for nothing
SAME = 0.01  # of its rating: a smaller change is not sent, unless all are so small
REGULATOR_GAIN = 10  # one on its own control takes back all but about a tenth of a change
FIRM = 0.03  # of its rating: a shape that leaves its ranges by this much costs the stake
GIVING = 0.1  # of its rating: at so many vars beyond the spare ones, lost watts count exactly
LIMITS_AT_ONCE, MOST_PROGRAMS = 48, 4  # the solver is shown only the limits that it would break


class Freedom(NamedTuple):
    """What a search may change."""

    inverters: Bools
    lowest: Ints
    highest: Ints
    paid_from: Ints  # the positions from which steps have their price


class Improvement:
    def __init__(
        self,
        cost: Cost,
        shapes: Shapes,
        freedom: Freedom,
        settings: Settings,
        outcome: Outcome,
        score: Score,
    ) -> None:
        """`changed` gets the inverters that it changes, and `gain_kwh` what it expects to gain."""
        self._cost, self._shapes, self._freedom = cost, shapes, freedom
        self._response, self._station = cost.response, cost.response.station
        self._settings, self._outcome = settings, outcome
        self._lay_out_unknowns()
        self.changed, self.gain_kwh = np.zeros_like(freedom.inverters), 0.0
        if self._used.any() or self._gangs.any():
            self._inputs = self._closed_loop()
            self._read_answer(*self._solve(score.limits))

    def plan(self, share: float) -> Settings:
        """With all of the steps, and this share of the shapes' change."""
        shapes = self._shape + share * self._change
        better = self._shapes.apply(self._settings, self.changed, shapes, self._outcome.own_pu)
        return replace(better, positions=self._positions)

    def _lay_out_unknowns(self) -> None:
        """The free inverters of one group and kind change alike, and so do paralleled steppers."""
        shapes, response, together = self._shapes, self._response, self._station.in_parallel
        free, lowest, highest, paid_from = self._freedom
        labels = 3 * self._station.groups.of_inverter + shapes.kind
        self._blocks = (np.unique(labels[free])[:, None] == labels) & free
        self._mean = self._blocks * shapes.rating_kva / (self._blocks @ shapes.rating_kva)[:, None]
        movable = (lowest < highest) | (lowest != paid_from)
        self._gangs = (np.unique(together[movable])[:, None] == together) & movable

        # One that is at a limit stays there. In the present, it is asked for no more than it has.
        inverters = Inverters(self._settings, response.scenarios.sun_kw, response.ratings)
        self._answer = answer = inverters.answer(self._outcome.own_pu)
        self._follows = answer.output_kva.imag == answer.wanted_kvar
        self._follows &= ~shapes.at_an_end(answer.wanted_kvar, SAME)
        self._follows[NOW] |= free & (inverters.lowest_kvar < inverters.highest_kvar)[NOW]
        self._shape = shapes.of(self._settings, answer.wanted_kvar[NOW])
        basis = shapes.basis(self._outcome.own_pu) * (self._follows * shapes.rating_kva)[..., None]
        self._used = (self._blocks @ basis[TIME > 0].any(axis=0)).ravel()
        self._basis_kvar, self._count = basis, int(self._used.sum())

    def _block_kvar(self, scenarios: slice) -> Floats:
        """Scenarios x blocks x unknowns: each block's vars, if its voltage stood still."""
        totals = self._blocks @ self._basis_kvar[scenarios]
        own = np.eye(len(self._blocks))[..., None] * totals[:, :, None]
        return np.asarray(own.reshape(*totals.shape[:2], len(self._used))[..., self._used])

    def _closed_loop(self) -> Floats:
        """Scenarios x inputs by unknowns, once curves and regulators have answered."""
        response, answer, groups = self._response, self._answer, self._station.groups
        count, size, own = self._count, groups.count, self._station.own_controls
        slope, gangs = answer.kvar_per_pu * self._follows, self._gangs.T.astype(float)
        by_inputs, kw_per_kvar = response.feedback(slope, answer.kw_per_kvar)
        steps = np.zeros((len(TIME), len(gangs), count + 2 * gangs.shape[1] + 1))
        unmoved = self._freedom.paid_from - self._settings.positions
        steps[..., count:] = np.column_stack([gangs, -gangs, unmoved * self._settings.held])
        direct = np.zeros((len(TIME), size, steps.shape[-1]))
        direct[..., :count] = (groups.members @ self._blocks.T > 0) @ self._block_kvar(slice(None))
        direct[..., -1] = (
            (answer.wanted_kvar - answer.output_kva.imag) * self._follows
        ) @ groups.members.T

        closing = np.linalg.inv(np.eye(size) - response.by_group_kvar(by_inputs, kw_per_kvar))

        def settled(direct: Floats, steps: Floats) -> Floats:
            kvar = closing @ (direct + by_inputs[..., 2 * size :] @ steps)
            return np.concatenate([kvar, kw_per_kvar[..., None] * kvar, steps], axis=1)

        inputs = settled(direct, steps)
        answering = own.regulates & ~self._settings.held & ~self._cost.authority.driven
        if len(regulators := np.flatnonzero(answering)):
            one_step = np.tile(np.eye(len(gangs))[:, regulators], (len(TIME), 1, 1))
            per_step = settled(np.zeros((size, len(regulators))), one_step)
            sensed = response.sensitivity.voltage[:, own.sensed_nodes[regulators]].T
            stiffness = sensed @ per_step[NOW]
            stiffness += np.diag(np.diag(sensed[:, 2 * size + regulators])) / REGULATOR_GAIN
            inputs -= per_step @ np.linalg.solve(stiffness, sensed @ inputs[NOW])
        return inputs

    def _solve(self, limits: Limits) -> tuple[Program, Floats]:
        hessian, gradient = self._objective()
        (lowest, highest), rows = self._bounds(), self._ranges()
        x, shown = np.zeros(len(gradient)), list[Ints]()  # each round's columns; else -1
        program = Program(hessian, gradient, lowest, highest, rows[:, :-1], -rows[:, -1])
        for round_ in range(MOST_PROGRAMS):
            unseen, penalty_kwh = limits.at_knee_kwh > 0, limits.penalty_kwh
            for columns in shown:
                unseen &= limits.column != columns
            if round_ and (penalty_kwh * unseen).sum() <= self._cost.least_kwh:
                break
            # Those that cost most, and then the nearest.
            urgency = penalty_kwh + np.minimum(limits.excess / limits.knee, 0)
            chosen = np.flatnonzero(unseen)[np.argsort(-urgency[unseen])[:LIMITS_AT_ONCE]]
            shown.append(np.full(unseen.shape, -1))
            shown[-1].flat[chosen] = limits.column.flat[chosen]
            rows = np.vstack([rows, self._rows(limits, chosen, x if round_ else None)])
            program = replace(program, rows=rows[:, :-1].copy(), room=-rows[:, -1])
            x = program.solve(len(self._gangs))
            limits = self._cost.limits(self._outcome, self._inputs @ np.append(x, 1))
        return program, x

    def _rows(self, limits: Limits, chosen: Ints, x: Floats | None) -> Floats:
        """Those limits by unknowns, weighted. With `x`, they are as predicted for it."""
        scenario = chosen // limits.excess.shape[1]
        excess, knee, at_knee_kwh, _, side, _ = (each.flat[chosen] for each in limits)
        slopes = self._cost.watched[:, limits.column.flat[chosen]].T * side[:, None]
        rows = (slopes @ self._inputs)[scenario, np.arange(len(chosen))]
        if x is not None:
            excess = excess - rows @ np.append(x, 1)
        rows[:, -1] += excess
        weight = at_knee_kwh / self._cost.stake_kwh / (knee * np.maximum(excess, knee))
        return np.asarray(rows * np.sqrt(weight)[:, None])

    def _ranges(self) -> Floats:
        """By unknowns: each block keeps to the standard, and to the vars that it has."""
        authority, shapes, blocks = self._cost.authority, self._shapes, len(self._blocks)
        count, (factors, most) = self._count, shapes.ranges(self._outcome.own_pu)
        by_block = np.eye(blocks)[:, :, None] * (self._mean @ factors)[:, :, None]
        standard = np.zeros((len(most) * blocks, self._inputs.shape[-1]))
        standard[:, :count] = by_block.reshape(len(standard), len(self._used))[:, self._used]
        excess = np.maximum((factors * self._shape).sum(axis=-1) - most, -9)
        standard[:, -1] = (excess @ self._mean.T).ravel()

        both, answer = slice(NOW, BRIGHT + 1), self._answer
        slope = self._blocks * (answer.kvar_per_pu * self._follows)[both, None]
        kvar = slope @ self._response.at_inverters.T @ self._inputs[both]
        kvar[..., :count] += self._block_kvar(both)
        kvar[..., -1] += (answer.wanted_kvar * self._follows)[both] @ self._blocks.T
        rating_kva = (self._blocks @ shapes.rating_kva)[:, None]

        def beyond(limits_kvar: tuple[Floats, Floats]) -> Floats:
            rows = np.stack([-kvar, kvar])
            rows[..., -1] += np.stack([limits_kvar[0], -limits_kvar[1]]) @ self._blocks.T
            return np.asarray(rows / rating_kva)

        # The limiter keeps fixed vars to what the watts leave, unless it may curtail.
        vars_first = self._settings.vars_first & (authority.takes_curves | authority.may_curtail)
        sun_kw = np.minimum(self._response.scenarios.sun_kw[both], self._settings.limit_kw)
        allowed = var_limits_kvar(authority.ratings, sun_kw, vars_first)
        # Fixed vars that come first would hide the sun's return, so they leave room for it.
        sun_kw = np.where(authority.takes_curves, sun_kw, sun_kw.max(axis=0))
        spare = var_limits_kvar(authority.ratings, sun_kw)
        # Beyond the spare vars, watts give way along a circle. This parabola meets it at GIVING.
        kw, left = (
            each / shapes.rating_kva
            for each in (sun_kw, var_capacity_kvar(shapes.rating_kva, sun_kw))
        )
        lost = (kw - np.sqrt(np.maximum(1 - (left + GIVING) ** 2, 0))).clip(0) / GIVING**2
        lost *= self._settings.vars_first * (
            left * shapes.rating_kva < authority.ratings.absorb_kvar
        )
        weight = (lost * shapes.rating_kva) @ self._blocks.T * LOST_WATT / self._station.stake_kw
        giving = beyond(spare) * np.sqrt(weight * TIME[both, None])[..., None]
        rows = np.vstack([standard / FIRM, *beyond(allowed)[:, NOW] / FIRM, *giving[0], *giving[1]])
        return np.asarray(rows[rows[:, :-1].any(axis=1)])

    def _objective(self) -> tuple[Floats, Floats]:
        """Its curvature and slope, in stakes. The loss has one bowl for all the scenarios."""
        station, outcome, inputs = self._station, self._outcome, self._inputs
        network, groups = station.network, station.groups
        curvature = self._response.sensitivity.curvature
        now, volts, objective = outcome.now, outcome.volts[NOW], station.site.control.objective
        by_kvar = network.gather(network.flow.objective_gradient(now, volts, objective))
        by_step = np.zeros(len(now.positions))
        if inputs[NOW, 2 * groups.count :].any():
            by_step, way = step_gradient(network, now, volts, objective)
            by_step -= way * np.diag(curvature)[2 * groups.count :] / 2
        by_group = groups.total(by_kvar * groups.shares(network.rating_kva))
        apart = self._response.inputs(outcome.output_kva - outcome.output_kva[NOW])
        slopes = np.concatenate([by_group, 0 * by_group, by_step])
        slopes = slopes + apart @ curvature[: apart.shape[1]]
        curved = curvature @ inputs
        curved[..., -1] += slopes
        weighted = inputs * (TIME * HORIZON_H / self._cost.stake_kwh)[:, None, None]
        both = np.tensordot(weighted[..., :-1], curved, ([0, 1], [0, 1]))

        rating_kva = self._shapes.rating_kva
        share = np.repeat(self._blocks @ rating_kva / rating_kva.sum(), 4)[self._used]
        price = np.tile(self._gangs @ self._cost.step_kwh / self._cost.stake_kwh, 2)
        damping = DAMPING * np.append(share + 1e-4, np.full(len(price), 0.05))
        return both[:, :-1] + np.diag(damping), both[:, -1] + np.append(0 * share, price)

    def _bounds(self) -> tuple[Floats, Floats]:
        _, lowest, highest, paid_from = self._freedom
        down, up = (
            np.where(self._gangs, room, np.inf).min(axis=1, initial=np.inf)
            for room in (paid_from - lowest, highest - paid_from)
        )
        least, most = (
            (self._mean @ (end - self._shape)).ravel()[self._used] for end in self._shapes.bounds()
        )
        return np.concatenate([least, (-down).clip(0), (-up).clip(0)]), np.concatenate(
            [most, up.clip(0), down.clip(0)]
        )

    def _read_answer(self, program: Program, x: Floats) -> None:
        gangs, paid_from = self._gangs, self._freedom.paid_from
        by_block, up, down = np.split(x, [self._count, self._count + len(gangs)])
        change = np.zeros(len(self._used))
        change[self._used] = by_block
        self._change = self._blocks.T @ change.reshape(-1, 4)
        moved = (
            np.abs(np.vecdot(self._basis_kvar, self._change)).max(axis=0) / self._shapes.rating_kva
        )
        size = self._mean @ moved
        self.changed = (size > min(SAME, size.max(initial=0) / 4)) @ self._blocks
        self._positions = paid_from + np.rint(up - down).astype(np.intp) @ gangs
        stay = gangs @ (self._settings.positions - paid_from) / gangs.sum(axis=1)
        here = np.concatenate([0 * by_block, stay.clip(0), (-stay).clip(0)])
        self.gain_kwh = (program.cost(here) - program.cost(x)) * self._cost.stake_kwh
