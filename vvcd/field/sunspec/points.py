"""Reading and writing the points of one SunSpec model, by name."""

import math
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Any

from vvcd.controls import Raw
from vvcd.field.modbus.link import RefusedError
from vvcd.field.modbus.registers import Block, Cell, encode
from vvcd.field.modbus.unit import Unit
from vvcd.field.sunspec.scan import Model

NOT_IMPLEMENTED = {"h": -0x8000, "H": 0xFFFF, "i": -0x8000_0000, "I": 0xFFFF_FFFF}
FACTORS = {exponent: 10.0**exponent for exponent in range(-10, 11)}
ABSENT = -1  # of a curve, a point that the device does not implement
TIME_LEFT = "RvrtRem"  # ends the name of each point that counts down
WATTS_FIRST, VARS_FIRST = 0, 1  # a priority. Where none is given, IEEE 1547 puts vars first

Points = Mapping[str, tuple[int, str]]  # by name: the offset from the model's ID, and the type


@lru_cache(maxsize=1024)  # the inverters of one make share theirs
def _block(address: int, places: tuple[tuple[int, str], ...], max_read: int) -> Block:
    return Block([Cell(address + offset, code) for offset, code in places], max_read)


@lru_cache(maxsize=1024)
def _length(places: tuple[tuple[int, str], ...]) -> int:
    return max(Cell(*place).end for place in places) - 2


def block_of(unit: Unit, model: Model, points: Points) -> Block:
    return _block(model.address, tuple(points.values()), unit.quirks.max_read)


def fits(model: Model, points: Points) -> bool:
    return _length(tuple(points.values())) <= model.length


def scaled(raw: float, none: int | None, factor: float | None) -> float | None:
    return raw * factor if factor and raw != none and math.isfinite(raw) else None


class Page(dict[str, Any]):
    """Those points of a model that the device implements, unscaled and as last read.

    Bytes are in hex. The page of a model that is missing, too short or refused is empty, and
    takes no request.
    """

    __slots__ = ("_block", "_model", "_points", "_raws", "_unit")

    def __init__(self, unit: Unit, model: Model | None, points: Points) -> None:
        self._unit, self._model, self._points = unit, model, points
        self._block = block_of(unit, model, points) if model and fits(model, points) else None
        self._raws: tuple[Any, ...] = ()

    @classmethod
    async def find(
        cls, unit: Unit, model: Model | None, points: Points, or_up_to: str | None = None
    ) -> "Page":
        """Should the device refuse them all, it is asked for the points `or_up_to` this one."""
        page = cls(unit, model, points)
        if await page._is_refused() and await page._is_refused():  # once may be a passing fault
            page._block = None
        if model and or_up_to and not page._block:
            fewer = {name: at for name, at in points.items() if at <= points[or_up_to]}
            return await cls.find(unit, model, fewer)
        return page

    async def _is_refused(self) -> bool:
        try:
            await self.read()
        except RefusedError as error:
            if not error.not_understood:
                raise
            return True
        return False

    async def read(self) -> bool:
        """Gives whether any point has changed, other than by a timer's counting down."""
        if not self._block or (raws := await self._unit.fetch(self._block)) == self._raws:
            return False
        before, self._raws = self._raws or [None] * len(raws), raws
        is_edited = False
        for name, raw, old in zip(self._points, raws, before, strict=True):
            if raw == old:
                continue
            is_edited |= not name.endswith(TIME_LEFT)
            if raw == NOT_IMPLEMENTED.get(self._points[name][1]):
                self.pop(name, None)
            else:
                self[name] = raw.hex() if isinstance(raw, bytes) else raw
        return is_edited

    def factor(self, name: str) -> float:
        """0 for a scale factor that is missing or absurd."""
        return FACTORS.get(self.get(name, 99), 0)

    def raw(self, names: Iterable[str]) -> Raw:
        return tuple(map(self.get, names))

    async def write(self, name: str, value: int | str) -> None:
        """Of bytes, which come in hex, only the pairs of registers up to the last that differs."""
        assert self._model
        offset, code = self._points[name]
        if isinstance(value, str):
            data, shown = bytes.fromhex(value), bytes.fromhex(self[name])
            while len(data) > 4 and data[-4:] == shown[len(data) - 4 : len(data)]:
                data = data[:-4]
        else:
            data = encode(code, value)
        await self._unit.write(self._model.address + offset, data)
