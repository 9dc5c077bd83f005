"""`vvcd commission`: prove one inverter's signs, scale and timer."""

import asyncio
import time
from typing import TYPE_CHECKING, Annotated

import typer

from vvcd.cli.app import SiteFile
from vvcd.cli.progress import Progress
from vvcd.errors import InputError, VvcdError, suggest
from vvcd.service.escaping import printable
from vvcd.service.host.folders import folders_last_used, sole_control
from vvcd.service.host.signals import stop_on_signals
from vvcd.site import Inverter, Site, load_site

if TYPE_CHECKING:
    from vvcd.field.commission.prove import Verdict

STEP_SHARE = 0.1  # of the inverter's rating in the feeder
LARGEST_SHARE = 0.45  # about what IEEE 1547 asks an inverter to give


def commission(
    site: SiteFile,
    inverter: Annotated[
        str, typer.Argument(metavar="INVERTER", help="The name of one inverter in it.")
    ],
    write: Annotated[
        bool, typer.Option("--write", help="Do it. Without this, it only says what it would do.")
    ] = False,
    kvar: Annotated[
        float | None,
        typer.Option(metavar="KVAR", help="The step. By default, a tenth of its rating."),
    ] = None,
    settle: Annotated[
        float,
        typer.Option(min=0, max=30, metavar="S", help="Wait at least this long after a step."),
    ] = 5,
) -> None:
    """Prove one inverter's signs, scale and timer with small steps of vars, then hand it back."""
    loaded = load_site(site)
    entry = _inverter_named(loaded, inverter)
    step_kvar = _step_kvar(loaded, entry, kvar)
    what = f"{entry.name} for +{step_kvar:.4g} and -{step_kvar:.4g} kvar in turn"
    if not write:
        _say(f"This would ask {what}, test its timer and hand it back, in about three minutes.")
        return _say("Nothing was written. Stop the daemon, and add --write.")
    with sole_control(folders_last_used(loaded.path, loaded.service)):
        _say(f"Asking {what}.")
        keys, problems = asyncio.run(_prove(loaded, entry, step_kvar, settle))
    if keys:
        _say(f'Set in [[inverter]] "{entry.name}":')
        for key in keys:
            _say(f"  {key}")
    if problems:
        raise VvcdError("\n".join(problems))
    return _say(
        "With those, its signs and scale are right." if keys else "Its signs and scale are right."
    )


def _say(text: str) -> None:
    print(printable(text), flush=True)


def _inverter_named(site: Site, name: str) -> Inverter:
    entries = {entry.name.lower(): entry for entry in site.inverter}
    if name.lower() not in entries:
        raise InputError(f'{site.path}: no inverter is named "{name}". {suggest(name, entries)}')
    return entries[name.lower()]


def _step_kvar(site: Site, entry: Inverter, asked: float | None) -> float:
    from vvcd.service.binding import load_station

    with Progress("Reading the feeder"):
        station = load_station(site)
    rating_kva = float(station.ratings.rating_kva[station.inverters[entry.name]])
    if asked is None:
        return STEP_SHARE * rating_kva
    if not 0 < abs(asked) <= LARGEST_SHARE * rating_kva:
        most = f"{LARGEST_SHARE * rating_kva:.4g}"
        raise InputError(
            f"--kvar {asked:g}: for {entry.name}, give more than 0 and at most {most}."
        )
    return abs(asked)


async def _prove(site: Site, entry: Inverter, kvar: float, settle_s: float) -> "Verdict":
    from vvcd.field.commission.prove import Trial, site_for
    from vvcd.field.fleet import Fleet
    from vvcd.field.profile import load_profiles

    alone = site_for(site, entry)
    fleet, profile = Fleet(alone, time.monotonic), load_profiles(alone)[entry.name]
    trial = asyncio.create_task(Trial(fleet, entry, _say).run(profile, kvar, settle_s))
    stopped = asyncio.create_task(stop_on_signals().wait())
    stopped.add_done_callback(lambda _: trial.cancel())
    try:
        return await trial
    except asyncio.CancelledError:
        raise VvcdError("Stopped before the end, so nothing is proven.") from None
    finally:
        await fleet.close()
