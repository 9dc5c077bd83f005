"""The one gate for every command: leases, budgets, dwell times, voltage blocks and lock-outs."""

from collections.abc import Iterable
from math import inf
from typing import Any

import numpy as np

from vvcd.control.capacity import var_limits_kvar
from vvcd.control.cascade import directions
from vvcd.control.plan import Authority, Plan
from vvcd.control.snapshot import Snapshot
from vvcd.control.station import Station
from vvcd.control.switch_guard import SwitchGuard
from vvcd.grid.estimate import FeederState
from vvcd.values import AlarmKind, Command, InverterReading, Outcome, SwitchReading

RENEWALS = 3  # in each lease, so that two in a row may be lost
RETRY_S = 60  # after a command that failed, and between releases that did not take
MAX_FAILURES = 5  # commands in a row that a device refuses while it answers polls
# An inverter is locked out when it stays this far from its set point, as a share of its rating,
# for this long. Real ones take seconds.
FOLLOW_TOLERANCE, FOLLOW_S = 0.1, 180


class Limiter:
    def __init__(self, station: Station) -> None:
        self._station, site = station, station.site
        self._lease_s = site.control.lease_s
        self.guards = {
            entry.name: SwitchGuard(entry, station.feeder.switches[station.switches[entry.name]])
            for entry in site.switches
        }
        controlled = (*site.inverter, *site.switches)
        self._opted_in = {entry.name: entry.allow_no_timer for entry in controlled}
        self._raises = directions(station.network)
        self.locked: dict[str, str] = {}  # and why
        self.barred: dict[str, tuple[AlarmKind, str]] = {}  # answering, but not ours to command
        self.leases: dict[str, float] = {}  # when each was last granted or renewed
        self.stepped_s = -inf
        self.changed = False  # since it was last stored
        self._failures: dict[str, tuple[int, float]] = {}  # in a row, and when the last was
        self._released_s: dict[str, float] = {}
        self._astray_s: dict[str, float] = {}  # since when an inverter has not followed
        self._strangers: dict[str, Any] = {}  # the budgets of devices that left the site file

    def observe(self, snapshot: Snapshot) -> None:
        """Confirm pulses, and lock out whatever misbehaves."""
        now_s, self.barred = snapshot.now_s, {}
        lowest, highest = (
            limit.tolist() for limit in var_limits_kvar(snapshot.ratings, snapshot.measurements.kw)
        )
        ratings = snapshot.ratings.rating_kva.tolist()
        astray_s, self._astray_s = self._astray_s, {}
        for name, reading in snapshot.trusted.items():
            if isinstance(reading, InverterReading):
                if reading.running and not reading.settable:
                    self.barred[name] = "local_switch", "it takes no remote var commands"
                if reading.running and None not in (reading.setpoint_kvar, reading.kvar):
                    assert reading.setpoint_kvar is not None and reading.kvar is not None
                    i = self._station.inverters[name]
                    expected = min(max(reading.setpoint_kvar, lowest[i]), highest[i])
                    if abs(reading.kvar - expected) > FOLLOW_TOLERANCE * ratings[i]:
                        self._astray_s[name] = astray_s.get(name, now_s)
                        if now_s - self._astray_s[name] >= FOLLOW_S:
                            self._lock(
                                name, f"it gives {reading.kvar:.1f} kvar when set to {expected:.1f}"
                            )
            elif isinstance(reading, SwitchReading):
                guard = self.guards[name]
                self.changed |= guard.pulse is not None
                leased = now_s - self.leases.get(name, -inf) < self._lease_s
                if fault := guard.observe(reading, snapshot.samples[name].at_s, leased):
                    self._lock(name, fault)
                if not reading.remote:
                    self.barred[name] = "local_switch", "its local switch blocks remote commands"
            else:
                continue
            if not (reading.has_timer or self._opted_in[name] or name in self.barred):
                why = "it has no fallback timer; set allow_no_timer to control it all the same"
                self.barred[name] = "no_timer", why

    def authority(self, snapshot: Snapshot, state: FeederState, acting: bool) -> Authority:
        station, now_s, band = self._station, snapshot.now_s, self._station.band
        waiting = {name for name, (_, at_s) in self._failures.items() if now_s - at_s < RETRY_S}
        refused = waiting.union(self.locked, self.barred)
        free = [False] * len(state.kw)
        setpoints: list[float | None] = [None] * len(state.kw)
        lowest, highest = state.point.positions.copy(), state.point.positions.copy()
        can_lower, can_raise = np.zeros((2, len(lowest)), dtype=bool)
        for name, reading in snapshot.trusted.items():
            if name in refused:
                continue
            if isinstance(reading, InverterReading):
                i = station.inverters[name]
                free[i], setpoints[i] = reading.running, reading.setpoint_kvar
            elif isinstance(reading, SwitchReading) and reading.position is not None:
                i, guard = station.switches[name], self.guards[name]
                lowest[i], highest[i] = guard.span(reading.position, now_s)
                if acting and not guard.rested(now_s):
                    continue
                slot = station.voltage_slots[name].start
                node, measured = station.sensors.nodes[slot], snapshot.measurements.readings[slot]
                control = station.site.control
                low, high = band.low_pu[node], band.high_pu[node]
                if high == inf:
                    low, high = control.v_min_pu, control.v_max_pu
                v_pu = measured if state.used[slot] else state.v_pu[node]
                down, up = (v_pu > low, v_pu < high)[:: self._raises[i]]
                can_lower[i] = down and lowest[i] < reading.position
                can_raise[i] = up and highest[i] > reading.position
        return Authority(
            acting=acting,
            ratings=snapshot.ratings,
            free=np.array(free, dtype=bool),
            setpoint_kvar=np.array(setpoints, dtype=float),
            lowest=lowest,
            highest=highest,
            can_lower=can_lower,
            can_raise=can_raise,
        )

    def limit(
        self, plan: Plan, authority: Authority, snapshot: Snapshot, state: FeederState
    ) -> list[Command]:
        """As much of the plan as is allowed now, and the leases that are due."""
        station, now_s, positions = self._station, snapshot.now_s, state.point.positions
        due_s = now_s - self._lease_s / RENEWALS
        commands = self.releases(snapshot, [*self.locked, *snapshot.doubted])
        steps = 0 * positions
        if plan.move:
            steps = authority.next_positions(positions, plan.move.goal(positions)) - positions
        for name, i in station.switches.items():
            reading = snapshot.trusted.get(name)
            if not isinstance(reading, SwitchReading) or name in self.locked or name in self.barred:
                continue
            if now_s - self._failures.get(name, (0, -inf))[1] < RETRY_S:
                continue
            if self.leases.get(name, -inf) <= due_s or not reading.held:
                commands.append(Command(name, "hold"))
            if steps[i]:
                commands.append(Command(name, "step", int(steps[i]), int(positions[i])))
                self.guards[name].send(int(positions[i]), int(steps[i]), now_s)
                self.changed = True

        wanted = authority.setpoint_kvar
        fresh = np.zeros(len(wanted), dtype=bool)
        if plan.kvar is not None:
            fresh = np.isfinite(plan.kvar)
            wanted = np.where(fresh, plan.kvar, wanted)
        if fresh.any() or min(self.leases.values(), default=inf) <= due_s:
            kvar = np.clip(wanted, *authority.limits_kvar(state.kw))
            commands += [
                Command(name, "vars", float(kvar[i]))
                for name, i in station.inverters.items()
                if (fresh[i] or self.leases.get(name, -inf) <= due_s)
                and authority.free[i]
                and np.isfinite(kvar[i])
            ]
        return commands

    def releases(self, snapshot: Snapshot, names: Iterable[str]) -> list[Command]:
        """Hand back those of `names` that we hold, or that a crashed predecessor left held."""
        commands = []
        for name in dict.fromkeys(names):
            reading = snapshot.samples[name].reading if name in self._opted_in else None
            if not isinstance(reading, InverterReading | SwitchReading):
                continue
            ours = reading.has_timer or self._opted_in[name]
            left = reading.held and ours and name not in snapshot.down and name not in self.barred
            if (name in self.leases or left) and (
                snapshot.now_s - self._released_s.get(name, -inf) >= RETRY_S
            ):
                commands.append(Command(name, "release"))
        return commands

    def settle(self, outcomes: Iterable[Outcome], now_s: float) -> None:
        """Note what became of commands that were decided at `now_s`."""
        for (name, action, _, _), result, detail in outcomes:
            if action == "release":
                self._released_s[name] = now_s
                if name in self.guards:
                    self.guards[name].forget()
                if result == "done" or now_s - self.leases.get(name, now_s) > self._lease_s:
                    self.leases.pop(name, None)
                continue
            self._released_s.pop(name, None)
            if action == "step" and result == "failed":
                self.guards[name].unsend()
                self.changed = True
            elif action == "step":
                self.stepped_s = now_s
            elif result == "done":
                self.leases[name] = now_s
            else:  # it may be in force in part: it is ours to release, and due for renewal
                self.leases.setdefault(name, now_s - self._lease_s / RENEWALS)
            if result == "done":
                self._failures.pop(name, None)
            elif result == "failed":
                count = self._failures.get(name, (0, 0))[0] + 1
                self._failures[name] = count, now_s
                if count >= MAX_FAILURES:
                    self._lock(name, f"{count} commands in a row failed: {detail}")

    def withdraw(self, commands: Iterable[Command]) -> None:
        """These commands will not be sent after all."""
        for command in commands:
            if command.action == "step":
                self.guards[command.device].unsend()

    def unlock(self, name: str) -> None:
        del self.locked[name]
        self._failures.pop(name, None)
        self._astray_s.pop(name, None)
        self.changed = True

    def _lock(self, name: str, why: str) -> None:
        self.changed |= name not in self.locked
        self.locked.setdefault(name, why)

    def stored(self, now_s: float) -> dict[str, Any]:
        switches = {name: guard.stored(now_s) for name, guard in self.guards.items()}
        return {"locked": dict(self.locked), "switches": self._strangers | switches}

    def restore(self, stored: dict[str, Any], now_s: float) -> None:
        self.locked |= stored.get("locked", {})
        for name, state in stored.get("switches", {}).items():
            if name in self.guards:
                self.guards[name].restore(state, now_s)
            else:
                self._strangers[name] = state
