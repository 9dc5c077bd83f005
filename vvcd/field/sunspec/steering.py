"""All that vvcd can ask of a SunSpec inverter, and how it puts the owner's settings back."""

import math
from contextlib import suppress

from vvcd.field.driver import Clock
from vvcd.field.modbus.link import DEVICE_FAILURE, FieldError, RefusedError
from vvcd.field.modbus.unit import Unit
from vvcd.field.sunspec import controls
from vvcd.field.sunspec.curves import model126, model705
from vvcd.field.sunspec.curves.store import Store
from vvcd.field.sunspec.curves.volt_var import NO_MODEL, StillAdoptingError, VoltVar
from vvcd.field.sunspec.leased import FixedVars, WattLimit
from vvcd.field.sunspec.modes import POWER_FACTOR, VOLT_VAR, WHILE_CHARGING, Modes, Switch
from vvcd.field.sunspec.points import Page, PretenceError
from vvcd.field.sunspec.ratings import Ratings
from vvcd.field.sunspec.scan import Model
from vvcd.site import Inverter
from vvcd.values import Command, InverterReading, OwnerSettings

LOCAL = "its local switch blocks remote commands"
_OWNER_FORMAT = 1  # leads an owner's settings, which journals keep


class Steering:
    def __init__(
        self, unit: Unit, entry: Inverter, switch_off_others: bool, lease_s: int, clock: Clock
    ) -> None:
        self._unit, self._entry, self._lease_s, self._clock = unit, entry, lease_s, clock
        self._switch_off_others = switch_off_others
        self.vars = FixedVars(lease_s, clock, entry.allow_no_timer)
        self.limit = WattLimit(lease_s, clock, allow_no_timer=False)
        self.volt_var, self._modes = VoltVar(entry, lease_s, clock), Modes()
        self._parts = self.vars, self.limit, self.volt_var, self._modes
        self._ratings = Ratings()
        self._panel = self._old_watts = Page(unit, None, {})
        self.in_doubt_until_s = -math.inf  # a write that got no answer may still arrive

    async def survey(self, models: dict[int, Model], ratings: Ratings) -> None:
        """Find the controls afresh, and read them."""
        unit = self._unit
        new = await Page.find(unit, models.get(704), controls.CONTROLS, or_up_to="VarSetPct_SF")
        old = await Page.find(unit, models.get(123), controls.IMMEDIATE_VARS)
        old_watts = await self._find_old_watts(models.get(123))
        pages = {704: new, 123: old, 712: await Page.find(unit, models.get(712), {"Ena": (2, "H")})}
        panel = await Page.find(unit, models.get(715), {"LocRemCtl": (2, "H")})
        store = await self._find_store(models, pages)
        self._ratings, self._panel, self._modes.pages = ratings, panel, pages
        self._old_watts = old_watts
        self.vars.control = controls.find_vars(new, old, ratings)
        self.limit.control = controls.find_limit(new, old_watts, ratings)
        self.volt_var.attach(store, ratings)
        self.note()

    async def _find_old_watts(self, model: Model | None) -> Page:
        """Some fail on these registers of model 123, and can be given vars all the same."""
        try:
            return await Page.find(self._unit, model, controls.IMMEDIATE_WATTS)
        except RefusedError as error:
            if error.code != DEVICE_FAILURE or self.limit.control:
                raise
            return Page(self._unit, None, {})

    async def _find_store(self, models: dict[int, Model], pages: dict[int, Page]) -> Store | str:
        stores: list[Store | str] = []
        for (number, switch), module in zip(VOLT_VAR, (model705, model126), strict=True):
            pages[number] = await Page.find(self._unit, models.get(number), module.HEAD, switch)
            if number in models:
                store = await module.find(self._unit, models[number], pages[number], self._lease_s)
                stores.append(store)
                if isinstance(store, Store):
                    pages[number] = store.page
        stores.sort(key=lambda store: 2 if isinstance(store, str) else bool(store.why_unfit))
        return stores[0] if stores else NO_MODEL

    async def look(self) -> None:
        """Read the controls again."""
        for page in (*self._modes.pages.values(), self._old_watts, self._panel):
            await page.read()
        self.note()

    async def glance(self) -> None:
        """Read only the controls that are held."""
        held = [part.control for part in (self.vars, self.limit) if part.held]
        pages = [it.page for it in (*held, self.volt_var.held and self.volt_var.store) if it]
        for page in {id(page): page for page in (*pages, self._panel)}.values():
            await page.read()
        self.note()

    def note(self) -> None:
        now_s, volt_var = self._clock(), self.volt_var
        for part in (self.vars, self.limit, volt_var):
            part.note(now_s)
        store = volt_var.store
        # The timer of model 126 switches it off, so "off" may be vvcd's doing too.
        by_curve = volt_var.hides_owner and store and (store.enabled or store.switch[0] == 126)
        ours = self._curve_switch if volt_var.held else None
        self._modes.note(self.vars.hides_owner or bool(by_curve), ours)

    @property
    def has_controls(self) -> bool:
        return bool(self.vars.control or self.volt_var.store)

    @property
    def known_until_s(self) -> float:
        """Until when all that is held is under a lease of this driver's."""
        fixed, limit, volt_var = self.vars, self.limit, self.volt_var
        leases = (fixed, fixed.value), (limit, limit.value), (volt_var, volt_var.curve)
        ends = (-math.inf if asked is None else it.expires_s for it, asked in leases if it.held)
        return min(ends, default=math.inf)

    @property
    def _curve_switch(self) -> Switch | None:
        return self.volt_var.store.switch if self.volt_var.store else None

    def _owners_modes(self) -> list[Switch]:
        if self._modes.saved is not None:
            return self._modes.owners()
        return self._modes.owners(self._curve_switch if self.volt_var.guess()[1] else None)

    @property
    def _power_factor(self) -> float | None:
        return controls.power_factor(self._modes.pages[704], self._old_watts)

    @property
    def _own_vars_first(self) -> bool:
        by_curve = self.volt_var.own_vars_first
        return self.vars.own_vars_first if by_curve is None else by_curve

    @property
    def _is_local(self) -> bool:
        return self._panel.get("LocRemCtl") == 1

    @property
    def _vars_lapse(self) -> bool:
        return self.vars.has_timer or self._entry.allow_no_timer

    @property
    def _vars_are_left_over(self) -> bool:
        """Fixed vars are on that this driver has not leased, as after a crash or a late write."""
        return self.vars.held and self.vars.value is None

    @property
    def _vars_are_anothers(self) -> bool:
        """vvcd never enables fixed vars that have no timer, unless it is allowed to."""
        return self._vars_are_left_over and not self._vars_lapse and not self.vars.timer_is_dead

    def _why_no_vars(self) -> str:
        if self.vars.control is None:
            return "it takes no var command: its SunSpec models have no var set point"
        return self._ratings.why_no_vars

    def _why_no_curves(self) -> str:
        modes = self._owners_modes()
        if why := self.volt_var.why_not(self._curve_switch in modes) or self._ratings.why_no_vars:
            return why
        if self._is_local:
            return LOCAL
        if self._ratings.nominal_v is None:
            return "it gives no nominal voltage"
        if self._vars_are_anothers:
            return "fixed vars that are not vvcd's are switched on"
        gives_no_vars = POWER_FACTOR if abs(self._power_factor or 0) == 1 else ()
        rivals = set(modes) - {self._curve_switch, WHILE_CHARGING, *gives_no_vars}
        if rivals and not self._entry.allow_no_timer:
            return "it runs in another var mode, which no timer would bring back after a curve"
        return ""

    def state(self) -> InverterReading:
        """A reading with no measurements in it."""
        fixed, limit, volt_var, ratings = self.vars, self.limit, self.volt_var, self._ratings
        modes, why_no_vars, has_timer = self._owners_modes(), self._why_no_vars(), fixed.has_timer
        ours_to_release = volt_var.held or limit.held or (fixed.held and fixed.timer_is_dead)
        if ours_to_release and not self._vars_lapse:  # what has no timer is left to its master
            has_timer, why_no_vars = True, why_no_vars or "its fixed vars have no timer that runs"
        in_force = fixed if fixed.value is not None else volt_var if volt_var.curve else None
        return InverterReading(
            None,
            None,
            (),
            running=False,
            rating_kva=ratings.kva,
            inject_kvar=ratings.inject_kvar,
            absorb_kvar=ratings.absorb_kvar,
            settable=not why_no_vars and not self._is_local,
            has_timer=has_timer,
            setpoint_kvar=fixed.value,
            held=fixed.held or limit.held or volt_var.held,
            why_no_vars=why_no_vars,
            nominal_v=ratings.nominal_v,
            why_no_curves=self._why_no_curves(),
            curve=None if self._vars_are_left_over else volt_var.curve,
            adopting=volt_var.adopting,
            takes_limit=limit.usable and not self._is_local,
            limit_kw=limit.value,
            vars_first=bool(in_force and in_force.vars_first),
            own_curve=volt_var.owners_curve() if set(modes) & {*VOLT_VAR} else None,
            own_power_factor=self._power_factor if set(modes) & {*POWER_FACTOR} else None,
            own_vars_first=self._own_vars_first,
            owner=_pack([part.saved for part in self._parts]),
            takes_deadband=ratings.takes_deadband,
            curve_refused=volt_var.resting,
        )

    async def _prepare(self, command: Command) -> None:
        """Look, and then know the owner's settings: as shown, as journalled, or as best guessed."""
        await self.look()
        if self._is_local and command.action != "release":
            raise FieldError(LOCAL)
        fixed, limit, curves, modes = _unpack(command.owner or (), len(self._parts))
        guessed, was_on = self.volt_var.guess()
        if self.vars.saved is None:
            self.vars.saved = fixed or self.vars.guess()
        if self.limit.saved is None:
            self.limit.saved = (
                limit if len(limit) == len(self.limit.guess()) else self.limit.guess()
            )
        if self._modes.saved is None:
            self._modes.saved = modes or self._modes.guess(self._curve_switch if was_on else None)
        if self.volt_var.saved is None:
            owner_on = self._curve_switch in self._owners_modes()
            self.volt_var.recall(curves if curves[:1] == guessed[:1] else guessed, owner_on)
        self.note()

    async def _refuse_if_local(self) -> None:
        await self._panel.read()
        if self._is_local:
            raise FieldError(LOCAL)

    async def _make_way(self, but: Switch | None = None) -> None:
        if self._switch_off_others:
            await self._modes.switch_off(but)

    def _puts_vars_first(self, command: Command) -> bool:
        return command.vars_first or bool(self.volt_var.own_vars_first)

    async def set_vars(self, command: Command) -> None:
        if not math.isfinite(command.value):
            raise FieldError("the set point is not a number")
        if why := self._why_no_vars():
            raise FieldError(why)
        sign = -1 if self._entry.invert_kvar_write else 1
        order = command.value, sign, self._ratings
        await self._refuse_if_local()
        if not await self.vars.renew(*order, self._puts_vars_first(command)):
            await self._prepare(command)
            try:
                await self.vars.take_over(*order, self._puts_vars_first(command), self._make_way)
            except PretenceError as error:
                await self._undo(error, command)
        if self.volt_var.held:
            await self.glance()
            with suppress(StillAdoptingError):  # the fixed vars displace it meanwhile
                await self.volt_var.take_back(self._curve_switch in self._owners_modes())

    async def set_curve(self, command: Command) -> None:
        await self._prepare(command)
        if (why := self._why_no_curves()) or command.curve is None:
            raise FieldError(why or "the command has no curve")
        owner_on = self._curve_switch in self._owners_modes()
        await self.volt_var.send(command.curve, command.vars_first, owner_on)
        await self._make_way(but=self._curve_switch)
        if self._vars_are_left_over:  # no reading shows them, so no `hold` would come to end them
            await self.vars.switch_off()
        elif not self.volt_var.adopting:
            await self._end_fixed_vars()

    async def hold(self, command: Command) -> None:
        await self.glance()
        if self._is_local:
            raise FieldError(LOCAL)
        try:
            await self.volt_var.hold()
        except PretenceError as error:
            await self._undo(error, command)
        await self._end_fixed_vars()

    async def _end_fixed_vars(self) -> None:
        if self.volt_var.curve and self.vars.held:
            await self.vars.switch_off()

    async def set_limit(self, command: Command) -> None:
        if math.isnan(command.value):
            raise FieldError("the limit is not a number")
        await self._prepare(command)
        if command.value == math.inf:
            await self.limit.switch_off()
            return await self._tidy(self.limit)
        try:
            return await self.limit.set(command.value)
        except PretenceError as error:
            await self._undo(error, command)

    async def spare_owners_limit(self) -> None:
        if self.limit.endangers_owners:
            await self.limit.tidy()

    async def _undo(self, error: PretenceError, command: Command) -> None:
        """Release after a command that did not read back, and say how that went."""
        try:
            await self.release(command._replace(action="release"))
        except FieldError as second:
            raise FieldError(f"{error}, and it is not yet released: {second}") from None
        raise FieldError(f"{error}, so it was released")

    async def release(self, command: Command) -> None:
        await self._prepare(command)
        await self.limit.switch_off()
        if not self._vars_are_anothers:
            await self.vars.switch_off()
        await self.volt_var.take_back(self._curve_switch in self._owners_modes())
        await self._modes.restore()
        await self._tidy(self.vars, self.limit, self.volt_var)

    async def _tidy(self, *parts: FixedVars | WattLimit | VoltVar) -> None:
        """While a write is in doubt the timers stay set, so that a late one would still lapse."""
        if self._clock() >= self.in_doubt_until_s:
            for part in parts:
                await part.tidy()


def _pack(parts: list[OwnerSettings | None]) -> OwnerSettings | None:
    packed = [_OWNER_FORMAT]
    for part in parts:
        if part is None:
            return None
        packed += len(part), *part
    return tuple(packed) if any(parts[:-1]) else None


def _unpack(owner: OwnerSettings, count: int) -> list[OwnerSettings]:
    """Empty parts, unless it is what `_pack` gave."""
    parts, at = [], 1
    while at < len(owner) and owner[at] >= 0:
        parts.append(tuple(owner[at + 1 : at + 1 + owner[at]]))
        at += 1 + owner[at]
    sound = at == len(owner) and owner[0] == _OWNER_FORMAT and len(parts) == count
    return parts if sound else [()] * count
