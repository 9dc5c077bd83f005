"""What the plant did, step by step, and its score."""

import csv
from collections.abc import Iterable
from typing import Any, TextIO

import numpy as np

from ..days.day import Floats, clock_text
from ..plant.loading import Loading
from ..plant.plant import Plant, State

SERIES = (
    "time_s",
    "v_min_pu",
    "v_max_pu",
    "out_of_band",
    "loss_kw",
    "import_kw",
    "load_kw",
    "pv_lost_kw",
    "import_kvar",
)


def longest_first(nodes: Iterable[dict[str, Any]]) -> list[dict[str, Any]]:
    return sorted(nodes, key=lambda node: (-node["violation_s"], -abs(node["furthest_pu"] - 1)))


class Record:
    """Keeps totals and extremes, and every node's voltage only at the highest and the lowest."""

    def __init__(self, plant: Plant, steps: int) -> None:
        self.plant, self.count, self.step_s = plant, 0, plant.step_s
        inverters = len(plant.inverters.names)
        self._series = np.zeros((steps, len(SERIES)))
        self.positions = np.zeros((steps, len(plant.steppers)), dtype=np.int16)
        self.pv_kw = np.zeros((steps, inverters), dtype=np.float32)
        self.pv_kvar = np.zeros((steps, inverters), dtype=np.float32)
        self.lowest = self.highest = plant.state
        self._worst: Loading | None = None
        self._steps_outside = np.zeros(len(plant.nodes), dtype=int)
        self._furthest_pu = np.ones(len(plant.nodes))

    def add(self, state: State) -> None:
        row = self.count
        self._series[row] = state[: len(SERIES)]
        self.positions[row] = state.positions
        self.pv_kw[row], self.pv_kvar[row] = state.pv_kw, state.pv_kvar
        if row == 0 or state.v_min_pu < self.lowest.v_min_pu:
            self.lowest = state
        if row == 0 or state.v_max_pu > self.highest.v_max_pu:
            self.highest = state
        if state.loading:
            self._worst = max(self._worst or state.loading, state.loading)
        if state.out_of_band:
            self._count_outside(state)
        self.count += 1

    def _count_outside(self, state: State) -> None:
        volts_pu, furthest_pu = state.voltages_pu, self._furthest_pu
        further = (np.abs(volts_pu - 1) > np.abs(furthest_pu - 1)) | (self._steps_outside == 0)
        np.copyto(furthest_pu, volts_pu, where=state.outside & further)
        self._steps_outside += state.outside

    def nodes_outside(self) -> list[dict[str, Any]]:
        """Each node that left its band, for how long and how far; the longest first."""
        nodes = [
            {
                "node": self.plant.nodes[i],
                "violation_s": int(self._steps_outside[i]) * self.step_s,
                "furthest_pu": round(float(self._furthest_pu[i]), 4),
            }
            for i in np.flatnonzero(self._steps_outside)
        ]
        return longest_first(nodes)

    def series(self, name: str) -> Floats:
        return self._series[: self.count, SERIES.index(name)]

    def moves(self, kind: str) -> int:
        """Steps made by every "tap" or every "cap"."""
        chosen = [i for i, s in enumerate(self.plant.steppers) if s.column.startswith(kind)]
        return int(np.abs(np.diff(self.positions[: self.count, chosen], axis=0)).sum())

    def score(self) -> dict[str, Any]:
        def energy(name: str) -> float:
            return round(float(self.series(name).sum()) * self.step_s / 3600, 1)

        kw, kvar = self.series("import_kw"), self.series("import_kvar")
        kva = float(np.hypot(kw, kvar).sum())
        return {
            "violation_s": int(self.series("out_of_band").sum()) * self.step_s,
            "v_min": round(self.lowest.v_min_pu, 4),
            "v_max": round(self.highest.v_max_pu, 4),
            "tap_steps": self.moves("tap"),
            "loss_kwh": energy("loss_kw"),
            "import_kwh": energy("import_kw"),
            "load_kwh": energy("load_kw"),
            "capacitor_switches": self.moves("cap"),
            "pv_lost_kwh": energy("pv_lost_kw"),
            "import_kvarh": energy("import_kvar"),
            "peak_kw": round(float(max(self.series("import_kw"), default=0)), 1),
            "import_kvah": round(kva * self.step_s / 3600, 1),
            "head_power_factor": round(float(np.abs(kw).sum()) / kva, 3) if kva else 1.0,
            "worst_loading_pct": self._worst and round(self._worst.pct, 1),
            "worst_loaded": self._worst and self._worst.element,
        }

    def write_trace(self, file: TextIO) -> None:
        """Every name follows a prefix and is quoted as need be, so none can act as a formula."""
        writer = csv.writer(file, lineterminator="\n")
        steppers = [stepper.column for stepper in self.plant.steppers]
        writer.writerow(["time", *steppers, *(f"kvar.{n}" for n in self.plant.inverters.names)])
        for row, time_s in enumerate(self.series("time_s")):
            kvar = (f"{value + 0:.7g}" for value in self.pv_kvar[row].tolist())
            writer.writerow([clock_text(time_s), *self.positions[row].tolist(), *kvar])
