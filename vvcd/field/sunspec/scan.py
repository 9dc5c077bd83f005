"""SunSpec: finding a device's models, and reading their points."""

import math
import struct
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from vvcd.field.modbus.link import FieldError, RefusedError
from vvcd.field.modbus.registers import Block, Cell
from vvcd.field.modbus.unit import Unit

BASES = (40000, 0, 50000)
MARKER = b"SunS"
MAX_MODELS = 100  # real chains have a few dozen at most; junk may never end

NOT_IMPLEMENTED = {"h": -0x8000, "H": 0xFFFF, "i": -0x8000_0000, "I": 0xFFFF_FFFF}
FACTORS = {exponent: 10.0**exponent for exponent in range(-10, 11)}

Points = Mapping[str, tuple[int, str]]  # by name: the offset from the model's ID, and the type


class NotSunSpecError(FieldError):
    """The unit answers, but has no marker."""


class Model(NamedTuple):
    id: int
    address: int  # of its ID register
    length: int  # of what follows the ID and the length


class Chain(NamedTuple):
    base: int
    models: list[Model]
    whole: bool  # False if the device failed partway, so that more may follow

    def device_with(self, ids: Iterable[int]) -> dict[int, Model]:
        """The models of the first device that has one of these. Each model 1 starts a device."""
        devices: list[dict[int, Model]] = [{}]
        for model in self.models:
            if model.id == 1:
                devices.append({})
            devices[-1].setdefault(model.id, model)
        return next((models for models in devices if models.keys() & ids), {})


async def scan(unit: Unit) -> Chain:
    base = await _find_base(unit)
    chain = await _walk(unit, base)
    if chain.whole:
        return chain
    again = await _walk(unit, base)  # tells a lost packet from a chain that really ends badly
    return max(again, chain, key=lambda found: len(found.models))


async def _walk(unit: Unit, base: int) -> Chain:
    models: list[Model] = []
    address = base + 2
    while len(models) < MAX_MODELS and address < 0xFFFF:
        try:
            model = await _header(unit, address)
        except FieldError as error:
            whole = isinstance(error, RefusedError) and error.not_understood
            if not models and not whole:
                raise
            return Chain(base, models, whole)
        address += 2 + model.length
        if model.id in (0, 0xFFFF) or address > 0x10000:
            break
        models.append(model)
    return Chain(base, models, True)


async def _find_base(unit: Unit) -> int:
    trouble: FieldError = NotSunSpecError("it has no SunSpec marker at 40000, 0 or 50000")
    for base in BASES if unit.quirks.sunspec_base is None else (unit.quirks.sunspec_base,):
        try:
            marker = await unit.read(base, 2)
        except RefusedError as error:
            if error.code > 4:
                raise
            if not error.not_understood:
                trouble = error
            continue
        if marker == MARKER:
            return base
        if marker == MARKER[2:] + MARKER[:2]:
            raise FieldError("its words are swapped: set the device's byte order to ABCD")
    raise trouble


async def _header(unit: Unit, address: int) -> Model:
    try:
        model_id, length = struct.unpack(">HH", await unit.read(address, 2))
    except RefusedError:  # some devices end in the middle of the end marker
        model_id, length = int.from_bytes(await unit.read(address, 1)), 0
        if model_id not in (0, 0xFFFF):
            length = int.from_bytes(await unit.read(address + 1, 1))
    return Model(model_id, address, length)


def fits(model: Model | None, points: Points) -> bool:
    return model is not None and all(Cell(*at).end <= model.length + 2 for at in points.values())


def block_of(unit: Unit, model: Model, points: Points) -> Block:
    cells = [Cell(model.address + offset, code) for offset, code in points.values()]
    return Block(cells, unit.quirks.max_read)


async def read_points(unit: Unit, model: Model | None, points: Points) -> dict[str, Any]:
    """Those of the points that the device implements, unscaled."""
    if model is None or not fits(model, points):
        return {}
    try:
        raws = await unit.fetch(block_of(unit, model, points))
    except RefusedError as error:
        if error.not_understood:
            return {}
        raise
    return {
        name: raw
        for (name, (_, code)), raw in zip(points.items(), raws, strict=True)
        if raw != NOT_IMPLEMENTED.get(code)
    }


def scaled(raw: float, none: int | None, factor: float | None) -> float | None:
    return raw * factor if factor and raw != none and math.isfinite(raw) else None


async def identify(unit: Unit, common: Model) -> dict[str, str]:
    """The names in model 1, with anything unprintable left out."""
    spans = {"manufacturer": (2, 16), "model": (18, 16), "version": (42, 8), "serial": (50, 16)}
    names = {}
    for name, (offset, count) in spans.items():
        text = (await unit.read(common.address + offset, count)).split(b"\0")[0]
        names[name] = "".join(filter(str.isprintable, text.decode(errors="replace"))).strip()
    return names
