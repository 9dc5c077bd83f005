"""The model at one interval's state, and how its readings answer to a small change."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import block_array, coo_array, diags_array
from scipy.sparse.linalg import splu

from vvcd.control.station import Station
from vvcd.errors import NoSolutionError
from vvcd.grid.estimate.estimator import FeederState, Measurements
from vvcd.grid.flow.solver import NOT_ZERO_PU, OperatingPoint
from vvcd.grid.model import Floats, Phasors

NUDGE = 1e-3  # for finite differences of what is smooth
CHUNK = 128  # changes that are solved together


class Moment:
    """Every load is at one share of its nameplate. The estimate's are bent to suit its errors."""

    def __init__(
        self, station: Station, seen: Measurements, state: FeederState, calendar_s: float
    ) -> None:
        self.station, self.seen, self.calendar_s = station, seen, calendar_s
        network, point = station.network, state.point
        is_load = station.feeder.legs.is_load
        self.load = float(point.power_kva.real @ is_load / (network.load_kva.real.sum() or 1))
        power_kva = np.where(is_load, self.load * network.load_kva, point.power_kva)
        source_pu = np.full_like(point.source_pu, point.source_pu.mean())
        self.point = OperatingPoint(power_kva, point.positions, source_pu)
        self.volts = network.flow.solve(self.point, state.volts)
        self.predicted = station.sensors.predict(self.point, self.volts)
        self.output_kva = state.kw + 1j * state.kvar
        seen_peak_kw = network.peak_kw @ ~state.unseen
        self.sun = float(state.kw.clip(0) @ ~state.unseen / (seen_peak_kw or 1))
        self._across = np.asarray(station.feeder.legs.incidence @ self.volts) + NOT_ZERO_PU
        try:
            self._factors = splu(self._jacobian())
        except RuntimeError:
            raise NoSolutionError("The power flow has no slopes here.") from None

    def voltages(self, currents: Phasors) -> Phasors:
        """The change of the voltages for each row of currents that is injected at the nodes."""
        parts = self._factors.solve(np.hstack([currents.real, currents.imag]).T)
        real, imag = np.split(parts.T, 2, axis=1)
        return np.asarray(real + 1j * imag)

    def by_currents(self, currents: Any, within: Sequence[str] = ()) -> Floats:
        """The change of the readings, for a sparse matrix of such rows.

        A change of an element's own admittance is such a current too. `within` names that
        element for each row, as a meter on it reads the change directly.
        """
        sensors, currents = self.station.sensors, currents.tocsr()
        change = np.zeros((currents.shape[0], sensors.count))
        for first in range(0, len(change), CHUNK):
            nearby = self.volts + NUDGE * self.voltages(currents[first : first + CHUNK].toarray())
            change[first : first + CHUNK] = sensors.predict(self.point, nearby) - self.predicted
        change /= NUDGE
        for meter, slot in zip(sensors.meters, self.station.power_slots.values(), strict=True):
            nodes = meter.terminal(self.station.feeder).nodes
            for row in (row for row, name in enumerate(within) if name == meter.element):
                power = self.volts[nodes] * currents[[row]].toarray()[0, nodes].conj()
                change[row, slot] -= (
                    np.append(power.real, power.imag) * meter.sign / sensors.base_kva
                )
        return change

    def by_powers(self, power_kva: Any) -> Floats:
        """For a sparse matrix with rows of further power that the legs would draw at 1 pu."""
        legs, size = self.station.feeder.legs, np.abs(self._across)
        per_kw, per_kvar = (
            diags_array(np.conj(legs.response.power(np.full(len(size), unit), size) / self._across))
            for unit in (1 + 0j, 1j)
        )
        drawn = power_kva.real @ per_kw + power_kva.imag @ per_kvar
        return self.by_currents(-drawn @ legs.incidence)

    def by_sources(self) -> Floats:
        """For one pu more behind each phase of each source."""
        more_pu = 0.05 * np.eye(len(self.point.source_pu))
        return self._by_points(replace(self.point, source_pu=self.point.source_pu + more_pu)) / 0.05

    def by_steps(self) -> Floats:
        """For one step up of each stepper."""
        positions = self.point.positions
        way = np.where(positions < self.station.network.highest, 1, -1)
        if not len(way):
            return np.zeros((0, len(self.predicted)))
        return (
            self._by_points(replace(self.point, positions=positions + np.diag(way))) * way[:, None]
        )

    def _by_points(self, nearby: OperatingPoint) -> Floats:
        volts = self.station.network.flow.solve(nearby, self.volts)
        return np.nan_to_num(self.station.sensors.predict(nearby, volts) - self.predicted)

    def _jacobian(self) -> Any:
        """Of the currents that leave the nodes, in the real and imaginary parts of the voltages."""
        feeder, across, power_kva = self.station.feeder, self._across, self.point.power_kva
        total = feeder.admittance + feeder.source_admittance
        for stepper, position in zip(feeder.steppers, self.point.positions, strict=True):
            nodes, change = stepper.nodes, stepper.change[position - stepper.lowest]
            ends = np.repeat(nodes, len(nodes)), np.tile(nodes, len(nodes))
            total = total + coo_array((change.ravel(), ends), total.shape)
        size, power, legs = np.abs(across), feeder.legs.response.power, feeder.legs.incidence
        drawn_kva = power(power_kva, size)
        # A leg's current changes by `direct * du + mirrored * conj(du)`.
        direct = (power(power_kva, size + NUDGE) - drawn_kva).conj() / (2 * NUDGE * size)
        mirrored = (direct * across - np.conj(drawn_kva / across)) / across.conj()
        plain = total + legs.T @ diags_array(direct) @ legs
        other = legs.T @ diags_array(mirrored) @ legs
        both, less = plain + other, plain - other
        return block_array([[both.real, -less.imag], [both.imag, less.real]], format="csc")
