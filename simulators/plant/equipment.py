"""The plant's moving parts: each follows its own OpenDSS control until it is taken over."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..days.day import Floats
from .points import StepperPoint
from .wiring import activate, wire_capacitor, wire_inverter, wire_regulator

# The classes that steer inverters, and the property that lists which.
_INVERTER_CONTROLS = {"invcontrol": "derlist", "expcontrol": "pvsystemlist"}
_WATTS_FIRST = {"wattpriority": "yes", "pfpriority": "no"}  # as vvcd sets a held inverter


def names_of(dss: Any, kind: str) -> list[str]:
    """The enabled elements of a class."""
    dss.Circuit.SetActiveClass(kind)
    names = [name for name in dss.ActiveClass.AllNames() if name and name != "NONE"]
    return [name for name in names if activate(dss, f"{kind}.{name}").Enabled()]


class Regulator:
    """A transformer, with the RegControls that move its tap."""

    def __init__(self, dss: Any, name: str, controls: list[str]) -> None:
        self._dss, self._controls = dss, controls
        self.name, self.column = name, f"tap.{name}"
        self.sensor, reach = wire_regulator(dss, controls[0])
        dss.RegControls.Name(controls[0])
        self._index = dss.RegControls.Idx()
        position = self.read()
        self.point = StepperPoint(min(-reach, position), max(reach, position), position)
        self.held = False

    def read(self) -> int:
        self._dss.RegControls.Idx(self._index)
        return int(self._dss.RegControls.TapNumber())

    def move(self, position: int) -> None:
        self._dss.RegControls.Idx(self._index)
        self._dss.RegControls.TapNumber(position)

    def hold(self, held: bool) -> None:
        self.held = held
        for control in self._controls:
            self._dss.RegControls.Name(control)
            self._dss.RegControls.Reset()  # or a step that is already timing out would be made
            activate(self._dss, f"regcontrol.{control}").Enabled(not held)


class Bank:
    """A capacitor, with any CapControls that switch it."""

    def __init__(self, dss: Any, name: str, controls: list[str]) -> None:
        self._dss, self._controls = dss, controls
        self.name, self.column = name, f"cap.{name}"
        self.sensor = wire_capacitor(dss, name)
        self.point = StepperPoint(0, 1, self.read())
        self.held = False

    def read(self) -> int:
        self._dss.Capacitors.Name(self.name)
        return int(any(self._dss.Capacitors.States()) and not self._dss.CktElement.IsOpen(1, 0))

    def move(self, position: int) -> None:
        # A CapControl judges the bank by its terminal, and OpenDSS's solver by its steps too.
        dss = self._dss
        dss.Capacitors.Name(self.name)
        dss.Capacitors.States([position] * dss.Capacitors.NumSteps())
        (dss.CktElement.Close if position else dss.CktElement.Open)(1, 0)

    def hold(self, held: bool) -> None:
        self.held = held
        position = self.read()
        for control in self._controls:
            self._dss.CapControls.Name(control)
            self._dss.CapControls.Reset()  # drops a pending action, but may also switch the bank
            activate(self._dss, f"capcontrol.{control}").Enabled(not held)
        if self._controls:
            self.move(position)


def find_regulators(dss: Any) -> dict[str, Regulator]:
    controls = _controls_by_element(dss, "regcontrol", "transformer")
    names = [*names_of(dss, "transformer"), *names_of(dss, "autotrans")]
    return {name: Regulator(dss, name, controls[name]) for name in names if name in controls}


def find_banks(dss: Any) -> dict[str, Bank]:
    controls = _controls_by_element(dss, "capcontrol", "capacitor")
    return {name: Bank(dss, name, controls.get(name, [])) for name in names_of(dss, "capacitor")}


def _controls_by_element(dss: Any, kind: str, key: str) -> dict[str, list[str]]:
    controls: dict[str, list[str]] = {}
    for control in names_of(dss, kind):
        activate(dss, f"{kind}.{control}")
        controls.setdefault(dss.Properties.Value(key).lower(), []).append(control)
    return controls


@contextmanager
def charging_for(dss: Any, stores: list[str], steps: float) -> Iterator[None]:
    """OpenDSS charges each store for one step in each solution, however much time has passed."""
    before = {}
    for name in stores if steps != 1 else ():
        dss.Storages.Name(name)
        before[name] = dss.Storages.puSOC()
    yield
    for name, charge in before.items():
        dss.Storages.Name(name)
        dss.Storages.puSOC(min(max(charge + steps * (dss.Storages.puSOC() - charge), 0), 1))


class Inverters:
    """All the PVSystems, as arrays."""

    def __init__(self, dss: Any) -> None:
        self._dss = dss
        self.names = names_of(dss, "pvsystem")
        wired = [wire_inverter(dss, name) for name in self.names]
        self.points = [point for point, _ in wired]
        self.sensors = [pairs for _, pairs in wired]
        self.rating_kva = np.array([point.rating_kva for point in self.points])
        self._indices, self._own = [], []
        for name in self.names:
            dss.PVsystems.Name(name)
            self._indices.append(dss.PVsystems.Idx())
            self._own.append(self._own_setting())
        self._members = {
            (f"{kind}.{name}", key): self._listed(f"{kind}.{name}", key)
            for kind, key in _INVERTER_CONTROLS.items()
            for name in names_of(dss, kind)
        }
        self._held = np.zeros(len(self.names), dtype=bool)
        self._asked_kvar = np.full(len(self.names), np.nan)

    def _own_setting(self) -> dict[str, str]:
        """Its priorities, and whichever of pf and kvar came last: the JSON keeps their order."""
        given = json.loads(self._dss.Element.ToJSON())
        modes = [(key, str(value)) for key, value in given.items() if key.lower() in ("pf", "kvar")]
        priorities = {key: self._dss.Properties.Value(key) for key in _WATTS_FIRST}
        return priorities | dict(modes[-1:] or [("pf", "1")])

    def _listed(self, control: str, key: str) -> list[str]:
        activate(self._dss, control)
        listed = re.findall(r"[^\s,\[\]]+", self._dss.Properties.Value(key).lower())
        prefix = "pvsystem." if key == "derlist" else ""
        return listed or [prefix + name for name in self.names]

    def steer(self) -> bool:
        """Pass on the set points, and tell whether any inverter changed hands.

        OpenDSS keeps each within what the watts leave of its rating.
        """
        asked = np.array([point.setpoint_kvar for point in self.points], dtype=float)
        held = ~np.isnan(asked)
        if changed_hands := bool((held != self._held).any()):
            self._hand_over(held)
        pv = self._dss.PVsystems
        for i in np.flatnonzero(held & (asked != self._asked_kvar)).tolist():
            pv.Idx(self._indices[i])
            pv.kvar(asked[i])
        self._asked_kvar = asked
        return changed_hands

    def _hand_over(self, held: NDArray[np.bool_]) -> None:
        for i in np.flatnonzero(self._held != held).tolist():
            activate(self._dss, f"pvsystem.{self.names[i]}")
            for key, value in (_WATTS_FIRST if held[i] else self._own[i]).items():
                self._dss.Properties.Value(key, value)
        self._held, self._asked_kvar = held, np.full(len(held), np.nan)
        taken = {name for name, is_held in zip(self.names, held, strict=True) if is_held}
        for (control, key), members in self._members.items():
            free = [name for name in members if name.removeprefix("pvsystem.") not in taken]
            activate(self._dss, control).Enabled(bool(free))  # an empty list would mean all
            if free:
                self._dss(f"edit {control} {key}=[{' '.join(free)}]")

    def read(self) -> tuple[Floats, Floats]:
        """The kW and kvar that each delivers."""
        lib = self._dss.dss_lib  # the wrappers' checks would cost as much as the power flow
        select, get_kw = lib.PVSystems_Set_idx, lib.PVSystems_Get_kW
        get_kvar = lib.PVSystems_Get_kvar
        kw, kvar = [], []
        for index in self._indices:
            select(index)
            kw.append(get_kw())
            kvar.append(get_kvar())
        return np.array(kw), np.array(kvar)
