"""`vvcd commission`: prove one inverter's signs, scale and timer."""

import asyncio
from contextlib import closing
from typing import TYPE_CHECKING, Annotated

import typer

from vvcd.cli.app import SiteFile
from vvcd.cli.progress import Progress
from vvcd.errors import InputError, VvcdError, suggest
from vvcd.escaping import printable
from vvcd.service.host.folders import folders_last_used, sole_control
from vvcd.service.host.signals import stop_on_signals
from vvcd.service.host.unit_user import give_to_unit
from vvcd.site import Inverter, Site, load_site

if TYPE_CHECKING:
    from vvcd.field.commission.verdict import Verdict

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
    rating_kva = _rating_kva(loaded, entry)
    step_kvar = _step_kvar(entry, rating_kva, kvar)
    what = f"{entry.name} for +{step_kvar:.4g} and -{step_kvar:.4g} kvar in turn"
    if not write:
        _say(f"This would ask {what}, test its timer and hand it back, in about three minutes.")
        return _say("Nothing was written. Stop the daemon, and add --write.")
    with sole_control(folders_last_used(loaded.path, loaded.service)):
        _say(f"Asking {what}.")
        keys, problems = asyncio.run(_prove(loaded, entry, rating_kva, step_kvar, settle))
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


def _rating_kva(site: Site, entry: Inverter) -> float:
    from vvcd.service.binding import load_station

    with Progress("Reading the feeder"):
        station = load_station(site)
    return float(station.ratings.rating_kva[station.inverters[entry.name]])


def _step_kvar(entry: Inverter, rating_kva: float, asked: float | None) -> float:
    if asked is None:
        return STEP_SHARE * rating_kva
    if not 0 < abs(asked) <= LARGEST_SHARE * rating_kva:
        most = f"{LARGEST_SHARE * rating_kva:.4g}"
        raise InputError(
            f"--kvar {asked:g}: for {entry.name}, give more than 0 and at most {most}."
        )
    return abs(asked)


async def _prove(
    site: Site, entry: Inverter, rating_kva: float, kvar: float, settle_s: float
) -> "Verdict":
    from vvcd.field.profile import load_profiles
    from vvcd.service.alone import keeping_books, order_here
    from vvcd.service.journal import Journal
    from vvcd.service.recorder import Recorder
    from vvcd.service.trial import Trial, site_for

    alone, path = site_for(site, entry), folders_last_used(site.path, site.service).journal
    with closing(Journal(path, site.service.journal_max_mb)) as journal:
        if (recorder := Recorder(journal)).fault:
            raise VvcdError(recorder.fault)
        give_to_unit(site.path, path)
        async with keeping_books(alone, recorder, whole_site=False) as books:
            await books.record([order_here(f"A trial of {entry.name}", "commission")])
            trial = Trial(books, entry, rating_kva, _say)
            task = asyncio.create_task(trial.run(load_profiles(alone)[entry.name], kvar, settle_s))
            stopped = asyncio.create_task(stop_on_signals().wait())
            stopped.add_done_callback(lambda _: task.cancel())
            try:
                return await task
            except asyncio.CancelledError:
                raise VvcdError("Stopped before the end, so nothing is proven.") from None
