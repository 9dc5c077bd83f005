"""The records of all of a site's devices, and which device each of them is about."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import compress
from math import inf
from operator import attrgetter
from typing import Any

from vvcd.control.budget import CURVES_PER_HOUR, Budget
from vvcd.control.ledger import stored
from vvcd.control.ledger.inhibits import LASTING, Inhibit, Reason
from vvcd.control.ledger.observing import observe, take_stock
from vvcd.control.ledger.poll import Poll
from vvcd.control.ledger.record import Record
from vvcd.controls import Controls
from vvcd.site import Controlled, Endpoint, Inverter, Site, Stepper, address_of
from vvcd.values import Command, InhibitKind, Sample, StepperReading

LAPSE_SLACK_S = 60  # a device's timer runs on a clock of its own, and may count in minutes


def function_for(command: Command, record: Record) -> str:
    """The function of the device that this command takes over or renews."""
    if command.action == "hold" and isinstance(record.entry, Inverter):
        return "curve"
    return command.action


def _address(entry: Endpoint) -> str:
    host, port = address_of(entry)
    return f"{host}:{port} unit {entry.unit}" if port else f"{host} unit {entry.unit}"


def _budget(entry: Controlled | None) -> tuple[int, int]:
    if isinstance(entry, Stepper):
        return entry.steps_per_hour, entry.steps_per_day
    return CURVES_PER_HOUR, entry.curves_per_day if isinstance(entry, Inverter) else 0


class Ledger(dict[str, Record]):
    """By each device's present name. `former` are those that have left the site."""

    def __init__(self, site: Site) -> None:
        self.lease_s = site.control.lease_s
        self.former: set[str] = set()
        self.changed = False  # since it was last stored
        self.unix_s: float | None = None  # of the latest poll
        self._taken = {entry.name for entry in (*site.devices, *site.group)}
        groups = {name: group for group in site.group for name in group.inverters}
        for entry in (*site.steppers, *site.inverter):
            group = groups.get(entry.name)
            address = _address(entry) + (f" behind {_address(group)}" if group else "")
            budget = Budget(*_budget(entry))
            self[entry.name] = Record(entry.name, entry, address, bool(group), budget=budget)

    def restore(self, state: Mapping[str, Any], now_s: float) -> None:
        packed = state.get("devices") or stored.from_format_1(state, [*self])
        self.take_over(stored.unpack(each, now_s) for each in packed)

    def take_over(self, records: Iterable[Record]) -> None:
        """Those of the ledger before, whose site may have been another."""
        by_address = {record.address: name for name, record in self.items()}
        strays = []
        for record in records:
            if name := by_address.pop(record.address, None):
                self._bind(name, record)
            else:
                strays.append(record)
        newcomers = {name.lower(): name for name in by_address.values()}
        for record in strays:
            if name := newcomers.pop(record.name.lower(), None):
                self._follow_name(name, record)
            if not (name and not record.address):
                self._retire(record)
        self._spread_tags()

    def _spread_tags(self) -> None:
        """A tag stays with the device that got it, and with its place on the feeder too."""
        places = {it.place: it for name, it in self.items() if name not in self.former}
        tags = {name: it.inhibits["tagged"] for name, it in self.items() if "tagged" in it.inhibits}
        for name, tag in tags.items():
            heir, record = places.get(tag.why.fields.get("place", "")), self[name]
            if heir and heir is not record:
                heir.inhibits.setdefault("tagged", tag)
                why = tag.why._replace(fields={**tag.why.fields, "place": record.place})
                record.inhibits["tagged"] = tag._replace(why=why)
                if name in self.former and not record.is_open:
                    del record.inhibits["tagged"]

    def _bind(self, name: str, record: Record) -> None:
        place = self[name]
        record.name = record.name if record.serial else name  # until that has been seen here
        record.entry, record.address = place.entry, place.address
        record.is_member = place.is_member
        record.budget.per_hour, record.budget.per_day = _budget(place.entry)
        self[name] = record

    def _follow_name(self, name: str, record: Record) -> None:
        """Its entry has a new address. It may be the same device, so what bound it still does."""
        if not record.address:
            return self._bind(name, replace(record))
        heir = self[name]
        heir.inhibits, heir.motion = dict(record.inhibits), record.motion
        record.inhibits = record.inhibits if record.serial else {}  # by which it is found again
        for budget, spent in zip(heir.budgets, record.budgets, strict=True):
            budget.spent_s, spent.spent_s = spent.spent_s, spent.spent_s * bool(record.serial)
        return None

    def _retire(self, record: Record) -> None:
        record.entry = None if record.is_member else record.entry  # only its group can reach it
        has_spent = any(budget.spent_s for budget in record.budgets)
        if record.is_open or has_spent or record.inhibits.keys() & LASTING:
            name = record.name
            while name in self._taken or name in self:
                name = f"former {name}"
            self[name] = record
            self.former.add(name)

    def forget(self, name: str) -> None:
        """One that has left the site."""
        self[name], self.changed = Record(name, None, "nowhere"), True

    def stored(self, now_s: float) -> list[dict[str, Any]]:
        return [stored.pack(record, now_s) for record in self.values()]

    def observe(self, seen: Mapping[str, Controls | None], now_s: float, claims: bool) -> None:
        """With `claims`, what a vvcd that is gone has left on a device becomes this one's."""
        news = [
            (name, controls)
            for name, controls in seen.items()
            if controls and (it := self.get(name))
            if controls is not it.controls or not it.is_fresh or it.adoption
        ]
        for name, controls in news:
            if self[name].entry and controls.serial not in ("", self[name].serial):
                self._identify(name, controls.serial)
        rival = bool(self.rivals(now_s))
        for name, controls in news:
            if (record := self[name]).entry:
                listed, is_ours = record.listed(), name not in self.former
                record.name = name if is_ours else record.name
                is_ours &= not record.is_tagged  # a crew may do anything with it
                observe(record, controls, now_s, self.lease_s, claims and is_ours, rival)
                record.rival_until_s = -inf if record.is_tagged else record.rival_until_s
                take_stock(record, now_s, self.lease_s)
                self.changed |= listed != record.listed()
                rival |= now_s < record.rival_until_s

    def _identify(self, name: str, serial: str) -> None:
        """The device at this address is not the one of its record, or has not been seen before."""
        here, self.changed = self[name], True
        if there := self._moved_from(serial, here):
            # They may have changed places. If not, that shows when the other is read.
            moved, self[there] = self[there], replace(self[there])
            self._bind(name, moved)
            self._bind(there, here)
            for label in self.former & {name, there}:  # each of those goes by its own name
                record = self[label]
                self.forget(label)
                if record.serial:
                    self._retire(record)
        elif here.serial:
            budget = Budget(*_budget(here.entry))
            self[name] = Record(name, here.entry, here.address, serial=serial, budget=budget)
            here.entry, here.address = None, f"serial number {here.serial}"
            self._retire(here)
        else:
            here.serial = serial
        self._spread_tags()

    def _moved_from(self, serial: str, here: Record) -> str | None:
        """Where its record is. Some makers give all their devices one number, so it takes more."""
        known = [name for name, record in self.items() if record.serial == serial]
        if len(known) != 1 or self[there := known[0]].is_fresh:
            return None
        return there if here.serial or there in self.former or self[there].name != there else None

    def pass_time(self, now_s: float) -> None:
        """End what ends by itself, with no word from the device."""
        for name, record in self.unsettled(now_s).items():
            lapsed = record.leases and now_s >= min(record.leases.values()) + self.lease_s
            if record.rows and now_s > record.until_s + LAPSE_SLACK_S:
                # A stepper has nothing to put back but its hold, and a group sees to its own.
                own = {"hold.on", "group.on"} if name in self.former else {"hold.on"}
                if record.rows.keys() <= own and not (
                    record.seen_s > record.until_s and record.is_held
                ):
                    record.rows, self.changed = {}, True
            waited = record.rows and -inf < record.doubt_until_s <= now_s
            if lapsed or waited or (record.state and record.state.curve_refused):
                record.doubt_until_s = -inf if waited else record.doubt_until_s
                take_stock(record, now_s, self.lease_s)

    def interpret(self, samples: dict[str, Sample]) -> Poll:
        """Fill in each reading with what only the ledger knows."""
        for name, record in self._with("set_voltage").items():
            reading = samples[name].reading if name in samples else None
            if isinstance(reading, StepperReading) and reading.set_voltage:
                reading = reading._replace(set_voltage=record.set_voltage)
                samples[name] = samples[name]._replace(reading=reading)
        return Poll(samples, {name: record.state for name, record in self.items()})

    def _with(self, field: str) -> dict[str, Record]:
        return dict(compress(self.items(), map(attrgetter(field), self.values())))

    def unsettled(self, now_s: float) -> dict[str, Record]:
        """All but those that have been seen since their last write, and have nothing due."""
        return {n: it for n, it in self.items() if not (it.is_fresh and now_s < it.settled_until_s)}

    def rivals(self, now_s: float) -> list[str]:
        """The devices that another vvcd is holding."""
        return [name for name, record in self.items() if now_s < record.rival_until_s]

    def with_inhibits(self) -> dict[str, Record]:
        return self._with("inhibits")

    def inhibits_by_kind(self) -> defaultdict[InhibitKind, dict[str, Inhibit]]:
        found = defaultdict[InhibitKind, dict[str, Inhibit]](dict)
        for name, record in self.with_inhibits().items():
            for kind, inhibit in record.inhibits.items():
                found[kind][name] = inhibit
        return found

    def inhibited(self, kind: InhibitKind) -> dict[str, Inhibit]:
        return self.inhibits_by_kind()[kind]

    def inhibit(self, name: str, kind: InhibitKind, why: Reason, who: str = "vvcd") -> None:
        """One of that kind that already stands is left as it is."""
        if kind not in (inhibits := self[name].inhibits):
            inhibits[kind] = Inhibit(why, who, self.unix_s)
            self.changed |= kind in LASTING

    def lift(self, name: str, kinds: Iterable[InhibitKind]) -> None:
        for kind in kinds:
            self.changed |= bool(self[name].inhibits.pop(kind, None)) and kind in LASTING
