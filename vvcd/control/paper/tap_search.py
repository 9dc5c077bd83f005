"""The paper's tap search: up to two steps each way, from the substation outwards (section II.A)."""

from dataclasses import dataclass, replace

import numpy as np

from vvcd.control.cascade import directions, outwards, regions
from vvcd.control.station import BAND_TOLERANCE_PU, Band
from vvcd.grid.flow.solver import Objective, OperatingPoint
from vvcd.grid.model import Floats, Ints, Phasors
from vvcd.grid.network import Network

STEPS = np.array([-2, -1, 1, 2])
MAX_SEARCHES = 4  # from each least violation in turn
# Only the best settings so far go on to the next device, so that the search grows in proportion
# to the devices. With four devices on up to 100 nodes, that is all of them.
MOST_KEPT, KEPT_NODES = 125, 12_500


@dataclass(frozen=True, eq=False)
class Setting:
    positions: Ints
    v_pu: Floats
    violation: float  # the sum over the nodes of the squared distance from the band
    cost_kw: float
    tried: int


class TapSearch:
    def __init__(self, network: Network, band: Band, objective: Objective) -> None:
        self._network, self._band, self._objective = network, band, objective
        self._regions, self._raises = regions(network), directions(network)
        self._order = outwards(network)
        self._kept = int(np.clip(KEPT_NODES // len(network.feeder.nodes), 1, MOST_KEPT))

    def search(
        self, point: OperatingPoint, start: Phasors, offset_pu: Floats, lowest: Ints, highest: Ints
    ) -> Setting:
        """The feasible setting with the least loss; else search on from the least violation."""
        best = self.search_once(point, start, offset_pu, lowest, highest)
        tried = best.tried
        for _ in range(MAX_SEARCHES - 1):
            if best.violation == 0 or (best.positions == point.positions).all():
                break
            point = replace(point, positions=best.positions)
            best = self.search_once(point, start, offset_pu, lowest, highest)
            tried += best.tried
        return replace(best, tried=tried)

    def search_once(
        self, point: OperatingPoint, start: Phasors, offset_pu: Floats, lowest: Ints, highest: Ints
    ) -> Setting:
        band = self._band
        settings = point.positions[None]
        v_pu, violation, cost_kw = self.judge(point, settings, start, offset_pu)
        tried = 1
        for stepper in self._order:
            region = self._regions[stepper]
            over = (v_pu - band.high_pu)[:, region].max(axis=1, initial=0) > BAND_TOLERANCE_PU
            under = (band.low_pu - v_pu)[:, region].max(axis=1, initial=0) > BAND_TOLERANCE_PU
            rising = STEPS * self._raises[stepper] > 0
            worsens = np.where(rising, (over & ~under)[:, None], (under & ~over)[:, None])
            reached = settings[:, [stepper]] + STEPS
            parent, step = np.nonzero(
                ~worsens & (reached >= lowest[stepper]) & (reached <= highest[stepper])
            )
            if not len(parent):
                continue
            new = settings[parent]
            new[:, stepper] += STEPS[step]
            tried += len(new)
            judged = (new, *self.judge(point, new, start, offset_pu))
            merged = [
                np.concatenate(p)
                for p in zip((settings, v_pu, violation, cost_kw), judged, strict=True)
            ]
            keep = np.lexsort((merged[3], merged[2]))[: self._kept]
            settings, v_pu, violation, cost_kw = (column[keep] for column in merged)
        return Setting(settings[0], v_pu[0], float(violation[0]), float(cost_kw[0]), tried)

    def judge(
        self, point: OperatingPoint, settings: Ints, start: Phasors, offset_pu: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """The voltages, violation and cost of each of a batch of settings; NaN with no solution."""
        flow, batch = self._network.flow, replace(point, positions=settings)
        volts = flow.solve(batch, start)
        v_pu = np.abs(volts) + offset_pu
        excess = np.maximum(self._band.excess_pu(v_pu) - BAND_TOLERANCE_PU / 2, 0)
        return v_pu, np.sum(excess**2, axis=1), flow.objective_kw(batch, volts, self._objective)
