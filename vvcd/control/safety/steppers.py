"""Which way each tap changer and capacitor may go, by its guard and by its voltage."""

from collections.abc import Collection, Iterator
from math import inf, isfinite, isnan
from typing import NamedTuple

import numpy as np

from vvcd.control.cascade import directions, in_parallel, regions
from vvcd.control.ledger.inhibits import Reason
from vvcd.control.ledger.ledger import Ledger
from vvcd.control.plan import Authority, Plan
from vvcd.control.safety.set_voltages import allowed
from vvcd.control.safety.stepper_guard import StepperGuard
from vvcd.control.snapshot import Snapshot
from vvcd.control.station import BAND_TOLERANCE_PU, Station
from vvcd.grid.estimate.estimator import FeederState
from vvcd.grid.model import Bools, Ints
from vvcd.values import SAME_VOLTAGE, Command, Outcome, SetVoltage, StepperReading

RETURN_CHANGES = 8  # of a set voltage, for the stages by which the deepest reduction ends
FAR = 10**6  # beyond any tap position


class Voltage(NamedTuple):
    """At a stepper, in pu. `measured` is NaN without a reading."""

    measured: float
    estimated: float
    low: float
    high: float

    @property
    def excess_pu(self) -> float:
        """How far out of band it is by both accounts."""
        both = (self.measured, self.estimated)
        return 0 if isnan(self.measured) else max(min(both) - self.high, self.low - max(both))


class Steppers:
    def __init__(self, station: Station, ledger: Ledger) -> None:
        self._ledger, steppers = ledger, station.feeder.steppers
        self.guards = {
            it.name: StepperGuard(it, steppers[station.steppers[it.name]], ledger[it.name].budget)
            for it in station.site.steppers
        }
        self.stepped_s = -inf
        self._normal_labels = in_parallel(station.network)
        self._signs = np.array([stepper.raises for stepper in station.feeder.steppers], np.intp)
        self.follow(station)
        self._normal_raises = self._raises

    def follow(self, station: Station) -> None:
        self._station, self._raises = station, directions(station.network).tolist()
        # Dead ones keep their usual partners, with which the supply will return.
        dead = ~station.feeder.live[[stepper.sensor[0] for stepper in station.feeder.steppers]]
        labels = np.where(dead, -1 - self._normal_labels, in_parallel(station.network))
        self._partners = (labels[:, None] == labels) & ~np.eye(len(labels), dtype=bool)

    def observe(self, snapshot: Snapshot) -> Iterator[tuple[str, Reason]]:
        """Confirm pulses. Gives each stepper that misbehaves, and how."""
        for name, guard in self.guards.items():
            reading, before = snapshot.trusted.get(name), (guard.pulse, guard.kept_off_until_s)
            guard.budget.is_urgent = self._station.is_lowered
            if name in snapshot.dead:  # with no supply it may ignore a pulse, or not be ready
                guard.forget()
            if not isinstance(reading, StepperReading):
                guard.lose_sight()
                continue
            leases, at_s = self._ledger[name].leases, snapshot.samples[name].at_s
            is_ours = bool(guard.pulse) or "set_voltage" in leases
            guard.record.note(reading, at_s, is_ours, guard.budget.per_hour)
            if "set_voltage" in leases:
                self._ledger.changed |= guard.count_own_steps(reading, at_s)
            if fault := guard.observe(reading, at_s, "hold" in leases):
                yield name, fault
            self._ledger.changed |= (guard.pulse, guard.kept_off_until_s) != before

    def room(
        self, snapshot: Snapshot, state: FeederState, acting: bool, refused: Collection[str]
    ) -> tuple[Ints, Ints, Bools, Bools]:
        """The lowest and highest positions allowed, and whether a step may go down, or up, now."""
        station, now_s = self._station, snapshot.now_s
        lowest, highest = state.point.positions.copy(), state.point.positions.copy()
        can_lower, can_raise = np.zeros((2, len(lowest)), dtype=bool)
        for name, i in station.steppers.items():
            reading, guard = snapshot.trusted.get(name), self.guards[name]
            if not isinstance(reading, StepperReading) or name in refused:
                continue
            position = reading.position
            assert position is not None
            low, high = guard.span(position, now_s)
            down, up = self._allowed_directions(name, snapshot, state)
            if now_s < guard.kept_off_until_s:
                needs_down, needs_up = self._needed_directions(i, state)
                low, high = low if needs_down else position, high if needs_up else position
            if reading.set_voltage:
                if self._may_set(name, now_s):
                    lowest[i], highest[i] = low if down else position, high if up else position
                continue
            if not state.used[station.voltage_slots[name].start]:
                # Its meter is at odds with the rest, so no other step would lift the block.
                low, high = low if down else position, high if up else position
            lowest[i], highest[i] = low, high
            if not acting or guard.rested(now_s):
                can_lower[i], can_raise[i] = down and low < position, up and high > position
        positions = state.point.positions
        least, most = self._within_a_step(positions, lowest, highest)
        may_lower, may_raise = self._beside_partners(positions)
        return (
            np.maximum(lowest, least),
            np.minimum(highest, most),
            can_lower & may_lower,
            can_raise & may_raise,
        )

    def kept_off(self, now_s: float) -> dict[str, float]:
        """Those that someone else has stepped, and for how much longer they stay there."""
        left_s = {name: guard.kept_off_until_s - now_s for name, guard in self.guards.items()}
        return {name: seconds for name, seconds in left_s.items() if seconds > 0}

    def _needed_directions(self, i: int, state: FeederState) -> tuple[bool, bool]:
        """Whether a node that it feeds is out of band so that a step down, and up, would help."""
        band, fed = self._station.band, regions(self._station.network)[i]
        v_pu = band.witnessed_pu(state)
        is_out = fed & (band.excess_pu(v_pu) > BAND_TOLERANCE_PU)
        high, low = (
            bool((is_out & (v_pu > band.high_pu)).any()),
            bool((is_out & (v_pu < band.low_pu)).any()),
        )
        return (high, low) if self._raises[i] > 0 else (low, high)

    def _may_set(self, name: str, now_s: float) -> bool:
        """Paralleled units would run apart if only one of two writes arrived."""
        i = self._station.steppers[name]
        alone = self._station.own_controls.regulates[i] and not self._partners[i].any()
        return bool(alone) and self._ledger[name].may_change_set_voltage(now_s)

    def set_voltages(
        self, snapshot: Snapshot, positions: Ints, lowest: Ints, highest: Ints
    ) -> dict[int, SetVoltage]:
        """Each may go only the way that its tap may. One that is silent keeps what it had."""
        station, found = self._station, {}
        for name, i in station.steppers.items():
            reading = snapshot.samples[name].reading
            given = reading.set_voltage if isinstance(reading, StepperReading) else None
            if not (isinstance(reading, StepperReading) and given and given.is_believable):
                continue
            ways = lowest[i] < positions[i], highest[i] > positions[i]
            may_fall, may_rise = ways[:: self._signs[i]]
            if station.is_lowered:
                left = self._ledger[name].set_voltages.left(snapshot.now_s)
                may_fall &= left > RETURN_CHANGES + 1
            _, _, least_v, most_v, _ = allowed(station, i, given, reading.has_timer)
            found[i] = given._replace(
                least_v=min(least_v, given.now_v) if may_fall else given.now_v,
                most_v=max(most_v, given.now_v) if may_rise else given.now_v,
            )
        return found

    def _beside_partners(self, positions: Ints) -> tuple[Bools, Bools]:
        """Whether a step down, and up, keeps paralleled units together, even if a pulse fails."""
        pulsed = positions.copy()
        for name, i in self._station.steppers.items():
            if pulse := self.guards[name].pulse:
                pulsed[i] = pulse.origin + pulse.direction
        below, above = np.minimum(positions, pulsed), np.maximum(positions, pulsed)
        least, most = self._within_a_step(positions, above, below)
        return least < positions, most > positions

    def _within_a_step(self, positions: Ints, low: Ints, high: Ints) -> tuple[Ints, Ints]:
        """How far each may go if its partners get down to `low`, or up to `high`. It may stay."""
        alike = self._signs[:, None] == self._signs
        least = np.where(alike, low, -high).max(1, where=self._partners, initial=-FAR) - 1
        most = np.where(alike, high, -low).min(1, where=self._partners, initial=FAR) + 1
        return np.minimum(least, positions), np.maximum(most, positions)

    def _voltage(self, name: str, snapshot: Snapshot, state: FeederState) -> Voltage:
        station = self._station
        slot = station.voltage_slots[name].start
        node, measured = station.sensors.nodes[slot], snapshot.measurements.readings[slot]
        low, high = station.band.low_pu[node], station.band.high_pu[node]
        if high == inf:
            low, high = station.site_band_pu
        return Voltage(measured, state.v_pu[node], low, high)

    def _allowed_directions(
        self, name: str, snapshot: Snapshot, state: FeederState
    ) -> tuple[bool, bool]:
        """Whether its voltage allows a step down, and up. Its meter and the estimate each veto."""
        i = self._station.steppers[name]
        if name in snapshot.dead:  # it may be parked lower, for when the supply returns
            return self._normal_raises[i] > 0, self._normal_raises[i] <= 0
        measured, estimated, low, high = self._voltage(name, snapshot, state)
        fall = not (measured <= low or estimated <= low)
        rise = not (measured >= high or estimated >= high or _may_be_dead(name, snapshot))
        return (fall, rise) if self._raises[i] > 0 else (rise, fall)

    def stranded(self, snapshot: Snapshot, state: FeederState) -> list[str]:
        """Those that vvcd holds, and has long left far out of band."""
        return [
            name
            for name, guard in self.guards.items()
            if self._ledger[name].leases
            and guard.is_stranded(self._voltage(name, snapshot, state).excess_pu, snapshot.now_s)
        ]

    def commands(
        self,
        plan: Plan,
        authority: Authority,
        snapshot: Snapshot,
        positions: Ints,
        refused: Collection[str],
    ) -> Iterator[Command]:
        """A lease for each that has none, and one step of the plan's move or its set voltage."""
        goal = plan.move.goal(positions) if plan.move else positions
        steps = authority.next_positions(positions, goal) - positions
        for name, i in self._station.steppers.items():
            reading = snapshot.trusted.get(name)
            if not isinstance(reading, StepperReading) or name in refused:
                continue
            if reading.set_voltage:
                yield from self._setting(name, plan.set_v.get(i), authority.set_voltages.get(i))
                continue
            if not (self._ledger[name].leases and reading.held) or reading.latched:
                yield Command(name, "hold")
            if steps[i] and self._beside_partners(positions)[int(steps[i] > 0)][i]:
                self.guards[name].intend(int(positions[i]), int(steps[i]), snapshot.now_s)
                self._ledger.changed = True
                yield Command(name, "step", int(steps[i]), int(positions[i]))

    def _setting(
        self, name: str, wanted_v: float | None, room: SetVoltage | None
    ) -> Iterator[Command]:
        if room is None:
            return
        if wanted_v is None or not isfinite(wanted_v):
            wanted_v = room.now_v
        wanted_v = min(max(wanted_v, room.least_v), room.most_v)
        is_new = abs(wanted_v - room.now_v) > SAME_VOLTAGE * room.now_v
        if is_new or not self._ledger[name].leases:
            yield Command(name, "set_voltage", wanted_v)

    def settle(self, outcome: Outcome, began_s: float, ended_s: float) -> None:
        command, result, *_ = outcome
        if command.action == "release":
            self.guards[command.device].forget()
        elif result == "failed":
            if command.action == "step":
                self.guards[command.device].withdraw()
                self._ledger.changed = True
        elif command.action == "step":
            self.guards[command.device].sent(ended_s, acknowledged=result == "done")
            self.stepped_s, self._ledger.changed = began_s, True

    def store(self, now_s: float) -> None:
        for name, guard in self.guards.items():
            self._ledger[name].motion = guard.stored(now_s)

    def restore(self, now_s: float) -> None:
        for name, guard in self.guards.items():
            record = self._ledger[name]
            guard.budget = record.budget
            if record.motion:
                guard.restore(record.motion, now_s)


def _may_be_dead(name: str, snapshot: Snapshot) -> bool:
    """It shows no voltage in an outage, whose extent may be misjudged."""
    reading = snapshot.trusted.get(name)
    volts = reading.volts if isinstance(reading, StepperReading) else ()
    return bool(snapshot.dead and volts and not any(volts))
