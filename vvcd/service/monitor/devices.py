"""What the controller knows of one device, put as a DeviceStatus."""

from datetime import datetime
from math import isnan
from typing import Any

from vvcd.control.advice import Advice
from vvcd.control.budget import DAY_S, HOUR_S, Budget
from vvcd.control.controller import Controller, View
from vvcd.control.safety.limiter import Limiter
from vvcd.control.safety.stepper_guard import StepperGuard
from vvcd.service.monitor.status import DeviceStatus, Tag
from vvcd.site import Device, Meter, Switch, kind_of, takes_set_voltage
from vvcd.values import InverterReading, MeterReading, Phases, StepperReading, SwitchReading

Fields = dict[str, Any]  # of a DeviceStatus


def describe_device(controller: Controller, entry: Device, now_s: float) -> DeviceStatus:
    name, limiter, view = entry.name, controller.limiter, controller.view
    fields: Fields = {"up": False, "age_s": None, "controlled": False, "note": "not read yet"}
    fields["watch_only"] = isinstance(entry, Meter | Switch)
    if guard := limiter.guards.get(name):
        fields |= _steps(guard, now_s)
    if view:
        fields |= _condition(controller, view, name, now_s)
        fields |= _values(controller, view, name, now_s)
        if _is_advised(controller, view, name):
            fields |= _advice(controller.advice, entry, fields.get("position"))
    if takes_set_voltage(entry):
        fields |= _set_voltage(controller, entry, now_s)
    inhibits = limiter.ledger[name].inhibits if name in limiter.ledger else {}
    if tag := inhibits.get("tagged"):
        fields["tag"] = Tag(tag.who, tag.unix_s, str(tag.why))
        when = datetime.fromtimestamp(tag.unix_s or 0)
        fields["note"] = f"tagged by {tag.who} on {when:%Y-%m-%d at %H:%M}: {tag.why}"
    return DeviceStatus(name, kind_of(entry), locked_out="locked_out" in inhibits, **fields)


def _condition(controller: Controller, view: View, name: str, now_s: float) -> Fields:
    snapshot, ledger = view.snapshot, controller.limiter.ledger
    sample, dead = snapshot.samples[name], name in snapshot.dead
    last, up = sample.reading, not sample.error if dead else name not in snapshot.down
    fields = {
        "up": up,
        "dead": dead,
        "age_s": now_s - sample.at_s if last else None,
        "controlled": bool(up and name in ledger and ledger[name].leases),
        "note": _note(controller.limiter, view, name),
    }
    if isinstance(last, InverterReading):
        fields["watch_only"] = last.watch_only
    return fields


def _note(limiter: Limiter, view: View, name: str) -> str:
    """The gravest reason why it is not controlled."""
    snapshot = view.snapshot
    inhibits = limiter.ledger[name].inhibits if name in limiter.ledger else {}
    locked = inhibits["locked_out"].why if "locked_out" in inhibits else None
    if why := snapshot.down.get(name) or locked or snapshot.doubted.get(name):
        return str(why)
    if name in snapshot.dead:
        return "its line is dead"
    for kind, inhibit in inhibits.items():
        return "handed back, as " * (kind == "handed_back") + str(inhibit.why)
    if isinstance(reading := snapshot.trusted.get(name), InverterReading) and not reading.running:
        return "not running"
    if _is_out_of_curves(view, name):
        return "it has had all its curves for the hour or the day"
    return view.plan.left_alone.get(name, "") if view.plan else ""


def _is_out_of_curves(view: View, name: str) -> bool:
    i, authority = view.snapshot.station.inverters.get(name), view.authority
    if i is None or not (authority and authority.acting):
        return False
    return bool(authority.out_of_curves[i])


def _steps(guard: StepperGuard, now_s: float) -> Fields:
    record = guard.record
    return _budget("steps", guard.budget, now_s) | {
        "own_steps_last_hour": record.own.used(HOUR_S, now_s),
        "own_steps_last_day": record.own.used(DAY_S, now_s),
        "moved_by": record.moved_by,
        "moved_age_s": now_s - record.moved_s if record.moved_by else None,
        "kept_off_s": max(guard.kept_off_until_s - now_s, 0) or None,
    }


def _is_advised(controller: Controller, view: View, name: str) -> bool:
    """vvcd only advises, and would take this device."""
    if not (view.plan and view.authority) or view.authority.acting:
        return False
    ledger = controller.limiter.ledger
    is_free = name in ledger and not ledger[name].inhibits and name not in view.plan.left_alone
    return is_free and name in view.snapshot.trusted


def _advice(advice: Advice, entry: Device, position: int | None) -> Fields:
    name = entry.name
    if takes_set_voltage(entry):
        volts = advice.set_v.get(name)
        return {"advised_set_voltage_v": volts and round(volts / entry.pt_ratio, 3)}
    return {
        "advised_curve": advice.curves.get(name),
        "advised_kvar": advice.kvar.get(name),
        "advised_limit_kw": advice.limit_kw.get(name),
        "advised_position": advice.targets.get(name, position),
    }


def _values(controller: Controller, view: View, name: str, now_s: float) -> Fields:
    fields = _voltage(view, name)
    match reading := view.snapshot.trusted.get(name):
        case InverterReading():
            fields |= _inverter(controller, name, reading, now_s)
            fields["out_of_curves"] = _is_out_of_curves(view, name)
        case MeterReading():
            fields |= {"kw": _total(reading.kw), "kvar": _total(reading.kvar)}
        case StepperReading():
            fields["position"] = reading.position
        case SwitchReading():
            fields["closed"] = reading.closed
    return fields


def _voltage(view: View, name: str) -> Fields:
    snapshot, state = view.snapshot, view.state
    slot = snapshot.station.voltage_slots.get(name, slice(0))
    volts = [v for v in snapshot.measurements.readings[slot].tolist() if not isnan(v)]
    errors = [e for e in state.residual[slot].tolist() if not isnan(e)] if state else []
    return {
        "voltage_pu": sum(volts) / len(volts) if volts and name in snapshot.trusted else None,
        "mismatch_pu": max(errors, key=abs, default=None),
    }


def _inverter(controller: Controller, name: str, reading: InverterReading, now_s: float) -> Fields:
    fields: Fields = {
        "kw": reading.kw,
        "kvar": reading.kvar,
        "setpoint_kvar": reading.setpoint_kvar,
        "limit_kw": reading.limit_kw,
        "curve": reading.curve,
        "own_curve": reading.own_curve,
        "curve_voltage_pu": reading.own_pu,
    }
    control = controller.station.site.control
    if control.dispatch != "curve" or control.strategy != "adaptive":
        return fields
    if reading.why_no_curves:
        return fields | {"why_no_curves": reading.why_no_curves}
    return fields | _budget("curves", controller.limiter.ledger[name].budget, now_s)


def _set_voltage(controller: Controller, entry: Device, now_s: float) -> Fields:
    budget, view = controller.limiter.ledger[entry.name].set_voltages, controller.view
    reading = view.snapshot.trusted.get(entry.name) if view else None
    given = reading.set_voltage if isinstance(reading, StepperReading) else None
    volts = {
        "set_voltage_v": given.now_v if given else None,
        "own_set_voltage_v": given.own_v if given else None,
    }
    return {key: each and round(each / entry.pt_ratio, 3) for key, each in volts.items()} | {
        "set_voltages_last_day": budget.used(DAY_S, now_s),
        "set_voltages_per_day": budget.per_day,
    }


def _budget(what: str, budget: Budget, now_s: float) -> Fields:
    return {
        f"{what}_last_hour": budget.used(HOUR_S, now_s),
        f"{what}_last_day": budget.used(DAY_S, now_s),
        f"{what}_per_hour": budget.per_hour,
        f"{what}_per_day": budget.per_day,
    }


def _total(phases: Phases) -> float | None:
    known = [each for each in phases if each is not None]
    return float(sum(known)) if known else None
