"""Reaching the running daemon, and showing what it answers."""

import time
from pathlib import Path
from typing import Any

from vvcd.errors import InputError, StillHeldError, VvcdError
from vvcd.escaping import printable
from vvcd.service.host.folders import Folders, folders_last_used, is_occupied
from vvcd.service.operator.admin import NotRunningError, ask, listens
from vvcd.site import Service, load_site

LISTED = 20  # alarms or troubled inverters in `vvcd status`; --json has them all
SOCKET_WAIT_S = 3  # for a daemon that is starting, or making its deleted folder again


def fail_if_unsure(event: dict[str, Any], mend: str = "") -> None:
    if unsure := event["data"].get("unsure"):
        raise StillHeldError(unsure, mend)


def folders_of(site_file: Path, service: Service) -> Folders:
    return folders_last_used(site_file / "site.toml" if site_file.is_dir() else site_file, service)


def ask_daemon(site_file: Path, command: str, **arguments: Any) -> Any:
    return ask(socket_of(site_file), command, **arguments)


def socket_of(site_file: Path) -> Path:
    """A site file that is half edited must not keep an operator from a running daemon."""
    failure: VvcdError
    try:
        service = load_site(site_file).service
        failure = NotRunningError(
            f"{site_file}: no daemon is running this site. Start it with `vvcd run`."
        )
    except InputError as error:
        service, failure = Service(), error
    end_s = time.monotonic() + SOCKET_WAIT_S
    while not listens((folders := folders_of(site_file, service)).socket):
        if time.monotonic() > end_s or not is_occupied(folders):
            raise failure
        time.sleep(0.1)
    return folders.socket


def show(*lines: str) -> None:
    for line in lines:
        print(printable(line))


def first(lines: list[str]) -> list[str]:
    return lines[:LISTED] + ([f"  and {len(lines) - LISTED} more"] if len(lines) > LISTED else [])


def show_events(events: list[dict[str, Any]]) -> None:
    show(*first([event["message"] for event in events if event["kind"] != "command"]))
