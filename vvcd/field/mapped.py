"""Meters, line switches, tap changers and capacitors, whose registers a profile lists."""

import math
from collections.abc import Sequence

from vvcd.field.driver import TIMER_SLACK_S, Clock, Driver
from vvcd.field.modbus.link import FieldError
from vvcd.field.modbus.registers import encode
from vvcd.field.modbus.unit import Unit
from vvcd.field.profile import Order, Profile, Value
from vvcd.site import Device, Meter
from vvcd.values import PRETENCE, Command, MeterReading, Phases, StepperReading, SwitchReading

_Scaling = tuple[float, float, int | None]  # gain, offset, and the raw value that means none


def _scalings(values: Sequence[Value | None], ratio: float = 1) -> list[_Scaling]:
    return [(value.scale * ratio, value.offset * ratio, value.missing) for value in values if value]


def _scale(raws: Sequence[float], scalings: Sequence[_Scaling]) -> list[float | None]:
    return [
        raw * gain + offset if raw != missing and math.isfinite(raw) else None
        for raw, (gain, offset, missing) in zip(raws, scalings, strict=False)
    ]


def _live(volts: Sequence[float | None]) -> Phases:
    """Meters give 0 V before their first measurement, and for a phase that is not wired."""
    return tuple([v or None for v in volts])


def power_ratios(entry: Meter) -> tuple[float, float]:
    """Primary kW and kvar for each one that a meter reports."""
    ratio = entry.pt_ratio * entry.ct_ratio
    return -ratio if entry.invert_kw else ratio, -ratio if entry.invert_kvar else ratio


class MappedMeter(Driver[MeterReading]):
    def __init__(self, unit: Unit, entry: Meter, profile: Profile) -> None:
        self.unit = unit
        self._block = profile.block
        read, (kw_ratio, kvar_ratio) = profile.read, power_ratios(entry)
        self._scalings = _scalings(read.volts, entry.pt_ratio)
        self._scalings += _scalings(read.kw, kw_ratio) + _scalings(read.kvar, kvar_ratio)
        self._splits = len(read.volts), len(read.volts) + len(read.kw)

    async def read(self, now_s: float) -> MeterReading:
        raws = await self.unit.fetch(self._block)
        if not any(raws):
            raise FieldError("it reports nothing but zeros")
        values = _scale(raws, self._scalings)
        kw, kvar = self._splits
        return MeterReading(_live(values[:kw]), tuple(values[kw:kvar]), tuple(values[kvar:]))


class MappedSwitch(Driver[SwitchReading]):
    def __init__(self, unit: Unit, profile: Profile) -> None:
        self.unit = unit
        self._block, self._read = profile.block, profile.read

    async def read(self, now_s: float) -> SwitchReading:
        assert self._read.closed
        raws = await self.unit.fetch(self._block)
        closed = self._read.closed.test(raws[0])
        if self._read.open and self._read.open.test(raws[1]) == closed:
            raise FieldError("it does not show whether it is open or closed")
        return SwitchReading(closed)


class MappedStepper(Driver[StepperReading]):
    """A tap changer or a capacitor."""

    def __init__(
        self, unit: Unit, entry: Device, profile: Profile, lease_s: int, clock: Clock
    ) -> None:
        self.unit = unit
        self._profile, self._lease_s, self._clock = profile, lease_s, clock
        self._block, read = profile.block, profile.read
        self._phases = len(read.volts)
        self._scalings = _scalings(read.volts, entry.pt_ratio)
        self._scalings += _scalings([read.position, read.operations])
        self._flags = read.remote, read.ready, read.held
        self._timer_raw = 0

    async def read(self, now_s: float) -> StepperReading:
        raws = await self.unit.fetch(self._block)
        values = _scale(raws, self._scalings)
        position, operations, *_ = *values[self._phases :], None
        rest = iter(raws[len(values) :])
        remote, ready, held = [flag.test(next(rest)) if flag else True for flag in self._flags]
        self._timer_raw = next(rest, 0)
        return StepperReading(
            None if position is None else round(position),
            _live(values[: self._phases]),
            None if operations is None else round(operations),
            remote,
            ready,
            self._profile.write.lease is not None,
            held,
        )

    async def obey(self, command: Command) -> None:
        if command.action == "hold":
            await self._hold()
        elif command.action == "step":
            await self._step(command)
        elif command.action == "release":
            await self._release()
        else:
            await super().obey(command)

    async def _hold(self) -> None:
        started_s = self._clock()
        before = await self.read(started_s)
        if not before.remote:
            raise FieldError("its local switch blocks remote commands")
        lease = self._profile.write.lease
        if lease:
            await self._set_timer(self._lease_s // lease.unit_s)
        elif before.held:
            return  # nothing runs out, and the mode may be kept in flash
        else:
            await self._order(self._profile.write.hold)
        if not (await self.read(started_s)).held:
            raise FieldError(f"{PRETENCE}, but stays on its own control")
        if lease and lease.counts_down:
            slack_s = self._clock() - started_s + TIMER_SLACK_S + 2 * lease.unit_s
            left_s = self._timer_raw * lease.unit_s
            if not self._lease_s - slack_s <= left_s <= self._lease_s:
                raise FieldError(f"its timer shows {left_s} s after a lease of {self._lease_s} s")

    async def _step(self, command: Command) -> None:
        if command.value not in (1, -1) or command.origin is None:
            raise FieldError("a step is +1 or -1 from a known position")
        now = await self.read(self._clock())
        if not now.remote:
            raise FieldError("its local switch blocks remote commands")
        if not now.held:
            raise FieldError("it is on its own control")
        if not now.ready:
            raise FieldError("it is not ready")
        if now.position != command.origin:
            raise FieldError(f"it is at position {now.position}, not {command.origin}")
        write = self._profile.write
        await self._order(write.step_up if command.value > 0 else write.step_down, once=True)

    async def _release(self) -> None:
        if not (await self.read(self._clock())).held:
            return  # and a mode that somebody chose at the panel stays
        if self._profile.write.lease:
            await self._set_timer(0)
        else:
            await self._order(self._profile.write.release)
        if (await self.read(self._clock())).held:
            raise FieldError(f"{PRETENCE}, but has not gone back to its own control")

    async def _set_timer(self, count: int) -> None:
        assert self._profile.write.lease
        cell = self._profile.cell(self._profile.write.lease)
        await self.unit.write(cell.address, encode("H", count))

    async def _order(self, order: Order | None, once: bool = False) -> None:
        assert order
        address = self._profile.cell(order).address
        if order.table == "coil":
            await self.unit.write_coil(address, order.value != 0)
        else:
            await self.unit.write(address, encode("H", order.value & 0xFFFF), once)
