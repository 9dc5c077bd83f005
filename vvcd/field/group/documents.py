"""What does not fit in a group's rows and masks, and goes as compressed JSON in registers.

A document is JSON, compressed with zlib, and led by the CRC-32 and the byte count of the compressed
data. It is read in pages of 125 registers, one page at each address.

    400     commands   its number, the members' CRC-32, the lease in seconds, and a list of
                       commands; in writes that each start with their count from 0
    20000   stamps     2 registers for each member: the CRC-32 of its details
    30000   details    16 addresses for each member: the rest of its reading, by name
    50000   outcomes   the number of the last commands, and each one's result and reason
    60000   causes     that number, and a code for why each was not done
"""

import json
import struct
import zlib
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any, Literal, TypeVar

from pydantic import TypeAdapter

from vvcd.field.modbus.registers import MAX_READ, MAX_WRITE
from vvcd.field.modbus.unit import Unit
from vvcd.values import Cause, Command, InverterReading, Sample

T = TypeVar("T")
Went = tuple[Literal["done", "failed", "unknown"], str]  # as every release has it

COMMANDS_AT, STAMPS_AT, DETAILS_AT, OUTCOMES_AT, CAUSES_AT = 400, 20_000, 30_000, 50_000, 60_000
PAGES = 16  # that one member's details may take
STAMP_SIZE = 2  # in registers

_HEAD = struct.Struct(">II")  # of a document: the CRC-32 and the length of what follows
_PART = struct.Struct(">H")  # leads each write of the commands, counting from 0
_PAGE_BYTES, _PART_BYTES = 2 * MAX_READ, 2 * MAX_WRITE - _PART.size
_MOST_BYTES = 4_000_000  # of JSON: several times what the largest group needs
_ROW_FIELDS = InverterReading._fields.index("why_no_vars")  # the rest are the details


def pack(value: object) -> bytes:
    body = zlib.compress(json.dumps(value, separators=(",", ":")).encode())
    return _HEAD.pack(zlib.crc32(body), len(body)) + body + bytes(len(body) % 2)


def stamp_of(document: bytes) -> bytes:
    return document[: 2 * STAMP_SIZE]


def is_whole(document: bytes) -> bool:
    """Raises ValueError if it never can be."""
    if len(document) < _HEAD.size or _HEAD.unpack_from(document)[1] > _MOST_BYTES:
        raise ValueError("that is no document")
    return bool(len(document) >= _HEAD.size + _HEAD.unpack_from(document)[1])


def _unpack(document: bytes) -> Any:
    checksum, size = _HEAD.unpack_from(document)
    body = document[_HEAD.size : _HEAD.size + size]
    if zlib.crc32(body) != checksum:
        raise ValueError("its checksum is wrong")
    try:
        return json.loads(zlib.decompressobj().decompress(body, _MOST_BYTES))
    except (zlib.error, RecursionError) as error:
        raise ValueError(error) from None


@cache
def _adapter(kind: Any) -> TypeAdapter[Any]:
    return TypeAdapter(kind)


def _checked(kind: type[T], value: object) -> T:
    result: T = _adapter(kind).validate_python(value)  # type: ignore[arg-type]
    return result


def page_of(document: bytes, number: int) -> bytes:
    return document[number * _PAGE_BYTES : (number + 1) * _PAGE_BYTES].ljust(_PAGE_BYTES, b"\0")


async def fetch(unit: Unit, address: int, most_pages: int) -> bytes:
    """Each address gives one page, so reading the next address goes on where this one ended."""
    document = b""
    for page in range(most_pages):
        document += await unit.read(address + page, MAX_READ)
        if is_whole(document):
            return document
    raise ValueError("it has no end")


def parts_of(document: bytes) -> Iterator[bytes]:
    for number, start in enumerate(range(0, len(document), _PART_BYTES)):
        yield _PART.pack(number) + document[start : start + _PART_BYTES]


def add_part(document: bytes, part: bytes) -> bytes:
    """Raises ValueError for one that is out of turn."""
    (number,) = _PART.unpack_from(part)
    if number and number * _PART_BYTES != len(document):
        raise ValueError("a part is missing")
    return document[: number * _PART_BYTES] + part[_PART.size :]


def details_of(sample: Sample) -> dict[str, Any]:
    if not isinstance(sample.reading, InverterReading):
        return {}
    fields = zip(InverterReading._fields[_ROW_FIELDS:], sample.reading[_ROW_FIELDS:], strict=True)
    # These two are rounded, so that they seldom change and have to be fetched.
    idle_v = sample.reading.idle_v and float(f"{sample.reading.idle_v:.2g}")
    return dict(fields) | {"idle_v": idle_v, "stale_s": round(sample.stale_s, -1)}


def unpack_details(document: bytes) -> tuple[tuple[Any, ...], float]:
    """The end of an InverterReading, and the sample's `stale_s`. Unknown names are passed over."""
    given = _checked(dict[str, Any], _unpack(document))
    row = InverterReading(None, None, (), False, None, None, None, False, False, None, False)
    known = {name: given[name] for name in row._fields[_ROW_FIELDS:] if name in given}
    reading = _checked(InverterReading, tuple(row._replace(**known)))
    return reading[_ROW_FIELDS:], _checked(float, given.get("stale_s", 0))


def with_details(sample: Sample, details: tuple[Any, ...], stale_s: float) -> Sample:
    if sample.reading is None:
        return sample
    reading = InverterReading._make(sample.reading[:_ROW_FIELDS] + details)
    return Sample(reading, sample.at_s, sample.error, stale_s)


def pack_commands(number: int, checksum: int, lease_s: int, commands: Sequence[Command]) -> bytes:
    return pack([number, checksum, lease_s, commands])


def unpack_commands(document: bytes) -> tuple[int, int, int, list[Command]]:
    return _checked(tuple[int, int, int, list[Command]], _unpack(document))


def unpack_outcomes(document: bytes) -> tuple[int, list[Went]]:
    """The number of the commands, and how each of them went."""
    return _checked(tuple[int, list[Went]], _unpack(document))


def unpack_causes(document: bytes) -> tuple[int, list[Cause]]:
    return _checked(tuple[int, list[Cause]], _unpack(document))
