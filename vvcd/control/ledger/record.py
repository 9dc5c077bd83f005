"""One device's part of the ledger: each setting as it was found, and what vvcd has made of it."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from math import inf
from typing import NamedTuple

from vvcd.control.budget import SET_VOLTAGES_PER_DAY, Budget
from vvcd.control.ledger.inhibits import Inhibit
from vvcd.controls import Change, Controls, Raw, Settings, View, function_of, is_decisive
from vvcd.site import Controlled, kind_of
from vvcd.values import InhibitKind, InverterReading, SetVoltage


def is_made_of(shown: Raw, values: Collection[Raw]) -> bool:
    """Point by point, as a setting takes several writes and any of them may be the last."""
    return shown in values or all(
        point is None or any(value[i : i + 1] == (point,) for value in values)
        for i, point in enumerate(shown)
    )


@dataclass
class Row:
    found: Raw  # the owner's
    ours: tuple[Raw, ...] = ()  # each that vvcd has written, and that may be in force
    leaves: tuple[Raw, ...] = ()  # what the device may make of those

    def explains(self, shown: Raw) -> bool:
        return is_made_of(shown, (self.found, *self.ours, *self.leaves))

    def is_ours(self, shown: Raw) -> bool:
        return shown in self.ours or shown not in (self.found, *self.leaves)


class Adoption(NamedTuple):
    """A curve that the device has been asked for."""

    asked: Raw | None  # None if it was not this process that asked
    before: Raw | None
    until_s: float
    stale: bool = False  # the refusal that it shows may be that of an earlier request


@dataclass(eq=False, slots=True)
class Record:
    name: str  # only to speak of it. A device is known by its address and its serial number
    entry: Controlled | None  # None for one that only an earlier release's journal names
    address: str
    is_member: bool = False  # of a group, whose controller has a ledger of its own
    serial: str = ""
    rows: dict[str, Row] = field(default_factory=dict)  # by setting
    until_s: float = -inf  # when its timers will have ended all that vvcd has written
    doubt_until_s: float = -inf  # a write that got no answer may arrive until then
    inhibits: dict[InhibitKind, Inhibit] = field(default_factory=dict)
    budget: Budget = field(default_factory=lambda: Budget(0, 0))  # of steps, or of curves
    set_voltages: Budget = field(
        default_factory=lambda: Budget(SET_VOLTAGES_PER_DAY, SET_VOLTAGES_PER_DAY)
    )
    motion: Mapping[str, object] = field(default_factory=dict)  # as a stepper's guard stored it
    # It may be held with no rows to show for it. This has what an earlier release knew of it.
    unlisted: Raw | None = None

    # What follows is not stored.
    controls: Controls | None = None  # as last seen
    seen_s: float = -inf
    is_fresh: bool = False  # and nothing has been written since
    leases: dict[str, float] = field(default_factory=dict)  # when each function was last renewed
    adoption: Adoption | None = None
    untimed: set[str] = field(default_factory=set)
    failed_curves: int = 0  # in a row
    no_curves_until_s: float = -inf
    contested: bool = False  # another vvcd has written over what this one had
    rival_until_s: float = -inf  # and is taken to be alive until then
    rival_renews: bool = False  # which shows that it is
    to_check: bool = False  # an operator wants it handed back, whatever the rows say
    is_being_tagged: bool = False  # it may still be handed back
    renew_at_s: dict[str, float] = field(default_factory=dict)  # for each lease
    is_untidy: bool = False  # it has leftovers beside its leases
    settled_until_s: float = -inf  # time alone changes nothing until then, and no write is due
    state: InverterReading | None = None  # what its controls mean, with no measurements
    set_voltage: SetVoltage | None = None
    retry_s: float | None = None  # when to try again, after a restoring write has failed

    @property
    def is_open(self) -> bool:
        """It may not be as its owner set it."""
        return bool(self.rows) or self.unlisted is not None or self.to_check

    @property
    def place(self) -> str:
        return f"{kind_of(self.entry)} {self.entry.element_name}" if self.entry else ""

    @property
    def is_tagged(self) -> bool:
        """Nothing at all may be written to it."""
        return "tagged" in self.inhibits and not self.is_being_tagged

    @property
    def budgets(self) -> tuple[Budget, Budget]:
        return self.budget, self.set_voltages

    def may_change_set_voltage(self, now_s: float) -> bool:
        """The day's last change is kept for putting the owner's back."""
        return self.set_voltages.left(now_s) > 1

    def listed(self) -> object:
        """What the journal must have at once, when it changes."""
        return self.name, self.unlisted, {setting: row.found for setting, row in self.rows.items()}

    def shown(self, setting: str) -> Raw | None:
        """None if it cannot be read, or is no longer of the form that was found."""
        raw = self.controls.shown.get(setting) if self.controls else None
        row = self.rows.get(setting)
        return None if raw and row and len(raw) != len(row.found) else raw

    def differs(self, setting: str) -> bool:
        return self.shown(setting) != self.rows[setting].found

    def obeys(self, function: str) -> bool:
        """It is on, at a value of vvcd's."""
        row, shown = self.rows.get(f"{function}.value"), self.shown(f"{function}.value")
        if not (row and shown):
            return self._is_on(function)
        has_no_switch = f"{function}.on" not in self.rows
        return row.is_ours(shown) and (has_no_switch or self._is_on(function))

    def _is_on(self, function: str) -> bool:
        return bool(self.controls and function in self.controls.on)

    @property
    def is_held(self) -> bool:
        """Something that is on is not as its owner set it."""
        changed = (s for s in self.rows if is_decisive(s) and self._is_on(function_of(s)))
        return bool(self.leases or self.adoption) or any(map(self.differs, changed))

    @property
    def reads_held(self) -> bool:
        """By this vvcd, or by any other."""
        return self.is_fresh and (self.is_held or any(map(self._is_on, self.unknown())))

    def is_displaced(self, setting: str) -> bool:
        """It is the switch of a var mode of the owner's, which one of vvcd's has ended."""
        function = function_of(setting)
        if function == "limit" or not setting.endswith(".on") or self._is_on(function):
            return False
        return self.rows[setting].found == (1,) and self.differs(setting)

    def view(self) -> View:
        assert self.controls
        owners = {**self.controls.shown, **{s: row.found for s, row in self.rows.items()}}
        values = ((f, f"{f}.value") for f in self.leases if f"{f}.value" in self.rows)
        leased = {f: self.shown(s) or self.rows[s].ours[-1] for f, s in values if self.obeys(f)}
        return View(owners, leased, self.untimed)

    def enter(self, changes: Mapping[str, Change]) -> bool:
        """Before they are written. Gives whether that has added anything."""
        added = False
        for setting, (put, leaves, _) in changes.items():
            if setting not in self.rows:
                shown = self.shown(setting)  # one that cannot be read is taken to be idle
                self.rows[setting], added = Row(shown or (leaves[0] if leaves else ())), True
            row = self.rows[setting]
            ours = (*(raw for raw in row.ours if raw != put), *([put] if put else []))
            leaves = (*row.leaves, *(raw for raw in leaves if raw not in row.leaves))
            added |= (len(ours), len(leaves)) != (len(row.ours), len(row.leaves))
            row.ours, row.leaves = ours, leaves
        return added

    def confirm(self, setting: str, leaves: tuple[Raw, ...] | None = None) -> None:
        """No write to it is under way, so of all that it might have become, it is only this."""
        if row := self.rows.get(setting):
            row.ours = (shown,) if (shown := self.shown(setting)) else row.ours[-1:]
            row.leaves = row.leaves if leaves is None else leaves

    def unknown(self) -> set[str]:
        """The functions that bear vvcd's marks, and that the rows do not account for."""
        known = () if self.contested else map(function_of, self.rows)
        return set(self.controls.marked if self.controls else ()).difference(known)

    def claim(self, found: Settings | None = None) -> None:
        """Take what is marked for vvcd's own. Or else these settings, which were so `found`."""
        if found is None:
            guess, unknown = self.controls.guess if self.controls else {}, self.unknown()
            found = {s: raw for s, raw in guess.items() if function_of(s) in unknown}
        for setting, raw in found.items():
            self.rows.setdefault(setting, Row(raw))
        self.accept(found)
        self.contested, self.rival_until_s = False, -inf

    def accept(self, settings: Iterable[str]) -> None:
        """What these show is vvcd's doing, though it may not be what it wrote."""
        for setting in settings:
            row, shown = self.rows.get(setting), self.shown(setting)
            if row and shown and not row.explains(shown):
                row.ours = *row.ours, shown

    def unexplained(self) -> list[str]:
        """The settings that somebody else has changed."""
        rows = self.rows.items()
        return [s for s, row in rows if (shown := self.shown(s)) and not row.explains(shown)]

    def cede(self, settings: Collection[str]) -> None:
        """The owner has changed these settings.

        Who sets a value wants it to stay on. Who chooses a var mode wants no other brought back.
        """
        chosen = {function_of(setting) for setting in settings if is_decisive(setting)}
        running = set(filter(self._is_on, chosen))
        ceded = {*settings, *(f"{function}.on" for function in running)}
        if running - {"limit"} or "vars" in chosen:  # fixed vars may have come and gone unseen
            ceded.update(filter(self.is_displaced, self.rows))
        for setting in ceded & self.rows.keys():
            if shown := self.shown(setting):
                self.rows[setting] = Row(shown)
        for function in chosen:
            self.leases.pop(function, None)

    def waits_for_late_write(self, now_s: float) -> bool:
        """Its timers stay set meanwhile, so that such a write would still lapse."""
        return now_s < self.doubt_until_s and not all(map(is_decisive, self.rows))

    def leftovers(self, in_use: Collection[str], now_s: float) -> list[str]:
        """The settings to put back, so that only the functions `in_use` remain of vvcd's."""
        waits, steers = self.waits_for_late_write(now_s), "vars" in in_use or "curve" in in_use
        anyway = now_s < self.doubt_until_s and not waits
        return [
            setting
            for setting in self.rows
            if function_of(setting) not in in_use
            and (anyway or self.differs(setting))
            and (is_decisive(setting) or not waits)
            and not (steers and self.is_displaced(setting))
        ]

    def unused(self, new: Collection[str], now_s: float) -> list[str]:
        """The leftovers of a device that stays vvcd's, and is about to get the functions `new`."""
        return self.leftovers({*self.leases, *new, "hold", "group"}, now_s)
