"""Tap changers and capacitors, whose registers a profile lists."""

from collections.abc import Callable, Iterator

from vvcd.field.driver import Clock, Driver
from vvcd.field.mapped import LOCAL, fetch_if_there, put, take_flag, take_volts, timer_runs
from vvcd.field.modbus.link import FieldError
from vvcd.field.modbus.unit import Unit
from vvcd.field.points import Order, Value
from vvcd.field.profile import Profile
from vvcd.site import Device
from vvcd.values import PRETENCE, Command, StepperReading

CLEAR_TRIES = 4  # unlike a pulse, clearing a coil is safe to repeat
CLEAR_AGAIN_S = 0.5


class MappedStepper(Driver[StepperReading]):
    """A tap changer or a capacitor."""

    def __init__(
        self, unit: Unit, entry: Device, profile: Profile, lease_s: int, clock: Clock
    ) -> None:
        self.unit = unit
        self._entry, self._profile, self._lease_s, self._clock = entry, profile, lease_s, clock
        self._latches = profile.write.latches
        self._latch_block = profile.block_of(self._latches) if self._latches else None
        self._may_be_latched = bool(self._latches)  # by a crash, until they are read or cleared
        self._left_latched = False  # as far as is known
        self._hold_unseen = False  # it was sent, and may yet show
        self._timer_raw = 0

    async def read(self, now_s: float) -> StepperReading:
        raws, read = iter(await self.unit.fetch(self._profile.block)), self._profile.read
        volts = take_volts(raws, self._profile, self._entry)
        position, operations = _take_count(raws, read.position), _take_count(raws, read.operations)
        remote, ready, held = [take_flag(raws, f) for f in (read.remote, read.ready, read.held)]
        self._timer_raw = next(raws, 0)
        if self._latch_block and (coils := await fetch_if_there(self.unit, self._latch_block)):
            self._may_be_latched = self._left_latched = any(coils)
        latched, has_timer = self._left_latched, self._profile.write.lease is not None
        ready, held = ready and not latched, held or latched
        return StepperReading(position, volts, operations, remote, ready, has_timer, held, latched)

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
        started_s, before = self._clock(), await self._look()
        if not before.remote:
            raise FieldError(LOCAL)
        if self._may_be_latched:
            before = await self._unlatch()
        lease = self._profile.write.lease
        if before.held and not lease:
            return  # nothing runs out, and the mode may be kept in flash
        try:
            if lease:
                await put(self.unit, self._profile, lease, self._lease_s // lease.unit_s)
            else:
                await self._order(self._profile.write.hold)
        finally:
            self._hold_unseen |= self.unit.permit.acted

        def renewed() -> bool:
            if not (lease and lease.counts_down):
                return True
            return timer_runs(lease, self._timer_raw, self._lease_s, self._clock() - started_s)

        if not (await self._look_until(lambda now: now.held and renewed())).held:
            raise FieldError(f"{PRETENCE}, but stays on its own control")
        self._hold_unseen = False
        if lease and not renewed():
            left_s = self._timer_raw * lease.unit_s
            raise FieldError(f"its timer shows {left_s} s after a lease of {self._lease_s} s")

    async def _step(self, command: Command) -> None:
        if command.value not in (1, -1) or command.origin is None:
            raise FieldError("a step is +1 or -1 from a known position")
        now = await self._look()
        if not now.remote:
            raise FieldError(LOCAL)
        if not now.held:
            raise FieldError("it is on its own control")
        if not now.ready:
            raise FieldError("it is not ready")
        if now.position != command.origin:
            raise FieldError(f"it is at position {now.position}, not {command.origin}")
        order = self._profile.write.step_up if command.value > 0 else self._profile.write.step_down
        assert order
        if order.clear_after_s:
            await self._pulse_by_hand(order, order.clear_after_s)
        else:
            await self._order(order, once=True)

    async def _pulse_by_hand(self, order: Order, width_s: float) -> None:
        """Set a coil and clear it. No other unit gets between, as a long pulse may step twice."""
        try:
            await self._order(order, once=True)
            await self.unit.pause(width_s)
        finally:
            if self.unit.permit.acted:
                self._may_be_latched = self._left_latched = True
                with self.unit.tidying_up():
                    await self._clear_with_patience(order)
                self._may_be_latched = self._left_latched = False

    async def _clear_with_patience(self, order: Order) -> None:
        for tries_left in reversed(range(CLEAR_TRIES)):
            try:
                await self.unit.connect()
                return await put(self.unit, self._profile, order, 0)
            except FieldError as error:
                if not tries_left:
                    raise FieldError(f"its coil may still be set: {error}") from None
            await self.unit.pause(CLEAR_AGAIN_S)
        return None

    async def _unlatch(self) -> StepperReading:
        for order in self._latches:
            await put(self.unit, self._profile, order, 0)
        self._may_be_latched = self._left_latched = False
        after = await self._look_until(lambda now: not now.latched)
        if after.latched:
            raise FieldError(f"{PRETENCE}, but its raise or lower coil stays set")
        return after

    async def _release(self) -> None:
        before = await self._look()
        try:
            if self._may_be_latched and before.remote:
                before = await self._unlatch()
        finally:
            # Otherwise nothing is sent, so a mode that somebody chose at the panel stays.
            if before.held or (self._hold_unseen and before.remote):
                await self._hand_back()

    async def _hand_back(self) -> None:
        if lease := self._profile.write.lease:
            await put(self.unit, self._profile, lease, 0)
        else:
            await self._order(self._profile.write.release)
        self._hold_unseen = False
        if (await self._look_until(lambda now: not now.held)).held:
            raise FieldError(f"{PRETENCE}, but has not gone back to its own control")

    async def _look(self) -> StepperReading:
        return await self.read(self._clock())

    async def _look_until(self, shows: Callable[[StepperReading], bool]) -> StepperReading:
        return await self.unit.read_back(self._look, shows)

    async def _order(self, order: Order | None, once: bool = False) -> None:
        assert order
        await put(self.unit, self._profile, order, order.raw, once)


def _take_count(raws: Iterator[float], value: Value | None) -> int | None:
    number = value.decode(next(raws)) if value else None
    return None if number is None else round(number)
