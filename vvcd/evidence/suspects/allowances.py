"""What is only roughly known even when the records are right, as standard deviations."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack

from vvcd.control.budget import DAY_S
from vvcd.control.station import Station
from vvcd.evidence.suspects.branches import Span, Stamps, with_most_drop
from vvcd.evidence.suspects.moment import Moment
from vvcd.grid.estimate import estimator
from vvcd.grid.loading import Currents
from vvcd.grid.model import Floats, Ints


class Spread(NamedTuple):
    lasting: float
    daily: float  # in each of two harmonics of the day: shops and homes keep different hours
    passing: float  # anew in each interval


# Loads, as shares of their present kW.
ZONE_KW, ZONE_KVAR = Spread(0.2, 0.08, 0.08), Spread(0.08, 0, 0.03)
PHASE_KW, FEEDER_KVAR = Spread(0.05, 0.02, 0.02), Spread(0.04, 0.02, 0.02)
CUSTOMER_KVA = 20  # a zone of this size strays by 1.4 times as much, and a smaller one by more
WITHIN_ZONE = 0.3  # of each load's nameplate, against the others of its zone
UNBALANCE_PU = Spread(0.003, 0, 0.001)  # of the source
IMPEDANCE = 0.1  # of each line and transformer, and again of all together
OUTPUT = 0.01  # of what the inverters report, and of each metered power
DEVICE_PU, READING_PU = 0.002, 0.0012  # a voltage sensor's offset, and each phase's beyond that
NOISE_PU, POWER_NOISE_PU = 0.0005, 0.003  # what averaging leaves, as of readings out of step


class Allowed(NamedTuple):
    """Each row is what one standard deviation of one allowance does to the readings."""

    free: Floats  # the load and the source voltage, of which next to nothing is assumed
    passing: Floats
    lasting: Floats  # the same rows in each interval
    noise: Floats  # of each reading


class Allowances:
    def __init__(self, station: Station, spans: list[Span], kept: Ints) -> None:
        """`kept` are the readings that are looked at."""
        self._station, self._kept = station, kept
        feeder, zones, load_kva = station.feeder, station.network.zones, station.network.load_kva
        loaded = np.unique(zones.of_leg[load_kva != 0])
        by_zone = csr_array((loaded[:, None] == zones.of_leg) * load_kva)
        apart = csr_array(load_kva[None] * feeder.legs.is_fixed)
        self._shapes = vstack([by_zone, 1j * by_zone.real, apart], format="csr")
        self._small = np.sqrt(1 + CUSTOMER_KVA / abs(by_zone).sum(axis=1))[:, None]
        zone_phase = np.zeros(zones.count, dtype=np.intp)
        zone_phase[zones.of_node] = zones.phase
        self._in_phase = np.arange(3)[:, None] == zone_phase[loaded]

        self._lines = [span.element for span in spans]
        self._stamps = Stamps([span.stamp(feeder, span.siemens) for span in spans])
        names = [name for name in feeder.terminals if name.startswith("transformer.")]
        nodes = [np.concatenate([end.nodes for end in feeder.terminals[name]]) for name in names]
        chosen = with_most_drop(station, nodes)
        self._transformers = [names[i] for i in chosen]
        self._windings = Currents(feeder, [e for i in chosen for e in feeder.terminals[names[i]]])
        self._starts = np.cumsum([0, *(len(nodes[i]) for i in chosen)])

        self._is_voltage = kept < station.sensors.voltage_count
        self._within_pu = np.zeros(len(kept))
        local_pu = zones.local_pu[station.sensors.nodes[kept[self._is_voltage]]]
        self._within_pu[self._is_voltage] = WITHIN_ZONE * local_pu
        blocks = station.blocks[kept]
        self._devices = DEVICE_PU * (np.unique(blocks[self._is_voltage])[:, None] == blocks)

    def at(self, moment: Moment) -> Allowed:
        kept, count = self._kept, len(self._small)
        loads, sources = moment.by_powers(self._shapes)[:, kept], moment.by_sources()[:, kept]
        kw, kvar = moment.load * loads[:count], moment.load * loads[count:-1]
        spreads = [
            (kw * self._small, ZONE_KW),
            (kvar * self._small, ZONE_KVAR),
            (self._in_phase @ kw, PHASE_KW),
            (kvar.sum(axis=0, keepdims=True), FEEDER_KVAR),
            (sources, UNBALANCE_PU),
        ]
        angles = 2 * np.pi * moment.calendar_s / DAY_S * np.array([1, 2])
        waves = [*np.cos(angles), *np.sin(angles)]
        impedances, (reported, unseen) = self._impedances(moment), self._devices_at(moment)
        offset = np.where(
            self._is_voltage, np.hypot(READING_PU, self._within_pu), OUTPUT * moment.predicted[kept]
        )
        lasting = [
            *(rows * spread.lasting for rows, spread in spreads),
            *(rows * it.daily * wave for rows, it in spreads if it.daily for wave in waves),
            IMPEDANCE * np.vstack([impedances, impedances.sum(axis=0)]),
            OUTPUT * reported,
            self._devices,
            np.diag(offset),
        ]
        free = [estimator.LOAD * loads[:count].sum(axis=0), estimator.LOAD * loads[-1]]
        return Allowed(
            np.vstack([*free, estimator.SOURCE_PU * sources.sum(axis=0), unseen]),
            np.vstack([rows * spread.passing for rows, spread in spreads]),
            np.vstack(lasting),
            np.where(self._is_voltage, np.hypot(NOISE_PU, self._within_pu), POWER_NOISE_PU),
        )

    def _impedances(self, moment: Moment) -> Floats:
        volts, windings = moment.volts, self._windings
        parts = windings(moment.point.positions, volts), windings.nodes, self._starts
        currents = [self._stamps.currents(volts), csr_array(parts, (len(parts[2]) - 1, len(volts)))]
        change = moment.by_currents(vstack(currents), self._lines + self._transformers)
        return change[:, self._kept]

    def _devices_at(self, moment: Moment) -> tuple[Floats, Floats]:
        """The effect of all that the inverters report; and allowances for what is not reported."""
        network, seen, output_kva = self._station.network, moment.seen, moment.output_kva
        lost, lost_steppers = np.isnan(seen.kw), np.isnan(seen.positions)
        shapes = [
            output_kva.real,
            1j * output_kva.imag,
            estimator.UNSEEN_SUN_ALONE * network.peak_kw * lost,
            1j * estimator.UNSEEN_VARS * network.rating_kva * lost,
        ]
        change = moment.by_powers(csr_array(-network.spread(np.array(shapes))))
        if lost_steppers.any():
            span = np.maximum(estimator.UNSEEN_POSITION * (network.highest - network.lowest), 0.5)
            change = np.vstack([change, (moment.by_steps() * span[:, None])[lost_steppers]])
        return change[:2, self._kept], change[2:, self._kept]
