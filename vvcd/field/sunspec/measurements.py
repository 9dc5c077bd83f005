"""SunSpec's measurement models. Each is read in one request, with its ID and scale factors."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from vvcd.field.driver import Driver
from vvcd.field.mapped import power_ratios
from vvcd.field.modbus.link import FieldError
from vvcd.field.modbus.registers import Block
from vvcd.field.modbus.unit import Unit
from vvcd.field.sunspec.scan import FACTORS, Chain, Model, Points, block_of, fits, scaled, scan
from vvcd.site import Meter
from vvcd.values import MeterReading, Phases

METER_MODELS = {201: 1, 202: 2, 203: 3, 204: 3}  # and how many phases each has
INVERTER_MODELS = (701, 103, 102, 101, 113, 112, 111)  # the preferred first

_METER: Points = {
    "ID": (0, "H"),
    **{f"V{n}": (7 + n, "h") for n in range(4)},  # each: of all phases together, then a, b, c
    "V_SF": (15, "h"),
    **{f"W{n}": (18 + n, "h") for n in range(4)},
    "W_SF": (22, "h"),
    **{f"VAR{n}": (28 + n, "h") for n in range(4)},
    "VAR_SF": (32, "h"),
}


class Output(NamedTuple):
    kw: float | None
    kvar: float | None
    volts: Phases
    running: bool


def _inverter_points(model_id: int, line_to_line: bool) -> Points:
    if model_id == 701:
        first = 46 if line_to_line else 47
        head = {"ID": (0, "H"), "ACType": (2, "H"), "InvSt": (4, "H"), "W": (10, "h")}
        return head | {
            "Var": (12, "h"),
            "V": (15 if line_to_line else 16, "H"),
            **{f"V{n + 1}": (first + 23 * n, "H") for n in range(3)},
            "V_SF": (114, "h"),
            "W_SF": (116, "h"),
            "Var_SF": (119, "h"),
        }
    if model_id < 110:
        volts = {f"V{n + 1}": ((7 if line_to_line else 10) + n, "H") for n in range(3)}
        rest = {"V_SF": (13, "h"), "W": (14, "h"), "W_SF": (15, "h"), "VAr": (20, "h")}
        return {"ID": (0, "H")} | volts | rest | {"VAr_SF": (21, "h"), "St": (38, "H")}
    volts = {f"V{n + 1}": ((10 if line_to_line else 16) + 2 * n, "f") for n in range(3)}
    return {"ID": (0, "H")} | volts | {"W": (22, "f"), "VAr": (28, "f"), "St": (48, "H")}


class Gauge:
    """Decodes an inverter's measurement model."""

    def __init__(self, unit: Unit, model: Model, line_to_line: bool, pt_ratio: float) -> None:
        self.block = block_of(unit, model, _inverter_points(model.id, line_to_line))
        self.id = model.id
        self._line_to_line, self._pt_ratio = line_to_line, pt_ratio

    @staticmethod
    def choices(models: dict[int, Model]) -> list[Model]:
        found = [models[n] for n in INVERTER_MODELS if n in models]
        return [model for model in found if fits(model, _inverter_points(model.id, False))]

    def decode(self, raws: Sequence[Any]) -> Output:
        no_power: int | None = -0x8000
        if self.id == 701:
            _, wiring, state, watts, var, mean, a, b, c, v_sf, w_sf, var_sf = raws
            phases, state = wiring + 1, state + 1  # its states are one below the older models'
            if a == 0xFFFF and phases <= 1 + self._line_to_line:
                a = mean
        elif self.id < 110:
            _, a, b, c, v_sf, watts, w_sf, var, var_sf, state = raws
            phases = self.id - 100
        else:
            _, a, b, c, watts, var, state = raws
            phases, v_sf, w_sf, var_sf, no_power = self.id - 110, 0, 0, 0, None
        per_v = FACTORS.get(v_sf, 0) * self._pt_ratio
        volts: Phases = (a * per_v if per_v and 0 < a < 0xFFFF else None,)
        if phases > 1 + self._line_to_line:
            volts += (b * per_v if per_v and 0 < b < 0xFFFF else None,)
            if phases > 2:
                volts += (c * per_v if per_v and 0 < c < 0xFFFF else None,)
        if not (a or watts or var):  # what Fronius sends while its inner bus is down
            return Output(None, None, volts, False)
        return Output(
            scaled(watts, no_power, FACTORS.get(w_sf, 0) / 1000),
            scaled(var, no_power, FACTORS.get(var_sf, 0) / 1000),
            volts,
            # Tracking or throttled, or the device does not tell.
            state == 4 or state == 5 or state >= 0xFFFF,
        )


def missing_model(chain: Chain, kind: str) -> FieldError:
    if not chain.whole:
        return FieldError("it stopped answering while its SunSpec models were listed")
    found = ", ".join(str(model.id) for model in chain.models) or "none"
    return FieldError(f"it is no SunSpec {kind} that vvcd knows: its models are {found}")


MOVED = "its SunSpec models have moved, or it sent a blank block"


class SunSpecMeter(Driver[MeterReading]):
    def __init__(self, unit: Unit, entry: Meter) -> None:
        self.unit = unit
        kw_ratio, kvar_ratio = power_ratios(entry)
        self._ratios = entry.pt_ratio, kw_ratio / 1000, kvar_ratio / 1000
        self._found: tuple[int, Block] | None = None

    def forget(self) -> None:
        self._found = None

    async def read(self, now_s: float) -> MeterReading:
        model_id, block = self._found = self._found or await self._discover()
        raws = await self.unit.fetch(block)
        if raws[0] != model_id:
            self.forget()
            raise FieldError(MOVED)
        if not any(raws[1:]):
            raise FieldError("it reports nothing but zeros")
        volts, kw, kvar = (
            _phases(raws[at : at + 5], METER_MODELS[model_id], ratio)
            for at, ratio in zip((1, 6, 11), self._ratios, strict=True)
        )
        return MeterReading(tuple(v or None for v in volts), kw, kvar)

    async def _discover(self) -> tuple[int, Block]:
        chain = await scan(self.unit)
        for model in chain.models:
            if model.id in METER_MODELS and fits(model, _METER):
                return model.id, block_of(self.unit, model, _METER)
        raise missing_model(chain, "meter")


def _phases(raws: Sequence[int], count: int, ratio: float) -> Phases:
    whole, *each, exponent = raws
    if count == 1 and each[0] == -0x8000:
        each[0] = whole
    return tuple(scaled(raw, -0x8000, FACTORS.get(exponent, 0) * ratio) for raw in each[:count])
