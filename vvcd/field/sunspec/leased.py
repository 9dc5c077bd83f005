"""Fixed vars and the limit on watts: set points that lapse by the inverter's own timer."""

import math
from collections.abc import Awaitable, Callable

from vvcd.field.driver import TIMER_SLACK_S, Clock
from vvcd.field.modbus.link import FieldError
from vvcd.field.sunspec.controls import Control
from vvcd.field.sunspec.points import ABSENT, VARS_FIRST, WATTS_FIRST, PretenceError, Values
from vvcd.field.sunspec.ratings import Ratings
from vvcd.values import OwnerSettings

NO_TIMER = "its reversion timer did not start"


class _Leased:
    """`note` follows each read of the control's page, and a command follows a `note`."""

    stays_off: str

    def __init__(self, lease_s: int, clock: Clock, allow_no_timer: bool) -> None:
        self._lease_s, self._clock, self._allow_no_timer = lease_s, clock, allow_no_timer
        self.control: Control | None = None
        self.saved: OwnerSettings | None = None  # the owner's values of `_kept`
        self.held = False
        self.value: float | None = None  # vvcd's, in kW or kvar, while its lease lasts
        self.expires_s = math.inf
        self.timer_is_dead = False
        self._raw = 0
        self._untidy = False  # vvcd has changed some of the owner's values
        self._renew_fully = False  # its timer does not restart on a new set point alone

    @property
    def has_timer(self) -> bool:
        return bool(self.control and self.control.timer in self.control.page) and (
            not self.timer_is_dead
        )

    def _kept(self, control: Control) -> tuple[str, ...]:
        raise NotImplementedError

    def _shown(self, control: Control) -> OwnerSettings:
        return tuple(control.page.get(name, ABSENT) for name in self._kept(control))

    def _owners(self, control: Control) -> dict[str, int]:
        pairs = zip(self._kept(control), self.saved or (), strict=False)
        return {name: value for name, value in pairs if value != ABSENT}

    def _note_lease(self, now_s: float) -> None:
        control = self.control
        unchanged = control and control.page.get(control.value) == self._raw
        if not (self.held and unchanged and now_s < self.expires_s):
            self.value, self.expires_s = None, math.inf

    async def _renew(self, control: Control, raw: int, value: float) -> bool:
        """Whether the new value alone was enough."""
        started_s = self._clock()
        if self.value is None or started_s >= self.expires_s:
            return False
        await control.page.write(control.value, raw)
        if self._renew_fully:
            await self._start_timer(control)
        if self._renew_fully or control.latched:
            await control.page.write(control.enable, 1)
        fault = await self._read_back(control, raw, started_s)
        self._renew_fully |= fault == NO_TIMER
        if not fault:
            self._granted(raw, value, started_s)
        return not fault

    async def _start_timer(self, control: Control) -> None:
        if control.timer in control.page:
            await control.page.write(control.timer, self._lease_s)

    async def _enable(self, control: Control, raw: int, value: float, started_s: float) -> None:
        self.held = True  # for all that is known if the write goes unanswered
        await control.page.write(control.enable, 1)
        fault = await self._read_back(control, raw, started_s)
        self.timer_is_dead |= fault == NO_TIMER
        if fault and not (fault == NO_TIMER and self._allow_no_timer):
            raise PretenceError(fault)
        self._granted(raw, value, started_s)

    def _granted(self, raw: int, value: float, started_s: float) -> None:
        self.held, self.value, self._raw = True, value, raw
        self.expires_s = started_s + self._lease_s if self.has_timer else math.inf

    async def _read_back(self, control: Control, raw: int, started_s: float) -> str | None:
        await control.page.read_until(lambda: not self._fault(control, raw, started_s))
        return self._fault(control, raw, started_s)

    def _fault(self, control: Control, raw: int, started_s: float) -> str | None:
        page = control.page
        if page.get(control.enable) != 1:
            return self.stays_off
        if page.get(control.value) != raw or not page.shows(control.settings):
            return "it reads back other settings"
        if self.timer_is_dead and self._allow_no_timer:
            return None
        least_s = self._lease_s - (self._clock() - started_s) - TIMER_SLACK_S
        running = page.get(control.time_left, math.inf) >= least_s
        return None if running and page.shows({control.timer: self._lease_s}) else NO_TIMER

    async def tidy(self) -> None:
        """Once it is off, put the owner's values back."""
        if self.control:
            await self.control.page.change(self._owners(self.control))
        self._untidy = False


class FixedVars(_Leased):
    """Any that are enabled count as held, as nothing else shows what a crash has left."""

    stays_off = "fixed vars stay off"
    hides_owner = False  # from a takeover until the release, though the lease may have run out

    @property
    def vars_first(self) -> bool:
        return self._is_704 and self._priority != WATTS_FIRST

    @property
    def own_vars_first(self) -> bool:
        return self._is_704 and self._owners_priority != WATTS_FIRST

    @property
    def _is_704(self) -> bool:
        return bool(self.control and self.control.enable == "VarSetEna")

    @property
    def _priority(self) -> int:
        return int(self.control.page.get("VarSetPri", ABSENT)) if self.control else ABSENT

    @property
    def _owners_priority(self) -> int:
        """Where it is not known, the one in force."""
        return self.saved[0] if self.saved and self.saved[0] != ABSENT else self._priority

    def _wishes(self, vars_first: bool) -> Values:
        priority = VARS_FIRST if vars_first else self._owners_priority
        return {"VarSetPri": priority, "VArPct_WinTms": 0}

    def _kept(self, control: Control) -> tuple[str, ...]:
        return "VarSetPri", "VArPct_WinTms", control.timer

    def note(self, now_s: float) -> None:
        if control := self.control:
            self.held = control.page.get(control.enable) == 1
            our_timer = control.page.get(control.timer) == self._lease_s
            self.hides_owner = self.held or our_timer or self._untidy
            if not self.hides_owner:
                self.saved = self._shown(control)
        else:
            self.held, self.hides_owner, self.saved = False, False, ()
        self._note_lease(now_s)

    def guess(self) -> OwnerSettings:
        return self._priority, ABSENT, 0

    async def renew(self, kvar: float, sign: int, ratings: Ratings, vars_first: bool) -> bool:
        if self.control is None or self.value is None:
            return False
        raw, kvar = _counts(self.control, ratings, kvar)
        await self.control.page.wish(self._wishes(vars_first))
        return await self._renew(self.control, sign * raw, kvar)

    async def take_over(
        self,
        kvar: float,
        sign: int,
        ratings: Ratings,
        vars_first: bool,
        make_way: Callable[[], Awaitable[None]],
    ) -> None:
        control, started_s = self.control, self._clock()
        assert control
        raw, kvar = _counts(control, ratings, kvar)
        self._untidy = True
        await control.page.change(control.settings)
        await control.page.wish(self._wishes(vars_first))
        await control.page.write(control.value, sign * raw)
        await self._start_timer(control)
        await make_way()
        await self._enable(control, sign * raw, kvar, started_s)

    async def switch_off(self) -> None:
        if self.control and self.held:
            await self.control.page.insist({self.control.enable: 0}, "keeps its fixed vars")
        self.held, self.value, self.expires_s = False, None, math.inf


def _counts(control: Control, ratings: Ratings, kvar: float) -> tuple[int, float]:
    """The register's value for a set point within the ratings, and the kvar that it means."""
    injects = kvar >= 0
    step = control.kilo_per_count[0 if injects else 1]
    widest = 0x7FFF_FFFF if control.value == "VarSet" else 0x7FFF
    most = min(int(ratings.most_kvar(injects) / step + 1e-6), widest)
    counts = round(min(abs(kvar) / step, most)) * (1 if injects else -1)
    return counts, counts * step


_AFTER, _ENABLE_AFTER = "WMaxLimPctRvrt", "WMaxLimPctEnaRvrt"  # what holds once its timer has ended


class WattLimit(_Leased):
    """A limit is vvcd's only if it runs on vvcd's timer. Any other is the owner's, and stays."""

    stays_off = "its limit on watts stays off"
    _sent: tuple[int, ...] = ()  # the values that may be in force
    endangers_owners = False  # the owner has set a limit, which vvcd's timer would lift

    def _kept(self, control: Control) -> tuple[str, ...]:
        return control.enable, control.value, _AFTER, _ENABLE_AFTER, control.timer

    def note(self, now_s: float) -> None:
        if control := self.control:
            page, (enabled, raw, after, enable_after, period_s) = control.page, self._shown(control)
            our_timer = period_s == self._lease_s
            counting = our_timer and page.get(control.time_left) != 0
            reverted = (raw, enable_after) == (after, 1)
            ours = raw in self._sent if self._sent else counting
            self.held = enabled == 1 and ours and not reverted
            self.endangers_owners = enabled == 1 and counting and not (self.held or reverted)
            if not self.held and not our_timer:
                self.saved, self._sent = self._shown(control), ()
            elif not self.held and enabled == 1:
                self.saved = (enabled, raw, *(self.saved or self.guess())[2:])
            elif not self.held and self.saved:
                self.saved = (0, *self.saved[1:])
        else:
            self.held, self.saved = False, ()
        self._note_lease(now_s)

    def guess(self) -> OwnerSettings:
        """What its timer would bring back."""
        assert self.control
        page = self.control.page
        whole = min(round(100 / (page.factor("WMaxLimPct_SF") or 1)), 0xFFFE)
        enabled = self.held and page.get(_ENABLE_AFTER) == 1
        return int(enabled), page.get(_AFTER, whole) if enabled else whole, whole, 0, 0

    @property
    def usable(self) -> bool:
        """Whether its timer would bring back the owner's limit, if there is one."""
        if not self.control or not self.has_timer:
            return False
        enabled, *_, period_s = self.saved or self.guess()
        reverts = {_AFTER, _ENABLE_AFTER} <= self.control.page.keys()
        return enabled != 1 or (reverts and not period_s)

    async def set(self, kw: float) -> None:
        control, started_s = self.control, self._clock()
        if not (control and self.saved and self.usable):
            raise FieldError("it has no limit on watts that would lapse by itself")
        enabled, own_raw = self.saved[:2]
        step, whole = control.kilo_per_count[0], self.guess()[2]
        raw = min(int(max(kw, 0) / step + 1e-6), whole)
        if enabled == 1 and raw >= own_raw:
            await self.switch_off()
            return await self.tidy()
        self._sent = (self._raw, raw) if self.value is not None else (*self._sent[-1:], raw)
        if not await self._renew(control, raw, raw * step):
            after = {_AFTER: own_raw if enabled == 1 else whole, _ENABLE_AFTER: enabled}
            await control.page.insist(after, "does not keep what follows its limit")
            await self._start_timer(control)
            await control.page.write(control.value, raw)
            await self._enable(control, raw, raw * step, started_s)
        self._sent, self.endangers_owners = (raw,), False
        return None

    async def tidy(self) -> None:
        await super().tidy()
        self.endangers_owners = False

    async def switch_off(self) -> None:
        if (control := self.control) and self.held and self.saved:
            enabled, own_raw = self.saved[:2]
            back = {control.value: own_raw} if enabled == 1 else {control.enable: 0}
            await control.page.insist(back, "keeps vvcd's limit on watts")
        self.held, self.value, self.expires_s, self._sent = False, None, math.inf, ()
