"""What a control room orders: tags, a voltage reduction and a reload; and its list of points."""

import asyncio
import csv
import sys
import time
from pathlib import Path
from typing import Annotated

import typer

from vvcd.cli.app import SiteFile
from vvcd.cli.asking import ask_daemon, fail_if_unsure, show, show_events
from vvcd.cli.times import reduction_s
from vvcd.errors import InputError
from vvcd.escaping import jsonable, printable
from vvcd.service.operator.admin import NotRunningError
from vvcd.service.operator.orders import (
    LONGEST_NOTE,
    MOST_PERCENT,
    Tag,
    Untag,
    percent_in,
)
from vvcd.site import load_site, slot_clashes

ASK_AGAIN_S = 0.5
Device = Annotated[
    str,
    typer.Argument(metavar="DEVICE", help="A tap changer, a capacitor, an inverter or a group."),
]


def tag(
    site_file: SiteFile,
    device: Device,
    note: Annotated[str, typer.Option(metavar="TEXT", help="Why, and whom to ask.")],
) -> None:
    """Hand one device back, and keep off it until `vvcd untag`. Works with the daemon down too."""
    if not 0 < len(note := printable(note.strip())) <= LONGEST_NOTE:
        raise InputError(f"--note: say why it is tagged, in at most {LONGEST_NOTE} characters.")
    mend = "The tag stands, so vvcd writes no more to it. Give it again to try again."
    _order(site_file, Tag(device=printable(device), note=note), mend)


def untag(site_file: SiteFile, device: Device) -> None:
    """Remove a tag, so that vvcd may control the device again."""
    _order(site_file, Untag(device=printable(device)))


def _order(site_file: Path, order: Tag | Untag, mend: str = "") -> None:
    try:
        events = ask_daemon(site_file, **order.model_dump())["events"]
    except NotRunningError:
        from vvcd.service.alone import tag_alone

        events = jsonable(asyncio.run(tag_alone(load_site(site_file), order)))
        show("No daemon is running, and the next will find this in the journal.")
    show_events(events)
    fail_if_unsure(events[-1], mend)


def reduce(
    site_file: SiteFile,
    percent: Annotated[
        str, typer.Argument(metavar="PERCENT", help=f"Up to {MOST_PERCENT}. 0 ends a reduction.")
    ],
    lasting: Annotated[
        str | None, typer.Option("--for", metavar="TIME", help="Such as 30m or 2h; 4h if left out.")
    ] = None,
    wait: Annotated[bool, typer.Option(help="Wait, up to 3 minutes, for what it gets.")] = True,
) -> None:
    """Lower the voltage in an emergency, as far as emergency_v_min_pu allows."""
    for_s = reduction_s(lasting, "--for")
    reply = ask_daemon(site_file, "reduce", percent=percent_in(percent), for_s=for_s)
    show_events(reply["events"])
    reduction = reply["status"]["reduction"]
    if not (wait and reduction and reduction["ordered_percent"]):
        return
    show("Waiting for the taps. Ctrl-C ends only the wait.")
    while reduction and not reduction["settled"]:
        time.sleep(ASK_AGAIN_S)
        reduction = ask_daemon(site_file, "status")["reduction"]
    show(reduction["summary"] if reduction else "It has been ended meanwhile: see `vvcd log`.")


def reload(site_file: SiteFile) -> None:
    """Take a changed site file, profile or model. Devices that did not change stay held."""
    events = ask_daemon(site_file, "reload")["events"]
    show(*events[0]["data"]["changes"] or ["Nothing has changed."])
    show_events(events[1:])
    fail_if_unsure(events[-1], "The daemon releases each as soon as it can.")


def points(site_file: SiteFile) -> None:
    """Print the SCADA points as CSV, with addresses that count from 0."""
    from vvcd.service.operator.points import points_of
    from vvcd.service.operator.scada import unknown_of

    site, rows = load_site(site_file), csv.writer(sys.stdout, lineterminator="\n")
    site.refuse([*slot_clashes(site)])
    rows.writerow(["table", "address", "type", "name", "writable", "unknown", "meaning"])
    for point in points_of(site):
        name = f"'{point.name}" if point.name.lstrip()[0] in "=+-@" else point.name  # no formula
        writable = f"0 to {point.most}" if point.order else ""
        rows.writerow([*point[:3], printable(name), writable, unknown_of(point), point.meaning])
