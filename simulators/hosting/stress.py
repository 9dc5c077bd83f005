"""What a study did to each node, rated element and tap changer, as it goes."""

from collections.abc import Container
from typing import Literal, NamedTuple

import numpy as np

from ..plant.plant import Plant

Figure = Literal[
    "loading_pct",  # the highest, if it was above the limit
    "overload_s",
    "above_pu",  # the furthest beyond the band
    "below_pu",
    "above_s",
    "below_s",
    "outside_s",  # with any node out of band
    "steps",
    "lost_kwh",
]
TIMES: tuple[Figure, ...] = "above_s", "below_s"


class Measure(NamedTuple):
    figure: Figure
    where: str = ""  # a node, an element or a tap changer


Stress = dict[Measure, float]  # one that is left out is 0. None falls as a study goes on.


class Tally:
    def __init__(self, plant: Plant, loading_pct: float, untimed: Container[Measure] = ()) -> None:
        """Time out of band is not counted for the `untimed` measures."""
        self._plant, self._loading_pct = plant, loading_pct
        self._is_timed = np.array(
            [[Measure(side, node) not in untimed for node in plant.nodes] for side in TIMES]
        )
        self._positions = plant.state.positions
        self._beyond_pu, self._beyond_s = np.zeros((2, 2, len(plant.nodes)))  # above, and below
        self._others: Stress = {}

    def add(self) -> None:
        """The plant's last step."""
        plant, state = self._plant, self._plant.state
        if state.out_of_band:
            volts_pu = state.voltages_pu
            beyond_pu = np.array([volts_pu - plant.bands.high_pu, plant.bands.low_pu - volts_pu])
            beyond_pu *= state.outside
            np.maximum(self._beyond_pu, beyond_pu, out=self._beyond_pu)
            if (counts := (beyond_pu > 0) & self._is_timed).any():
                self._beyond_s += plant.step_s * counts
                self._count(Measure("outside_s"), plant.step_s)
        if state.loading and state.loading.pct > self._loading_pct:
            self._add_overloads()
        if state.positions != self._positions:
            moves = zip(plant.steppers, state.positions, self._positions, strict=True)
            for stepper, now, before in moves:
                if stepper.column.startswith("tap."):
                    self._count(Measure("steps", stepper.name), abs(now - before))
            self._positions = state.positions
        if state.pv_lost_kw:
            self._count(Measure("lost_kwh"), state.pv_lost_kw * plant.step_s / 3600)

    def stress(self) -> Stress:
        figures: tuple[Figure, ...] = ("above_pu", "below_pu", *TIMES)
        return self._others | {
            Measure(figure, self._plant.nodes[node]): float(values[node])
            for figure, values in zip(figures, (*self._beyond_pu, *self._beyond_s), strict=True)
            for node in np.flatnonzero(values)
        }

    def _add_overloads(self) -> None:
        pct, names = self._plant.ratings.read()
        over = np.flatnonzero(pct > self._loading_pct)
        for row in over:
            measure = Measure("loading_pct", names[row])
            self._others[measure] = max(self._others.get(measure, 0), float(pct[row]))
        for name in {names[row] for row in over}:
            self._count(Measure("overload_s", name), self._plant.step_s)

    def _count(self, measure: Measure, more: float) -> None:
        self._others[measure] = self._others.get(measure, 0) + more
