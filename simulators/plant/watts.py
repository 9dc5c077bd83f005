"""The caps on inverters' watts, and the energy that they do not give."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..days.day import Floats
from .points import InverterPoint
from .wiring import activate


class Watts:
    """OpenDSS's `%Pmpp` is the cap. The feeder file may have set one of its own."""

    def __init__(self, dss: Any, names: list[str], points: list[InverterPoint]) -> None:
        self._dss, self._names, self._points = dss, names, points
        self._own_cap_kw = self._cap_kw = np.array(
            [point.peak_kw * self._share(row, "%pmpp") for row, point in enumerate(points)]
        )
        self.capped = np.zeros(len(points), dtype=bool)  # below the file's own cap

    def cap(self, limit_kw: Floats, allowed: Floats) -> bool:
        """To a limit, unless that is NaN, and to a share of its peak. True if any cap changed."""
        cap_kw = np.fmin(self._own_cap_kw * allowed, np.maximum(limit_kw, 0))
        changed = np.flatnonzero(cap_kw != self._cap_kw).tolist()
        for row in changed:
            self._activate(row)
            self._dss.Properties.Value("%pmpp", str(100 * cap_kw[row] / self._points[row].peak_kw))
        self._cap_kw, self.capped = cap_kw, cap_kw < self._own_cap_kw
        return bool(changed)

    def lost_kw(self, kw: Floats, among: NDArray[np.bool_]) -> float:
        rows = np.flatnonzero(among).tolist()
        return float(np.maximum([self._offered_kw(row) for row in rows] - kw[rows], 0).sum())

    def _offered_kw(self, row: int) -> float:
        _, panel_kw, _, efficiency, *_ = self._activate(row).AllVariableValues()
        rating_kva = self._points[row].rating_kva
        if panel_kw < self._share(row, "%cutout") * rating_kva:
            return 0.0
        return float(min(panel_kw * efficiency, self._own_cap_kw[row], rating_kva))

    def _share(self, row: int, key: str) -> float:
        self._activate(row)
        return float(self._dss.Properties.Value(key)) / 100

    def _activate(self, row: int) -> Any:
        return activate(self._dss, f"pvsystem.{self._names[row]}")
