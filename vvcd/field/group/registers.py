"""The holding registers of a group controller, for both of its sides.

They are read with function 3 and written with 16. Floats are float32, and NaN means none. A mask
has one bit for each member, from bit 0, in whole registers. All have the high word first.

    0      summary   VERSION; the count of members; the CRC-32 of their names, joined by line feeds;
                     then the floats of Summary
    100    result    the last order's number; masks: done, and surely not done
    300    order     in one write: its number; the CRC-32; total kvar (float); lease in seconds;
                     masks: share the total, and release
    1000   members   21 registers each: flags; floats: age in seconds, kW, kvar, three voltages,
                     rated kVA, the limits to inject and to absorb, and the share in force

A member's flags are, from bit 0: has a reading, failing, running, settable, has a timer, held. Bits
8 and 9 count its voltages. The order and the result serve only where one side has no curves.
documents.py has the other blocks.
"""

import math
import struct
import zlib
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from vvcd.site import Site, label
from vvcd.values import InverterReading, Sample

VERSION = 0x7601
SUMMARY_AT, RESULT_AT, ORDER_AT, MEMBERS_AT = 0, 100, 300, 1000
MAX_MEMBERS = 900  # an order's two masks must fit in one write

_SUMMARY = struct.Struct(">HHI6f")
_ORDER = struct.Struct(">HIfH")
_MEMBER = struct.Struct(">H10f")
IDENTITY_SIZE, MEMBER_SIZE = 4, _MEMBER.size // 2  # in registers

_READ, _FAILING, _RUNNING, _SETTABLE, _HAS_TIMER, _HELD = (1 << bit for bit in range(6))
_PHASES_SHIFT = 8


class Summary(NamedTuple):
    kw: float
    kvar: float
    volts: float  # the mean of its members'
    inject_kvar: float  # what eq. 10 leaves them at their present output
    absorb_kvar: float
    setpoint_kvar: float  # the total in force


class Order(NamedTuple):
    number: int
    total_kvar: float
    lease_s: int
    sharing: Sequence[str]  # the members that share the total; the others stay as they are
    released: Sequence[str]


class Result(NamedTuple):
    """Of the last order. A member that is in neither list may or may not have acted."""

    number: int
    done: Sequence[str]
    failed: Sequence[str]


def refuse_oversized(site: Site) -> None:
    site.refuse(
        [
            f"{label(group)}: the limit is {MAX_MEMBERS} inverters. Split the group."
            for group in site.group
            if len(group.inverters) > MAX_MEMBERS
        ]
    )


class GroupMap:
    """Both sides must list the same members in the same order; a checksum sees to that."""

    def __init__(self, members: Sequence[str]) -> None:
        self.members = members
        self.checksum = zlib.crc32("\n".join(members).encode())
        self._mask_bytes = 2 * math.ceil(len(members) / 16)
        self.identity = self.pack_summary(Summary(0, 0, 0, 0, 0, 0))[: 2 * IDENTITY_SIZE]
        self.result_size = 1 + self._mask_bytes

    def pack_summary(self, summary: Summary) -> bytes:
        return _SUMMARY.pack(VERSION, len(self.members), self.checksum, *summary)

    def pack_order(self, order: Order) -> bytes:
        head = _ORDER.pack(order.number, self.checksum, order.total_kvar, order.lease_s)
        return head + self._pack_masks(order.sharing, order.released)

    def unpack_order(self, data: bytes) -> Order | None:
        """None unless it is a whole and sensible order for these members."""
        if len(data) != _ORDER.size + 2 * self._mask_bytes:
            return None
        number, checksum, total_kvar, lease_s = _ORDER.unpack_from(data)
        sharing, released = self._unpack_masks(data[_ORDER.size :])
        sensible = math.isfinite(total_kvar) and lease_s and set(sharing).isdisjoint(released)
        if checksum != self.checksum or not sensible:
            return None
        return Order(number, total_kvar, lease_s, sharing, released)

    def pack_result(self, result: Result) -> bytes:
        return result.number.to_bytes(2) + self._pack_masks(result.done, result.failed)

    def unpack_result(self, data: bytes) -> Result:
        return Result(int.from_bytes(data[:2]), *self._unpack_masks(data[2:]))

    def _pack_masks(self, *lists: Collection[str]) -> bytes:
        masks = (
            sum(1 << bit for bit, name in enumerate(self.members) if name in chosen)
            for chosen in map(set, lists)
        )
        return b"".join(mask.to_bytes(self._mask_bytes) for mask in masks)

    def _unpack_masks(self, data: bytes) -> list[list[str]]:
        masks = map(int.from_bytes, (data[: self._mask_bytes], data[self._mask_bytes :]))
        return [[n for bit, n in enumerate(self.members) if mask >> bit & 1] for mask in masks]


def pack_member(sample: Sample, now_s: float) -> bytes:
    it = sample.reading
    if not isinstance(it, InverterReading):
        return _MEMBER.pack(_FAILING, *[math.nan] * 10)
    flags = _READ | len(it.volts) << _PHASES_SHIFT | _FAILING * (sample.error is not None)
    flags |= _RUNNING * it.running | _SETTABLE * it.settable
    flags |= _HAS_TIMER * it.has_timer | _HELD * it.held
    volts = (*it.volts, None, None)[:3]
    limits = it.rating_kva, it.inject_kvar, it.absorb_kvar
    values = now_s - sample.at_s, it.kw, it.kvar, *volts, *limits, it.setpoint_kvar
    return _MEMBER.pack(flags, *(math.nan if value is None else value for value in values))


def unpack_members(data: bytes, asked_s: float) -> Iterable[Sample]:
    """Ages count back from when the table was asked for, so no reading seems newer than it is."""
    for flags, age_s, *raws in _MEMBER.iter_unpack(data):
        error = "its group controller cannot read it" if flags & _FAILING else None
        if not flags & _READ or not age_s >= 0:
            yield Sample(None, -math.inf, error or "its group controller has not read it")
            continue
        kw, kvar, a, b, c, kva, inject, absorb, setpoint = (
            raw if math.isfinite(raw) else None for raw in raws
        )
        reading = InverterReading(
            kw=kw,
            kvar=kvar,
            volts=(a, b, c)[: flags >> _PHASES_SHIFT],
            running=bool(flags & _RUNNING),
            rating_kva=kva,
            inject_kvar=inject,
            absorb_kvar=absorb,
            settable=bool(flags & _SETTABLE),
            has_timer=bool(flags & _HAS_TIMER),
            setpoint_kvar=setpoint,
            held=bool(flags & _HELD),
        )
        yield Sample(reading, asked_s - age_s, error)
