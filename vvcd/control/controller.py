"""From one poll's samples to the commands that may be sent: judge, estimate, decide, limit."""

from collections import Counter
from collections.abc import Collection, Mapping
from math import inf

import numpy as np

from vvcd.control.adaptive.strategy import Adaptive
from vvcd.control.paper.strategy import ShiBaran
from vvcd.control.plan import Authority, Plan, Strategy
from vvcd.control.safety.alarms import Alarms, device_conditions, left_held, mismatches, violation
from vvcd.control.safety.limiter import Limiter
from vvcd.control.snapshot import Judge, Snapshot
from vvcd.control.station import Station
from vvcd.errors import NoSolutionError
from vvcd.grid.estimate.estimator import Estimator, FeederState
from vvcd.values import Alarm, Command, Event, Loop, Mode, Sample

BLIND_PU = 0.015  # with a node this uncertain, two deviations each way take most of the band
MOST_REJECTED = 1 / 3  # beyond this share of the voltages, it is the model that is wrong


class Controller:
    def __init__(self, station: Station, stale_s: float) -> None:
        self.station, self._stale_s = station, stale_s
        self._judge = Judge(station, stale_s)
        self._estimator = Estimator(station.network, station.sensors, station.blocks)
        adaptive = station.site.control.strategy == "adaptive"
        self._strategy: Strategy = Adaptive(station) if adaptive else ShiBaran(station)
        self.limiter = Limiter(station)
        self.alarms = Alarms()
        self.counts: Counter[str] = Counter()
        # The latest cycle, replaced whole so that another thread may read it.
        self.view: tuple[Snapshot, FeederState | None, Authority | None] | None = None
        self.blind = "no device has been read yet"
        self._seeing_s = -inf
        self._missed: set[Loop] = set()
        self._mode: Mode = "off"

    def think(
        self,
        samples: Mapping[str, Sample],
        now_s: float,
        due: Collection[Loop],
        mode: Mode,
        fault: Alarm | None,
    ) -> tuple[list[Command], list[Event]]:
        """`fault` is a reason from outside not to operate."""
        station, limiter, screen = self.station, self.limiter, self._estimator.screen
        frozen = {station.owners[slot] for slot in np.flatnonzero(screen.frozen)}
        snapshot = self._judge.judge(samples, now_s, limiter.stepped_s, frozen)
        limiter.observe(snapshot)
        state = self._estimate(snapshot)
        acting = mode == "auto" and not fault
        authority = limiter.authority(snapshot, state, acting) if state else None
        self._missed.update(due if mode == self._mode else ("var", "tap"))
        self._mode = mode

        commands: list[Command] = []
        events: list[Event] = []
        if state and authority and mode != "off" and not fault:
            try:
                plan = self._strategy.decide(state, authority, self._missed, now_s)
            except NoSolutionError:
                state, self.blind = None, "the power flow has no solution near the present state"
            else:
                self._seeing_s = now_s
                commands = limiter.limit(plan, authority, snapshot, state) if acting else []
                events = self._describe(plan, commands, acting)
                self._missed.clear()
        if mode == "auto" and (fault or now_s - self._seeing_s > self._stale_s):
            self._missed.update(("var", "tap"))
            commands = limiter.releases(snapshot, samples)
        if released := [command.device for command in commands if command.action == "release"]:
            events.append(handing_back(released))

        conditions = [*device_conditions(snapshot, limiter), *([fault] if fault else [])]
        if mode != "auto":
            conditions += left_held(snapshot, limiter)
        if state:
            conditions += mismatches(station, state, screen.rejected)
            conditions += violation(station, state, acting)
        else:
            text = f"vvcd cannot see the feeder and leaves the devices to themselves: {self.blind}."
            conditions.append(Alarm("blind", "", text))
        self.view = snapshot, state, authority
        return commands, events + self.alarms.update(conditions, now_s)

    def withdraw(self, commands: list[Command]) -> None:
        """These commands will not be sent after all, so the next poll decides anew."""
        self.limiter.withdraw(commands)
        self._missed.add("var")

    def _estimate(self, snapshot: Snapshot) -> FeederState | None:
        """The feeder's state; or None, with the reason in `blind`."""
        station, count = self.station, self.station.sensors.voltage_count
        present = count - np.isnan(snapshot.measurements.readings[:count]).sum()
        if not present:
            self.blind = "no device gives a voltage"
            return None
        try:
            state = self._estimator.update(snapshot.measurements)
        except NoSolutionError:
            self.blind = "no state of the model fits the readings"
            return None
        used = state.used[:count].sum()
        self.blind = ""
        if used < (1 - MOST_REJECTED) * present:
            suspects = dict.fromkeys(
                station.owners[slot] for slot in np.flatnonzero(self._estimator.screen.rejected)
            )
            self.blind = f"too many meters are frozen or at odds with the model ({some(suspects)})"
        elif used < count / 2 and not state.used[count:].any():
            self.blind = "no meter gives the load, and most voltages are missing"
        elif state.uncertainty_pu[station.band.watched].max() > BLIND_PU:
            self.blind = f"what is measured leaves some voltages uncertain by over {BLIND_PU} pu"
        return None if self.blind else state

    def _describe(self, plan: Plan, commands: list[Command], acting: bool) -> list[Event]:
        """The decisions, and the intent of each command."""
        events = list(plan.decisions)
        if not acting:
            events = [Event(e.kind, f"Advice only. {e.message}", e.data) for e in events]
        if plan.escalation:
            self.counts[plan.escalation] += 1
        setpoints, holds = {}, []
        for name, action, value, origin in commands:
            if action == "vars":
                setpoints[name] = round(value, 2)
                renewal = plan.kvar is None or np.isnan(plan.kvar[self.station.inverters[name]])
                self.counts["renewals" if renewal else "writes"] += 1
            elif action == "hold":
                holds.append(name)
            elif action == "step" and plan.move and origin is not None:
                data = {"device": name, "action": action, "origin": origin, "value": int(value)}
                data |= {"reason": plan.move.reason, "escalated": plan.move.escalated}
                text = f"Pulse to {name}, from {origin} to {origin + int(value)}."
                events.append(Event("command", text, data))
        if holds:
            data = {"action": "hold", "devices": holds}
            events.append(Event("command", f"Lease on {some(holds)}.", data))
        if setpoints:
            data = {"action": "vars", "kvar": setpoints}
            events.append(Event("command", f"Set points to {some(setpoints)}.", data))
        return events


def handing_back(names: list[str]) -> Event:
    text = f"Handing back {some(names)} to local control."
    return Event("command", text, {"action": "release", "devices": names})


def some(names: Collection[str]) -> str:
    """A few of many names, for a message."""
    shown = ", ".join(list(names)[:4])
    return f"{shown} and {len(names) - 4} more" if len(names) > 4 else shown
