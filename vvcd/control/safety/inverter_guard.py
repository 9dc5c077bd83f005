"""The limits on what inverters are sent, and the watch on whether they give what they took."""

from collections.abc import Iterator
from dataclasses import replace
from math import inf
from typing import Any

import numpy as np

from vvcd.control.capacity import var_limits_kvar
from vvcd.control.curves import feedback_of, within_ranges
from vvcd.control.plan import Authority, Plan
from vvcd.control.safety.budget import Budget
from vvcd.control.safety.leases import Leases
from vvcd.control.snapshot import Snapshot
from vvcd.control.station import Station
from vvcd.grid.model import Bools, Floats
from vvcd.values import NO_TURN, Command, Curve, InverterReading, Outcome, OwnerSettings, Reading

CURVES_PER_HOUR = 6
# An inverter does not follow if it stays this far from its set point for this long, and comes no
# nearer. Distances are shares of its rating. Real ones take seconds, unless their ramp is limited.
ASTRAY, PROGRESS, FOLLOW_S = 0.1, 0.02, 180
CURVE_INPUT_PU = 0.01  # the voltage that drives a curve may differ this much from the one reported


class InverterGuard:
    def __init__(self, station: Station, leases: Leases) -> None:
        self.station, self._leases = station, leases
        control = station.site.control
        self._sends_curves = control.dispatch == "curve" and control.strategy == "adaptive"
        self._limit_leases = Leases(control.lease_s)  # a limit has its own timer
        self.budgets = {
            entry.name: Budget(CURVES_PER_HOUR, entry.curves_per_day)
            for entry in station.site.inverter
        }
        self.owners: dict[str, OwnerSettings] = {}  # of each that vvcd has written to
        self.changed = False  # since it was last stored
        self._unsent: list[Command] = []  # their turn on the link did not come
        self._astray: dict[str, tuple[float, float]] = {}  # since when, and its kvar then

    def takes_curves(self, name: str, reading: Reading | None) -> bool:
        """It is to be sent curves, and no set points."""
        able = isinstance(reading, InverterReading) and not reading.why_no_curves
        return able and self._sends_curves and self.budgets[name].per_day > 0

    def observe(self, snapshot: Snapshot) -> Iterator[tuple[str, str]]:
        """Each inverter that does not follow, and how that shows."""
        limits = var_limits_kvar(snapshot.ratings, snapshot.measurements.kw)
        lowest, highest, ratings = (
            each.tolist() for each in (*limits, snapshot.ratings.rating_kva)
        )
        before, self._astray = self._astray, {}
        for name, i in self.station.inverters.items():
            reading = snapshot.trusted.get(name)
            if not isinstance(reading, InverterReading):
                continue
            if name in self.owners:
                self._note_owner(name, reading)
            if (
                not reading.running
                or (kvar := reading.kvar) is None
                or not (asked := _asked_kvar(reading))
            ):
                continue
            # Watts may squeeze the vars towards zero, and no further than the limits.
            expected = min(max(kvar, min(asked[0], highest[i])), max(asked[1], lowest[i]))
            if abs(kvar - expected) > ASTRAY * ratings[i]:
                since_s, then = before.get(name, (snapshot.now_s, kvar))
                if (kvar - then if expected > kvar else then - kvar) > PROGRESS * ratings[i]:
                    since_s, then = snapshot.now_s, kvar
                if snapshot.now_s - since_s < FOLLOW_S:
                    self._astray[name] = since_s, then
                else:
                    yield name, f"it gives {kvar:.1f} kvar when set to {expected:.1f}"

    def commands(
        self, plan: Plan, authority: Authority, kw: Floats, now_s: float
    ) -> Iterator[Command]:
        """What is allowed of the plan's set points, curves and limits, and the renewals due."""
        plan = self._with_unsent(plan, len(kw))
        news = plan.kvar is not None or plan.curves or plan.limit_kw is not None
        news = news or any(map(_under_fixed_vars, authority.readings))
        if not (news or self._leases.any_due(now_s) or self._limit_leases.any_due(now_s)):
            return
        vars_first = self._vars_first(plan, authority)
        asked = np.full(len(kw), np.nan) if plan.kvar is None else plan.kvar
        fresh = np.isfinite(asked)
        wanted = np.where(fresh, asked, authority.setpoint_kvar)
        kvar = np.clip(wanted, *authority.with_vars_first(vars_first).limits_kvar(kw))
        for name, i in self.station.inverters.items():
            if (reading := authority.readings[i]) is None or i in plan.left_alone:
                continue
            due, first = self._leases.due(name, now_s), bool(vars_first[i])
            if (curve := plan.curves.get(i)) and self._admits(name, curve, authority, now_s):
                self.budgets[name].spend(now_s)
                self.changed = True
                yield self._command(Command(name, "curve", curve=curve, vars_first=first), reading)
            elif (
                authority.free[i] and reading.settable and (fresh[i] or (due and not reading.curve))
            ):
                if np.isfinite(kvar[i]):
                    command = Command(name, "vars", float(kvar[i]), vars_first=first)
                    yield self._command(command, reading)
            elif reading.curve and (due or _under_fixed_vars(reading)):
                yield self._command(Command(name, "hold"), reading)
            if (limit_kw := self._limit_kw(name, plan, reading, now_s)) is not None:
                yield self._command(Command(name, "limit", limit_kw), reading)

    def _with_unsent(self, plan: Plan, count: int) -> Plan:
        """What missed its turn in the last cycle is asked again, unless the plan has newer."""
        unsent, self._unsent = self._unsent, []
        if not unsent:
            return plan
        older = {"vars": np.full(count, np.nan), "limit": np.full(count, np.nan)}
        curves = {}
        for command in unsent:
            i = self.station.inverters[command.device]
            if command.curve:
                curves[i] = command.curve
            elif command.action in older:
                older[command.action][i] = command.value
        kvar, limit_kw = (
            old if new is None else np.where(np.isnan(new), old, new)
            for old, new in zip(older.values(), (plan.kvar, plan.limit_kw), strict=True)
        )
        return replace(plan, kvar=kvar, limit_kw=limit_kw, curves=curves | dict(plan.curves))

    def _vars_first(self, plan: Plan, authority: Authority) -> Bools:
        """Watts give way at vvcd's asking only where the site allows it."""
        in_force = np.array([bool(r and r.vars_first) for r in authority.readings], dtype=bool)
        wanted = in_force if plan.vars_first is None else plan.vars_first
        return wanted & self.station.site.control.curtail

    def _admits(self, name: str, curve: Curve, authority: Authority, now_s: float) -> bool:
        i, ratings = self.station.inverters[name], authority.ratings
        return bool(
            authority.free[i]
            and authority.takes_curves[i]
            and within_ranges(curve, ratings.inject_kvar[i], ratings.absorb_kvar[i])
            and feedback_of(self.station).is_stable(i, curve)
        )

    def _limit_kw(
        self, name: str, plan: Plan, reading: InverterReading, now_s: float
    ) -> float | None:
        """The limit to write, if it is new or due for renewal. An infinite one lifts it."""
        in_force = inf if reading.limit_kw is None else reading.limit_kw
        wanted = np.nan if plan.limit_kw is None else plan.limit_kw[self.station.inverters[name]]
        if not (self.station.site.control.curtail and reading.takes_limit):
            return None
        if wanted >= 0 and (wanted < inf or in_force < inf):
            return float(wanted)
        return in_force if in_force < inf and self._limit_leases.due(name, now_s) else None

    def _command(self, command: Command, reading: InverterReading) -> Command:
        """The owner's settings are noted here, so that the journal has them before the write."""
        self._note_owner(command.device, reading)
        return command._replace(owner=self.owners.get(command.device))

    def _note_owner(self, name: str, reading: InverterReading) -> None:
        if reading.owner is not None and reading.owner != self.owners.get(name):
            self.owners[name], self.changed = reading.owner, True

    def has_traces(self, name: str, reading: Reading | None) -> bool:
        """vvcd's commands have lapsed, but its owner's settings are not all back."""
        return (
            name in self.owners and isinstance(reading, InverterReading) and reading.owner is None
        )

    def settle(self, outcome: Outcome, sent_s: float) -> None:
        command, result, detail = outcome
        name = command.device
        if detail == NO_TURN:
            self._unsent.append(command)
        if command.action == "curve" and result == "failed":
            self.budgets[name].refund()
        elif command.action == "release" or command.value == inf:
            self._limit_leases.note_release(name, result, sent_s)
        elif command.action == "limit":
            self._limit_leases.note_grant(name, result, sent_s)

    def stored(self, now_s: float) -> dict[str, Any]:
        ages = {name: each.stored(now_s) for name, each in self.budgets.items() if each.spent_s}
        return {"curve_ages_s": ages, "owners": dict(self.owners)}

    def restore(self, stored: dict[str, Any], now_s: float) -> None:
        self.owners |= {name: tuple(each) for name, each in stored.get("owners", {}).items()}
        for name, ages_s in stored.get("curve_ages_s", {}).items():
            self.budgets.setdefault(name, Budget(0, 0)).restore(ages_s, now_s)


def _asked_kvar(reading: InverterReading) -> tuple[float, float] | None:
    """The least and the most that vvcd's command asks of it now."""
    if reading.setpoint_kvar is not None:
        return reading.setpoint_kvar, reading.setpoint_kvar
    if not reading.curve or reading.adopting or (v_pu := reading.own_pu) is None:
        return None
    return reading.curve.kvar_at(v_pu + CURVE_INPUT_PU), reading.curve.kvar_at(
        v_pu - CURVE_INPUT_PU
    )


def _under_fixed_vars(reading: InverterReading | None) -> bool:
    """Its new curve has read back, and a `hold` will end the fixed vars that still displace it."""
    return bool(reading and reading.curve and reading.setpoint_kvar is not None)
