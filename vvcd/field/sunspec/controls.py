"""What a SunSpec inverter's settings mean, and which of them each command changes."""

import math
from collections.abc import Collection, Mapping
from copy import copy
from functools import cached_property

from vvcd.controls import (
    Change,
    Controls,
    Raw,
    Settings,
    UnfitError,
    View,
    function_of,
    is_decisive,
)
from vvcd.field.mapped import LOCAL, OWN_FIXED_VARS
from vvcd.field.sunspec import older_journal
from vvcd.field.sunspec.curves.store import Stored
from vvcd.field.sunspec.layout import Layout
from vvcd.field.sunspec.points import ABSENT, VARS_FIRST, WATTS_FIRST
from vvcd.field.sunspec.set_points import power_factor
from vvcd.site import LONGEST_LEASE_S
from vvcd.values import Command, Curve, InverterReading

ON, OFF = (1,), (0,)
_POWER_FACTOR = {"power_factor", "older_power_factor"}
_IN_PROGRESS, _FAILED = 0, 2  # an adoption's result


def _switched_on(settings: Settings) -> set[str]:
    return {function_of(s) for s, raw in settings.items() if s.endswith(".on") and raw[0] & 1}


class SunSpecControls(Controls):
    def __init__(self, layout: Layout, serial: str, lease_s: int, makes_way: bool) -> None:
        """With `makes_way`, vvcd itself switches off the var modes that its own displace."""
        self._layout, self._lease_s, self._makes_way = layout, lease_s, makes_way
        self.serial, self.shown = serial, layout.shown
        self._described: dict[object, InverterReading] = {}  # by view
        self._renewals: dict[object, Mapping[str, Change]] = {}  # likewise
        self.on = _switched_on(self.shown)
        self.is_local = layout.pages[715].get("LocRemCtl") == 1
        self._power_factor = power_factor(layout.pages[704], layout.old_watts)
        periods_s = {f: self.shown.get(f"{f}.timer", OFF)[0] for f in layout.time_left}
        self._periods_s = {f: periods_s[f] for f in self.on if periods_s.get(f)}
        self.left_s = self._time_left()
        self._store = store = layout.store if "curve.value" in self.shown else None
        self.timed = {f for f in ("vars", "limit") if f"{f}.timer" in self.shown}
        self.timed |= {"curve"} if store and store.has_timer else set()
        guess = {**self._guess_vars(), **self._guess_limit()}
        marked = {f for f in ("vars", "limit") if periods_s.get(f) == lease_s}
        if store:
            result = store.page.get("AdptCrvRslt")
            self.adopting = result == _IN_PROGRESS and bool(store.page.get("AdptCrvReq"))
            self.refused, self.signed = result == _FAILED, store.is_signed(self.shown)
            if of_curve := store.guess(self.shown):
                guess |= of_curve
                marked.add("curve")
        self.guess, self.marked = guess, marked

    def _time_left(self) -> dict[str, float]:
        return {
            function: left_s or period_s
            for function, period_s in self._periods_s.items()
            if (left_s := self._layout.left_s(function)) != 0
        }

    def again(self, layout: Layout, serial: str) -> "SunSpecControls":
        """A later look. If timers have only counted down, it shares all else with this one."""
        is_same = layout.shown is self.shown and serial == self.serial
        if not (is_same and (left_s := self._time_left()).keys() == self.left_s.keys()):
            return SunSpecControls(layout, serial, self._lease_s, self._makes_way)
        later = copy(self)
        later.left_s = left_s
        return later

    def _may_be_ours(self, function: str) -> bool:
        """It is set to lapse, as an owner's own setting is not."""
        period_s = self.shown.get(f"{function}.timer", OFF)[0]
        return bool(0 < period_s <= LONGEST_LEASE_S and f"{function}.on" in self.shown)

    def _guess_vars(self) -> Settings:
        if self._may_be_ours("vars"):
            return {"vars.on": OFF, "vars.timer": (0, *self.shown["vars.timer"][1:])}
        untimed = "vars" in self.on and "vars.timer" not in self.shown
        return {"vars.on": OFF} if untimed and self._layout.entry.allow_no_timer else {}

    def _guess_limit(self) -> Settings:
        """What its timer would bring back."""
        if not self._may_be_ours("limit"):
            return {}
        _, after, on_after = self.shown["limit.timer"]
        timer = 0, after and self._whole, on_after and 0
        value = after if on_after == 1 else self._whole
        return {"limit.on": (on_after or 0,), "limit.value": (value,), "limit.timer": timer}

    @cached_property
    def _whole(self) -> int:
        """The limit that limits nothing."""
        assert self._layout.limit
        kw_per_count = self._layout.limit.kilo_per_count[0]
        return min(round((self._layout.ratings.kw or 0) / kw_per_count), 0xFFFE)

    def from_older_journal(self, owner: Raw) -> Settings:
        return older_journal.settings_in(owner, self.shown, self.guess, self._store)

    def describe(self, view: View) -> InverterReading:
        if not (reading := self._described.get(key := view.key)):
            reading = self._described[key] = self._describe(view)
        return reading

    def _describe(self, view: View) -> InverterReading:
        layout, ratings, leased = self._layout, self._layout.ratings, view.leased
        modes, why_no_vars = _switched_on(view.owners), self._why_no_vars(view)
        kvar = limit_kw = None
        if layout.vars and "vars" in leased:
            counts = leased["vars"][0] * (-1 if layout.entry.invert_kvar_write else 1)
            kvar = counts * layout.vars.kilo_per_count[counts < 0]
        if layout.limit and "limit" in leased:
            limit_kw = leased["limit"][0] * layout.limit.kilo_per_count[0]
        first = "vars" if "vars" in leased else "curve" if "curve" in leased else ""
        return InverterReading(
            None,
            None,
            (),
            running=False,
            rating_kva=ratings.kva,
            inject_kvar=ratings.inject_kvar,
            absorb_kvar=ratings.absorb_kvar,
            settable=not why_no_vars and not self.is_local,
            has_timer="vars.timer" in self.shown and "vars" not in view.untimed,
            setpoint_kvar=kvar,
            held=any(function in self.on for function in self.marked),
            why_no_vars=why_no_vars,
            nominal_v=ratings.nominal_v,
            why_no_curves=self._why_no_curves(view, modes),
            curve=self._decode(leased["curve"]) if "curve" in leased else None,
            takes_limit=self._takes_limit(view) and not self.is_local,
            limit_kw=limit_kw,
            vars_first=self._puts_vars_first(first, self.shown),
            own_curve=self._decode(view.owners["curve.value"]) if "curve" in modes else None,
            own_power_factor=self._power_factor if modes & _POWER_FACTOR else None,
            own_vars_first=self._puts_vars_first(self._sets_priority, view.owners),
            takes_deadband=ratings.takes_deadband,
        )

    def _decode(self, value: Raw) -> Curve | None:
        scales, store = self._layout.scales, self._store
        return scales.decode(store.curve_of(value)) if scales and store else None

    @property
    def _sets_priority(self) -> str:
        """The function that shows the owner's priority, on or not."""
        return "curve" if self._store and self._store.has_priority else "vars"

    def _puts_vars_first(self, function: str, settings: Settings) -> bool:
        if function == "curve" and self._store and self._store.has_priority:
            return self._store.curve_of(settings["curve.value"]).priority != WATTS_FIRST
        has_priority = function == "vars" and "vars.priority" in self._layout.places
        return has_priority and settings.get("vars.priority") != (WATTS_FIRST,)

    def _has_own_vars(self, view: View) -> bool:
        """No timer would bring them back, so they are left alone unless that is accepted."""
        own = view.owners.get("vars.on") == ON and "vars" not in self.marked
        return own and not self._layout.entry.allow_no_timer

    def _why_no_vars(self, view: View) -> str:
        if "vars.value" not in self.shown:
            return "it takes no var command: its SunSpec models have no var set point"
        return self._layout.ratings.why_no_vars or OWN_FIXED_VARS * self._has_own_vars(view)

    def _why_no_curves(self, view: View, modes: set[str]) -> str:
        """`modes` are those that its owner has on."""
        layout, store = self._layout, self._store
        if not (store and layout.scales):
            return layout.why_no_store or "its volt-var model is blank"
        if why := store.why_unfit or layout.scales.why_unfit or layout.ratings.why_no_vars:
            return why
        if "curve" in modes and not store.curve_of(view.owners["curve.value"]).points:
            return "its own curve cannot be read, and so could not be put back"
        if self.is_local:
            return LOCAL
        if layout.ratings.nominal_v is None:
            return "it gives no nominal voltage"
        if self._has_own_vars(view):
            return OWN_FIXED_VARS
        if layout.entry.allow_no_timer:
            return ""
        untimed = "the timer of its curve does not run" * ("curve" in view.untimed)
        if untimed := untimed or store.why_no_timer(view.owners):
            return f"{untimed}, and allow_no_timer is not set"
        own_timer = self.shown["curve.timer"] == view.owners["curve.timer"]
        if own_timer and "curve" in self.left_s and "curve" not in self.marked:
            return "its curve runs on the timer of another master"
        gives_no_vars = _POWER_FACTOR if abs(self._power_factor or 0) == 1 else ()
        if modes - {"curve", "vars", "limit", "charging_power_factor", *gives_no_vars}:
            return "it runs in another var mode, which no timer would bring back after a curve"
        return ""

    def _takes_limit(self, view: View) -> bool:
        """Whether its timer would bring back the owner's limit, if there is one."""
        if "limit.timer" not in self.shown or "limit" in view.untimed:
            return False
        period_s, *after = view.owners["limit.timer"]
        return view.owners["limit.on"] != ON or not (period_s or None in after)

    def changes(self, command: Command, view: View) -> Mapping[str, Change]:
        if command.action != "hold":
            return self._changes(command, view)
        if not (changes := self._renewals.get(key := view.key)):
            changes = self._renewals[key] = self._changes(command, view)
        return changes

    def _changes(self, command: Command, view: View) -> Mapping[str, Change]:
        if self.is_local:
            raise UnfitError(LOCAL)
        if command.action == "limit":
            changes = self._for_limit(command.value, view)
        elif command.action == "vars":
            changes = self._making_way("vars", self._for_vars(command, view), view)
        elif command.action in ("curve", "hold"):
            changes = self._making_way("curve", self._for_curve(command, view), view)
        else:
            return super().changes(command, view)
        return {s: self._fitted(s, change) for s, change in changes.items() if s in self.shown}

    def _fitted(self, setting: str, change: Change) -> Change:
        """Without the points that it does not implement."""
        if change.put is None or setting == "curve.value":
            return change
        pairs = zip(change.put, self.shown[setting], strict=False)
        return change._replace(put=tuple(None if old is None else new for new, old in pairs))

    def _making_way(
        self, function: str, changes: dict[str, Change], view: View
    ) -> dict[str, Change]:
        """IEEE 1547 has one var mode at a time, so switching one on may switch the others off."""
        switch = changes.pop(f"{function}.on")
        for mode in (function_of(setting) for setting in self.shown if setting.endswith(".on")):
            # Where they may be on together, fixed vars would override a curve.
            ends = self._makes_way or (mode == "vars" and view.owners["vars.on"] == ON)
            if mode not in (function, "limit") and (ends or function not in self.on):
                changes[f"{mode}.on"] = Change(OFF if ends else None, leaves=(OFF,))
        return changes | {f"{function}.on": switch}

    def _for_vars(self, command: Command, view: View) -> dict[str, Change]:
        point, entry = self._layout.vars, self._layout.entry
        if not math.isfinite(command.value):
            raise UnfitError("the set point is not a number")
        if (why := self._why_no_vars(view)) or not point:
            raise UnfitError(why)
        injects = command.value >= 0
        step = point.kilo_per_count[not injects]
        widest = 0x7FFF_FFFF if point.points["value"][0] == "VarSet" else 0x7FFF
        most = min(int(self._layout.ratings.most_kvar(injects) / step + 1e-6), widest)
        counts = round(min(abs(command.value) / step, most))
        counts *= 1 if injects != entry.invert_kvar_write else -1
        by_curve = self._puts_vars_first("curve", view.owners)
        priority = view.owners.get("vars.priority", OFF)
        return {
            "vars.priority": Change((VARS_FIRST,) if command.vars_first or by_curve else priority),
            "vars.delay": Change(OFF),
            "vars.timer": Change((self._lease_s, 0, 0)),
            "vars.value": Change((counts, point.mode), leaves=((0, point.mode),)),
            "vars.on": Change(ON, leaves=(OFF,)),
        }

    def _for_limit(self, kw: float, view: View) -> dict[str, Change]:
        if math.isnan(kw):
            raise UnfitError("the limit is not a number")
        if kw == math.inf:
            return {}
        if not (self._layout.limit and self._takes_limit(view)):
            raise UnfitError("it has no limit on watts that would lapse by itself")
        counts = min(int(max(kw, 0) / self._layout.limit.kilo_per_count[0] + 1e-6), self._whole)
        [own_on], [own] = view.owners["limit.on"], view.owners["limit.value"]
        if own_on and counts >= own:
            return {}
        after = own if own_on else self._whole
        return {
            "limit.timer": Change((self._lease_s, after, own_on)),
            "limit.value": Change((counts,), leaves=((after,),)),
            "limit.on": Change(ON, leaves=((own_on,),)),
        }

    def _for_curve(self, command: Command, view: View) -> dict[str, Change]:
        store, scales = self._store, self._layout.scales
        if (why := self.describe(view).why_no_curves) or not (store and scales):
            raise UnfitError(why)
        wanted: Stored
        if command.curve:
            own = store.curve_of(view.owners["curve.value"])
            first = command.vars_first or own.priority == ABSENT
            wanted = scales.encode(command.curve, own, VARS_FIRST if first else own.priority)
        elif "curve" in view.leased:
            wanted = store.curve_of(view.leased["curve"])
        else:
            raise UnfitError("no curve of vvcd's is in force")
        return store.changes(wanted, self.shown, view.owners)

    def undoing(self, settings: Collection[str], view: View) -> Mapping[str, Change]:
        """Switch off, then the values, then switch on. What only serves those comes last.

        Of that, a timer is first: left running, it would bring back whatever is put in its slot.
        """

        def turn(setting: str) -> int:
            if setting.endswith(".on"):
                return 2 if view.owners[setting][0] & 1 else 0
            return 1 if is_decisive(setting) else 3 if setting.endswith(".timer") else 4

        changes: dict[str, Change] = {}
        returning: dict[str, Change] = {}
        if self._store and "curve.value" in settings:
            returning = self._store.returning(self.shown, view.owners)
        for setting in sorted(settings, key=turn):
            if setting == "curve.value" and self._store:
                changes |= returning
            elif not (returning and function_of(setting) == "curve" and turn(setting) >= 3):
                changes[setting] = Change(view.owners[setting])  # a curve's wait for its adoption
        return changes
