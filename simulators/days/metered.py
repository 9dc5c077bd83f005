"""Turn loads that are given in kW and kvar into factors on the feeder's own loads."""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from vvcd.errors import InputError, suggest

from ..plant.wiring import names_of
from .check import MOST
from .day import METERED, Day, Floats, clock_text, kind_of

_FIXED, _EXEMPT = 1, 2  # a load's `status`: it follows no shape, or no LoadMult


class _Load(NamedTuple):
    kw: float  # at a factor of 1
    kvar: float
    fixed: bool


class Meters:
    """A load with a column of its own takes that. The others share what is left of the total."""

    def __init__(self, dss: Any, feeder: Path) -> None:
        self._feeder, self._loads = feeder, dict[str, _Load]()
        for name in names_of(dss, "load"):
            dss.Loads.Name(name)
            status = dss.Loads.Status()
            scale = 1 if status in (_FIXED, _EXEMPT) else dss.Solution.LoadMult()
            kw, kvar = scale * dss.Loads.kW(), scale * dss.Loads.kvar()
            self._loads[name] = _Load(kw, kvar, status == _FIXED)
        self._disabled = set(dss.Loads.AllNames()) - set(self._loads)

    def convert(self, day: Day) -> Day:
        given = {name: day.values[:, place] for name, place in day.places.items()}
        factors, as_kw = dict[str, Floats](), set[str]()
        for column in day.columns:
            kind, _, name = column.partition(".")
            if kind in METERED and name and name not in self._disabled:
                load = self._own(day, column, name)
                if kind == "load_kw":
                    factors[f"load.{name}"] = given[column] / load.kw
                else:
                    factors[f"kvar.{name}"] = given[column] / (load.kvar or load.kw)
                    as_kw |= set() if load.kvar else {name}
        own = given | factors
        # A negative load stands for generation, which is no part of the customers' total.
        users = {name: load for name, load in self._loads.items() if load.kw > 0}
        free = {name: load for name, load in users.items() if not load.fixed}
        if "load_kw" in given and (rest := [n for n in free if f"load.{n}" not in own]):
            taken = sum(
                users[n].kw * (own[f"load.{n}"] if n in free else 1) for n in users.keys() - rest
            )
            factors["load"] = (given["load_kw"] - taken) / sum(users[n].kw for n in rest)
            self._check_total(day, factors["load"])
        rest = [name for name in free if f"kvar.{name}" not in own]
        if "load_kvar" in given and rest:
            if not sum(users[name].kvar for name in rest):
                as_kw.update(rest)
            sizes = {name: load.kw if name in as_kw else load.kvar for name, load in users.items()}
            taken = sum(
                sizes[n] * (own[f"kvar.{n}"] if n in free else 1) for n in users.keys() - rest
            )
            factors["kvar"] = (given["load_kvar"] - taken) / sum(sizes[n] for n in rest)
        shared = {name: place for place, name in enumerate(factors, len(day.columns))}
        if "kvar" in shared:
            shared |= {f"kvar.{name}": shared["kvar"] for name in rest}
        values = np.column_stack([day.values, *factors.values()])
        return replace(day, values=values, shared=shared, kvar_by_kw=tuple(sorted(as_kw)))

    def _own(self, day: Day, column: str, name: str) -> _Load:
        at = f'{day.name}: column "{column}"'
        if name not in self._loads:
            known = [f"{kind_of(column)}.{name}" for name in self._loads]
            raise InputError(f"{at} names nothing in {self._feeder.name}. {suggest(column, known)}")
        load = self._loads[name]
        if load.fixed or not (load.kw or (load.kvar and kind_of(column) == "load_kvar")):
            raise InputError(
                f"{at} cannot drive a load that is fixed or has no kW. In {self._feeder.name}, "
                f"give Load.{name} a kW and status=variable."
            )
        return load

    def _check_total(self, day: Day, factors: Floats) -> None:
        total = day.values[:, day.places["load_kw"]]
        for row in np.flatnonzero((factors < 0) | (factors > MOST["load"]))[:1]:
            why = (
                "less than its fixed loads and those with their own columns. Give the whole load"
                if factors[row] < 0
                else f"{factors[row]:.3g} times its loads. If it is in W, give --load-scale 0.001"
            )
            raise InputError(
                f"{day.name}: the load at {clock_text(day.times_s[row])} is {total[row]:,.0f} kW, "
                f"which for {self._feeder.name} is {why}."
            )
