"""The one gate for every command."""

from collections.abc import Collection, Iterable

import numpy as np

from vvcd.control.capacity import ratings_of, var_limits_kvar
from vvcd.control.ledger.inhibits import Reason, because
from vvcd.control.ledger.ledger import Ledger
from vvcd.control.ledger.record import Record
from vvcd.control.ledger.writes import Wanted, writes
from vvcd.control.plan import Authority, Plan
from vvcd.control.safety.failures import MANY_FAILURES, Failures
from vvcd.control.safety.following import Following
from vvcd.control.safety.inverters import Inverters
from vvcd.control.safety.steppers import Steppers
from vvcd.control.snapshot import Snapshot
from vvcd.control.station import Station
from vvcd.grid.estimate.estimator import FeederState
from vvcd.site import Inverter, takes_set_voltage
from vvcd.values import AlarmKind, Command, InverterReading, Outcome, Reading, StepperReading

DOUBT_S = 30  # a device whose values stay unbelievable for this long is handed back
COOL_OFF_S = 900  # one that vvcd could not move is left to its own control for this long
# The inhibits that each poll finds anew.
BARS: tuple[AlarmKind, ...] = "local_switch", "no_var_control", "no_timer", "bad_data"


class Limiter:
    def __init__(self, station: Station, ledger: Ledger) -> None:
        self.ledger = ledger
        entries = [*station.site.inverter, *station.site.steppers]
        self._opted_in = {entry.name: entry.allow_no_timer for entry in entries}
        self.steppers = Steppers(station, ledger)
        self.guards = self.steppers.guards
        self.inverters = Inverters(station, ledger)
        self._following = Following()
        self.failures = Failures()
        self._handed_back_s: dict[str, float] = {}  # when, for those that vvcd could not move
        self._doubted_s: dict[str, float] = {}  # since when

    @property
    def stepped_s(self) -> float:
        return self.steppers.stepped_s

    def follow(self, station: Station) -> None:
        """Go on in another configuration of the same site."""
        self.steppers.follow(station)
        self.inverters.follow(station)

    def observe(self, snapshot: Snapshot, state: FeederState | None = None) -> None:
        """Once in each cycle: find the devices that misbehave or are not ours to command."""
        ledger, now_s = self.ledger, snapshot.now_s
        self._doubted_s = {name: self._doubted_s.get(name, now_s) for name in snapshot.doubted}
        self.failures.forget(snapshot.dead, before_s=now_s - ledger.lease_s)
        self.inverters.observe(now_s)
        astray = self._following.observe(snapshot, state)
        for name, why in (*astray, *self.steppers.observe(snapshot)):
            ledger.inhibit(name, "locked_out", why)
        self._resume(now_s)
        running = snapshot.running
        odd = running.present & ~(running.flags("settable") & running.flags("has_timer"))
        inhibited = ledger.with_inhibits().keys() - ledger.former
        for name in {*snapshot.station.named(odd), *self.guards, *inhibited}:
            bar = _bar(reading := snapshot.trusted.get(name), self._opted_in[name])
            bar = None if bar and self.inverters.takes_curves(name, reading) else bar
            if ledger[name].inhibits:
                ledger.lift(name, (kind for kind in BARS if not (bar and bar[0] == kind)))
            if bar:
                ledger.inhibit(name, *bar)

    def _resume(self, now_s: float) -> None:
        for name, at_s in list(self._handed_back_s.items()):
            guard = self.guards.get(name)
            if now_s - at_s >= COOL_OFF_S and (guard is None or guard.may_resume(now_s)):
                del self._handed_back_s[name]
                self.ledger.lift(name, ["handed_back"])

    def authority(self, snapshot: Snapshot, state: FeederState, acting: bool) -> Authority:
        refused = self._refused(snapshot.now_s)
        lowest, highest, can_lower, can_raise = self.steppers.room(snapshot, state, acting, refused)
        held, used = np.zeros(len(lowest), dtype=bool), np.zeros(len(lowest))
        for name, i in snapshot.station.steppers.items():
            record, is_ours = self.ledger[name], name in snapshot.trusted and name not in refused
            held[i] = (is_ours or bool(record.leases)) and not takes_set_voltage(record.entry)
            used[i] = record.set_voltages.share_used(snapshot.now_s)
        positions = state.point.positions
        return Authority(
            held=held,
            may_curtail=snapshot.station.site.control.curtail,
            may_hand_back=not self.steppers.kept_off(snapshot.now_s),
            acting=acting,
            ratings=snapshot.ratings,
            lowest=lowest,
            highest=highest,
            can_lower=can_lower,
            can_raise=can_raise,
            set_voltages=self.steppers.set_voltages(snapshot, positions, lowest, highest),
            set_voltages_used=used,
            **self.inverters.room(snapshot, refused)._asdict(),
        )

    def _refused(self, now_s: float) -> set[str]:
        return self.failures.waiting(now_s).union(self.ledger.with_inhibits())

    def limit(
        self,
        plan: Plan,
        authority: Authority,
        snapshot: Snapshot,
        state: FeederState,
        only: Collection[str] | None = None,
        spared: Collection[str] = (),
    ) -> list[Command]:
        """As much of the plan as is allowed now, the leases that are due, and the releases.

        With `only`, just those stay held that are so. All others but the `spared` are handed back.
        """
        now_s = snapshot.now_s
        self._give_up(snapshot, state)
        unwanted = self._unwanted(plan, snapshot)
        kept, refused = snapshot.samples.keys() - unwanted, self._refused(now_s) | unwanted
        if only is not None:
            kept &= {*only, *spared}
            refused.update(n for n, it in self.ledger.items() if not (it.leases and n in only))
        new = [
            *self.steppers.commands(plan, authority, snapshot, state.point.positions, refused),
            *self.inverters.commands(plan, authority, now_s, refused),
        ]
        inverters = snapshot.station.inverters
        renewed = {
            name
            for name in self.ledger.unsettled(now_s).keys() - refused
            if name in snapshot.trusted
            if name not in inverters or authority.readings.present[inverters[name]]
        }
        commands = writes(self.ledger, Wanted(new, renewed, kept), snapshot.samples, now_s)
        limits = authority.ratings, authority.most_kvar, state.kw
        return self.failures.in_turn(self.inverters.clamped(commands, *limits))

    def _give_up(self, snapshot: Snapshot, state: FeederState) -> None:
        """Hand back for a while whatever vvcd holds and cannot move."""
        now_s = snapshot.now_s
        hopeless = {name: because("stranded") for name in self.steppers.stranded(snapshot, state)}
        for name, detail in self.failures.hopeless(now_s).items():
            if name in snapshot.trusted and self.ledger[name].leases:
                hopeless[name] = because("failing", detail=detail)
                self.failures.forget([name])
        for name, why in hopeless.items():
            self._handed_back_s.setdefault(name, now_s)
            self.ledger.inhibit(name, "handed_back", why)

    def _unwanted(self, plan: Plan, snapshot: Snapshot) -> set[str]:
        """The devices that must be on their own control."""
        return {
            *self.ledger.with_inhibits(),
            *self._long_doubted(snapshot.now_s),
            *plan.left_alone,
            *self.inverters.without_curves(snapshot),
            *(name for name in self.guards if _is_blocked(snapshot.trusted.get(name))),
        }

    def _long_doubted(self, now_s: float) -> list[str]:
        return [
            name
            for name, since_s in self._doubted_s.items()
            # Some show no position while they travel.
            if now_s - since_s >= DOUBT_S
            and not (name in self.guards and self.guards[name].moving(now_s))
        ]

    def settle(self, outcomes: Iterable[Outcome], began_s: float, ended_s: float) -> None:
        """Note what became of commands that were sent between these times."""
        for outcome in outcomes:
            (name, action, *_), _, detail, cause = outcome
            part = self.steppers if name in self.guards else self.inverters
            part.settle(outcome, began_s, ended_s)
            self._following.settle(outcome)
            if action not in ("release", "restore"):
                times = self.failures.note(outcome, ended_s)
                if cause == "not_kept" and times >= MANY_FAILURES:
                    self.ledger.inhibit(name, "locked_out", because("said", detail=detail))


def admit(
    command: Command, record: Record, reading: InverterReading, rating_kva: float
) -> Command | Reason:
    """A set point that no plan has made, as in commissioning; or why it may not go.

    `rating_kva` is the model's, for an inverter that does not give its own.
    """
    if record.is_tagged:
        return because("said", detail=f"it is tagged: {record.inhibits['tagged'].why}")
    if inhibit := next(iter(record.inhibits.values()), None):
        return inhibit.why
    if bar := _bar(reading, opted_in=True):
        return bar[1]
    assert isinstance(record.entry, Inverter)
    ratings = ratings_of(
        [(record.entry, reading._replace(rating_kva=reading.rating_kva or rating_kva))]
    )
    lowest, highest = var_limits_kvar(ratings, np.array([reading.kw or 0]))
    return command._replace(value=float(np.clip(command.value, lowest[0], highest[0])))


def _is_blocked(reading: Reading | None) -> bool:
    """It is to be driven by set voltage, and a hold from before keeps its control from acting."""
    return isinstance(reading, StepperReading) and bool(reading.set_voltage and reading.held)


def _bar(reading: Reading | None, opted_in: bool) -> tuple[AlarmKind, Reason] | None:
    """Why a device that answers is not ours to command."""
    if isinstance(reading, InverterReading):
        if reading.watch_only or not reading.running:
            return None  # it gets no command anyway, and one that sleeps may hide what it can do
        if not reading.settable and reading.why_no_vars:
            return "no_var_control", because("said", detail=reading.why_no_vars)
        if not reading.settable:
            return "local_switch", because("local")
    elif isinstance(reading, StepperReading):
        if not reading.remote:
            return "local_switch", because("local")
        if reading.set_voltage and not reading.set_voltage.is_believable:
            return "bad_data", because("odd_set_voltage")
    else:
        return None
    return None if reading.has_timer or opted_in else ("no_timer", because("no_timer"))
