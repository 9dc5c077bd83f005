"""Run the daemon, and operate it through its admin socket."""

import asyncio
from collections import Counter
from datetime import datetime
from pathlib import Path
from typing import Annotated, Any, get_args

import typer

from vvcd.cli.app import ClockSpeed, SiteFile
from vvcd.cli.asking import (
    ask_daemon,
    fail_if_unsure,
    first,
    folders_of,
    show,
    show_events,
    socket_of,
)
from vvcd.cli.times import period_s
from vvcd.errors import InputError, VvcdError, suggest
from vvcd.escaping import jsonable, printable, to_json
from vvcd.service.events import Entry, Query, entries_in
from vvcd.service.host.signals import deferring_signals
from vvcd.service.journal import read_recent
from vvcd.service.operator.admin import NotRunningError, ask
from vvcd.site import load_site
from vvcd.values import AlarmKind, EventKind, Mode

POSITIONS = {"open": False, "closed": True, "auto": None}
KNOWN = {
    "model": "as in the model",
    "assumed": "assumed, as its section is live again",
    "reported": "reported",
    "stated": "stated by hand",
    "inferred": "inferred from the readings",
}


def run(
    site_file: SiteFile,
    speed: ClockSpeed = 1.0,
) -> None:
    """Run the daemon. On SIGTERM or Ctrl-C it hands every device back and exits."""
    with deferring_signals():
        site = load_site(site_file)

        from vvcd.service.daemon import run_daemon
        from vvcd.service.host.logs import configure_logs

        configure_logs()
        asyncio.run(run_daemon(site, speed=speed))


def status(
    site_file: SiteFile,
    as_json: Annotated[bool, typer.Option("--json", help="Print all of it as JSON.")] = False,
) -> None:
    """Show what the running daemon sees and does."""
    document = ask_daemon(site_file, "status")
    show(*([to_json(document)] if as_json else _describe(document)))


def log(
    site_file: SiteFile,
    count: Annotated[
        int | None,
        typer.Option(
            "-n", min=1, max=10**6, metavar="N", help="The last N; 40 if no time is given."
        ),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="One JSON object a line.")] = False,
    since: Annotated[
        str | None, typer.Option(metavar="TIME", help="Such as 14:30, 2026-03-01, or 2h ago.")
    ] = None,
    until: Annotated[str | None, typer.Option(metavar="TIME", help="Likewise.")] = None,
    device: Annotated[str | None, typer.Option(metavar="NAME", help="Only what names it.")] = None,
    kind: Annotated[
        list[str] | None,
        typer.Option("--kind", metavar="KIND", help="Of event or alarm, or order. Repeatable."),
    ] = None,
) -> None:
    """Show the journal's latest decisions, commands and alarms. Works with the daemon down too."""
    kinds = "order", *get_args(EventKind), *get_args(AlarmKind)
    if wrong := next((each for each in kind or () if each not in kinds), None):
        raise InputError(f'--kind "{printable(wrong)}" is unknown. {suggest(wrong, kinds)}')
    since_s, until_s = period_s(since, until)
    query, count = (
        Query(since_s, until_s, kind or (), device),
        count or (None if since or until else 40),
    )

    def pages(query: Query, after: int, last: int | None) -> Any:
        return ask(socket, "events", query=[*query], after=after, last=last)

    try:
        socket = socket_of(site_file)
        entries = entries_in(pages, count, query)
    except NotRunningError:
        path = folders_of(site_file, load_site(site_file).service).journal
        if not path.exists():
            raise VvcdError(f"{path}: there is no journal yet. `vvcd run` starts one.") from None
        entries = read_recent(path, count, query)
    for entry in entries:
        show(to_json(entry) if as_json else _event_line(entry))


def mode(
    site_file: SiteFile,
    new: Annotated[
        str | None,
        typer.Argument(metavar="MODE", help="off, advisory or auto. Leave out to show it."),
    ] = None,
) -> None:
    """Show or set the running daemon's mode. The mode survives a restart."""
    if new is None:
        show(ask_daemon(site_file, "status")["mode"])
    elif new in get_args(Mode):
        _show_change(reply := ask_daemon(site_file, "mode", mode=new))
        fail_if_unsure(reply["events"][-1], "The daemon releases each as soon as it can.")
    else:
        raise InputError(f'"{printable(new)}" is no mode. {suggest(new, get_args(Mode))}')


def switch(
    site_file: SiteFile,
    name: Annotated[
        str | None, typer.Argument(metavar="NAME", help="A switch, or any line of the feeder.")
    ] = None,
    position: Annotated[
        str | None,
        typer.Argument(metavar="POSITION", help="open or closed; auto withdraws what was stated."),
    ] = None,
) -> None:
    """List the line switches, or tell vvcd where one stands. It never operates a switch.

    A stated position overrides reports and inference, and survives a restart.
    """
    if name is not None and position is not None:
        if position not in POSITIONS:
            raise InputError(
                f'"{printable(position)}" is no position. {suggest(position, POSITIONS)}'
            )
        reply = ask_daemon(site_file, "switch", name=name, closed=POSITIONS[position])
        show(*(event["message"] for event in reply["events"]))
        return
    switches = ask_daemon(site_file, "status")["switches"]
    if name is not None:
        names = [each["name"] for each in switches]
        switches = [s for s in switches if name.lower() in (s["name"], (s["device"] or "").lower())]
        if not switches:
            mend = suggest(name, names) if names else "The feeder has none."
            raise InputError(f'"{printable(name)}" is no switch. {mend}')
    show(*_switch_lines(switches) or ["The feeder has no switches."])


def release(
    site_file: SiteFile,
    device: Annotated[
        str | None,
        typer.Argument(
            metavar="DEVICE",
            help="End its lock-out or wait, or write off one that has left.",
        ),
    ] = None,
    left_held: Annotated[
        bool, typer.Option("--left-held", help="Only what a daemon that has ended left held.")
    ] = False,
) -> None:
    """Hand every device back to its own control, or end one DEVICE's lock-out."""
    if left_held and device is not None:
        raise InputError("Give a DEVICE or --left-held, not both.")
    if device is not None:
        _show_change(ask_daemon(site_file, "clear", device=device))
    elif left_held:
        _release_directly(site_file, left_held)
    else:
        try:
            _show_change(reply := ask_daemon(site_file, "release"))
        except NotRunningError:
            _release_directly(site_file, left_held)
        else:
            fail_if_unsure(reply["events"][-1])


def _release_directly(site_file: Path, only_left_held: bool) -> None:
    from vvcd.service.alone import release_alone
    from vvcd.service.host.logs import configure_logs

    site = load_site(site_file)
    configure_logs()
    if events := asyncio.run(release_alone(site, only_left_held, show)):
        show(f"No daemon is running. {events[-1].message}")
        fail_if_unsure(jsonable(events[-1]))


def _event_line(entry: Entry) -> str:
    at = datetime.fromtimestamp(entry.unix_s)
    return f"{at:%Y-%m-%d %H:%M:%S}  {entry.kind:<8}  {entry.message}"


def _show_change(reply: dict[str, Any]) -> None:
    show_events(reply["events"])
    show(_headline(reply["status"]))


def _headline(status: dict[str, Any]) -> str:
    return f"{status['site']} is in mode {status['mode']}. {status['summary']}"


def _describe(status: dict[str, Any]) -> list[str]:
    reduction = status.get("reduction")
    lines = [_headline(status), *([reduction["summary"]] if reduction else []), ""]
    if seen := status["estimate"]:
        low, high = seen["lowest"], seen["highest"]
        lines += [
            f"Voltage   lowest {low['pu']:.4f} pu at {low['node']}, highest {high['pu']:.4f} at "
            f"{high['node']}; the band is {status['v_min_pu']:g} to {status['v_max_pu']:g}",
            f"Power     load {seen['load_kw']:,.0f} kW, PV {seen['pv_kw']:,.0f} kW, "
            f"loss {seen['loss_kw']:,.1f} kW",
            f"Vars      {seen['vars_kvar']:+,.0f} kvar; vvcd could absorb "
            f"{seen['absorb_kvar']:,.0f} or inject {seen['inject_kvar']:,.0f}",
        ]
        if round(curtailed_kw := seen.get("curtailed_kw", 0)):
            lines.append(f"Curtailed about {curtailed_kw:,.0f} kW of PV")
    devices = status["devices"]
    totals = Counter(key for d in devices for key in ("up", "controlled") if d[key])
    lines += [
        f"Devices   {totals['up']} of {len(devices)} up, {totals['controlled']} controlled",
        f"Cycle     {status['cycle_age_s']:.1f} s ago, strategy {status['strategy']}",
        *_switching(status.get("switches", [])),
        f"Alarms    {len(status['alarms']) or 'none'}",
        *first([f"  {alarm['kind']}: {alarm['message']}" for alarm in status["alarms"]]),
    ]
    steppers = [d for d in devices if d["steps_per_day"] is not None]
    alarmed = {alarm["subject"] for alarm in status["alarms"]}
    noted = [d for d in devices if d["steps_per_day"] is None and d["note"]]
    troubled = [d for d in noted if d["name"] not in alarmed]
    if steppers or troubled:
        width = max(len(name) for name in ["device", *(d["name"] for d in steppers + troubled)])
        lines += [
            "",
            f"{'device':<{width}}  position  steps in 24 h  vvcd's/hour  vvcd's/day  state",
        ]
        lines += [_device_line(d, width) for d in steppers]
        lines += first([_device_line(d, width) for d in troubled])
    return lines


def _switching(switches: list[dict[str, Any]]) -> list[str]:
    """A count, and the switches that are out of their normal position or stated by hand."""
    moved = [each for each in switches if each["closed"] != each["normally_closed"]]
    notable = [each for each in switches if each in moved or each["known"] in ("stated", "assumed")]
    count = f"{len(moved)} of {len(switches)} not normal" if moved else "none known to have moved"
    lines = [f"Switches  {count}", *first([f"  {line}" for line in _switch_lines(notable)])]
    return lines if switches else []


def _switch_lines(switches: list[dict[str, Any]]) -> list[str]:
    width = max((len(each["name"]) for each in switches), default=0)
    words = {closed: word for word, closed in POSITIONS.items()}
    return [
        f"{each['name']:<{width}}  {words[each['closed']]:<6}  "
        f"normally {words[each['normally_closed']]:<6}  {KNOWN[each['known']]}"
        for each in switches
    ]


def _device_line(device: dict[str, Any], width: int) -> str:
    position = "" if device["position"] is None else device["position"]
    hour, day = (
        "" if limit is None else f"{device[f'steps_last_{window}']} of {limit}"
        for window in ("hour", "day")
        for limit in [device[f"steps_per_{window}"]]
    )
    state = "controlled" if device["controlled"] else "own control"
    state = "locked out" if device["locked_out"] else state if device["up"] else "down"
    state = "tagged" if device.get("tag") else state
    note = f": {device['note'].removeprefix('tagged ')}" if device["note"] else ""
    note += _set_voltage(device)
    if (advised := device.get("advised_position")) is not None:
        note += "; vvcd would " + ("hold it" if advised == position else f"move it to {advised}")
    steps = device["steps_last_day"] + device.get("own_steps_last_day", 0) if day else ""
    counts = f"{position:>8}  {steps:>13}  {hour:>11}  {day:>10}"
    return f"{device['name']:<{width}}  {counts}  {state}{note}"


def _set_voltage(device: dict[str, Any]) -> str:
    if (now_v := device.get("set_voltage_v")) is None:
        return ""
    own_v, advised_v = device["own_set_voltage_v"], device["advised_set_voltage_v"]
    text = f", set to {now_v:g} V" + f" (its owner's is {own_v:g})" * (own_v != now_v)
    if advised_v is not None:
        return f"{text}; vvcd would " + (
            "keep that" if advised_v == now_v else f"set {advised_v:g} V"
        )
    return f"{text}, {device['set_voltages_last_day']} of {device['set_voltages_per_day']} changes"
