"""A site bound to its feeder: which device is which element, and which band each node has."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vvcd.control.capacity import Ratings
from vvcd.control.cascade import in_parallel
from vvcd.control.groups import Groups, find_groups
from vvcd.errors import NoSolutionError
from vvcd.grid.estimate.estimator import FeederState
from vvcd.grid.estimate.evidence import Witness
from vvcd.grid.estimate.sensors import Sensors
from vvcd.grid.floating import floating_nodes
from vvcd.grid.loading import Loading
from vvcd.grid.model import Bools, Feeder, Floats, Ints
from vvcd.grid.network import TYPICAL_LOAD, Network
from vvcd.grid.own_controls import OwnControls
from vvcd.grid.switching import NORMAL, Configuration, switched
from vvcd.grid.zones import ByZone
from vvcd.site import Site

BAND_TOLERANCE_PU = 1e-4  # finer than any meter: a node this close to a limit is not beyond it
NEAR_PU = 1.01, 0.99  # inside any load's cut-overs
# Of the feeder's peak. A step wears as much, and a bad voltage harms as many, where little is lost.
LEAST_STAKE = 0.05


@dataclass(frozen=True, eq=False)
class Band:
    """The limits at each node; infinite where it is not watched."""

    low_pu: Floats
    high_pu: Floats

    @cached_property
    def watched(self) -> Ints:
        return np.flatnonzero(np.isfinite(self.low_pu))

    def on(self, feeder: Feeder) -> "Band":
        """Only at the nodes that this feeder serves."""
        watched = feeder.served & ~floating_nodes(feeder)
        return Band(
            np.where(watched, self.low_pu, -np.inf), np.where(watched, self.high_pu, np.inf)
        )

    def down_to(self, floor_pu: float) -> "Band":
        return Band(np.minimum(self.low_pu, floor_pu), self.high_pu)

    def excess_pu(self, v_pu: Floats) -> Floats:
        """How far each node is outside the band; negative inside."""
        return np.maximum(v_pu - self.high_pu, self.low_pu - v_pu)

    def holds(self, v_pu: Floats) -> bool:
        return bool(self.excess_pu(v_pu).max() <= BAND_TOLERANCE_PU)

    def witnessed_pu(self, state: FeederState) -> Floats:
        """The estimate; but the sensors' word where they put a node out of band, or further."""
        read_pu = state.v_pu + state.correction.now_pu
        overruled = self.excess_pu(read_pu) > np.maximum(self.excess_pu(state.v_pu), 0)
        return np.where(overruled, read_pu, state.v_pu)

    def side(self, v_pu: Floats, nodes: int | slice = slice(None)) -> str:
        """Which limit is the further exceeded, or the nearer."""
        over = np.max((v_pu - self.high_pu)[nodes]) >= np.max((self.low_pu - v_pu)[nodes])
        return "overvoltage" if over else "undervoltage"


@dataclass(frozen=True, eq=False)
class Station:
    site: Site
    network: Network
    band: Band
    ratings: Ratings
    groups: Groups
    inverters: dict[str, int]  # from a device's name to its index in the feeder
    steppers: dict[str, int]
    sensors: Sensors
    voltage_slots: dict[str, slice]  # each device's part of a vector of readings
    power_slots: dict[str, slice]
    limits: Band  # also of the nodes that are not served now
    switches: dict[str, str]  # from a device's name to its line's
    moved: Configuration = NORMAL
    switched_from: "Station | None" = None
    is_lowered: bool = False  # it has the band of a voltage reduction

    def switched(self, moved: Configuration) -> "Station":
        """From the normal station, that of another configuration. Raises NoSolutionError."""
        feeder = switched(self.feeder, moved)
        band = self.limits.on(feeder)
        if not len(band.watched):
            raise NoSolutionError(f"{feeder.name}: no node is left to keep in band.")
        network, sensors = Network(feeder), self.sensors.on(feeder)
        any_live = network.spread(network.rating_kva).any()
        groups = group_inverters(self.site, network, self.inverters) if any_live else self.groups
        return replace(
            self,
            network=network,
            band=band,
            groups=groups,
            sensors=sensors,
            moved=moved,
            switched_from=self.normal,
        )

    def lowered(self) -> "Station":
        floor_pu = self.site.control.emergency_v_min_pu
        band, limits = self.band.down_to(floor_pu), self.limits.down_to(floor_pu)
        return replace(self, band=band, limits=limits, switched_from=self.normal, is_lowered=True)

    @property
    def site_band_pu(self) -> tuple[float, float]:
        """That of the nodes which have no level of their own."""
        control = self.site.control
        floor_pu = control.emergency_v_min_pu if self.is_lowered else np.inf
        return min(control.v_min_pu, floor_pu), control.v_max_pu

    @cached_property
    def load_shares(self) -> Floats:
        """Each watched node's share of the load. With no load, they count alike."""
        ends = abs(self.feeder.legs.incidence).sign()
        load_kw = ends.T @ (self.network.load_kva.real.clip(0) / ends.sum(axis=1).clip(1))
        is_watched = np.isfinite(self.band.low_pu)
        weights = load_kw * is_watched if (load_kw * is_watched).any() else 1.0 * is_watched
        return np.asarray(weights / weights.sum())

    @property
    def normal(self) -> "Station":
        return self.switched_from or self

    @property
    def feeder(self) -> Feeder:
        return self.network.feeder

    @cached_property
    def stake_kw(self) -> float:
        """The objective's scale, so that one set of prices and penalties serves every feeder.

        The loss changes by twice itself for each pu. Typical loads count by that measure.
        """
        network = self.network
        least_kw = LEAST_STAKE * float(network.peak_kva)
        if self.site.control.objective == "loss":
            return max(network.peak_loss_kw, least_kw)
        drawn = self.feeder.legs.response.power
        high, low = (drawn(network.load_kva, np.full(len(network.load_kva), v)) for v in NEAR_PU)
        slope_kw = (high - low).real.sum() / (NEAR_PU[0] - NEAR_PU[1])
        return max(network.peak_loss_kw + TYPICAL_LOAD * abs(float(slope_kw)) / 2, least_kw)

    @cached_property
    def loading(self) -> Loading:
        return Loading(self.network)

    @cached_property
    def own_controls(self) -> OwnControls:
        return OwnControls(self.network)

    @cached_property
    def in_parallel(self) -> Ints:
        return in_parallel(self.network)

    @cached_property
    def watched_by_zone(self) -> ByZone:
        return ByZone(self.network.zones, self.band.watched)

    @cached_property
    def without_curves(self) -> frozenset[str]:
        return frozenset(entry.name for entry in self.site.inverter if not entry.curves_per_day)

    @cached_property
    def devices(self) -> list[str]:
        """Each inverter at its index in the feeder, and then the others.

        One that the site leaves out has no name.
        """
        names = [""] * len(self.feeder.inverters)
        for name, i in self.inverters.items():
            names[i] = name
        return names + [it.name for it in self.site.devices if it.name not in self.inverters]

    @cached_property
    def places(self) -> dict[str, int]:
        """In `devices`."""
        return {name: place for place, name in enumerate(self.devices) if name}

    def among(self, names: Collection[str]) -> Bools:
        """Which of `devices` these are."""
        found = np.zeros(len(self.devices), dtype=bool)
        if names:
            found[[self.places[name] for name in names if name in self.places]] = True
        return found

    def named(self, chosen: Bools) -> list[str]:
        """Of `devices`, or of the inverters alone, in the site's order."""
        if not (places := chosen.nonzero()[0].tolist()):
            return []
        names = map(self.devices.__getitem__, places)
        return sorted(filter(None, names), key=self._site_order.__getitem__)

    @cached_property
    def _site_order(self) -> dict[str, int]:
        return {entry.name: rank for rank, entry in enumerate(self.site.devices)}

    @cached_property
    def voltage_places(self) -> Ints:
        """For each voltage among the readings: which of its device's it is, and that device."""
        pairs = [
            (phase, self.places[name])
            for name, slot in self.voltage_slots.items()
            for phase in range(slot.stop - slot.start)
        ]
        return np.array(pairs, dtype=np.intp).reshape(-1, 2).T

    @cached_property
    def blocks(self) -> Ints:
        """For each reading, a number for the slot that it is in."""
        slots = [*self.voltage_slots.values(), *self.power_slots.values()]
        return np.repeat(np.arange(len(slots)), [slot.stop - slot.start for slot in slots])

    @cached_property
    def owners(self) -> list[str]:
        """The device that gives each reading."""
        names = [*self.voltage_slots, *self.power_slots]
        return [names[block] for block in self.blocks]

    @cached_property
    def witnesses(self) -> list[Witness]:
        readings = np.arange(self.sensors.count)
        return [
            Witness(
                np.append(readings[slot], readings[self.power_slots.get(name, slice(0))]),
                self.steppers.get(name),
                self.inverters.get(name),
            )
            for name, slot in self.voltage_slots.items()
        ]

    @cached_property
    def cut_off(self) -> frozenset[str]:
        """The devices that no source reaches."""
        live = self.feeder.live[self.sensors.nodes]
        return frozenset(name for name, slot in self.voltage_slots.items() if not live[slot].any())


def group_inverters(site: Site, network: Network, inverters: dict[str, int]) -> Groups:
    """The site's own groups stay whole."""
    return find_groups(network, [[inverters[name] for name in g.inverters] for g in site.group])
