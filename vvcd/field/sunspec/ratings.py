"""An inverter's ratings and nominal voltage, from SunSpec model 702, or 121 and 120."""

import math
from collections.abc import Iterator
from statistics import fmean
from typing import NamedTuple

from vvcd.field.modbus.unit import Unit
from vvcd.field.sunspec.measurements import Output
from vvcd.field.sunspec.points import Page, Points
from vvcd.field.sunspec.scan import Model
from vvcd.site import Inverter

CAPACITY: Points = {  # 702
    "WMaxRtg": (2, "H"),
    "VAMaxRtg": (7, "H"),
    "VarMaxInjRtg": (8, "H"),
    "VarMaxAbsRtg": (9, "H"),
    "VNomRtg": (14, "H"),
    "NorOpCatRtg": (21, "H"),
    "WMax": (26, "H"),
    "VAMax": (31, "H"),
    "VarMaxInj": (32, "H"),
    "VarMaxAbs": (33, "H"),
    "VNom": (38, "H"),
    "W_SF": (45, "h"),
    "VA_SF": (47, "h"),
    "Var_SF": (48, "h"),
    "V_SF": (49, "h"),
}
NAMEPLATE: Points = {  # 120
    "WRtg": (3, "H"),
    "WRtg_SF": (4, "h"),
    "VARtg": (5, "H"),
    "VARtg_SF": (6, "h"),
    "VArRtgQ1": (7, "h"),
    "VArRtgQ4": (10, "h"),
    "VArRtg_SF": (11, "h"),
}
SETTINGS: Points = {  # 121
    "WMax": (2, "H"),
    "VRef": (3, "H"),
    "VRefOfs": (4, "h"),
    "VAMax": (7, "H"),
    "VArMaxQ1": (8, "h"),
    "VArMaxQ4": (11, "h"),
    "WMax_SF": (22, "h"),
    "VRef_SF": (23, "h"),
    "VRefOfs_SF": (24, "h"),
    "VAMax_SF": (26, "h"),
    "VArMax_SF": (27, "h"),
}
_CATEGORY_A = 0
_BETWEEN_PHASES = {2: 2.0, 3: math.sqrt(3)}  # times the volts to neutral, by the number of phases
_PLAUSIBLE_SHARE = 0.25  # no inverter runs further from its nominal voltage


class Ratings(NamedTuple):
    kw: float | None = None
    kva: float | None = None
    inject_kvar: float | None = None
    absorb_kvar: float | None = None
    nominal_v: float | None = None
    takes_deadband: bool = True

    def most_kvar(self, injects: bool) -> float:
        limit = (self.inject_kvar if injects else self.absorb_kvar) or self.kva or 0
        return min(limit, self.kva or limit)

    def var_bases(self) -> tuple[float, float]:
        """What 100% of its var limit is, injecting and absorbing."""
        inject, absorb = self.inject_kvar or 0, self.absorb_kvar or 0
        return inject or absorb, absorb or inject

    @property
    def why_no_vars(self) -> str:
        if 0 in (self.inject_kvar, self.absorb_kvar):
            side = "inject" if self.inject_kvar == 0 else "absorb"
            return f"its limit on the vars that it may {side} is set to 0"
        if not (self.most_kvar(True) and self.most_kvar(False)):
            return "it gives no rating to keep its vars within"
        return ""


async def read_ratings(
    unit: Unit, models: dict[int, Model], entry: Inverter, output: Output
) -> Ratings:
    """A setting where there is one, and else the nameplate's figure."""
    new = await Page.find(unit, models.get(702), CAPACITY, or_up_to="Var_SF")
    plate = await Page.find(unit, models.get(120), NAMEPLATE)
    old = await Page.find(unit, models.get(121), SETTINGS)

    def given(name: str, factor: str, setting: str, rating: str) -> Iterator[float | None]:
        yield _kilo(new, name, factor)
        yield _kilo(new, f"{name}Rtg", factor)
        yield _kilo(old, setting, f"{setting.partition('Q')[0]}_SF")
        yield _kilo(plate, rating, f"{rating.partition('Q')[0]}_SF")

    def var_limit(*names: str) -> float | None:
        """0 counts: it may be the owner's wish. A size of 0 can only be a blank."""
        return next((kvar for kvar in given(*names) if kvar is not None), None)

    return Ratings(
        next(filter(None, given("WMax", "W_SF", "WMax", "WRtg")), None),
        next(filter(None, given("VAMax", "VA_SF", "VAMax", "VARtg")), None),
        var_limit("VarMaxInj", "Var_SF", "VArMaxQ1", "VArRtgQ1"),
        var_limit("VarMaxAbs", "Var_SF", "VArMaxQ4", "VArRtgQ4"),
        _nominal_v(new, old, entry, output),
        new.get("NorOpCatRtg") != _CATEGORY_A,
    )


def _kilo(page: Page, name: str, factor: str) -> float | None:
    raw = page.get(name, -1)  # SMA blanks a signed point with 0xFFFF too
    return abs(raw) * page.factor(factor) / 1000 if raw != -1 and page.factor(factor) else None


def _nominal_v(new: Page, old: Page, entry: Inverter, output: Output) -> float | None:
    """As the entry has its voltages read: between phases or to neutral, and times `pt_ratio`."""
    ratio = _BETWEEN_PHASES.get(output.phases, 1)
    if volts := (new.get("VNom") or new.get("VNomRtg", 0)) * new.factor("V_SF"):
        expected = 1 if entry.line_to_line else 1 / ratio  # 702 gives it between phases
    elif volts := old.get("VRef", 0) * old.factor("VRef_SF"):
        volts += old.get("VRefOfs", 0) * old.factor("VRefOfs_SF")
        expected = ratio if entry.line_to_line else 1
    else:
        return None
    # Makers differ over which of the two they give, so a measured voltage has the last word.
    choices: list[float] = [volts * entry.pt_ratio * by for by in (expected, 1, ratio, 1 / ratio)]
    measured = [v for v in output.volts if v] if output.running else []
    mean_v = fmean(measured) if measured else choices[0]
    nearest = min(choices, key=lambda choice: abs(choice - mean_v))
    return nearest if abs(mean_v - nearest) < _PLAUSIBLE_SHARE * nearest else None
