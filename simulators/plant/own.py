"""What the feeder file has each inverter do, and how one is taken from that and given back."""

import json
import re
from typing import Any

import numpy as np

from vvcd.values import Curve

from .points import InverterPoint
from .wiring import activate, names_of

# The classes that steer inverters, and the property that lists which.
_CONTROLS = {"invcontrol": "derlist", "expcontrol": "pvsystemlist"}
RESPONSE_S = 5  # IEEE 1547's default, for a curve of the file's


class OwnControls:
    """Tells the points of their own controls. OpenDSS runs those, as the file has them."""

    def __init__(self, dss: Any, names: list[str], points: list[InverterPoint]) -> None:
        self._dss, self._names = dss, names
        self._settings = [self._setting(name) for name in names]
        self._members = {
            (f"{kind}.{name}", key): self._listed(f"{kind}.{name}", key)
            for kind, key in _CONTROLS.items()
            for name in names_of(dss, kind)
        }
        self._taken: dict[int, bool] = {}
        self.vars_first = np.array(
            [_puts_vars_first(s) for s in self._settings], bool
        )  # as now set
        self.volt_watt = np.zeros(len(names), dtype=bool)  # its control may take its watts
        for point, setting in zip(points, self._settings, strict=True):
            if abs(power_factor := float(setting.get("pf", 1))) < 1:
                point.own_power_factor = power_factor
                point.own_vars_first = _puts_vars_first(setting)
        rows = {f"pvsystem.{name}": row for row, name in enumerate(names)}
        for (control, key), members in self._members.items():
            if key == "derlist":
                self._describe(control, {rows[m]: points[rows[m]] for m in members if m in rows})

    def take(self, taken: dict[int, bool]) -> bool:
        """Leave only the others on their own controls, and tell whether anything changed.

        `taken` says for each row whether its watts give way to its vars.
        """
        if taken == self._taken:
            return False
        for row in {row for row, _ in taken.items() ^ self._taken.items()}:
            activate(self._dss, f"pvsystem.{self._names[row]}")
            held = {"wattpriority": "no" if taken.get(row) else "yes", "pfpriority": "no"}
            setting = held if row in taken else self._settings[row]
            for key, value in setting.items():
                self._dss.Properties.Value(key, value)
            self.vars_first[row] = _puts_vars_first(setting)
        names = {self._names[row] for row in taken}
        for (control, key), members in self._members.items():
            self._enlist(control, key, [m for m in members if _bare(m) not in names])
        self._lift_volt_watt([self._names[row] for row in taken if self.volt_watt[row]])
        self._taken = taken
        return True

    def _enlist(self, control: str, key: str, members: list[str]) -> None:
        activate(self._dss, control).Enabled(bool(members))  # an empty list would mean all
        if members:
            self._dss(f"edit {control} {key}=[{' '.join(members)}]")

    def _lift_volt_watt(self, names: list[str]) -> None:
        """OpenDSS would keep their last volt-watt limit for good, so a level curve replaces it."""
        if not self.volt_watt.any():
            return
        if self._dss.Circuit.SetActiveElement("invcontrol.vvcd_level") < 0:
            self._dss("new xycurve.vvcd_level npts=2 xarray=[0 2] yarray=[1 1]")
            self._dss("new invcontrol.vvcd_level mode=voltwatt voltwatt_curve=vvcd_level")
            self._dss("~ deltap_factor=1")
        self._enlist("invcontrol.vvcd_level", "derlist", [f"pvsystem.{name}" for name in names])

    def _setting(self, name: str) -> dict[str, str]:
        """Its priorities, and whichever of pf and kvar came last: the JSON keeps their order."""
        activate(self._dss, f"pvsystem.{name}")
        given = json.loads(self._dss.Element.ToJSON())
        modes = [(k.lower(), str(v)) for k, v in given.items() if k.lower() in ("pf", "kvar")]
        priorities = {k: self._dss.Properties.Value(k) for k in ("wattpriority", "pfpriority")}
        return priorities | dict(modes[-1:] or [("pf", "1")])

    def _listed(self, control: str, key: str) -> list[str]:
        activate(self._dss, control)
        listed = re.findall(r"[^\s,\[\]]+", self._dss.Properties.Value(key).lower())
        prefix = "pvsystem." if key == "derlist" else ""
        return listed or [prefix + name for name in self._names]

    def _describe(self, control: str, points: dict[int, InverterPoint]) -> None:
        dss = self._dss
        activate(dss, control)
        mode, combined, curve, base = (
            dss.Properties.Value(key).lower()
            for key in ("mode", "combimode", "vvc_curve1", "refreactivepower")
        )
        mode = combined if combined.startswith("vv") else mode
        if mode in ("voltwatt", "vv_vw"):
            self.volt_watt[list(points)] = True
        if not curve or not mode.startswith(("voltvar", "vv")):
            return
        dss.XYCurves.Name(curve)
        corners = _corners(list(zip(dss.XYCurves.XArray(), dss.XYCurves.YArray(), strict=True)))
        for row, point in points.items():
            kvar = (y * (point.inject_kvar if y > 0 else point.absorb_kvar) for _, y in corners)
            point.own_curve = Curve(tuple(x for x, _ in corners), tuple(kvar), RESPONSE_S)
            point.own_power_factor = None
            point.own_vars_first = base == "varmax" and bool(self.vars_first[row])


def _bare(member: str) -> str:
    return member.removeprefix("pvsystem.")


def _puts_vars_first(setting: dict[str, str]) -> bool:
    return setting["wattpriority"].lower() == "no" or setting["pfpriority"].lower() == "yes"


def _corners(points: list[tuple[float, float]]) -> list[tuple[float, float]]:
    """Without the far points that only tell OpenDSS that the curve is level beyond its ends."""
    while len(points) > 2 and points[0][1] == points[1][1]:
        points = points[1:]
    while len(points) > 2 and points[-1][1] == points[-2][1]:
        points = points[:-1]
    return points
