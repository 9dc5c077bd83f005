"""Run one group controller."""

import asyncio
from typing import Annotated

import typer

from vvcd.cli.app import ClockSpeed, SiteFile
from vvcd.errors import InputError, suggest
from vvcd.service.host.signals import deferring_signals, stop_on_signals
from vvcd.site import Group, Site, load_site


def group(
    site_file: SiteFile,
    name: Annotated[
        str | None, typer.Argument(metavar="NAME", help="Which group, if there are several.")
    ] = None,
    speed: ClockSpeed = 1.0,
) -> None:
    """Drive one group of inverters for the daemon. On SIGTERM or Ctrl-C it releases them."""
    if not 0 < speed < float("inf"):
        raise InputError(f"--speed {speed:g}: give a number above 0.")
    with deferring_signals():
        site = load_site(site_file)
        asyncio.run(_serve(site, _choose(site, name), speed))


def _choose(site: Site, name: str | None) -> Group:
    groups = {entry.name: entry for entry in site.group}
    if not groups:
        raise InputError(f"{site.path}: it has no [[group]]. Add one that lists its inverters.")
    if name is None and len(groups) > 1:
        raise InputError(f"{site.path}: it has several groups. Name one: {', '.join(groups)}.")
    if name is not None and name not in groups:
        raise InputError(f'{site.path}: no group is named "{name}". {suggest(name, groups)}')
    return groups[name] if name else site.group[0]


async def _serve(site: Site, entry: Group, speed: float) -> None:
    from vvcd.service.group import run_group
    from vvcd.service.host.logs import configure_logs

    configure_logs()
    await run_group(site, entry, speed, stop_on_signals())
