"""The estimate of each poll, and whether it is good enough to act on."""

import numpy as np

from vvcd.control.intents import some
from vvcd.control.snapshot import Snapshot
from vvcd.control.station import Station
from vvcd.errors import NoSolutionError
from vvcd.grid.estimate.estimator import FIRST_SCATTER_PU, Estimator, FeederState
from vvcd.grid.estimate.evidence import Evidence
from vvcd.grid.model import Bools

BLIND_PU = 0.015  # with a node this uncertain, two deviations each way take most of the band
MOST_REJECTED = 1 / 3  # beyond this share of the voltages, it is the model that is wrong


class Observer:
    def __init__(self, station: Station, scatter_pu: float = FIRST_SCATTER_PU) -> None:
        self._station = station
        self._estimator = Estimator(station.network, station.sensors, station.blocks, scatter_pu)
        self._solved = False
        self.blind = "no device has been read yet"  # why there is no state; else empty

    @property
    def rejected(self) -> Bools:
        """The readings that are at odds with the rest."""
        return self._estimator.screen.rejected

    @property
    def frozen(self) -> list[str]:
        """The devices whose values stand still while the rest say that they moved."""
        return self._owners(self._estimator.screen.frozen)

    @property
    def scatter_pu(self) -> float:
        return self._estimator.scatter_pu

    def at_odds(self, moving_only: bool) -> set[str]:
        """The devices that have a rejected reading; or one that is also still changing."""
        counted = self._estimator.screen.moving if moving_only else True
        return set(self._owners(self.rejected & counted))

    def evidence(self) -> Evidence | None:
        """How well the last poll fits this station's model, if any state of it does."""
        return self._estimator.evidence() if self._solved else None

    def estimate(self, snapshot: Snapshot, learn: bool = True) -> FeederState | None:
        """The feeder's state; or None, with the reason in `blind`."""
        self._solved = False
        count = self._station.sensors.voltage_count
        present = count - int(np.count_nonzero(np.isnan(snapshot.measurements.readings[:count])))
        if not present:
            self.blind = "no device gives a voltage"
            return None
        try:
            state = self._estimator.update(snapshot.measurements, learn, snapshot.now_s)
        except NoSolutionError:
            self.blind = "no state of the model fits the readings"
            return None
        self._solved, self.blind = True, self._flaw(state, present)
        return None if self.blind else state

    def _flaw(self, state: FeederState, voltages_present: int) -> str:
        count = self._station.sensors.voltage_count
        used = np.count_nonzero(state.used[:count])
        if used < (1 - MOST_REJECTED) * voltages_present:
            suspects = some(self._owners(self.rejected | self._estimator.screen.frozen))
            return f"too many meters are frozen or at odds with the model ({suspects})"
        if used < count / 2 and not state.used[count:].any():
            return "no meter gives the load, and most voltages are missing"
        if state.uncertainty_pu[self._station.band.watched].max() > BLIND_PU:
            return f"what is measured leaves some voltages uncertain by over {BLIND_PU} pu"
        return ""

    def _owners(self, readings: Bools) -> list[str]:
        return list(dict.fromkeys(self._station.owners[i] for i in readings.nonzero()[0]))
