"""The limits on what inverters are sent: set points, curves, and limits on watts."""

from collections.abc import Collection, Iterator
from math import inf, isfinite, isnan
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from vvcd.control.budget import Budgets
from vvcd.control.capacity import Ratings, fair_kvar, var_limits_kvar
from vvcd.control.columns import Columns
from vvcd.control.curves import feedback_of, within_ranges
from vvcd.control.ledger.ledger import Ledger
from vvcd.control.plan import Authority, Plan
from vvcd.control.snapshot import Snapshot
from vvcd.control.station import Station
from vvcd.grid.model import Bools, Floats
from vvcd.values import Command, Curve, InverterReading, Outcome, Reading

STABILITY_MARGIN = 2  # a curve that is admitted could answer this many times as fast, and not hunt

# By inverter, and by whether it is a limit on watts, which stands beside a set point or a curve.
Wishes = dict[tuple[str, bool], Command]


class Room(NamedTuple):
    """The inverters' part of an Authority."""

    readings: Columns
    free: Bools
    takes_curves: Bools
    setpoint_kvar: Floats
    budget_used: Floats
    most_kvar: Floats


class Inverters:
    def __init__(self, station: Station, ledger: Ledger) -> None:
        self._station, self._ledger = station, ledger
        control = station.site.control
        sends_curves = control.dispatch == "curve" and control.strategy == "adaptive"
        chosen = station.inverters.keys() - station.without_curves if sends_curves else ()
        self._gets_curves = station.among(chosen)[: len(station.feeder.inverters)]
        self._listed = np.array(list(station.inverters.values()), dtype=np.intp)
        self._budgets = Budgets()
        self._used = np.zeros(len(self._gets_curves))  # the share of its curves that each has had
        self._may_curtail = control.curtail
        # What missed its turn, on the link or behind a curve, in this cycle, and in the one before.
        self._unsent: Wishes = {}
        self._carried_over: Wishes = {}

    def follow(self, station: Station) -> None:
        self._station, self._unsent = station, {}

    def takes_curves(self, name: str, reading: Reading | None) -> bool:
        """It is to be sent curves, and no set points."""
        able = isinstance(reading, InverterReading) and not reading.why_no_curves
        return able and bool(self._gets_curves[self._station.inverters[name]])

    def observe(self, now_s: float) -> None:
        self._carried_over, self._unsent = self._unsent, {}
        records = map(self._ledger.__getitem__, self._station.inverters)
        self._used[self._listed] = self._budgets.share_used(
            map(attrgetter("budget"), records), now_s
        )

    def room(self, snapshot: Snapshot, refused: Collection[str]) -> Room:
        station, running = self._station, snapshot.running
        # If one that is cut off runs, the model is wrong.
        barred = station.among(station.cut_off.union(refused))[: len(running)]
        allowed = running.present & ~barred
        takes_curves = allowed & self._gets_curves & ~running.flags("why_no_curves")
        takes_points = allowed & ~takes_curves & running.flags("settable")
        used = np.where(takes_curves, self._used, 0)
        readings = running.only(takes_curves | takes_points)
        in_force = readings.floats("flat_kvar"), readings.floats("setpoint_kvar")
        vars_first = allowed & running.flags("own_vars_first") & (not self._may_curtail)
        sparing_kvar = fair_kvar(snapshot.ratings.rating_kva, station.network.peak_kw)
        return Room(
            readings,
            free=takes_points | (takes_curves & (used < 1) & ~running.flags("adopting")),
            takes_curves=takes_curves,
            setpoint_kvar=np.where(takes_curves, *in_force),
            budget_used=used,
            most_kvar=np.where(vars_first, sparing_kvar, inf),
        )

    def without_curves(self, snapshot: Snapshot) -> list[str]:
        """Those that need a curve and may not have one."""
        spent = self._station.named(self._gets_curves & (self._used >= 1))
        return [name for name in spent if self._is_without_curve(name, snapshot)]

    def _is_without_curve(self, name: str, snapshot: Snapshot) -> bool:
        """Its curves are spent, and what it has is from before a crash or a change of feeder."""
        budget, reading = self._ledger[name].budget, snapshot.trusted.get(name)
        if not (isinstance(reading, InverterReading) and self.takes_curves(name, reading)):
            return False
        if reading.adopting or not (curve := reading.curve):
            return not reading.adopting and snapshot.samples[name].at_s > budget.spent_s[-1]
        slower = curve._replace(response_s=STABILITY_MARGIN * curve.response_s)
        return not feedback_of(self._station).is_stable(self._station.inverters[name], slower)

    def commands(
        self, plan: Plan, authority: Authority, now_s: float, refused: Collection[str]
    ) -> Iterator[Command]:
        """What is allowed of the plan's set points, curves and limits."""
        for (name, _), wish in (self._carried_over | self._wishes(plan, authority)).items():
            i = self._station.inverters[name]
            if not (reading := authority.readings[i]) or name in refused:
                continue
            if wish.action == "limit":
                has_effect = 0 <= wish.value < inf or (
                    wish.value == inf and reading.limit_kw is not None
                )
                yield from [wish] * (self._may_curtail and reading.takes_limit and has_effect)
            elif not wish.curve:
                yield from [wish] * (not authority.takes_curves[i])
            elif self._admits(i, wish.curve, authority):
                self._ledger[name].budget.spend(now_s)
                self._ledger.changed = True
                yield wish

    def clamped(
        self, commands: list[Command], ratings: Ratings, most_kvar: Floats, kw: Floats
    ) -> list[Command]:
        """With each set point, new or renewed, within what its inverter may give now."""
        if not any(command.action == "vars" for command in commands):
            return commands
        limits_kvar = [var_limits_kvar(ratings, kw, first) for first in (False, True)]

        def clamp(command: Command) -> Command:
            i, first = (
                self._station.inverters[command.device],
                command.vars_first and self._may_curtail,
            )
            # Watts may give way to absorb. Nothing is gained by doing so to inject.
            lowest, highest = limits_kvar[first][0][i], limits_kvar[False][1][i]
            kvar = min(max(command.value, lowest, -most_kvar[i]), highest, most_kvar[i])
            return command._replace(value=float(kvar), vars_first=first)

        return [clamp(command) if command.action == "vars" else command for command in commands]

    def _wishes(self, plan: Plan, authority: Authority) -> Wishes:
        wishes: Wishes = {}
        if plan.kvar is None and plan.limit_kw is None and not plan.curves:
            return wishes
        readings = authority.readings
        vars_first = readings.flags("vars_first") if plan.vars_first is None else plan.vars_first
        for name, i in self._station.inverters.items():
            if not readings.present[i]:
                continue
            first = self._may_curtail and bool(vars_first[i])
            if curve := plan.curves.get(i):
                wishes[name, False] = Command(name, "curve", curve=curve, vars_first=first)
            elif plan.kvar is not None and isfinite(kvar := plan.kvar[i]):
                wishes[name, False] = Command(name, "vars", float(kvar), vars_first=first)
            if plan.limit_kw is not None and not isnan(limit_kw := plan.limit_kw[i]):
                wishes[name, True] = Command(name, "limit", float(limit_kw))
        return wishes

    def _admits(self, i: int, curve: Curve, authority: Authority) -> bool:
        ratings, reading = authority.ratings, authority.readings[i]
        most = np.minimum([ratings.inject_kvar[i], ratings.absorb_kvar[i]], authority.most_kvar[i])
        return bool(
            reading
            and authority.free[i]
            and authority.takes_curves[i]
            and within_ranges(curve, most[0], most[1], reading.takes_deadband)
            and feedback_of(self._station).is_stable(i, curve)
        )

    def settle(self, outcome: Outcome, began_s: float, ended_s: float) -> None:
        command, result, _, cause = outcome
        name, action = command.device, command.action
        if cause in ("no_turn", "changed", "adopting") and action in ("vars", "curve", "limit"):
            self._unsent[name, action == "limit"] = command
        if action == "curve":
            budget, self._ledger.changed = self._ledger[name].budget, True
            budget.refund() if result == "failed" else budget.date(ended_s)
