"""A site bound to its feeder: which device is which element, and which band each node has."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vvcd.control.capacity import Ratings
from vvcd.control.groups import Groups
from vvcd.grid.estimate.sensors import Sensors
from vvcd.grid.model import Feeder, Floats, Ints
from vvcd.grid.network import Network
from vvcd.site import Site

BAND_TOLERANCE_PU = 1e-4  # finer than any meter: a node this close to a limit is not beyond it
NEAR_PU = 1.01, 0.99  # inside any load's cut-overs


@dataclass(frozen=True, eq=False)
class Band:
    """The limits at each node; infinite where it is not watched."""

    low_pu: Floats
    high_pu: Floats

    @cached_property
    def watched(self) -> Ints:
        return np.flatnonzero(np.isfinite(self.low_pu))

    def excess_pu(self, v_pu: Floats) -> Floats:
        """How far each node is outside the band; negative inside."""
        return np.maximum(v_pu - self.high_pu, self.low_pu - v_pu)

    def holds(self, v_pu: Floats) -> bool:
        return bool(self.excess_pu(v_pu).max() <= BAND_TOLERANCE_PU)

    def side(self, v_pu: Floats) -> str:
        """Which limit is the further exceeded, or the nearer."""
        over = (v_pu - self.high_pu).max() >= (self.low_pu - v_pu).max()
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

    @property
    def feeder(self) -> Feeder:
        return self.network.feeder

    @cached_property
    def stake_kw(self) -> float:
        """The objective's scale, so that one set of prices and penalties serves every feeder.

        The loss changes by twice itself for each pu. Loads count by the same measure.
        """
        network = self.network
        if self.site.control.objective == "loss":
            return network.peak_loss_kw
        drawn = self.feeder.legs.response.power
        high, low = (drawn(network.load_kva, np.full(len(network.load_kva), v)) for v in NEAR_PU)
        slope_kw = (high - low).real.sum() / (NEAR_PU[0] - NEAR_PU[1])
        return network.peak_loss_kw + abs(float(slope_kw)) / 2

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
