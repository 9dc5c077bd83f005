"""A feeder with all that is worked out for it once: its solver, zones and steppers' reach."""

from dataclasses import replace

import numpy as np

from vvcd.grid.flow.solver import OperatingPoint, PowerFlow
from vvcd.grid.model import Feeder, Floats, Ints, Phasors
from vvcd.grid.switching import on
from vvcd.grid.zones import find_zones

TYPICAL_LOAD = 0.5  # of nameplate: light enough to have a solution at any taps
SMALL = 0.25  # of the powers in full sun


class Network:
    def __init__(self, feeder: Feeder) -> None:
        self.feeder = feeder
        self.flow = PowerFlow(feeder)
        self.zones = find_zones(feeder)
        inverters = feeder.inverters
        self.rating_kva = np.array([inverter.rating_kva for inverter in inverters], dtype=float)
        self.peak_kw = np.array([inverter.peak_kw for inverter in inverters], dtype=float)
        self.lowest = np.array([stepper.lowest for stepper in feeder.steppers], dtype=np.intp)
        self.highest = np.array([stepper.highest for stepper in feeder.steppers], dtype=np.intp)
        self.is_capacitor = np.array([s.kind == "capacitor" for s in feeder.steppers], dtype=bool)
        self._legs = np.array([leg for i in inverters for leg in i.legs], dtype=np.intp)
        counts = np.array([len(inverter.legs) for inverter in inverters], dtype=np.intp)
        self._owner = np.repeat(np.arange(len(inverters)), counts)
        legs = feeder.legs
        self._share = on(legs.incidence, feeder.live)[self._legs] / counts[self._owner]

        self.load_kva = legs.power_kva * legs.is_load
        self.peak_kva = max(np.abs(self.load_kva).sum(), self.peak_kw.sum(), 1.0)
        power = np.where(legs.is_load, TYPICAL_LOAD * legs.power_kva, legs.power_kva)
        self.typical = self.injecting(replace(self.flow.nominal, power_kva=power), 0 * self.peak_kw)
        self.typical_volts = self.flow.solve(self.typical)
        loss_kw = float(self.flow.loss_kw(self.typical_volts, self.typical.positions))
        loss_kw = max(loss_kw / TYPICAL_LOAD**2, self._sunny_loss_kw())
        self.peak_loss_kw = max(loss_kw, 0.005 * self.peak_kva)
        # Steppers x nodes: the rise in voltage for one step up.
        self.reach_pu = self.step_response(self.typical, self.typical_volts)[0]

    def _sunny_loss_kw(self) -> float:
        """In full sun at the typical load, scaled up from a point that surely has a solution."""
        sunny = self.injecting(self.typical, self.peak_kw)
        scaled = replace(sunny, power_kva=SMALL * sunny.power_kva)
        losses_kw = [
            self.flow.loss_kw(self.flow.solve(point), point.positions)
            for point in (scaled, replace(scaled, power_kva=0 * scaled.power_kva))
        ]
        return float(losses_kw[0] - losses_kw[1]) / SMALL**2

    def spread(self, per_inverter: Phasors | Floats) -> Phasors:
        """A value for each inverter, shared among its legs."""
        legs = np.zeros((*per_inverter.shape[:-1], len(self.load_kva)), dtype=complex)
        legs[..., self._legs] = per_inverter[..., self._owner] * self._share
        return legs

    def gather(self, per_leg: Floats) -> Floats:
        """A gradient by leg as a gradient by inverter."""
        weights = per_leg[self._legs] * self._share
        return np.bincount(self._owner, weights, len(self.peak_kw)).astype(float)

    def injecting(self, point: OperatingPoint, output_kva: Phasors | Floats) -> OperatingPoint:
        """`point` with the inverters' output replaced."""
        others = point.power_kva.copy()
        others[..., self._legs] = 0
        return OperatingPoint(others - self.spread(output_kva), point.positions, point.source_pu)

    def response(self, nearby: OperatingPoint, volts: Phasors) -> tuple[Floats, Phasors]:
        """How magnitudes and phasors differ from `volts` at each of a batch of points."""
        moved = self.flow.solve(nearby, volts, tolerance_pu=1e-5)
        moved = np.where(np.isnan(moved), volts, moved)
        return np.abs(moved) - np.abs(volts), moved - volts

    def step_response(self, point: OperatingPoint, volts: Phasors) -> tuple[Floats, Phasors]:
        """`response` to one step up of each stepper."""
        if not self.feeder.steppers:
            return np.zeros((0, len(volts))), np.zeros((0, len(volts)), dtype=complex)
        way: Ints = np.where(point.positions < self.highest, 1, -1)
        stepped = replace(point, positions=point.positions + np.diag(way))
        size, phasor = self.response(stepped, volts)
        return size * way[:, None], phasor * way[:, None]
