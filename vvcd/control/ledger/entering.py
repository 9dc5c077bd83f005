"""Entering a command in the ledger before it is written, and settling it afterwards."""

from collections.abc import Collection, Iterable, Mapping
from math import inf
from typing import NamedTuple

from vvcd.control.ledger.ledger import Ledger, function_for
from vvcd.control.ledger.observing import CURVE, RENEWALS, RETRY_S, count_failed_curve, take_stock
from vvcd.control.ledger.record import Adoption, Record
from vvcd.controls import (
    ADOPT_S,
    SET_VOLTAGE,
    Change,
    Controls,
    UnfitError,
    Write,
    function_of,
)
from vvcd.values import Command, Outcome

RESTORING = "release", "restore"
_RIVAL = "another vvcd is holding it"
_IN_DOUBT = "its timers stay set for now, as a write that got no answer may still arrive"


class Entered(NamedTuple):
    write: Write
    changes: Mapping[str, Change] = {}
    takes: str = ""  # this function
    restores: Collection[str] = ()  # these settings
    new_rows: Collection[str] = ()


def needs_a_look(record: Record, command: Command) -> bool:
    """Before it can be entered."""
    stale = not record.is_fresh or record.contested or record.to_check
    return command.action != "step" and (stale or bool(record.adoption))


def enter(
    ledger: Ledger, command: Command, taken: Collection[str], now_s: float
) -> Entered | Outcome:
    """Gives the outcome at once if there is nothing to write.

    `taken` are the functions of the device that commands before it are about to write.
    """
    record, function = ledger[command.device], function_for(command, ledger[command.device])
    record.settled_until_s = -inf
    if record.is_tagged:
        return Outcome(command, "failed", "it is tagged", "withheld")
    if command.action == "step":
        return Entered(Write(command))
    if now_s < record.rival_until_s:
        return Outcome(command, "failed", _RIVAL, "withheld")
    if not (record.controls and record.is_fresh):
        return Outcome(command, "failed", "it cannot be read")
    if record.adoption and function != "limit":
        return Outcome(command, "failed", "it is still adopting a curve", "adopting")
    if record.is_member:  # a group of release 7af39ac keeps no journal of its own
        row = record.rows.get("group.on")
        command = command._replace(owner=row.found or None if row else None)
    if command.action in RESTORING:
        if command.action == "release":
            record.leases.clear()
        return _restoring(ledger, record, command, taken, now_s)
    record.claim()
    try:
        if function == "curve" and command.curve and now_s < record.no_curves_until_s:
            raise UnfitError("it has lately refused a curve")
        changes = record.controls.changes(command, record.view())
        if _is_new_set_voltage(record, changes) and not record.may_change_set_voltage(now_s):
            raise UnfitError("it has had the day's changes of its set voltage")
    except UnfitError as error:
        return Outcome(command, "failed", str(error))
    if not changes:
        record.leases.pop(function, None)
        return _restoring(ledger, record, command, taken, now_s)
    timed = function in record.controls.timed and function not in record.untimed
    until_s = now_s + ledger.lease_s if timed else inf
    ledger.changed |= until_s == inf > record.until_s
    record.until_s = max(record.until_s, until_s) if record.rows else until_s
    new_rows = changes.keys() - record.rows.keys()
    ledger.changed |= record.enter(changes)
    write = _write(record, command, changes, function * timed)
    return _counted(ledger, Entered(write, changes, function, new_rows=new_rows), now_s)


def withdraw(ledger: Ledger, failed: Iterable[Entered], others: Iterable[Entered] = ()) -> None:
    """Take back the commands that surely did nothing, but no row that one of the `others` needs.

    Left there, their rows would pass an owner's change for what vvcd's write had done.
    """
    needed = {(it.write.command.device, setting) for it in others for setting in it.changes}
    for entered in failed:
        record = ledger[name := entered.write.command.device]
        idle = {setting for setting in entered.new_rows if (name, setting) not in needed}
        record.rows = {setting: row for setting, row in record.rows.items() if setting not in idle}
        ledger.changed |= bool(idle)
        if _changes_set_voltage(entered.write):
            record.set_voltages.refund()


def _is_new_set_voltage(record: Record, changes: Mapping[str, Change]) -> bool:
    """Neither the one that it has, nor its owner's."""
    if not (change := changes.get(SET_VOLTAGE)):
        return False
    return change.put not in (record.shown(SET_VOLTAGE), record.view().owners[SET_VOLTAGE])


def _changes_set_voltage(write: Write) -> bool:
    return write.values.get(SET_VOLTAGE) not in (None, write.expected.get(SET_VOLTAGE))


def _counted(ledger: Ledger, entered: Entered, now_s: float) -> Entered:
    if _changes_set_voltage(entered.write):
        ledger[entered.write.command.device].set_voltages.spend(now_s)
        ledger.changed = True
    return entered


def _restoring(
    ledger: Ledger, record: Record, command: Command, taken: Collection[str], now_s: float
) -> Entered | Outcome:
    assert record.controls
    whole = command.action == "release"
    settings = record.leftovers((), now_s) if whole else record.unused(taken, now_s)
    if not settings:
        take_stock(record, now_s, ledger.lease_s)
        return verdict(record, Outcome(command, "done"), now_s)
    changes = record.controls.undoing(settings, record.view())
    # Putting a curve back may take a slot, which is then vvcd's to put back in its turn.
    owners = record.view().owners
    new = {s: it for s, it in changes.items() if s not in settings or it.put != owners[s]}
    ledger.changed |= record.enter(new)
    write = _write(record, command if whole else command._replace(action="restore"), changes)
    return _counted(ledger, Entered(write, changes, restores=settings), now_s)


def _write(
    record: Record, command: Command, changes: Mapping[str, Change], timer: str = ""
) -> Write:
    values = {setting: it.put for setting, it in changes.items() if it.put is not None}
    functions = set(map(function_of, values))
    watched = (*changes, *(setting for setting in record.rows if function_of(setting) in functions))
    expected = {setting: raw for setting in watched if (raw := record.shown(setting))}
    return Write(command, values, expected, timer)


def settle(
    ledger: Ledger,
    entered: Entered,
    outcome: Outcome,
    seen: Controls | None,
    began_s: float,
    now_s: float,
) -> Outcome:
    """`seen` is what the driver has read since it wrote. The ledger has yet to observe it."""
    record, (_, result, _, cause) = ledger[outcome.command.device], outcome
    adopted = next((change for change in entered.changes.values() if change.adopted), None)
    if entered.takes == "curve" and outcome.command.curve and cause in ("refused", "not_kept"):
        count_failed_curve(record, cause == "refused", now_s)
    if entered.restores and result != "done" and cause not in ("no_turn", "changed", "adopting"):
        record.retry_s = now_s + (0 if record.retry_s is None else RETRY_S)
    if result == "failed":
        return outcome
    if cause == "no_reply" and (entered.takes or adopted):
        record.doubt_until_s, ledger.changed = now_s + ledger.lease_s, True
    if adopted and cause not in ("refused", "not_kept") and record.controls:
        asked, before = adopted.put, record.shown(CURVE)
        record.adoption = Adoption(asked, before, now_s + ADOPT_S, record.controls.refused)
    record.controls, record.is_fresh = seen or record.controls, False
    if entered.takes:
        return _settle_lease(ledger, record, entered, outcome, seen, began_s, now_s)
    if result == "done" and entered.restores and not adopted:
        record.retry_s = None
        if not record.waits_for_late_write(now_s):
            record.rows = {s: row for s, row in record.rows.items() if s not in entered.restores}
            ledger.changed = True
    return outcome


def _settle_lease(
    ledger: Ledger,
    record: Record,
    entered: Entered,
    outcome: Outcome,
    seen: Controls | None,
    began_s: float,
    now_s: float,
) -> Outcome:
    function, lease_s = entered.takes, ledger.lease_s
    written = {s: change for s, change in entered.changes.items() if not change.adopted}
    record.until_s, record.retry_s = max(record.until_s, now_s + lease_s), None
    if seen:
        record.accept(written)
    if outcome.cause == "no_timer":
        record.untimed.add(function)
        record.until_s, ledger.changed = inf, True
        if function != "limit" and record.entry and record.entry.allow_no_timer:
            outcome = Outcome(outcome.command, "done")
    if outcome.result == "done":
        record.leases[function] = began_s
        if function != "limit" and not record.adoption:  # each var mode displaces the other
            record.leases.pop("vars" if function == "curve" else "curve", None)
        for setting, change in written.items() if seen and now_s >= record.doubt_until_s else ():
            if change.put or not record.differs(setting):
                record.confirm(setting, change.leaves if change.put else ())
    elif outcome.cause in ("not_kept", "no_timer"):
        record.leases.pop(function, None)
    else:  # it may be in force, and is due for renewal if so
        record.leases.setdefault(function, began_s - lease_s / RENEWALS)
    return outcome


def verdict(record: Record, outcome: Outcome, now_s: float) -> Outcome:
    """A release is done only once the device is as its owner set it."""
    command = outcome.command
    if command.action != "release" or outcome.result != "done" or not record.is_open:
        return outcome
    if record.adoption:
        return Outcome(command, "unknown", "its owner's curve is still being adopted", "adopting")
    if record.leftovers((), now_s):
        return Outcome(command, "unknown", "it is not yet as its owner set it", "changed")
    if any(map(record.differs, record.rows)):
        return Outcome(command, "unknown", _IN_DOUBT, "in_doubt")
    record.rows = {}
    return outcome
