"""The controller's latest cycle, put as a Status."""

from collections.abc import Mapping

from vvcd.control.controller import Controller
from vvcd.control.plan import Authority
from vvcd.control.station import BAND_TOLERANCE_PU, Station
from vvcd.grid.estimate.estimator import FeederState
from vvcd.service.monitor.devices import describe_device
from vvcd.service.monitor.profile import Profile, node_voltage
from vvcd.service.monitor.status import Counts, DeviceStatus, Estimate, Status, SwitchState
from vvcd.values import Alarm, Mode


def describe(
    controller: Controller, mode: Mode, fault: Alarm | None, cycles: Mapping[str, int], now_s: float
) -> Status:
    station, counts = controller.station, controller.counts
    site = station.site
    _, state, authority = (controller.view or (None, None, None))[:3]
    devices = tuple(describe_device(controller, entry, now_s) for entry in site.devices)
    holding = any(device.controlled for device in devices)
    return Status(
        site=site.name,
        mode=mode,
        strategy=site.control.strategy,
        in_control=mode == "auto" and not fault and state is not None and holding,
        summary=_summary(controller, mode, fault, devices),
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
            curve_writes=counts["curves"],
        ),
    )


def voltage_profile(controller: Controller) -> Profile:
    state = controller.view and controller.view.state
    station = controller.station
    lines = station.feeder.wiring.switches
    switches = tuple(SwitchState(n, s.closed, s.closed, "model", None) for n, s in lines.items())
    return Profile(station, station, switches, state.v_pu if state else None)


def _summary(
    controller: Controller, mode: Mode, fault: Alarm | None, devices: tuple[DeviceStatus, ...]
) -> str:
    snapshot, state, authority = (controller.view or (None, None, None))[:3]
    if fault:
        return f"Not operating: {fault.message}"
    if snapshot is None or state is None:
        return f"Not operating: {controller.observer.blind}."
    if mode != "auto":
        left = sum(controller.limiter.reads_held(snapshot, device.name) for device in devices)
        doing = "Advising only." if mode == "advisory" else "Switched off: watching only."
        return f"{doing} {left} devices still read as held." if left else doing
    if authority and not authority.acting:
        return "Taking control at the next poll."
    held = sum(device.controlled for device in devices)
    total = sum(not device.watch_only for device in devices)
    return f"In control of {held} of {total} devices."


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
