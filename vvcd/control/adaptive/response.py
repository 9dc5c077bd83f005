"""From a plan and the scenarios to settled voltages and flows.

All that answers to voltage answers here: vvcd's curves, the owners' curves, and the regulators and
capacitors that are on their own control. A linear model finds where the curves come to rest, a
power flow checks it, and the steppers answer to that, until nothing moves.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array

from vvcd.control.adaptive.scenarios import NOW, Scenarios
from vvcd.control.adaptive.settings import Settings
from vvcd.control.capacity import Ratings, var_capacity_kvar, var_limits_kvar
from vvcd.control.curves import feedback_of
from vvcd.control.station import Station
from vvcd.errors import NoSolutionError
from vvcd.grid.estimate.estimator import FeederState
from vvcd.grid.flow.solver import OperatingPoint
from vvcd.grid.model import Floats, Ints, Phasors
from vvcd.grid.sensitivity import Sensitivity, flows_kva, linearise

SETTLED_PU = 2e-4  # a tenth of a good meter's error
MOST_ROUNDS = 8
RELINEARISE_PU = 0.03  # outcomes come from power flows, so older slopes only slow the search


@dataclass(frozen=True, eq=False)
class Outcome:
    """Each array has a row for each scenario."""

    point: OperatingPoint
    volts: Phasors
    v_pu: Floats  # as the estimate would have it
    correction_pu: Floats  # what the sensors would read beyond that
    own_pu: Floats  # what each inverter would read
    output_kva: Phasors  # of each inverter
    flows_kva: Phasors  # through each rating, and last at the head
    # What each regulator that is driven by set voltage reads above that; NaN for other steppers.
    off_set_pu: Floats | None = None

    @cached_property
    def both_pu(self) -> Floats:
        """The voltages by the estimate, and by the sensors."""
        return np.array([self.v_pu, self.v_pu + self.correction_pu])

    @property
    def now(self) -> OperatingPoint:
        return replace(self.point, power_kva=self.point.power_kva[NOW])


class Answer(NamedTuple):
    """What the inverters give at some voltages."""

    output_kva: Phasors
    wanted_kvar: Floats  # before their limits
    kvar_per_pu: Floats  # their curves' slopes, also where a limit holds
    kw_per_kvar: Floats  # not zero where watts give way


class Inverters:
    """How they answer to their voltages under one plan."""

    def __init__(self, settings: Settings, sun_kw: Floats, ratings: Ratings) -> None:
        factor, self._rating_kva = settings.power_factor, ratings.rating_kva
        self._curves, self._kw = settings.curves, np.minimum(sun_kw, settings.limit_kw)
        self._kw = np.minimum(self._kw, ratings.rating_kva * np.abs(factor))  # as IEEE 1547 asks
        self._fixed_kvar = settings.later_kvar + self._kw * np.sqrt(1 - factor**2) / factor
        self.lowest_kvar, self.highest_kvar = var_limits_kvar(
            ratings, self._kw, settings.vars_first
        )

    def answer(self, own_pu: Floats) -> Answer:
        on_curve_kvar, slope = self._curves.at(own_pu)
        wanted_kvar = self._fixed_kvar + on_curve_kvar
        kvar = np.minimum(np.maximum(wanted_kvar, self.lowest_kvar), self.highest_kvar)
        kw = np.minimum(self._kw, var_capacity_kvar(self._rating_kva, kvar) + 1e-9)
        kw_per_kvar = (kw < self._kw) * -kvar / np.maximum(kw, np.abs(kvar) / 10 + 1e-9)
        return Answer(kw + 1j * kvar, wanted_kvar, slope, kw_per_kvar)


def linear_model(
    station: Station, state: FeederState, known: Sensitivity | None = None
) -> Sensitivity:
    """The `known` one, unless the feeder has moved far since."""
    if known and np.abs(np.abs(state.volts) - np.abs(known.volts)).max() < RELINEARISE_PU:
        return known
    network = station.network
    volts = network.flow.solve(state.point, state.volts)
    shares = station.groups.share_matrix(network.rating_kva)
    return linearise(network, station.loading, state.point, volts, shares)


@dataclass(frozen=True, eq=False)
class Response:
    station: Station
    state: FeederState
    ratings: Ratings
    scenarios: Scenarios
    sensitivity: Sensitivity
    meter_offset_pu: Floats  # what each inverter reads beyond the corrected estimate
    control_offset_v: Floats | float = 0  # and each regulator's control, beyond the model

    @cached_property
    def at_inverters(self) -> Floats:
        """Inputs x inverters: the rise of the voltage that each one's curve sees."""
        return feedback_of(self.station).at_inverters(self.sensitivity.voltage)

    def respond(self, settings: Settings, near: Outcome) -> Outcome:
        """From `near`, any earlier outcome. Free steppers start where `settings` has them."""
        inverters = Inverters(settings, self.scenarios.sun_kw, self.ratings)
        positions, own = settings.positions, self.station.own_controls
        set_v = np.where(settings.held, np.nan, settings.set_v - self.control_offset_v)
        for round_ in range(MOST_ROUNDS):
            output_kva = self._settle(inverters, near, positions)
            rise_pu = self.inputs(output_kva - near.output_kva) @ self._by_output
            at_rest = np.abs(rise_pu).max(initial=0) < SETTLED_PU
            if round_ and at_rest and (positions == near.point.positions).all():
                break
            near = self.solve(output_kva, positions, near.volts)
            if not settings.held.all():
                now = replace(near.now, positions=positions[None])
                positions = own.step(now, near.volts[[NOW]], ~settings.held, set_v)[0]
        if np.isnan(set_v).all():
            return near if near.off_set_pu is None else replace(near, off_set_pu=None)
        off_set_v = own.held_v(near.point.positions, near.volts) - set_v
        return replace(near, off_set_pu=off_set_v / own.base_v.clip(1))

    def unanswered(self) -> Outcome:
        """The scenarios with the vars and taps as they are now."""
        state = self.state
        return self.solve(
            self.scenarios.sun_kw + 1j * state.kvar, state.point.positions, state.volts
        )

    def solve(self, output_kva: Phasors, positions: Ints, start: Phasors) -> Outcome:
        """The scenarios with this output and these positions, before anything answers."""
        network, state = self.station.network, self.state
        power_kva = self.scenarios.power_kva - network.spread(output_kva)
        point = OperatingPoint(power_kva, positions, state.point.source_pu)
        volts = network.flow.solve(point, start, SETTLED_PU / 4)
        if not (solved := ~np.isnan(volts[:, 0])).all():
            if not solved[NOW]:
                raise NoSolutionError("The power flow has no solution near the present state.")
            for each in (volts, power_kva):
                each[~solved] = each[NOW]
        v_pu, correction_pu = np.abs(volts) + state.offset_pu, state.correction.at(volts)
        own_pu = feedback_of(self.station).at_inverters(v_pu + correction_pu) + self.meter_offset_pu
        return Outcome(
            point,
            volts,
            v_pu,
            correction_pu,
            own_pu,
            output_kva,
            flows_kva(self.station.loading, point, volts),
        )

    def inputs(self, output_kva: Phasors) -> Floats:
        """The groups' totals of kvar, and then of kW."""
        parts = np.concatenate([output_kva.imag, output_kva.real], axis=1)
        members = self.station.groups.members
        totals: Floats = parts.reshape(2 * len(parts), members.shape[1]) @ members.T
        return totals.reshape(len(parts), 2 * len(members))

    def feedback(self, kvar_per_pu: Floats, kw_per_kvar: Floats) -> tuple[Floats, Floats]:
        """Scenarios x groups: the vars that curves add for each input, and each var's watts."""
        groups = self.station.groups
        by_inputs = np.asarray(self._by_group @ kvar_per_pu.T).T.reshape(
            len(kvar_per_pu), groups.count, len(self.at_inverters)
        )
        return by_inputs, kw_per_kvar @ self._shares.T

    @staticmethod
    def by_group_kvar(by_inputs: Floats, kw_per_kvar: Floats) -> Floats:
        """Along the last axis, from inputs to each group's kvar with the watts that it takes."""
        count = kw_per_kvar.shape[-1]
        return by_inputs[..., :count] + by_inputs[..., count : 2 * count] * kw_per_kvar[:, None]

    @cached_property
    def _by_group(self) -> "csc_array[np.float64]":
        inputs, inverters = self.at_inverters.shape
        groups = self.station.groups
        rows = (inputs * groups.of_inverter[:, None] + np.arange(inputs)).ravel()
        starts = inputs * np.arange(inverters + 1)
        return csc_array(
            (self.at_inverters.T.ravel(), rows, starts), (groups.count * inputs, inverters)
        )

    @cached_property
    def _shares(self) -> Floats:
        return self.station.groups.share_matrix(self.ratings.rating_kva)

    @cached_property
    def _by_output(self) -> Floats:
        return self.at_inverters[: 2 * self.station.groups.count]

    def _settle(self, inverters: Inverters, near: Outcome, positions: Ints) -> Phasors:
        """Newton's method on the linear model. A step that overshoots a knee is halved."""
        by_output, members = self._by_output, self.station.groups.members
        stepped_pu = (positions - near.point.positions) @ self.at_inverters[len(by_output) :]
        start_pu = own_pu = near.own_pu + stepped_pu
        step_pu, least_pu = 0 * own_pu, np.full((len(own_pu), 1), np.inf)
        for _ in range(3 * MOST_ROUNDS):
            answer = inverters.answer(tried_pu := own_pu + step_pu)
            gap_pu = (
                start_pu + self.inputs(answer.output_kva - near.output_kva) @ by_output - tried_pu
            )
            worst_pu = np.abs(gap_pu).max(axis=1, initial=0, keepdims=True)
            if worst_pu.max() < SETTLED_PU / 2:
                break
            nearer = worst_pu <= least_pu
            own_pu, least_pu = own_pu + nearer * step_pu, np.minimum(least_pu, worst_pu)
            slope = answer.kvar_per_pu * (answer.output_kva.imag == answer.wanted_kvar)
            by_inputs, kw_per_kvar = self.feedback(slope, answer.kw_per_kvar)
            loop = np.eye(len(members)) - self.by_group_kvar(by_inputs, kw_per_kvar)
            kvar = np.linalg.solve(loop, ((slope * gap_pu) @ members.T)[..., None])[..., 0]
            newton_pu = gap_pu + np.concatenate([kvar, kw_per_kvar * kvar], axis=1) @ by_output
            step_pu = np.where(nearer, newton_pu, step_pu / 2)
        return answer.output_kva
