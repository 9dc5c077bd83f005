"""An inverter or a plant controller with its maker's own map, as a profile lists it."""

import math
from collections.abc import Callable
from functools import partial

from vvcd.controls import Raw, Settings, View, Write, function_of
from vvcd.field.driver import ChangedError, Clock, Driver
from vvcd.field.inverter_controls import PERIOD, MappedControls, functions_of
from vvcd.field.mapped import LOCAL, fetch_if_there, put, take, take_flag, take_volts, timer_runs
from vvcd.field.modbus.link import FieldError, NotKeptError
from vvcd.field.modbus.unit import Unit
from vvcd.field.points import Setting
from vvcd.field.profile import Profile
from vvcd.field.setting import is_of_another_edition, meant_for, value_in
from vvcd.site import Inverter
from vvcd.values import InverterReading, Phases

# A poll reads only the measurements. Ratings and controls are read this often, and at every poll
# while the vars are further than this share of the inverter's size from the set point.
CHECK_EVERY_S = 300
ASTRAY_SHARE = 0.05

PROFILE_CHANGED = "its profile no longer has a register that vvcd changed. Put the old profile back"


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
        self._curtails, self._settings = curtails, functions_of(profile)
        self._blocks = {
            function: profile.block_of(setting.points)
            for function, setting in self._settings.items()
            if not setting.write_only
        }
        self._ratings: dict[str, float] = {}
        self._shown: Settings = {}
        self._kw, self._remote, self._timer_raw = 0.0, True, 0
        self._check_at_s = -math.inf
        self._note()

    def forget(self) -> None:
        self._check_at_s = -math.inf

    async def read(self, now_s: float) -> InverterReading:
        raws, read = iter(await self.unit.fetch(self._profile.block)), self._profile.read
        volts = take_volts(raws, self._profile, self._entry)
        kw = _total(take(raws, read.kw))
        kvar = _total(take(raws, read.kvar, -1 if self._entry.invert_kvar_read else 1))
        running = take_flag(raws, read.running) if read.running else (kw or 0) > 0
        self._kw, self._remote = kw or 0, take_flag(raws, read.remote)
        if now_s >= self._check_at_s or not self.controls or (running and self._is_astray(kvar)):
            await self._check(now_s)
        elif (self._kw, self._remote) != (self._seen.kw, self._seen.remote):
            self.controls = self._note()
        return self._state.measuring(kw, kvar, volts, running, None)

    def _note(self) -> MappedControls:
        lease = self._profile.write.lease
        left_s = self._timer_raw * lease.unit_s if lease else 0
        seen = self._ratings, self._shown, self._kw, self._remote, left_s
        self._seen = MappedControls(
            self._entry, self._profile, *seen, self._curtails, self._lease_s
        )
        self._state = self._seen.describe(View(self._shown))
        return self._seen

    def _is_astray(self, kvar: float | None) -> bool:
        """Whether its controls may differ from what was last read of them."""
        if "vars" not in self._seen.on or not (value := self._shown.get("vars.value")):
            return False
        asked = self._seen.describe(View(self._shown, {"vars": value})).setpoint_kvar or 0
        size = max(self._kw, *self._ratings.values(), abs(asked))
        return kvar is None or abs(kvar - asked) > ASTRAY_SHARE * size

    async def _check(self, now_s: float) -> None:
        ratings = {"kw": self._entry.rating_kw, "kva": self._entry.rating_kva}
        ratings["kvar"] = self._entry.rating_kvar
        for unit, value in self._profile.read.ratings.items():
            if not ratings[unit]:
                raws = await fetch_if_there(self.unit, self._profile.block_of([value]))
                ratings[unit] = value.decode(raws[0]) if raws else None
        self._ratings = self._ratings | {unit: abs(it) for unit, it in ratings.items() if it}
        await self._look()
        self.controls, self._check_at_s = self._note(), now_s + CHECK_EVERY_S

    async def _look(self) -> None:
        shown: dict[str, Raw] = {}
        for function, block in self._blocks.items():
            if raws := await fetch_if_there(self.unit, block):
                setting = self._settings[function]
                shown[f"{function}.value"] = value_in(setting, raws)
                shown |= {f"{function}.on": raws[1:]} if setting.enter else {}
        if (lease := self._profile.write.lease) and lease.counts_down:
            [self._timer_raw] = await self.unit.fetch(self._profile.block_of([lease]))
        elif lease and lease.stays:
            period = await fetch_if_there(self.unit, self._profile.block_of([lease]))
            shown |= {PERIOD: period} if period else {}
        self._shown = shown

    async def obey(self, write: Write) -> None:
        started_s, takes = self._clock(), write.command.action in ("vars", "limit")
        if started_s >= self._check_at_s:
            await self.read(started_s)
        else:
            await self._look()
        self.controls = self._note()
        if any(self._shown.get(setting) != raw for setting, raw in write.expected.items()):
            raise ChangedError
        if takes and not self._remote:
            raise FieldError(LOCAL)
        self.controls = None
        await (self._take(write, started_s) if takes else self._restore(write))

    async def _take(self, write: Write, started_s: float) -> None:
        """With no timer, what already shows is not written again, as it may be in flash."""
        lease, values = self._profile.write.lease, dict(write.values)
        period = values.pop(PERIOD, None)
        if lease and not lease.stays:
            period = (self._lease_s // lease.unit_s,)
        if lease and period and period != self._shown.get(PERIOD):
            await put(self.unit, self._profile, lease, period[0])  # before anything is in force
        for name, raw in values.items():
            setting, differs = self._settings[function_of(name)], self._shown.get(name) != raw
            if name.endswith(".value") and (differs or setting.repeat or any(period or ())):
                await put(self.unit, self._profile, setting, raw[0])
            for order in setting.enter if name.endswith(".on") and differs else ():
                await put(self.unit, self._profile, order, order.raw)
        await self._comes_to(lambda: self._shows(write.values), "reads back other settings")

        def timer_started() -> bool:
            since_s = self._clock() - started_s
            return bool(lease and timer_runs(lease, self._timer_raw, self._lease_s, since_s))

        if write.starts_timer and lease and lease.counts_down and not timer_started():
            await self.unit.read_back(self._look, lambda _: timer_started())
            if not timer_started():
                raise NotKeptError("its timer did not start", "no_timer")

    async def _restore(self, write: Write) -> None:
        cell, lease, values = self._profile.cell, self._profile.write.lease, dict(write.values)
        for name, raw in write.values.items():
            setting = self._settings.get(function_of(name))
            point = setting and name.endswith(".value") and meant_for(setting, raw)
            if lease and name == PERIOD:
                await put(self.unit, self._profile, lease, raw[0])
            elif setting and point and is_of_another_edition(setting, raw):
                await self._restore_older(name, point, values.pop(name)[0])
            elif point:
                await put(self.unit, self._profile, point, raw[0])
            elif setting and name.endswith(".on"):
                owners = dict(zip(map(cell, setting.enter), raw, strict=True))
                for order in setting.leave:
                    await put(self.unit, self._profile, order, owners.get(cell(order), order.raw))
            else:
                raise FieldError(PROFILE_CHANGED)
        if lease and not lease.stays and write.command.action == "release":
            await put(self.unit, self._profile, lease, 0)
        await self._comes_to(lambda: self._shows(values), "is not back on its own control")

    async def _restore_older(self, name: str, point: Setting, raw: float) -> None:
        """No look shows this value. A needless write could displace a set point of the owner's."""
        is_displaced = self._shown.get(name, ())[1:] not in ((), (point.address,))
        fetch = partial(fetch_if_there, self.unit, self._profile.block_of([point]))
        if (point.in_force and is_displaced) or await fetch() == (raw,):
            return
        await put(self.unit, self._profile, point, raw)
        kept = None, (raw,)
        if not point.write_only and await self.unit.read_back(fetch, kept.__contains__) not in kept:
            raise NotKeptError("is not back on its own control")

    def _shows(self, values: Settings) -> bool:
        return all(self._shown.get(name, raw) == raw for name, raw in values.items())

    async def _comes_to(self, shows: Callable[[], bool], fault: str) -> None:
        await self.unit.read_back(self._look, lambda _: shows())
        self.controls = self._note()
        if not shows():
            raise NotKeptError(fault)


def _total(parts: Phases) -> float | None:
    """Of the phases that it has."""
    given = [part for part in parts if part is not None]
    return sum(given) if given else None
