"""An inverter's ratings, and its fixed-var function in SunSpec model 704 or 123.

The cells that a VarControl names are the only ones that vvcd ever writes to an inverter.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

from vvcd.field.modbus.registers import Block, Cell
from vvcd.field.modbus.unit import Unit
from vvcd.field.sunspec.scan import FACTORS, Model, Points, read_points

_CAPACITY: Points = {  # 702
    "WMaxRtg": (2, "H"),
    "VAMaxRtg": (7, "H"),
    "VarMaxInjRtg": (8, "H"),
    "VarMaxAbsRtg": (9, "H"),
    "WMax": (26, "H"),
    "VAMax": (31, "H"),
    "VarMaxInj": (32, "H"),
    "VarMaxAbs": (33, "H"),
    "W_SF": (45, "h"),
    "VA_SF": (47, "h"),
    "Var_SF": (48, "h"),
}
_NAMEPLATE: Points = {  # 120
    "WRtg": (3, "H"),
    "WRtg_SF": (4, "h"),
    "VARtg": (5, "H"),
    "VARtg_SF": (6, "h"),
    "VArRtgQ1": (7, "h"),
    "VArRtgQ4": (10, "h"),
    "VArRtg_SF": (11, "h"),
}
_SETTINGS: Points = {  # 121
    "WMax": (2, "H"),
    "VAMax": (7, "H"),
    "VArMaxQ1": (8, "h"),
    "VArMaxQ4": (11, "h"),
    "WMax_SF": (22, "h"),
    "VAMax_SF": (26, "h"),
    "VArMax_SF": (27, "h"),
}
_CONTROLS: Points = {  # 704
    "PFWInjEna": (2, "H"),
    "PFWAbsEna": (8, "H"),
    "VarSetEna": (35, "H"),
    "VarSetMod": (36, "H"),
    "VarSetPri": (37, "H"),
    "VarSet": (38, "i"),
    "VarSetRvrt": (40, "i"),
    "VarSetPct": (42, "h"),
    "VarSetPctRvrt": (43, "h"),
    "VarSetEnaRvrt": (44, "H"),
    "VarSetRvrtTms": (45, "I"),
    "VarSetRvrtRem": (47, "I"),
    "VarSet_SF": (57, "h"),
    "VarSetPct_SF": (58, "h"),
}
_IMMEDIATE: Points = {  # 123, without its first registers, which some devices refuse to read
    "OutPFSet_Ena": (14, "H"),
    "VArWMaxPct": (15, "h"),
    "VArMaxPct": (16, "h"),
    "VArPct_WinTms": (18, "H"),
    "VArPct_RvrtTms": (19, "H"),
    "VArPct_Mod": (21, "H"),
    "VArPct_Ena": (22, "H"),
    "VArPct_SF": (25, "h"),
}
_SWITCH: Points = {"first": (2, "H")}  # Ena in 705 and 712, LocRemCtl in 715


class Ratings(NamedTuple):
    kw: float | None
    kva: float | None
    inject_kvar: float | None
    absorb_kvar: float | None


@dataclass(frozen=True)
class VarControl:
    enable: Cell
    setpoint: Cell
    kvar_per_count: tuple[float, float]  # when injecting, and when absorbing
    timer: Cell | None
    time_left: Cell | None
    settings: dict[Cell, int]  # what must hold before it is enabled
    wishes: dict[Cell, int]  # what a device may refuse
    rivals: list[Cell]  # the switches of its other var modes
    latched: bool  # a new value waits until `enable` is written again

    def state_block(self, max_read: int) -> Block:
        """Gives enable, set point, timer, time left and the settings; `enable` for one absent."""
        timers = [self.timer or self.enable, self.time_left or self.enable]
        return Block([self.enable, self.setpoint, *timers, *self.settings], max_read)


async def read_ratings(unit: Unit, models: dict[int, Model]) -> Ratings:
    """A setting where there is one above 0, and else the nameplate's figure."""
    new = await read_points(unit, models.get(702), _CAPACITY)
    plate = await read_points(unit, models.get(120), _NAMEPLATE)
    old = await read_points(unit, models.get(121), _SETTINGS)

    def first(name: str, factor: str, setting: str, rating: str) -> float | None:
        found = [
            _kilo(new, name, factor),
            _kilo(new, f"{name}Rtg", factor),
            _kilo(old, setting, f"{setting.partition('Q')[0]}_SF"),
            _kilo(plate, rating, f"{rating.partition('Q')[0]}_SF"),
        ]
        return next(filter(None, found), None)

    return Ratings(
        first("WMax", "W_SF", "WMax", "WRtg"),
        first("VAMax", "VA_SF", "VAMax", "VARtg"),
        first("VarMaxInj", "Var_SF", "VArMaxQ1", "VArRtgQ1"),
        first("VarMaxAbs", "Var_SF", "VArMaxQ4", "VArRtgQ4"),
    )


def _kilo(points: dict[str, Any], name: str, factor: str) -> float:
    return float(abs(points.get(name, 0)) * FACTORS.get(points.get(factor, 99), 0) / 1000)


async def is_local(unit: Unit, models: dict[int, Model]) -> bool:
    return (await read_points(unit, models.get(715), _SWITCH)).get("first") == 1


async def find_control(unit: Unit, models: dict[int, Model], ratings: Ratings) -> VarControl | None:
    curves = [
        Cell(models[n].address + 2)
        for n in (705, 712)
        if await read_points(unit, models.get(n), _SWITCH)
    ]
    for model_id, points, build in ((704, _CONTROLS, _from_704), (123, _IMMEDIATE, _from_123)):
        if raws := await read_points(unit, models.get(model_id), points):
            start = models[model_id].address
            cells = {name: Cell(start + points[name][0], points[name][1]) for name in raws}
            if control := build(cells, raws, ratings, curves):
                return control
    return None


def _percent_of(inject: float | None, absorb: float | None, exponent: int) -> tuple[float, float]:
    step = FACTORS.get(exponent, 0) / 100
    return (inject or absorb or 0) * step, (absorb or inject or 0) * step


def _from_704(
    cells: dict[str, Cell], raws: dict[str, Any], ratings: Ratings, curves: list[Cell]
) -> VarControl | None:
    percent = raws.get("VarSetPct_SF", 99)
    choices = (  # the point, VarSetMod, and what one count is worth
        ("VarSet", 4, (FACTORS.get(raws.get("VarSet_SF", 99), 0) / 1000,) * 2),
        ("VarSetPct", 1, _percent_of(ratings.inject_kvar, ratings.absorb_kvar, percent)),
        ("VarSetPct", 0, _percent_of(ratings.kw, None, percent)),
    )
    choice = next((choice for choice in choices if choice[0] in cells and choice[2][0]), None)
    if choice is None or not {"VarSetEna", "VarSetMod"} <= cells.keys():
        return None
    name, mode, (inject, absorb) = choice
    settings = {"VarSetMod": mode, f"{name}Rvrt": 0, "VarSetEnaRvrt": 0}
    return VarControl(
        enable=cells["VarSetEna"],
        setpoint=cells[name],
        kvar_per_count=(inject, absorb),
        timer=cells.get("VarSetRvrtTms"),
        time_left=cells.get("VarSetRvrtRem"),
        settings={cells[key]: value for key, value in settings.items() if key in cells},
        # Watts first, so that a set point never curtails the sun.
        wishes={cells["VarSetPri"]: 0} if "VarSetPri" in cells else {},
        rivals=[cells[key] for key in ("PFWInjEna", "PFWAbsEna") if key in cells] + curves,
        latched=False,
    )


def _from_123(
    cells: dict[str, Cell], raws: dict[str, Any], ratings: Ratings, curves: list[Cell]
) -> VarControl | None:
    percent = raws.get("VArPct_SF", 99)
    choices = (
        ("VArMaxPct", 2, _percent_of(ratings.inject_kvar, ratings.absorb_kvar, percent)),
        ("VArWMaxPct", 1, _percent_of(ratings.kw, None, percent)),
    )
    choice = next((choice for choice in choices if choice[0] in cells and choice[2][0]), None)
    if choice is None or "VArPct_Ena" not in cells:
        return None
    name, mode, kvar_per_count = choice
    return VarControl(
        enable=cells["VArPct_Ena"],
        setpoint=cells[name],
        kvar_per_count=kvar_per_count,
        timer=cells.get("VArPct_RvrtTms"),
        time_left=None,
        settings={cells["VArPct_Mod"]: mode} if "VArPct_Mod" in cells else {},
        wishes={cells["VArPct_WinTms"]: 0} if "VArPct_WinTms" in cells else {},
        rivals=([cells["OutPFSet_Ena"]] if "OutPFSet_Ena" in cells else []) + curves,
        latched=True,
    )
