"""The feeder's state from what a substation measures.

The unknowns are the source voltage, each zone's load, the error of each zone's impedance, and
whatever is not reported: a lost inverter's output, a lost tap changer's position. Each poll takes
Gauss-Newton steps towards the state that best fits the readings and the priors below. Only the
sensors' scatter is carried from one fit to the next, so an error cannot build up.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.sparse import csr_array

from vvcd.errors import NoSolutionError
from vvcd.grid.estimate.correction import Correction, Corrector
from vvcd.grid.estimate.evidence import Evidence
from vvcd.grid.estimate.fit import Fit, Screen
from vvcd.grid.estimate.sensors import Sensors
from vvcd.grid.flow.impedance import for_products
from vvcd.grid.flow.solver import OperatingPoint
from vvcd.grid.model import Bools, Floats, Ints, Phasors
from vvcd.grid.network import TYPICAL_LOAD, Network

# Priors, as standard deviations. Loads are in fractions of their nameplate.
SOURCE_PU, SOURCE_UNBALANCE_PU = 0.05, 0.003
LOAD, PHASE_LOAD, ZONE_LOAD, LOAD_VARS = 0.5, 0.1, 0.1, 0.1
IMPEDANCE = 0.06  # a tenth of the drop at a typical load
UNSEEN_SUN, UNSEEN_SUN_ALONE, UNSEEN_VARS = 0.15, 0.5, 0.1  # of the unseen inverters' size
UNSEEN_POSITION = 0.25  # of the stepper's range

FIRST_SCATTER_PU = 0.002  # assumed of voltage sensors until their residuals say otherwise
DOUBT = 0.003  # in degrees of freedom: with no sensor to check another, the first scatter stays
SCATTER_POLLS = 60  # the scatter is averaged over about this many
POWER_NOISE_PU = 0.005
LEAST_NOISE_PU = 0.001  # in evidence: however exact the sensors, the linear model is no better
SETTLED_PU = 1e-3  # a smaller last step is applied linearly, with an error of its square
RELINEARISE_PU = 0.04
MAX_STEPS = 30
NUDGE = 0.05  # for finite differences: well above the solver's tolerance, and still linear


@dataclass(frozen=True, eq=False)
class Measurements:
    """NaN marks what is not known."""

    readings: Floats  # as Sensors orders them
    kw: Floats  # of each inverter
    kvar: Floats
    positions: Floats  # of each stepper


@dataclass(frozen=True, eq=False)
class FeederState:
    point: OperatingPoint
    volts: Phasors  # a start for solving near `point`
    v_pu: Floats  # the best estimate of each node's voltage
    offset_pu: Floats  # what the meters add to the model's magnitudes
    uncertainty_pu: Floats  # one standard deviation
    kw: Floats  # of each inverter
    kvar: Floats
    unseen: Bools  # the inverters whose output is estimated, not read
    residual: Floats  # each reading less its estimate
    used: Bools  # the readings that went into the estimate
    correction: Correction  # what the voltage sensors read beyond it

    @cached_property
    def both_pu(self) -> Floats:
        """Each node's voltage by the estimate, and by the sensors."""
        return np.array([self.v_pu, self.v_pu + self.correction.now_pu])


class Estimator:
    def __init__(
        self, network: Network, sensors: Sensors, block: Ints, scatter_pu: float = FIRST_SCATTER_PU
    ) -> None:
        """`block` numbers the readings that stand or fall together, from 0."""
        self._network, self._sensors = network, sensors
        self._is_voltage = np.arange(sensors.count) < sensors.voltage_count
        self.screen = Screen(block, self._is_voltage)
        self._corrector = Corrector(network, sensors)
        zones = network.zones
        loaded = np.unique(zones.of_leg[network.feeder.legs.is_load])
        zone_phase = np.zeros(zones.count, dtype=np.intp)
        zone_phase[zones.of_node] = zones.phase
        self._in_phase = np.arange(3)[:, None] == zone_phase[loaded]
        by_zone = (loaded[:, None] == zones.of_leg) * network.load_kva
        apart = network.load_kva * network.feeder.legs.is_fixed  # these may not follow their zone
        self._load_shapes = np.vstack([by_zone, 1j * self._in_phase @ by_zone.real, apart])
        self._spread_loads = for_products(csr_array(self._load_shapes))
        self._fixed_kva = network.typical.power_kva * ~network.feeder.legs.is_load
        sizes = [len(self._load_shapes), 2, len(network.flow.source_nodes), len(network.lowest)]
        edges = np.cumsum([0, *sizes, zones.count])
        self._loads, self._unseen, self._source, self._steppers, self._impedances = (
            slice(start, stop) for start, stop in pairwise(edges)
        )
        self._mean = np.zeros(edges[-1])
        self._mean[: len(loaded)] = TYPICAL_LOAD
        self._mean[self._source] = 1
        self._mean[self._steppers] = network.feeder.positions
        # A bank that the file leaves partly on has a position of its own, above the others.
        self._top = np.maximum(network.highest, network.feeder.positions)
        self.scatter_pu = scatter_pu
        self._reset()

    def _reset(self) -> None:
        self._x = self._mean.copy()
        self._volts = self._network.typical_volts
        self._linear_at: tuple[Phasors, bytes] | None = None
        self._fit_for: tuple[bytes, float] | None = None
        self._unscreened: Fit | None = None

    def update(self, seen: Measurements, learn: bool = True, now_s: float = 0) -> FeederState:
        """Raises NoSolutionError if no state fits the readings.

        Without `learn`, the residuals are not taken for the sensors' scatter.
        """
        try:
            return self._update(seen, learn, now_s)
        except NoSolutionError:
            self._reset()
            raise

    def evidence(self, noise: Floats | None = None) -> Evidence:
        """Of the last update. To compare two models, give one the other's `noise`."""
        point, error, present = self._latest
        used, fit = present & ~self.screen.frozen, self._unscreened
        if noise is not None or not fit or fit.used.tobytes() != used.tobytes():
            noise = np.maximum(self._fit.noise, LEAST_NOISE_PU) if noise is None else noise
            fit = self._fit
            if not (np.array_equal(noise, fit.noise) and np.array_equal(used, fit.used)):
                fit = Fit(self._slopes, self._prior_root, noise, used)
            self._unscreened = fit
        per_step = self._slopes[self._steppers]
        return Evidence(self._network, self._sensors, point, self._volts, fit, error, per_step)

    def _update(self, seen: Measurements, learn: bool, now_s: float) -> FeederState:
        network, screen, x = self._network, self.screen, self._x
        lost, lost_stepper = np.isnan(seen.kw), np.isnan(seen.positions)
        self._mean[self._steppers] = np.where(
            lost_stepper, self._mean[self._steppers], seen.positions
        )
        x[self._steppers] = np.where(lost_stepper, x[self._steppers], seen.positions)
        seen_peak_kw = network.peak_kw @ ~lost
        self._mean[self._unseen.start] = (
            seen.kw[~lost].sum() / seen_peak_kw if seen_peak_kw else 0.3
        )
        known_kva = np.where(lost, 0, seen.kw) + 1j * np.where(np.isnan(seen.kvar), 0, seen.kvar)
        unseen_kva = np.array([network.peak_kw * lost, 1j * network.rating_kva * lost])
        present = ~np.isnan(seen.readings)
        screen.note_changes(seen.readings)

        for _ in range(MAX_STEPS):
            solved = self._solvable(x)
            output_kva = known_kva + solved[self._unseen] @ unseen_kva
            point = self._point(solved, output_kva)
            self._volts = volts = network.flow.solve(point, self._volts)
            predicted = self._sensors.predict(point, volts)
            self._linearise(point, volts, predicted, unseen_kva, lost.tobytes())
            error = np.where(present, seen.readings - predicted, 0)
            from_prior = error + (solved - self._mean) @ self._slopes
            for _ in range(MAX_STEPS):
                used = present & ~screen.rejected & ~screen.frozen
                fit = self._refit(used, lost_stepper, seen_peak_kw > 0)
                x = self._mean + fit.gain @ from_prior
                residual = np.where(present, error - (x - solved) @ self._slopes, np.nan)
                if not screen.review(fit, residual):
                    break
            nearest = self._solvable(x)
            step_pu = (nearest - solved) @ self._effects
            if np.abs(step_pu).max() < SETTLED_PU:
                break
        self._x, self._latest = x, (point, from_prior, present)
        screen.find_frozen(fit, residual)
        solved_pu = np.abs(volts)
        v_pu = solved_pu + (x - solved) @ self._effects
        metered = (fit.used & self._is_voltage).nonzero()[0]
        real, left = self._real[metered], residual[metered]
        v_pu[self._sensors.ends[:, metered]] += real * left
        if learn:
            self._learn_scatter(fit.freedom[metered], left, 1 - real)
        voltages = slice(self._sensors.voltage_count)
        believed = np.where(screen.frozen, np.nan, residual)[voltages]
        offset_pu = v_pu - solved_pu - step_pu
        return FeederState(
            point=self._point(nearest, output_kva),
            volts=volts,
            v_pu=v_pu,
            offset_pu=offset_pu,
            uncertainty_pu=self._uncertainty_pu,
            kw=output_kva.real,
            kvar=output_kva.imag,
            unseen=lost,
            residual=residual,
            used=fit.used,
            correction=self._corrector.update(
                believed, fit.used[voltages], volts, offset_pu, now_s
            ),
        )

    def _solvable(self, x: Floats) -> Floats:
        """The nearest unknowns that the power flow can take. The rest acts through its slopes."""
        near = x.copy()
        positions = np.rint(x[self._steppers])
        near[self._steppers] = np.minimum(np.maximum(positions, self._network.lowest), self._top)
        near[self._impedances] = 0
        return near

    def _point(self, x: Floats, output_kva: Phasors) -> OperatingPoint:
        power = self._fixed_kva + x[self._loads] @ self._spread_loads
        power -= self._network.spread(output_kva)
        return OperatingPoint(power, x[self._steppers].astype(np.intp), x[self._source])

    def _linearise(
        self, point: OperatingPoint, volts: Phasors, now: Floats, unseen_kva: Phasors, lost: bytes
    ) -> None:
        """Find each unknown's effect on the nodes and its slopes on the readings, if need be."""
        network, sensors = self._network, self._sensors

        def measure(nearby: OperatingPoint, step: Floats | float) -> tuple[Floats, Floats]:
            effect, change = network.response(nearby, volts)
            return effect / step, (sensors.predict(nearby, volts + change) - now) / step

        def by_power(shapes: Phasors) -> tuple[Floats, Floats]:
            return measure(replace(point, power_kva=point.power_kva + NUDGE * shapes), NUDGE)

        if self._linear_at and np.abs(volts - self._linear_at[0]).max() < RELINEARISE_PU:
            if lost == self._linear_at[1]:
                return
            unseen = by_power(-network.spread(unseen_kva))
            self._effects[self._unseen], self._slopes[self._unseen] = unseen
            self._linear_at = self._linear_at[0], lost
        else:
            nudged = point.source_pu + NUDGE * np.eye(len(point.source_pu))
            parts = [
                by_power(np.vstack([self._load_shapes, -network.spread(unseen_kva)])),
                measure(replace(point, source_pu=nudged), NUDGE),
            ]
            if len(point.positions):
                way = np.where(point.positions < network.highest, 1, -1)
                stepped = replace(point, positions=point.positions + np.diag(way))
                parts.append(measure(stepped, way[:, None].astype(float)))
            drops = network.zones.drop_pu
            on_power = np.zeros((len(drops), sensors.count - sensors.voltage_count))
            parts.append((drops, np.hstack([drops[:, sensors.nodes], on_power])))
            self._effects: Floats = np.vstack([effect for effect, _ in parts])
            self._slopes: Floats = np.vstack([slope for _, slope in parts])
            self._linear_at = volts, lost
        self._fit_for = None

    def _refit(self, used: Bools, lost_stepper: Bools, sun_is_seen: bool) -> Fit:
        key = used.tobytes() + lost_stepper.tobytes()
        scatter = self.scatter_pu
        if (
            not self._fit_for
            or key != self._fit_for[0]
            or not 0.8 < scatter / self._fit_for[1] < 1.2
        ):
            local = ZONE_LOAD * self._network.zones.local_pu
            ends, count = self._sensors.ends, self._sensors.voltage_count
            noise = np.full(len(used), POWER_NOISE_PU)
            noise[:count] = np.hypot(scatter, local[ends[0]])
            self._prior_root, self._unscreened = self._prior(lost_stepper, sun_is_seen), None
            self._fit = Fit(self._slopes, self._prior_root, noise, used)
            # What the zones cannot explain is in part real, as on a service transformer.
            self._real = 1 - (scatter / noise[:count]) ** 2
            local[ends[:, used[:count]]] *= np.sqrt(1 - self._real[used[:count]])
            variance = np.sum((self._fit.root @ self._effects) ** 2, axis=0) + local**2
            self._uncertainty_pu: Floats = np.sqrt(variance)
            self._fit_for = key, scatter
        return self._fit

    def _prior(self, lost_stepper: Bools, sun_is_seen: bool) -> Floats:
        """Each row is one independent way in which the unknowns may be off."""
        zones = self._in_phase.shape[1]
        own = np.full(len(self._mean), ZONE_LOAD)
        own[zones : self._loads.stop] = *[LOAD_VARS] * 3, LOAD
        own[self._unseen] = UNSEEN_SUN if sun_is_seen else UNSEEN_SUN_ALONE, UNSEEN_VARS
        own[self._source] = SOURCE_UNBALANCE_PU
        span = self._network.highest - self._network.lowest
        own[self._steppers] = lost_stepper * np.maximum(UNSEEN_POSITION * span, 0.5)
        own[self._impedances] = IMPEDANCE
        shared = np.zeros((5, len(own)))
        shared[:3, :zones] = PHASE_LOAD * self._in_phase
        shared[3, :zones] = LOAD
        shared[4, self._source] = SOURCE_PU
        return np.vstack([np.diag(own), shared])

    def _learn_scatter(self, freedom: Floats, residual: Floats, own: Floats) -> None:
        """`own` is the share of each residual's variance that is the sensor's."""
        squares = own**2 @ residual**2 + DOUBT * FIRST_SCATTER_PU**2
        variance = float(squares / (own @ freedom + DOUBT))
        self.scatter_pu = np.sqrt(
            self.scatter_pu**2 + (variance - self.scatter_pu**2) / SCATTER_POLLS
        )
