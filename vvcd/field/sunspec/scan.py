"""Finding a device's SunSpec models."""

import struct
from collections.abc import Iterable
from typing import NamedTuple

from vvcd.field.modbus.link import FieldError, NotSentError, RefusedError
from vvcd.field.modbus.unit import Unit

BASES = (40000, 0, 50000, 4096)  # the standard's three, and Accuenergy's
MARKER = b"SunS"
MAX_MODELS = 100  # real chains have a few dozen at most; junk may never end
BROKE_OFF = "it stopped answering while its SunSpec models were listed"


class NotSunSpecError(FieldError):
    """The unit answers, but has no marker."""


class Model(NamedTuple):
    id: int
    address: int  # of its ID register
    length: int  # of what follows the ID and the length


class Chain(NamedTuple):
    base: int
    models: list[Model]
    whole: bool  # False if the device failed twice at one place, so that more may follow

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
    chain, is_sure = await _walk(unit, base)
    if is_sure:
        return chain
    again, is_sure = await _walk(unit, base)  # tells a passing fault from a chain that ends badly
    if not is_sure and again != chain:
        raise FieldError(BROKE_OFF)
    return again


async def _walk(unit: Unit, base: int) -> tuple[Chain, bool]:
    """The chain, and whether the registers themselves showed its end."""
    models: list[Model] = []
    address = base + 2
    while len(models) < MAX_MODELS and address < 0xFFFF:
        try:
            model = await _header(unit, address)
        except FieldError as error:
            refusal = error if isinstance(error, RefusedError) else None
            if refusal and refusal.not_understood:
                return Chain(base, models, whole=True), False
            if not models or isinstance(error, NotSentError) or (refusal and refusal.did_nothing):
                raise
            return Chain(base, models, whole=False), False
        address += 2 + model.length
        if model.id in (0, 0xFFFF) or address > 0x10000:
            break
        models.append(model)
    return Chain(base, models, whole=True), True


async def _find_base(unit: Unit) -> int:
    trouble: FieldError = NotSunSpecError("it has no SunSpec marker at 40000, 0, 50000 or 4096")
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


async def identify(unit: Unit, common: Model) -> dict[str, str]:
    """The names in model 1, with anything unprintable left out."""
    spans = {"manufacturer": (2, 16), "model": (18, 16), "version": (42, 8), "serial": (50, 16)}
    names = {}
    for name, (offset, count) in spans.items():
        text = (await unit.read(common.address + offset, count)).split(b"\0")[0]
        names[name] = "".join(filter(str.isprintable, text.decode(errors="replace"))).strip()
    return names
