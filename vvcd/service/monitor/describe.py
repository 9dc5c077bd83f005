"""The controller's latest cycle, put as a Status."""

from collections.abc import Mapping
from math import isnan

import numpy as np

from vvcd.control.controller import Controller
from vvcd.control.plan import Authority
from vvcd.control.safety.stepper_guard import DAY_S, HOUR_S
from vvcd.control.station import BAND_TOLERANCE_PU, Station
from vvcd.grid.estimate.estimator import FeederState
from vvcd.service.monitor.profile import Profile, node_voltage
from vvcd.service.monitor.status import Counts, DeviceStatus, Estimate, Status
from vvcd.site import Device, kind_of
from vvcd.values import Alarm, InverterReading, MeterReading, Mode, StepperReading


def describe(
    controller: Controller, mode: Mode, fault: Alarm | None, cycles: Mapping[str, int], now_s: float
) -> Status:
    station, counts = controller.station, controller.counts
    site = station.site
    snapshot, state, authority = controller.view or (None, None, None)
    devices = tuple(_device(controller, entry, now_s) for entry in site.devices)
    held = sum(device.controlled for device in devices)
    if fault:
        summary = f"Not operating: {fault.message}"
    elif state is None:
        summary = f"Not operating: {controller.observer.blind}."
    elif mode == "auto" and authority and not authority.acting:
        summary = "Taking control at the next poll."
    elif mode == "auto":
        total = len(devices) - len(site.meter)
        summary = f"In control of {held} of {total} devices."
    else:
        left = sum(controller.limiter.reads_held(snapshot, d.name) for d in devices if snapshot)
        summary = "Advising only." if mode == "advisory" else "Switched off: watching only."
        summary += f" {left} devices still read as held." if left else ""
    return Status(
        site=site.name,
        mode=mode,
        strategy=site.control.strategy,
        in_control=mode == "auto" and not fault and state is not None and held > 0,
        summary=summary,
        v_min_pu=site.control.v_min_pu,
        v_max_pu=site.control.v_max_pu,
        estimate=_estimate(station, state, authority) if state and authority else None,
        alarms=controller.alarms.active,
        devices=devices,
        counts=Counts(
            cycles={loop: cycles.get(loop, 0) for loop in ("poll", "var", "tap")},
            escalations={cause: counts[cause] for cause in ("overvoltage", "undervoltage")},
            operations={name: g.operations for name, g in controller.limiter.guards.items()},
            setpoint_writes=counts["writes"],
            lease_renewals=counts["renewals"],
        ),
    )


def voltage_profile(controller: Controller) -> Profile:
    state = controller.view and controller.view.state
    return Profile(controller.station, state.v_pu if state else None)


def _estimate(station: Station, state: FeederState, authority: Authority) -> Estimate:
    watched, flow = station.band.watched, station.network.flow
    excess_pu = float(station.band.excess_pu(state.v_pu).max())
    lowest, highest = authority.limits_kvar(state.kw)
    drawn_kw = flow.drawn_kva(state.point, state.volts).real
    return Estimate(
        lowest=node_voltage(station, state.v_pu, watched[state.v_pu[watched].argmin()]),
        highest=node_voltage(station, state.v_pu, watched[state.v_pu[watched].argmax()]),
        violation_pu=excess_pu if excess_pu > BAND_TOLERANCE_PU else 0.0,
        uncertainty_pu=float(state.uncertainty_pu[watched].max()),
        loss_kw=float(flow.loss_kw(state.volts, state.point.positions)),
        load_kw=float(drawn_kw @ station.feeder.legs.is_load),
        pv_kw=float(state.kw.sum()),
        vars_kvar=float(state.kvar.sum()),
        inject_kvar=float(highest.sum()),
        absorb_kvar=float(-lowest.sum()),
    )


def _device(controller: Controller, entry: Device, now_s: float) -> DeviceStatus:
    name, limiter, station = entry.name, controller.limiter, controller.station
    snapshot, state, _ = controller.view or (None, None, None)
    sample = snapshot.samples[name] if snapshot else None
    reading = snapshot.trusted.get(name) if snapshot else None
    note = "not read yet"
    voltage_pu = mismatch_pu = kw = kvar = None
    if snapshot:
        notes = snapshot.down, limiter.locked, snapshot.doubted
        note = next(filter(None, (each.get(name) for each in notes)), "")
        note = note or limiter.barred.get(name, ("", ""))[1]
        slot = station.voltage_slots[name]
        volts = [v for v in snapshot.measurements.readings[slot].tolist() if not isnan(v)]
        voltage_pu = sum(volts) / len(volts) if volts and reading else None
        errors = [e for e in state.residual[slot].tolist() if not isnan(e)] if state else []
        mismatch_pu = max(errors, key=abs, default=None)
    if isinstance(reading, InverterReading):
        kw, kvar = reading.kw, reading.kvar
        note = note or ("" if reading.running else "not running")
    elif isinstance(reading, MeterReading):
        kw, kvar = (
            float(np.nansum(np.array(phases, dtype=float))) if any(phases) else None
            for phases in (reading.kw, reading.kvar)
        )
    guard = limiter.guards.get(name)
    if guard and guard.handed_back:
        note = note or "handed back until it has steps again"
    controlled = False
    if snapshot and name not in snapshot.down and limiter.leases.running(name, now_s):
        taken_since = limiter.leases.granted_s[name] >= snapshot.samples[name].at_s
        controlled = taken_since or limiter.reads_held(snapshot, name)
    return DeviceStatus(
        name=name,
        kind=kind_of(entry),
        up=snapshot is not None and name not in snapshot.down,
        age_s=now_s - sample.at_s if sample and sample.reading else None,
        controlled=controlled,
        locked_out=name in limiter.locked,
        note=note,
        voltage_pu=voltage_pu,
        mismatch_pu=mismatch_pu,
        kw=kw,
        kvar=kvar,
        setpoint_kvar=reading.setpoint_kvar if isinstance(reading, InverterReading) else None,
        position=reading.position if isinstance(reading, StepperReading) else None,
        steps_last_hour=guard.steps_within(HOUR_S, now_s) if guard else None,
        steps_last_day=guard.steps_within(DAY_S, now_s) if guard else None,
        steps_per_hour=guard.entry.steps_per_hour if guard else None,
        steps_per_day=guard.entry.steps_per_day if guard else None,
    )
