"""A day of load and sun, as factors on each element's own size."""

import csv
from bisect import bisect_right
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TextIO

import numpy as np
from numpy.typing import NDArray

from vvcd.errors import InputError, suggest
from vvcd.tables.stamps import DAY_S as DAY_S

Floats = NDArray[np.float64]

METERED = ("load_kw", "load_kvar")  # the kinds of column that are not factors
# A mixed rural feeder's load, as a fraction of its peak, by hour.
LOAD_HOURS = (0, 3, 5, 7, 9, 12, 15, 17, 19, 20.5, 22, 24)
LOAD_SHARES = (0.42, 0.33, 0.35, 0.56, 0.52, 0.46, 0.52, 0.70, 0.90, 0.86, 0.64, 0.42)


def typical_load(times_s: Floats) -> Floats:
    return np.interp(times_s / 3600, LOAD_HOURS, LOAD_SHARES)


def kind_of(column: str) -> str:
    return column.partition(".")[0]


def clock_text(time_s: float) -> str:
    minutes, seconds = divmod(int(time_s) % DAY_S, 60)
    return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"


@dataclass(frozen=True, eq=False)
class Day:
    name: str
    times_s: list[float]  # since midnight, rising
    columns: tuple[str, ...]  # "load", "pv", "load.NAME" or "pv.NAME"; or as in METERED
    values: Floats  # times x columns
    notes: tuple[str, ...] = ()  # what reading it had to assume
    # More elements, by the column of `values` that they share. "kvar.NAME" drives a load's vars.
    shared: Mapping[str, int] = field(default_factory=dict)
    kvar_by_kw: tuple[str, ...] = ()  # loads with no kvar to multiply: their kW stands in for it

    @property
    def metered(self) -> bool:
        return any(kind_of(column) in METERED for column in self.columns)

    @cached_property
    def places(self) -> dict[str, int]:
        return {name: place for place, name in enumerate(self.columns)} | dict(self.shared)

    def at(self, time_s: float) -> Floats:
        """Each column, interpolated. The first and last rows hold, and the day repeats."""
        times, time_s = self.times_s, time_s % DAY_S
        after = bisect_right(times, time_s)
        row: Floats = self.values[max(after - 1, 0)]
        if 0 < after < len(times):
            share = (time_s - times[after - 1]) / (times[after] - times[after - 1])
            row = row + share * (self.values[after] - row)
        return row

    def column_for(self, kind: str, element: str) -> int:
        place = self.places.get(f"{kind}.{element}", self.places.get(kind))
        if place is None:
            raise InputError(
                f'{self.name}: no column drives {kind} "{element}". Add one named "{kind}".'
            )
        return place

    def check_names(self, feeder: Path, loads: Iterable[str], pvs: Iterable[str]) -> None:
        """A column for an element that the feeder lacks is a slip that would pass unseen."""
        known = {"load", "pv", *(f"load.{n}" for n in loads), *(f"pv.{n}" for n in pvs)}
        for column in self.columns:
            if column not in known and kind_of(column) not in METERED:
                raise InputError(
                    f'{self.name}: column "{column}" names nothing in {feeder.name}. '
                    f"{suggest(column, sorted(known))}"
                )

    def write(self, file: TextIO) -> None:
        writer = csv.writer(file, lineterminator="\n")
        places = {name: i for name, i in self.places.items() if name.startswith(("load", "pv"))}
        if self.metered:  # as it was given, without the factors made from it
            places = {name: places[name] for name in self.columns}
        writer.writerow(["time", *places])
        for time_s, row in zip(self.times_s, self.values, strict=True):
            cells = [f"{value:.6g}" for value in row.tolist()]
            clock = clock_text(time_s) if time_s < DAY_S else "24:00:00"
            writer.writerow([clock, *(cells[place] for place in places.values())])
