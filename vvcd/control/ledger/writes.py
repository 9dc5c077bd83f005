"""The one place that decides what is renewed, and what is put back."""

from collections.abc import Container, Iterator, Mapping, Sequence
from typing import NamedTuple

from vvcd.control.ledger.ledger import Ledger, function_for
from vvcd.control.ledger.record import Record
from vvcd.values import Command, InverterReading, Reading, Sample


class Wanted(NamedTuple):
    """Handing back is wanting nothing."""

    commands: Sequence[Command] = ()  # what is new
    renewed: Container[str] = ()  # the devices that are to go on as they are
    kept: Container[str] = ()  # those that may, until their leases end


def writes(
    ledger: Ledger, wanted: Wanted, samples: Mapping[str, Sample], now_s: float
) -> list[Command]:
    """What brings each device to `wanted`, or back to what its owner had."""
    commands, asked = list(wanted.commands), dict[str, set[str]]()
    for command in wanted.commands:
        asked.setdefault(command.device, set()).add(function_for(command, ledger[command.device]))
    unsettled = ledger.unsettled(now_s)
    for name, record in ledger.items():
        stays = name in wanted.kept and name not in unsettled
        if stays or not record.is_open or name not in samples:
            continue
        new, sample = asked.get(name, ()), samples[name]
        is_due = record.renew_at_s and min(record.renew_at_s.values()) <= now_s
        if is_due and name in wanted.renewed:
            commands += _renewals(name, record, sample.reading, new, now_s)
        if not (new or name in wanted.renewed or name in wanted.kept):
            waiting = record.waits_for_late_write(now_s) and not record.leftovers((), now_s)
            if _may_restore(record, sample, now_s) and not waiting:
                commands.append(Command(name, "release"))
        elif record.is_untidy and _may_restore(record, sample, now_s):
            commands += [Command(name, "restore")] * bool(record.unused(new, now_s))
    return commands


def _renewals(
    name: str, record: Record, reading: Reading | None, new: Container[str], now_s: float
) -> Iterator[Command]:
    due = {function for function, at_s in record.renew_at_s.items() if at_s <= now_s}
    if not isinstance(reading, InverterReading):
        if "hold" in due and "hold" not in new:
            yield Command(name, "hold")
        if record.set_voltage and "set_voltage" in due and "set_voltage" not in new:
            yield Command(name, "set_voltage", record.set_voltage.now_v)
        return
    if not ("vars" in new or "curve" in new or reading.adopting):
        if reading.curve and "curve" in due:
            yield Command(name, "hold")
        elif reading.setpoint_kvar is not None and "vars" in due:
            yield Command(name, "vars", reading.setpoint_kvar, vars_first=reading.vars_first)
    if reading.limit_kw is not None and "limit" in due and "limit" not in new:
        yield Command(name, "limit", reading.limit_kw)


def _may_restore(record: Record, sample: Sample, now_s: float) -> bool:
    held_off = sample.error or record.adoption or "local_switch" in record.inhibits
    held_off = held_off or record.is_tagged
    return not held_off and now_s >= max(record.rival_until_s, record.retry_s or now_s)
