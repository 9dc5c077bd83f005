"""Days from the load shapes and irradiance that a feeder file has itself."""

from datetime import date
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from vvcd.control.intents import some
from vvcd.errors import InputError

from ..plant.wiring import activate, names_of
from .day import DAY_S, Day, Floats
from .generated import clear_sky

FIRST_DATE = date(2025, 1, 1)  # shapes have no year, and this one has 365 days
COARSEST_S = 900  # between rows, so that the clear sky keeps its curve
_COLUMNS = {"load": "load", "pvsystem": "pv", "generator": "generator"}


class _Shape(NamedTuple):
    times_s: Floats  # it repeats after the last
    factors: Floats

    def at(self, times_s: Floats) -> Floats:
        """As in OpenDSS, the last point stands for time 0 too."""
        known_s, factors = np.append(0, self.times_s), np.append(self.factors[-1], self.factors)
        return np.asarray(np.interp(times_s % self.times_s[-1], known_s, factors))


class OwnShapes:
    """Each element follows its yearly shape, else its daily one, else its duty cycle."""

    def __init__(self, dss: Any, feeder: Path) -> None:
        self._dss, self._feeder = dss, feeder
        self._shapes: list[_Shape] = []
        self._places: dict[tuple[str, bool, float], int] = {}
        self._shared: dict[str, int] = {}
        bare = {
            kind: [name for name in names_of(dss, kind) if not self._follow(kind, name)]
            for kind in _COLUMNS
        }
        if not self._shapes:
            raise InputError(
                f"{feeder}: no load or PV in it has a yearly, daily or duty shape. "
                "Leave out --own-shapes, or give --day."
            )
        instead = {
            "load": "Loads with no shape stay at full",
            "pvsystem": "PV with no shape has clear sky",
        }
        self.notes = tuple(f"{text}: {some(bare[k])}." for k, text in instead.items() if bare[k])
        self.days = max(round(max(shape.times_s[-1] for shape in self._shapes) / DAY_S), 1)

    def day(self, on: date) -> Day:
        step_s = min(np.diff(shape.times_s, prepend=-np.inf).min() for shape in self._shapes)
        times_s = np.append(np.arange(0, DAY_S, np.clip(round(step_s), 1, COARSEST_S)), DAY_S)
        since_s = times_s + DAY_S * (on - date(on.year, 1, 1)).days
        curves = [np.ones(len(times_s)), clear_sky(times_s)]
        curves += [shape.at(since_s) for shape in self._shapes]
        name = f"the shapes of {self._feeder.name} on {on.day} {on:%B}"
        values = np.column_stack(curves)
        return Day(name, times_s.tolist(), ("load", "pv"), values, self.notes, self._shared)

    def _follow(self, kind: str, name: str) -> bool:
        dss = self._dss
        activate(dss, f"{kind}.{name}")
        shape = next(filter(None, map(dss.Properties.Value, ("yearly", "daily", "duty"))), "")
        if not shape:
            return False
        sizes = [1.0, 1.0]
        if kind != "pvsystem":
            sizes = [float(dss.Properties.Value(key)) or 1 for key in ("kw", "kvar")]
        dss.LoadShape.Name(shape)
        if dss.LoadShape.Npts() < 2:  # also what is left of one whose file is missing
            return False
        kw, kvar = sizes if dss.LoadShape.UseActual() else (1, 1)
        self._shared[f"{_COLUMNS[kind]}.{name}"] = self._place(shape, False, kw)
        if kind == "load" and (column := self._place(shape, True, kvar)):
            self._shared[f"kvar.{name}"] = column
        return True

    def _place(self, name: str, reactive: bool, size: float) -> int:
        """The column of the active shape's multipliers, or 0 if it has none of that kind."""
        key, shape = (
            (name.lower(), reactive, size),
            self._dss.to_dss_python().ActiveCircuit.LoadShapes,
        )
        if key not in self._places:
            factors = np.array(shape.Qmult if reactive else shape.Pmult) / size
            if len(factors) < 2:
                return 0
            times_s = shape.sInterval * np.arange(1.0, len(factors) + 1)
            self._places[key] = 2 + len(self._shapes)  # after "load" and "pv"
            self._shapes.append(_Shape(times_s if times_s[0] else 3600 * shape.TimeArray, factors))
        return self._places[key]
