"""The controller's latest cycle, put as a Status."""

from collections.abc import Mapping

from vvcd.control.controller import Controller, View
from vvcd.control.snapshot import head_kva
from vvcd.control.station import BAND_TOLERANCE_PU
from vvcd.evidence.calendar import OFF_DAY
from vvcd.service.monitor.devices import describe_device
from vvcd.service.monitor.profile import Profile, node_voltage
from vvcd.service.monitor.status import Counts, DeviceStatus, Estimate, Status
from vvcd.values import Alarm, Mode


def describe(
    controller: Controller,
    mode: Mode,
    off_day: bool,
    fault: Alarm | None,
    cycles: Mapping[str, int],
    now_s: float,
) -> Status:
    site, view = controller.normal.site, controller.view
    devices = tuple(describe_device(controller, entry, now_s) for entry in site.devices)
    estimate = _estimate(view) if view else None
    holding = any(device.controlled for device in devices)
    dead = controller.normal.feeder.served & ~controller.station.feeder.served
    return Status(
        site=site.name,
        mode=mode,
        strategy=site.control.strategy,
        in_control=mode == "auto" and not (fault or off_day) and estimate is not None and holding,
        summary=_summary(controller, mode, off_day, fault, devices),
        v_min_pu=view.snapshot.station.site_band_pu[0] if view else site.control.v_min_pu,
        v_max_pu=site.control.v_max_pu,
        estimate=estimate,
        alarms=controller.alarms.active,
        devices=devices,
        counts=_counts(controller, cycles),
        switches=controller.switches,
        dead_nodes=int(dead.sum()),
        reduction=controller.reduction.report(now_s),
        on_off_days=site.control.on_off_days,
        off_day=off_day,
        suspects=controller.suspects,
    )


def voltage_profile(controller: Controller) -> Profile:
    view = controller.view
    station = view.snapshot.station if view else controller.station
    v_pu = station.band.witnessed_pu(view.state) if view and view.state else None
    return Profile(controller.normal, station, controller.switches, v_pu)


def _summary(
    controller: Controller,
    mode: Mode,
    off_day: bool,
    fault: Alarm | None,
    devices: tuple[DeviceStatus, ...],
) -> str:
    view, ledger = controller.view, controller.limiter.ledger
    if fault:
        return f"Not operating: {fault.message}"
    if view is None or view.state is None:
        return f"Not operating: {controller.observer.blind}."
    if mode != "auto" or off_day:
        left = sum(d.up and d.name in ledger and ledger[d.name].reads_held for d in devices)
        doing = "Advising only." if mode == "advisory" else "Switched off: watching only."
        if off_day:
            doing = f"{OFF_DAY}: advising only, until midnight."
        return f"{doing} {left} devices still read as held." if left else doing
    if view.authority and not view.authority.acting:
        return "Taking control at the next poll."
    waiting = f" No tap moves, as {controller.waiting}." if controller.waiting else ""
    planned = " Tomorrow is a planned off day." * controller.normal.site.control.on_off_days
    count = _headcount([device for device in devices if not device.watch_only])
    return count + waiting + planned * (not controller.reduction.is_on)


def _headcount(devices: list[DeviceStatus]) -> str:
    held = sum(d.controlled and not (d.dead or d.out_of_curves) for d in devices)
    others = {
        "on dead line": sum(device.dead for device in devices),
        "tagged": sum(bool(device.tag) for device in devices),
        "out of curves": sum(device.out_of_curves for device in devices),
    }
    counts = " and ".join(f"{count} {what}" for what, count in others.items() if count)
    rest = f", with {counts}" if counts else ""
    return f"In control of {held} of {len(devices)} devices{rest}."


def _counts(controller: Controller, cycles: Mapping[str, int]) -> Counts:
    counts, guards = controller.counts, controller.limiter.guards
    return Counts(
        cycles={loop: cycles.get(loop, 0) for loop in ("poll", "var", "tap")},
        escalations={cause: counts[cause] for cause in ("overvoltage", "undervoltage")},
        operations={name: guard.operations for name, guard in guards.items()},
        own_steps={name: guard.record.own_total for name, guard in guards.items()},
        setpoint_writes=counts["writes"],
        lease_renewals=counts["renewals"],
        curve_writes=counts["curves"],
        curtailed_kwh=controller.curtailed_kwh,
    )


def _estimate(view: View) -> Estimate | None:
    station, state, authority = view.snapshot.station, view.state, view.authority
    if not (state and authority):
        return None
    watched, flow = station.band.watched, station.network.flow
    v_pu = station.band.witnessed_pu(state)
    excess_pu = float(station.band.excess_pu(v_pu).max())
    lowest, highest = authority.limits_kvar(state.kw)
    drawn_kw = flow.drawn_kva(state.point, state.volts).real
    drawn_kva = head_kva(view.snapshot, state)
    return Estimate(
        head_kw=drawn_kva.real,
        head_kvar=drawn_kva.imag,
        lowest=node_voltage(station, v_pu, watched[v_pu[watched].argmin()]),
        highest=node_voltage(station, v_pu, watched[v_pu[watched].argmax()]),
        violation_pu=excess_pu if excess_pu > BAND_TOLERANCE_PU else 0.0,
        uncertainty_pu=float(state.uncertainty_pu[watched].max()),
        loss_kw=float(flow.loss_kw(state.volts, state.point.positions)),
        load_kw=float(drawn_kw @ station.feeder.legs.is_load),
        pv_kw=float(state.kw.sum()),
        vars_kvar=float(state.kvar.sum()),
        inject_kvar=float(highest.sum()),
        absorb_kvar=float(abs(lowest.sum())),
        curtailed_kw=float(view.plan.curtailed_kw) if view.plan and authority.acting else 0.0,
    )
