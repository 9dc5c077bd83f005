"""A SunSpec register image, and the meter that is served from one."""

import math
import re
import struct
from collections.abc import Sequence
from typing import Literal

from vvcd.field.driver import Clock
from vvcd.field.modbus.link import ILLEGAL_ADDRESS, RefusedError
from vvcd.field.modbus.registers import HOLDING
from vvcd.site import Meter

from ..plant.points import MeterPoint
from .device import Device

Tail = Literal["marker", "lone_zero", "nothing"]

# The types of each model's points, in the struct module's letters; x is text or a counter.
_TYPES = {
    1: "128x H h",
    701: "4H 2I 5h 2H I 4Q 11h 2H 4Q 5h 2H 4Q 5h 2H 4Q H I 10h 64x",
    702: "21H I 20H 7h",
    704: "2H 2I 2H 2I 4H 2I 2H 2i 2h H 2I 3H 2i 2h H 2I 4H 6h 8H",
    705: "5H 2I H 3h",
    126: "7H 3h",
    715: "H 2I 2H",
    120: "2H h H 6h H 6h H h H h H h H 2h",
    121: "2H h 3H 4h H 4h 5H 10h",
    123: "8H h 4H 3h 5H 3h",
    **dict.fromkeys((101, 102, 103), "4H h 6H 3h H 7h 4x h H h H 8h 2H 6I"),
    **dict.fromkeys((111, 112, 113), "23f 2H 6I"),
    **dict.fromkeys((201, 202, 203), "36h 32x h 32x h 64x h I"),
}
_BLANKS = {"x": "00", "h": "8000", "i": "80000000", "f": "7fc00000"}


def _blank(model: int) -> bytes:
    """A model in which no point is implemented."""
    return b"".join(
        bytes.fromhex(_BLANKS.get(code, "ff" * struct.calcsize(">" + code))) * int(count or 1)
        for count, code in re.findall(r"(\d*)(\w)", _TYPES[model])
    )


def exponent_for(largest: float, most: int = 0x7FFF) -> int:
    """The finest scale factor at which `largest` still fits."""
    return max(math.ceil(math.log10(max(largest, 1e-3) / most)), -10)


class SunSpecDevice(Device):
    write_sign = 1  # of the vars in its set points and curves

    def __init__(
        self,
        name: str,
        models: Sequence[int],
        clock: Clock,
        base: int,
        tail: Tail = "marker",
        curve_registers: int = 0,  # that follow the fixed part of model 705 or 126
    ) -> None:
        super().__init__(clock)
        self.image, self._base = bytearray(b"SunS"), base
        self._starts: dict[int, int] = {}
        for model in (1, *models):
            self._starts[model] = len(self.image)
            body = _blank(model) + b"\xff\xff" * curve_registers * (model in (705, 126))
            self.image += struct.pack(">HH", model, len(body) // 2) + body
        self.image += {"marker": b"\xff\xff\0\0", "lone_zero": b"\0\0", "nothing": b""}[tail]
        self.put(1, 2, "32s32s", b"vvcd-sim", type(self).__name__.encode())
        self.put(1, 50, "31s", name.encode("ascii", "replace"))

    def put(self, model: int, offset: int, codes: str, *values: float | bytes) -> None:
        struct.pack_into(">" + codes, self.image, self._starts[model] + 2 * offset, *values)

    def get(self, model: int, offset: int, code: str = "H") -> int:
        return int(struct.unpack_from(">" + code, self.image, self._starts[model] + 2 * offset)[0])

    def words(self, model: int, offset: int, count: int) -> bytes:
        start = self._starts[model] + 2 * offset
        return bytes(self.image[start : start + 2 * count])

    def address(self, model: int, offset: int) -> int:
        return self._base + self._starts[model] // 2 + offset

    def _read(self, table: int, address: int, count: int) -> bytes:
        start = 2 * (address - self._base)
        end = start + 2 * count
        if table != HOLDING or start < 0 or end > len(self.image):
            raise RefusedError(ILLEGAL_ADDRESS)
        self._refresh(start, end)
        return bytes(self.image[start:end])

    def _refresh(self, start: int, end: int) -> None:
        """Bring these bytes of the image up to date."""
        raise NotImplementedError


class SunSpecMeter(SunSpecDevice):
    def __init__(self, entry: Meter, point: MeterPoint, clock: Clock) -> None:
        self._model = 200 + (len(point.volts[:3]) or 3)
        super().__init__(entry.name, [self._model], clock, 40000)
        self.point, self._entry = point, entry

    def _refresh(self, start: int, end: int) -> None:
        if self.frozen:
            return
        entry, point = self._entry, self.point
        watts = 1000 / (entry.pt_ratio * entry.ct_ratio)
        for offset, factor_at, values, ratio in (
            (8, 15, point.volts, self.gain / entry.pt_ratio),
            (19, 22, point.kw, -watts if entry.invert_kw else watts),
            (29, 32, point.kvar, -watts if entry.invert_kvar else watts),
        ):
            exponent = exponent_for(max((abs(value * ratio) for value in values), default=0))
            raws = [round(value * ratio / 10**exponent) for value in values[:3]]
            self.put(self._model, offset, f"{len(raws)}h", *raws)
            self.put(self._model, factor_at, "h", exponent)
