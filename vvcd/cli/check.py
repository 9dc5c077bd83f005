"""`vvcd check`: is this site fit to run? It never writes to a device."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from vvcd.errors import NoSolutionError, VvcdError

if TYPE_CHECKING:
    from vvcd.control.station import Station

# The corners of a year, as shares of the peak load and of full sun.
CORNERS = {"peak load, no sun": (1.0, 0.0), "light load, full sun": (0.25, 1.0)}
NODES_SHOWN = 10


def check(
    site: Annotated[Path, typer.Argument(help="The site file.")],
    live: Annotated[bool, typer.Option("--live", help="Also read each device once.")] = False,
    all_nodes: Annotated[
        bool, typer.Option("--all-nodes", help="List every node that stays out of band.")
    ] = False,
) -> None:
    """Validate a site, its feeder and its profiles. Never writes to a device."""
    from vvcd.field.commission.check import live_report
    from vvcd.service.binding import load_station
    from vvcd.service.escaping import printable
    from vvcd.service.host.unit_user import check_for_unit
    from vvcd.site import load_site

    station = load_station(load_site(site))
    check_for_unit(station.site, lambda: load_station(load_site(site)))
    warnings = list(_warnings(station))
    for line in (*_inventory(station), *warnings, *_corners(station, all_nodes)):
        print(printable(line), flush=True)
    if live:
        nominal_v = station.sensors.nominal_v
        expected = {name: nominal_v[slot.start] for name, slot in station.voltage_slots.items()}
        findings = live_report(station.site, expected)
        for device, ok, text in findings:
            print(printable(f"{'ok  ' if ok else 'FAIL'} {device}: {text}"))
        if failed := sum(not finding.ok for finding in findings):
            raise VvcdError(f"{failed} of {len(findings)} devices need attention.")


def _inventory(station: "Station") -> Iterator[str]:
    from vvcd.control.adaptive.tap_loop import prices_kwh

    site, feeder = station.site, station.feeder
    yield f"{site.path} is valid: mode {site.mode}, strategy {site.control.strategy}."
    yield f"Feeder {feeder.name}: {len(feeder.nodes)} nodes, {len(station.band.watched)} watched."
    groups = {station.groups.of_inverter[index] for index in station.inverters.values()}
    yield (
        f"Inverters: {len(site.inverter)} in {len(groups)} groups. Tap changers: "
        f"{len(site.tap_changer)}. Capacitors: {len(site.capacitor)}. Meters: {len(site.meter)}."
    )
    if site.control.strategy == "adaptive" and site.steppers:
        tap_kwh, capacitor_kwh = prices_kwh(station)
        yield f"Prices: {tap_kwh:.2g} kWh a tap step, {capacitor_kwh:.2g} kWh a capacitor switch."


def _warnings(station: "Station") -> Iterator[str]:
    from vvcd.control.intents import some
    from vvcd.field.profile import lacks_timer
    from vvcd.grid.floating import floating_nodes

    site, feeder = station.site, station.feeder
    yield from feeder.warnings
    entries = (*site.inverter, *site.steppers)
    opted_in = {entry.name for entry in entries if entry.allow_no_timer}
    for name in lacks_timer(site):
        yield f"Warning: {name} has no fallback timer. " + (
            "It is opted in: if vvcd dies, it stays as vvcd left it."
            if name in opted_in
            else "vvcd will not control it unless its entry has allow_no_timer = true."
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
