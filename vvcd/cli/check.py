"""`vvcd check`: is this site fit to run? It never writes to a device."""

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Annotated

import typer

from vvcd.cli.app import SiteFile
from vvcd.cli.progress import Progress
from vvcd.errors import NoSolutionError, VvcdError

if TYPE_CHECKING:
    from vvcd.control.station import Station

# The corners of a year, as shares of the peak load and of full sun.
CORNERS = {"peak load, no sun": (1.0, 0.0), "light load, full sun": (0.25, 1.0)}
NODES_SHOWN = 10


def check(
    site: SiteFile,
    live: Annotated[bool, typer.Option("--live", help="Also read each device once.")] = False,
    all_nodes: Annotated[
        bool, typer.Option("--all-nodes", help="List every node that stays out of band.")
    ] = False,
) -> None:
    """Validate a site, its feeder and its profiles. Never writes to a device."""
    from vvcd.escaping import printable
    from vvcd.service.binding import load_station
    from vvcd.service.host.unit_user import check_for_unit
    from vvcd.site import load_site

    with Progress("Reading the feeder") as progress:
        station = load_station(load_site(site))
        check_for_unit(station.site, lambda: load_station(load_site(site)))
        progress.stage = "Judging what the devices can see"
        lines = [*_inventory(station), *_set_voltages(station), *_warnings(station)]
        lines += _sight(station)
        progress.stage = "Trying the band at peak load and in full sun"
        lines += _corners(station, all_nodes)
    for line in lines:
        print(printable(line), flush=True)
    if live:
        _read_devices(station)


def _read_devices(station: "Station") -> None:
    from vvcd.control.adaptive.settings import why_left_alone
    from vvcd.escaping import printable
    from vvcd.field.commission.check import survey

    nominal_v = station.sensors.nominal_v
    expected = {name: nominal_v[slot.start] for name, slot in station.voltage_slots.items()}
    set_v = {name: station.own_controls.set_v[i] for name, i in station.steppers.items()}
    with Progress("Reading the devices"):
        findings, lines = survey(station.site, expected, partial(why_left_alone, station), set_v)
    for device, ok, text in findings:
        print(printable(f"{'ok  ' if ok else 'FAIL'} {device}: {text}"))
    for line in lines:
        print(printable(line))
    if failed := sum(not finding.ok for finding in findings):
        raise VvcdError(f"{failed} of {len(findings)} devices need attention.")


def _inventory(station: "Station") -> Iterator[str]:
    from vvcd.control.adaptive.cost import prices_kwh
    from vvcd.control.intents import some

    site, feeder = station.site, station.feeder
    yield f"{site.path} is valid: mode {site.mode}, strategy {site.control.strategy}."
    yield f"Feeder {feeder.name}: {len(feeder.nodes)} nodes, {len(station.band.watched)} watched."
    groups = len({station.groups.of_inverter[index] for index in station.inverters.values()})
    yield (
        f"Inverters: {len(site.inverter)} in {groups} group{'' if groups == 1 else 's'}. "
        f"Tap changers: {len(site.tap_changer)}. Capacitors: {len(site.capacitor)}. "
        f"Meters: {len(site.meter)}."
    )
    if switches := feeder.wiring.switches:
        ties = some([name for name, line in switches.items() if not line.closed]) or "none"
        yield f"Switches: {len(switches)} ({len(site.switch)} reported). Normally open: {ties}."
    if site.control.strategy == "adaptive" and site.steppers:
        tap_kwh, capacitor_kwh = prices_kwh(station)
        yield f"Prices: {tap_kwh:.2g} kWh a tap step, {capacitor_kwh:.2g} kWh a capacitor switch."


def _set_voltages(station: "Station") -> Iterator[str]:
    from vvcd.control.safety.set_voltages import allowed
    from vvcd.field.profile import load_profiles
    from vvcd.site import takes_set_voltage
    from vvcd.values import SetVoltage

    profiles = load_profiles(station.site)
    for entry in filter(takes_set_voltage, station.site.tap_changer):
        name, ratio, own = entry.name, entry.pt_ratio, station.own_controls
        i, point = station.steppers[name], profiles[name].write.set_voltage
        assert point
        if not own.regulates[i] or (station.in_parallel == station.in_parallel[i]).sum() > 1:
            why = "runs in parallel with another" if own.regulates[i] else "moves no voltage"
            yield f'Warning: {name} {why}, so vvcd keeps its set voltage. Try drive = "steps".'
            continue
        limits_v = (ratio * each for each in (point.least_v, point.most_v, point.step_v))
        given = SetVoltage(own.set_v[i], own.set_v[i], *limits_v)
        room = allowed(station, i, given, bool(point.lease))
        yield (
            f"{name} is driven by set voltage. The model has {given.own_v / ratio:g} V, a "
            f"bandwidth of {2 * own.half_band_v[i] / ratio:g} V and a delay of "
            f"{own.delay_s[i]:g} s. vvcd may set {room.least_v / ratio:g} to "
            f"{room.most_v / ratio:g} V{'' if point.lease else ', which is safe to leave'}."
        )


def _warnings(station: "Station") -> Iterator[str]:
    from vvcd.control.intents import some
    from vvcd.field.doubts import doubts
    from vvcd.field.profile import lacks_timer
    from vvcd.grid.floating import floating_nodes

    site, feeder = station.site, station.feeder
    yield from feeder.warnings
    if site.control.curtail and site.control.strategy != "adaptive":
        yield 'Warning: curtail = true does nothing, as only strategy = "adaptive" curtails.'
    entries = (*site.inverter, *site.steppers)
    opted_in = {entry.name for entry in entries if entry.allow_no_timer}
    untimed = lacks_timer(site)
    for name in untimed:
        yield f"Warning: {name} has no fallback timer. " + (
            "It is opted in: if vvcd dies, it stays as vvcd left it."
            if name in opted_in
            else "vvcd will not control it unless its entry has allow_no_timer = true."
        )
    if not {entry.name for entry in entries} - (set(untimed) - opted_in):
        yield (
            "Warning: there is nothing to control, so vvcd would only watch. "
            "Add an [[inverter]], a [[tap_changer]] or a [[capacitor]]."
        )
    if floating := [feeder.nodes[node] for node in floating_nodes(feeder).nonzero()[0]]:
        yield f"Warning: no band applies to ungrounded nodes off their neutral: {some(floating)}."
    if not site.meter:
        yield "Warning: no meter gives the load. Add a [[meter]] at the feeder head."
    listed = set(station.steppers.values())
    if others := [s.name for i, s in enumerate(feeder.steppers) if s.automatic and i not in listed]:
        yield f"Warning: not in the site, and may move against vvcd: {some(others)}."
    listed = set(station.inverters.values())
    if others := [each.name for i, each in enumerate(feeder.inverters) if i not in listed]:
        yield f"Warning: not in the site, so their output is estimated: {some(others)}."
    yield from doubts(site)


def _sight(station: "Station") -> Iterator[str]:
    from vvcd.control.observer import BLIND_PU
    from vvcd.control.sight import blindness

    if not (blind := blindness(station)):
        return
    yield (
        f"Warning: vvcd cannot see this feeder, and will never take control: the voltage at "
        f"{blind.node} is uncertain by {blind.uncertainty_pu:.4f} pu, and the limit is {BLIND_PU}."
    )
    for count, (bus, element, terminal, left_pu) in enumerate(blind.meters):
        yield (
            f"  {'One more' if count else 'A [[meter]]'} at bus {bus} would leave {left_pu:.4f} pu "
            f'at worst: element = "{element}", terminal = {terminal}'
        )
    if all(meter.uncertainty_pu > BLIND_PU for meter in blind.meters):
        yield "  That is not enough: add these and check again, or put far buses in ignore_buses."


def _corners(station: "Station", all_nodes: bool) -> Iterator[str]:
    from vvcd.control.adaptive.survey import best_voltages
    from vvcd.control.station import BAND_TOLERANCE_PU

    band, nodes = station.band, station.feeder.nodes
    for corner, (load, sun) in CORNERS.items():
        try:
            v_pu = best_voltages(station, load, sun)
        except NoSolutionError:
            yield f"Warning: at {corner}, the power flow has no solution."
            continue
        excess = band.excess_pu(v_pu)
        outside = (-excess).argsort()[: (excess > BAND_TOLERANCE_PU).sum()]
        span = f"{v_pu[band.watched].min():.3f} to {v_pu[band.watched].max():.3f} pu"
        if not len(outside):
            yield f"At {corner}, the band can be held: {span}."
            continue
        yield f"Warning: at {corner}, no setting found holds the band. The best leaves out:"
        shown = outside if all_nodes else outside[:NODES_SHOWN]
        yield from (f"  {nodes[node]} at {v_pu[node]:.4f} pu" for node in shown)
        if len(shown) < len(outside):
            yield f"  and {len(outside) - len(shown)} more nodes (--all-nodes lists them)."
        yield "  Mend the model, give their level another band, or add them to ignore_buses."
        if sun and station.inverters and (v_pu - band.high_pu).max() > BAND_TOLERANCE_PU:
            yield "  This is with all the PV. With curtail = true, adaptive may give some of it up."
