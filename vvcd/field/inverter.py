"""An inverter or a plant controller with its maker's own map, as a profile lists it."""

import math

from vvcd.field.driver import Clock, Driver
from vvcd.field.mapped import LOCAL, fetch_if_there, put, take, take_flag, take_volts, timer_runs
from vvcd.field.modbus.link import FieldError
from vvcd.field.modbus.unit import Unit
from vvcd.field.profile import Profile
from vvcd.field.setting import MOST_KVAR_PER_KW, Control, amount_of, base_of, raw_for
from vvcd.site import Inverter
from vvcd.values import PRETENCE, Command, InverterReading, OwnerSettings, Phases

# A poll reads only the measurements. Ratings and controls are read this often, and at every poll
# while the vars are further than this share of the inverter's size from the set point.
CHECK_EVERY_S = 300
ASTRAY_SHARE = 0.05
TELLTALE_SHARE = 0.01
_ANY_RATING = dict.fromkeys(("kw", "kva", "kvar"), 1.0)  # no vars are no vars, of whatever rating


class MappedInverter(Driver[InverterReading]):
    def __init__(
        self,
        unit: Unit,
        entry: Inverter,
        profile: Profile,
        lease_s: int,
        clock: Clock,
        curtails: bool,
    ) -> None:
        self.unit = unit
        self._entry, self._profile, self._lease_s, self._clock = entry, profile, lease_s, clock
        write = profile.write
        self._vars = Control(unit, profile, write.vars) if write.vars else None
        self._limit = Control(unit, profile, write.limit) if write.limit else None
        self._controls = [control for control in (self._vars, self._limit) if control]
        self._sign = -1 if entry.invert_kvar_write else 1
        self._ratings: dict[str, float] = {}
        self._kw, self._remote = 0.0, True
        self._has_timer = write.lease is not None
        # A crash may have left a limit that no read would show, and that no timer would end.
        hidden = bool(write.limit and write.limit.write_only and not self._has_timer)
        self._limit_in_doubt = hidden and curtails and entry.allow_no_timer
        self._check_at_s = -math.inf
        self._expires_s = -math.inf  # of the command that it last acknowledged

    def forget(self) -> None:
        self._check_at_s = -math.inf

    async def read(self, now_s: float) -> InverterReading:
        raws, read = iter(await self.unit.fetch(self._profile.block)), self._profile.read
        volts = take_volts(raws, self._profile, self._entry)
        kw = _total(take(raws, read.kw))
        kvar = _total(take(raws, read.kvar, -1 if self._entry.invert_kvar_read else 1))
        self._kw, limit_kw = kw or 0, self._in_force(self._limit, now_s)
        running = take_flag(raws, read.running) if read.running else self._kw > 0 or limit_kw == 0
        self._remote = take_flag(raws, read.remote)
        if now_s >= self._check_at_s or (running and self._in_doubt(kvar, now_s)):
            await self._check(now_s)
        why_no_vars, most_kvar = self._why_no_vars(), self._most_kvar()
        return InverterReading(
            kw,
            kvar,
            volts,
            running,
            rating_kva=self._ratings.get("kva"),
            inject_kvar=most_kvar,
            absorb_kvar=most_kvar,
            settable=self._remote and not why_no_vars,
            has_timer=self._has_timer,
            setpoint_kvar=self._in_force(self._vars, now_s),
            held=self._held(),
            why_no_vars=why_no_vars,
            watch_only=self._vars is None,
            why_no_curves="only SunSpec inverters take curves",
            takes_limit=self._takes_limit(),
            limit_kw=self._in_force(self._limit, now_s),
            owner=self._owner(),
        )

    def _in_force(self, control: Control | None, now_s: float) -> float | None:
        """The kvar or kW of vvcd's command, while its lease lasts."""
        if control is None or control.written is None or now_s >= self._expires_s:
            return None
        if not (control.setting.write_only or control.shows(control.written)):
            return None
        amount = amount_of(control.setting, control.written, self._ratings, self._kw)
        return amount * self._sign if control is self._vars else amount

    def _in_doubt(self, kvar: float | None, now_s: float) -> bool:
        """Whether its controls may differ from what was last read of them."""
        setpoint_kvar = self._in_force(self._vars, now_s)
        if setpoint_kvar is None or kvar is None:
            return self._held()
        size = max(self._kw, *self._ratings.values(), abs(setpoint_kvar))
        return abs(kvar - setpoint_kvar) > ASTRAY_SHARE * size

    async def _check(self, now_s: float) -> None:
        ratings = {"kw": self._entry.rating_kw, "kva": self._entry.rating_kva}
        ratings["kvar"] = self._entry.rating_kvar
        for unit, value in self._profile.read.ratings.items():
            if not ratings[unit]:
                raws = await fetch_if_there(self.unit, self._profile.block_of([value]))
                ratings[unit] = value.decode(raws[0]) if raws else None
        self._ratings |= {unit: abs(rating) for unit, rating in ratings.items() if rating}
        await self._look(now_s)
        self._check_at_s = now_s + CHECK_EVERY_S

    async def _look(self, now_s: float) -> None:
        """Read the controls. While none is in force, they are as their owner set them."""
        for control in self._controls:
            await control.look()
            if control.setting.write_only and self._has_timer and now_s >= self._expires_s:
                control.written = None
        if not self._held():
            for control in self._controls:
                control.before = control.shown

    def _held(self) -> bool:
        if self._vars is None:
            return False
        if any(control.written is not None for control in self._controls):
            return True
        setting, shown = self._vars.setting, self._vars.shown
        if shown is None or setting.enter:
            return self._vars.entered
        return amount_of(setting, shown[0], _ANY_RATING, 1) != 0

    def _why_no_vars(self) -> str:
        if self._vars is None:
            return "its profile has no [write]"
        if not self._vars.exists:
            return "it does not let its var set point be read: check write.vars in its profile"
        if (base := base_of(self._vars.setting)) and base not in self._ratings:
            return f"it takes vars in percent of a rating that it does not give: set rating_{base}"
        return ""

    def _most_kvar(self) -> float | None:
        rating = self._ratings.get("kvar")
        if self._vars and self._vars.setting.unit == "power_factor":
            return min(MOST_KVAR_PER_KW * max(self._kw, 0), rating or math.inf)
        return rating

    def _takes_limit(self) -> bool:
        limit = self._limit
        return bool(limit and limit.exists and base_of(limit.setting) in (None, *self._ratings))

    def _owner(self) -> OwnerSettings | None:
        readable = [control for control in self._controls if control.before]
        if self._held() or not readable:
            return None
        return tuple(number for control in readable for number in control.packed())

    def _recall(self, owner: OwnerSettings) -> None:
        """Take the owner's settings from the journal, where this process never saw them."""
        readable = [control for control in self._controls if control.shown]
        if len(owner) == sum(control.size for control in readable):
            for control in readable:
                if control.before is None:
                    control.unpack(owner[: control.size])
                    if control.shown and control.before != control.shown:
                        control.written = control.shown[0]  # by a predecessor, so ours to undo
                owner = owner[control.size :]

    async def obey(self, command: Command) -> None:
        if command.action not in ("vars", "limit", "release"):
            return await super().obey(command)
        if self._vars is None and command.action == "release":
            return None
        try:
            await self._prepare(command)
            if self._limit_in_doubt and command.action != "limit":
                await self._lift_limit()
            if command.action == "vars":
                await self._set_vars(command.value)
            elif command.action == "limit":
                await self._set_limit(command.value)
            else:
                await self._release()
        except FieldError:
            self.forget()
            raise
        return None

    async def _prepare(self, command: Command) -> None:
        """Whatever else may have written to it since the last look is not written over unseen."""
        now_s = self._clock()
        if now_s >= self._check_at_s:
            await self.read(now_s)
        else:
            await self._look(now_s)
        if command.owner:
            self._recall(command.owner)
        if command.action != "release" and not self._remote:
            raise FieldError(LOCAL)

    async def _set_vars(self, kvar: float) -> None:
        if self._vars is None or self._why_no_vars():
            raise FieldError(self._why_no_vars())
        if not math.isfinite(kvar):
            raise FieldError("the set point is not a number")
        most = min(self._most_kvar() or math.inf, self._ratings.get("kva", math.inf))
        if self._limit and self._limit.written is not None and abs(kvar) < self._telltale_kvar():
            kvar = -self._telltale_kvar()
        await self._apply(self._vars, self._sign * min(max(kvar, -most), most))

    def _telltale_kvar(self) -> float:
        """Beside a limit: after a crash, only vars that show would prove it to be vvcd's."""
        assert self._vars
        setting = self._vars.setting
        if setting.enter or setting.write_only:
            return 0
        return TELLTALE_SHARE * max([self._kw, *self._ratings.values()])

    async def _set_limit(self, kw: float) -> None:
        limit = self._limit
        if limit is None or not self._takes_limit():
            raise FieldError("it takes no limit on watts")
        if kw == math.inf:
            return await self._lift_limit()
        if not kw >= 0:
            raise FieldError("the limit is not a number of kW")
        kw = min(kw, self._ratings.get("kw", math.inf))
        limit.before = limit.before or limit.shown
        if limit.before and list(limit.before[1:]) == [order.raw for order in limit.setting.enter]:
            kw = min(kw, amount_of(limit.setting, limit.before[0], self._ratings, 0))  # the owner's
        if abs(self._in_force(self._vars, self._clock()) or 0) < self._telltale_kvar() / 2:
            await self._set_vars(-self._telltale_kvar())
        await self._apply(limit, kw)
        self._limit_in_doubt = False
        return None

    async def _apply(self, control: Control, amount: float) -> None:
        started_s, lease = self._clock(), self._profile.write.lease
        was_written = control.written
        try:
            if lease:  # first, so that no set point is ever in force without it
                await put(self.unit, self._profile, lease, self._lease_s // lease.unit_s)
            raw = raw_for(control.setting, amount, self._ratings, self._kw)
            await control.apply(raw, refresh=lease is not None)
        finally:
            if not self.unit.permit.acted:
                control.written = was_written
        if self._has_timer and not await self._timer_started(started_s):
            self._has_timer = False
            if not self._entry.allow_no_timer:
                await self._release()
                raise FieldError(f"{PRETENCE}, but its timer did not start, so it was released")
        self._expires_s = started_s + self._lease_s if self._has_timer else math.inf

    async def _timer_started(self, started_s: float) -> bool:
        lease = self._profile.write.lease
        if not (lease and lease.counts_down):
            return True

        def runs(raws: tuple[int, ...]) -> bool:
            return timer_runs(lease, raws[0], self._lease_s, self._clock() - started_s)

        block = self._profile.block_of([lease])
        return runs(await self.unit.read_back(lambda: self.unit.fetch(block), runs))

    async def _release(self) -> None:
        """A limit goes first: after a crash, only the vars show that it was vvcd's."""
        assert self._vars
        may_be_ours = self._has_timer or self._entry.allow_no_timer
        if not (self._held() or (self._vars.setting.write_only and may_be_ours)):
            return
        await self._lift_limit()
        await self._vars.undo(raw_for(self._vars.setting, 0, _ANY_RATING, 0))
        self._expires_s = -math.inf
        if lease := self._profile.write.lease:
            await put(self.unit, self._profile, lease, 0)

    async def _lift_limit(self) -> None:
        limit = self._limit
        if limit and (limit.written is not None or self._limit_in_doubt):
            full_kw = self._ratings.get("kw")
            await limit.undo(full_kw and raw_for(limit.setting, full_kw, self._ratings, 0))
            self._limit_in_doubt = False


def _total(parts: Phases) -> float | None:
    """Of the phases that it has."""
    given = [part for part in parts if part is not None]
    return sum(given) if given else None
