"""A quick estimate of the capacity: steady state at one moment, linear about the solver's solution.

It sees voltages and ratings. It sees no clouds, tap wear or watts lost.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from vvcd.control.capacity import OBLIGED_VARS, fair_kvar
from vvcd.control.station import Station
from vvcd.grid.flow.solver import OperatingPoint
from vvcd.grid.loading import Currents
from vvcd.grid.model import Floats, Ints, Phasors
from vvcd.grid.sensitivity import voltage_slopes

from .connection import factors_at
from .limits import WORSE_LOADING_PCT, Limits

SETTLING_ROUNDS = 8  # for the feeder's own controls
LINEAR_PU = 1 / 3  # beyond this shift of a phasor, a short-circuit ratio of 3, no line is a guide
NUDGE_PU = 0.01
HALVINGS = 20
CURVE_PU = 1.02, 1.08  # between these, the default curve goes from no vars to all that it absorbs


class Moment(NamedTuple):
    time_s: float
    load: float  # as a share of the feeder's
    suns: Floats  # of each inverter that is there
    sun: float  # of the new solar


class Screened(NamedTuple):
    """In kW of the new solar's nameplate."""

    vvcd: float
    volt_var: float
    local: float

    def under(self, strategy: str) -> float:
        return {"local": self.local, "volt-var": self.volt_var}.get(strategy, self.vvcd)


class Screen:
    """Raises NoSolutionError if the feeder has no solution at that moment."""

    def __init__(self, station: Station, moment: Moment, limits: Limits) -> None:
        self._station, self.moment = station, moment
        network, feeder, band = station.network, station.feeder, station.band
        point, self.volts = _settled(station, moment)
        self._positions, self._factors = point.positions, factors_at(feeder, point.positions)
        self._steps = network.lowest - point.positions, network.highest - point.positions
        self._step_pu = network.step_response(point, self.volts)[0][:, band.watched]

        # The room above and below each node. One that is out of band may go a little further.
        v_pu = np.abs(self.volts)
        rooms_pu = np.array([band.high_pu - v_pu, v_pu - band.low_pu])[:, band.watched]
        self._up_pu, self._down_pu = np.where(rooms_pu < 0, limits.added_pu, rooms_pu)
        self._zones: Ints = network.zones.of_node[band.watched]

        self._currents = Currents(feeder, [feeder.terminals[n][0] for n in feeder.rating_amps])
        self._amps = self._currents(point.positions, self.volts)
        rated, drawn = station.loading.rating_kva / 100, np.abs(self._amps)
        most = limits.loading_pct * rated
        self._most_amps = np.where(drawn > most, drawn + WORSE_LOADING_PCT * rated, most)

        # What vvcd can move: the site's steppers, and its inverters' vars by group.
        is_ours = np.isin(np.arange(len(network.peak_kw)), list(station.inverters.values()))
        kvar = is_ours * fair_kvar(network.rating_kva, moment.suns * network.peak_kw)
        kvar = np.minimum(kvar, station.ratings.absorb_kvar)
        slopes = voltage_slopes(network, point, self.volts, station.groups.share_matrix(kvar))
        steppers = list(station.steppers.values())
        vars_pu = station.groups.total(kvar)[:, None] * slopes[:, band.watched]
        self._levers_pu = np.vstack([self._step_pu[steppers], vars_pu])
        self._ranges = [(self._steps[0][i], self._steps[1][i]) for i in steppers]
        self._ranges += [(-1, 1)] * len(vars_pu)

    def capacity(self, current: Phasors, kva_ratio: float, most_kw: float) -> Screened:
        """For solar that feeds the nodes with `current` for each kW."""
        per_kw: Phasors = self._factors.solve(current)
        by_watts, by_vars = self.moment.sun * per_kw, 1j * OBLIGED_VARS * kva_ratio * per_kw
        shift_pu = np.abs(by_watts[self._station.band.watched]).max()
        most_kw = min(most_kw, self._rated_kw(by_watts), LINEAR_PU / max(shift_pu, 1e-12))
        at_the_top = np.interp(self._station.site.control.v_max_pu, CURVE_PU, (0, 1))
        local = self._share_on_own_controls(most_kw * by_watts)
        curve = max(local, self._share_on_own_controls(most_kw * (by_watts + at_the_top * by_vars)))
        vvcd = max(curve, self._share_under_vvcd(most_kw * by_watts, most_kw * by_vars))
        return Screened(most_kw * vvcd, most_kw * curve, most_kw * local)

    def _rated_kw(self, per_kw: Phasors) -> float:
        """The root of |amps + kw * more| = most, for the element that gets there first."""
        more = self._currents(self._positions, per_kw)
        square, along = np.abs(more) ** 2 + 1e-30, (self._amps * more.conj()).real
        room = self._most_amps**2 - np.abs(self._amps) ** 2
        return float(((np.sqrt(along**2 + square * room) - along) / square).min(initial=np.inf))

    def _rise_pu(self, change: Phasors) -> Floats:
        watched = self._station.band.watched
        volts = self.volts[watched]
        return np.asarray((change[watched] * volts.conj()).real / np.abs(volts))

    def _share_on_own_controls(self, change: Phasors) -> float:
        """Of this change, if each regulator holds its voltage as far as its range goes."""
        own = self._station.own_controls
        nudged = np.array([self.volts, self.volts + NUDGE_PU * change])
        before_v, after_v = own.held_v(self._positions, nudged)
        steps = own.steps_for((before_v - after_v) / NUDGE_PU * own.regulates)
        rise_pu = self._rise_pu(change)

        def fits(share: float) -> bool:
            moved_pu = share * rise_pu + np.clip(share * steps, *self._steps) @ self._step_pu
            return bool(((moved_pu <= self._up_pu) & (-moved_pu <= self._down_pu)).all())

        low, high = 0.0, 2.0  # so that the first trial is of the whole
        for _ in range(HALVINGS):
            middle = (low + high) / 2
            low, high = (middle, high) if fits(middle) else (low, middle)
            if low == 1:
                break
        return low

    def _share_under_vvcd(self, by_watts: Phasors, by_vars: Phasors) -> float:
        """With the best taps and vars. Each zone counts with its most exposed nodes."""
        rise_pu = self._rise_pu(by_watts)
        nodes = np.unique([self._least(each) for each in (self._up_pu, self._down_pu, -rise_pu)])
        slopes = np.vstack([rise_pu, self._rise_pu(by_vars), self._levers_pu])[:, nodes].T
        vars_within = np.zeros((2, slopes.shape[1]))
        vars_within[:, :2] = (-1, 1), (-1, -1)  # the new inverter's vars grow with its size
        best = linprog(
            -np.eye(slopes.shape[1])[0],
            np.vstack([slopes, -slopes, vars_within]),
            np.concatenate([self._up_pu[nodes], self._down_pu[nodes], (0, 0)]),
            bounds=[(0, 1), (-1, 1), *self._ranges],
        )
        return 0 if best.x is None else float(best.x[0])

    def _least(self, values: Floats) -> Ints:
        """The node with the least value in each zone."""
        order = np.argsort(values)
        return order[np.unique(self._zones[order], return_index=True)[1]]


def _settled(station: Station, moment: Moment) -> tuple[OperatingPoint, Phasors]:
    """On the feeder's own controls."""
    network, legs = station.network, station.feeder.legs
    power_kva = legs.power_kva * np.where(legs.is_load & ~legs.is_fixed, moment.load, 1)
    point = replace(network.flow.nominal, power_kva=power_kva)
    point = network.injecting(point, moment.suns * network.peak_kw)
    free = np.array([stepper.automatic for stepper in station.feeder.steppers], dtype=bool)
    volts = network.flow.solve(point)
    for _ in range(SETTLING_ROUNDS):
        (positions,) = station.own_controls.step(point, volts[None], free)
        if (positions == point.positions).all():
            break
        point = replace(point, positions=positions)
        volts = network.flow.solve(point, volts)
    return point, volts
