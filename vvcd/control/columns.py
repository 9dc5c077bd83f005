"""The readings of many inverters, as an array for each field."""

from collections.abc import Iterable
from functools import cached_property
from itertools import zip_longest
from operator import attrgetter
from typing import Any

import numpy as np

from vvcd.grid.model import Bools, Floats
from vvcd.values import InverterReading

_BLANK = InverterReading(None, None, (), False, None, None, None, False, False, None, False)


class Columns:
    """An inverter with no reading has one that gives nothing, and does not run."""

    def __init__(self, readings: Iterable[InverterReading | None]) -> None:
        self._readings = [reading or _BLANK for reading in readings]

    def values(self, field: str) -> list[Any]:
        return list(map(attrgetter(field), self._readings))

    def floats(self, field: str) -> Floats:
        """NaN for None."""
        return np.array(self.values(field), dtype=float)

    def flags(self, field: str) -> Bools:
        return np.fromiter(map(bool, self.values(field)), bool, len(self._readings))

    @cached_property
    def own_pu(self) -> Floats:
        """As `InverterReading.own_pu`."""
        by_phase = list(zip_longest(*self.values("volts")))
        volts = np.array(by_phase, dtype=float).reshape(len(by_phase), len(self._readings))
        is_given = np.abs(volts) > 0
        total_v = np.add.reduce(volts, where=is_given, initial=0)
        nominal_v = np.add.reduce(is_given) * self.floats("nominal_v")
        return np.asarray(total_v / np.where(nominal_v, nominal_v, np.nan))
