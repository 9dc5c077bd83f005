"""The driver of a SunSpec inverter."""

import math
from dataclasses import dataclass

from vvcd.field.driver import TIMER_SLACK_S, Clock, Driver
from vvcd.field.modbus.link import FieldError, RefusedError
from vvcd.field.modbus.registers import Block, Cell, encode
from vvcd.field.modbus.unit import Unit
from vvcd.field.profile import Profile
from vvcd.field.sunspec.controls import Ratings, VarControl, find_control, is_local, read_ratings
from vvcd.field.sunspec.measurements import INVERTER_MODELS, MOVED, Gauge, missing_model
from vvcd.field.sunspec.scan import Model, scan
from vvcd.site import Inverter
from vvcd.values import PRETENCE, Command, InverterReading

# A poll reads only the measurements. The controls are read this often, and at every poll while
# the vars are further than this share of the rating from the set point, as after a restart, or
# while a command that vvcd does not know is in force.
CHECK_EVERY_S = 300
ASTRAY_SHARE = 0.05


@dataclass(frozen=True, slots=True)
class _Found:
    models: dict[int, Model]
    whole: bool
    gauge: Gauge
    ratings: Ratings
    control: VarControl | None
    state: Block | None


class SunSpecInverter(Driver[InverterReading]):
    def __init__(
        self, unit: Unit, entry: Inverter, profile: Profile, lease_s: int, clock: Clock
    ) -> None:
        self.unit = unit
        self._entry, self._profile, self._lease_s, self._clock = entry, profile, lease_s, clock
        self._read_sign = -1 if entry.invert_kvar_read else 1
        self._write_sign = -1 if entry.invert_kvar_write else 1
        self._found: _Found | None = None
        self._check_at_s = -math.inf
        self._held = self._settable = self._has_timer = False
        self._timer_is_fake = False
        self._renew_fully = False  # its timer does not restart on a new set point alone
        self._setpoint_kvar: float | None = None
        self._setpoint_raw = 0
        self._expires_s = math.inf
        self._rivals: set[Cell] = set()  # the var modes that were on before vvcd took over

    def forget(self) -> None:
        self._found = None

    async def read(self, now_s: float) -> InverterReading:
        found = self._found or await self._discover()
        raws = await self.unit.fetch(found.gauge.block)
        if raws[0] != found.gauge.id:
            self.forget()
            raise FieldError(MOVED)
        kw, kvar, volts, running = found.gauge.decode(raws)
        _, kva, inject_kvar, absorb_kvar = found.ratings
        if kvar is not None:
            kvar *= self._read_sign
            target, size = self._setpoint_kvar, kva or inject_kvar or math.inf
            if target is not None and running and abs(kvar - target) > ASTRAY_SHARE * size:
                self._check_at_s = now_s
        not_ours = self._held and self._setpoint_kvar is None
        if now_s >= self._check_at_s or now_s >= self._expires_s or not_ours:
            await self._check(found, now_s)
        return InverterReading(
            kw,
            kvar,
            volts,
            running,
            kva,
            inject_kvar,
            absorb_kvar,
            self._settable,
            self._has_timer,
            self._setpoint_kvar,
            self._held,
        )

    async def _discover(self) -> _Found:
        unit, entry = self.unit, self._entry
        chain = await scan(unit)
        models = chain.device_with(INVERTER_MODELS)
        choices = Gauge.choices(models)
        gauges = [Gauge(unit, model, entry.line_to_line, entry.pt_ratio) for model in choices]
        if not gauges:
            raise missing_model(chain, "inverter")
        gauge = gauges[0]
        if len(gauges) > 1:  # some devices list a model and leave it blank
            filled = [g for g in gauges if g.decode(await unit.fetch(g.block)).kw is not None]
            gauge = (filled or gauges)[0]
        ratings = await read_ratings(unit, models)
        control = await find_control(unit, models, ratings)
        state = control.state_block(unit.quirks.max_read) if control else None
        self._found = _Found(models, chain.whole, gauge, ratings, control, state)
        self._has_timer = bool(control and control.timer) and not self._timer_is_fake
        self._check_at_s = -math.inf
        return self._found

    async def _check(self, found: _Found, now_s: float) -> None:
        if found.state:
            enabled, raw, *_ = await self.unit.fetch(found.state)
            self._held = enabled == 1
            self._settable = not await is_local(self.unit, found.models)
            if not self._held or raw != self._setpoint_raw or now_s >= self._expires_s:
                self._setpoint_kvar, self._expires_s = None, math.inf
        else:
            self._held = self._settable = False
            self._setpoint_kvar, self._expires_s = None, math.inf
        if self._check_at_s > -math.inf and not (found.state and any(found.ratings)):
            self.forget()  # one that was asleep may show more by now
        self._check_at_s = now_s + CHECK_EVERY_S

    async def obey(self, command: Command) -> None:
        if command.action not in ("vars", "release"):
            return await super().obey(command)
        found = self._found or await self._discover()
        try:
            if command.action == "vars":
                await self._set(found, command.value)
            else:
                await self._release(found)
        except FieldError:
            self._check_at_s = -math.inf
            raise
        return None

    async def _set(self, found: _Found, kvar: float) -> None:
        control, state = found.control, found.state
        if control is None or state is None:
            raise FieldError("it has no fixed-var control")
        raw, kvar = self._counts(control, found.ratings, kvar)
        started_s = self._clock()
        renewing = self._setpoint_kvar is not None and started_s < self._expires_s
        if renewing:
            await self._put(control.setpoint, raw)
            if self._renew_fully or control.latched:
                await self._start(control, with_timer=self._renew_fully)
            fault = self._fault(control, await self.unit.fetch(state), raw, started_s)
            self._renew_fully |= fault == _NO_TIMER
        if not renewing or fault:
            await self._take_over(found, control, state, raw)
            fault = self._fault(control, await self.unit.fetch(state), raw, started_s)
        if fault == _NO_TIMER:
            self._timer_is_fake, self._has_timer = True, False
            fault = None if self._entry.allow_no_timer else fault
        if fault:
            await self._release(found)
            raise FieldError(f"{PRETENCE}, but {fault}, so it was released")
        self._held, self._setpoint_kvar, self._setpoint_raw = True, kvar, raw
        self._expires_s = started_s + self._lease_s if self._has_timer else math.inf

    def _counts(self, control: VarControl, ratings: Ratings, kvar: float) -> tuple[int, float]:
        """The register's value for a set point within the ratings, and the kvar that it means."""
        if not math.isfinite(kvar):
            raise FieldError("the set point is not a number")
        injects = kvar >= 0
        limit = (ratings.inject_kvar if injects else ratings.absorb_kvar) or ratings.kva
        if limit is None:
            raise FieldError("it gives no rating to keep a set point within")
        step = control.kvar_per_count[0 if injects else 1]
        most = min(
            int(min(limit, ratings.kva or limit) / step + 1e-6),
            0x7FFF if control.setpoint.code == "h" else 0x7FFF_FFFF,
        )
        counts = round(min(abs(kvar) / step, most)) * (1 if injects else -1)
        return counts * self._write_sign, counts * step

    async def _take_over(self, found: _Found, control: VarControl, state: Block, raw: int) -> None:
        if await is_local(self.unit, found.models):
            raise FieldError("its local switch blocks remote commands")
        active = [cell for cell in control.rivals if await self._get(cell) == 1]
        self._rivals.update(active)
        _, _, _, _, *settings = await self.unit.fetch(state)
        for (cell, wanted), value in zip(control.settings.items(), settings, strict=True):
            if value != wanted:
                await self._put(cell, wanted)
        for cell, wanted in control.wishes.items():
            try:
                if await self._get(cell) != wanted:
                    await self._put(cell, wanted)
            except RefusedError as error:
                if not error.not_understood:
                    raise
        await self._put(control.setpoint, raw)
        if self._profile.switch_off_other_modes:
            for cell in active:
                await self._put(cell, 0)
        await self._start(control, with_timer=True)

    async def _start(self, control: VarControl, with_timer: bool) -> None:
        if control.timer and with_timer:
            await self._put(control.timer, self._lease_s)
        await self._put(control.enable, 1)

    def _fault(
        self, control: VarControl, state: tuple[int, ...], raw: int, started_s: float
    ) -> str | None:
        enabled, setpoint, period_s, left_s, *settings = state
        if enabled != 1:
            return "fixed vars stay off"
        if setpoint != raw or settings != list(control.settings.values()):
            return "it reads back other settings"
        if control.timer and not (self._timer_is_fake and self._entry.allow_no_timer):
            least_s = self._lease_s - (self._clock() - started_s) - TIMER_SLACK_S
            if period_s != self._lease_s or (control.time_left and left_s < least_s):
                return _NO_TIMER
        return None

    async def _release(self, found: _Found) -> None:
        control = found.control
        if control is None:
            if not found.whole:
                self.forget()
                raise FieldError("it stopped answering while its SunSpec models were listed")
            return
        if await self._get(control.enable) == 1:
            await self._put(control.enable, 0)
            if await self._get(control.enable) == 1:
                raise FieldError(f"{PRETENCE}, but keeps its fixed vars")
        self._held, self._setpoint_kvar, self._expires_s = False, None, math.inf
        for cell in control.rivals:
            if cell in self._rivals and await self._get(cell) != 1:
                await self._put(cell, 1)
        self._rivals.clear()

    async def _get(self, cell: Cell) -> int:
        return int.from_bytes(await self.unit.read(cell.address, 1))

    async def _put(self, cell: Cell, value: int) -> None:
        await self.unit.write(cell.address, encode(cell.code, value))


_NO_TIMER = "its reversion timer did not start"
