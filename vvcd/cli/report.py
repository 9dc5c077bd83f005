"""`vvcd report`: what the daemon did and saved, and where the model is wrong."""

import sys
from collections.abc import Iterator
from math import inf
from pathlib import Path
from typing import Annotated, Any

import typer

from vvcd.cli.app import SiteFile
from vvcd.cli.asking import folders_of, show
from vvcd.cli.progress import Progress
from vvcd.cli.times import period_s
from vvcd.escaping import printable, to_json
from vvcd.site import load_site
from vvcd.textfile import check_writable, writing

DEFAULT_PAGE = Path("vvcd-report.html")


def report(
    site_file: SiteFile,
    since: Annotated[
        str | None, typer.Option(metavar="TIME", help="Such as 2026-03-01, or 30d ago.")
    ] = None,
    until: Annotated[str | None, typer.Option(metavar="TIME", help="Likewise.")] = None,
    page: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="HTML", help=f"{DEFAULT_PAGE}, if nothing else is asked for."
        ),
    ] = None,
    csv: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write a row for each 5 minutes.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the figures as JSON.")] = False,
) -> None:
    """Report what vvcd did and saved, and where the model is wrong. The daemon may be down."""
    since_s, until_s = period_s(since, until)
    site = load_site(site_file)
    folders = folders_of(site_file, site.service)
    if not (page or csv or as_json):
        page = DEFAULT_PAGE
    stored = folders.state_dir / "record.sqlite", folders.journal
    check_writable((page, csv), (site.path, site.resolve(site.feeder), *stored))

    from vvcd.evidence.report.export import write_csv
    from vvcd.service.reporting import Report, record_in, refuse_empty

    period, made = (-inf if since_s is None else since_s, until_s or inf), None
    with Progress("Reading the record") as progress, record_in(folders.state_dir) as record:
        refuse_empty(record, *period)
        if page or as_json:
            made = Report(site, record, *period)
        if page and made:
            progress.stage = "Drawing the page"
            text = made.page()
            with writing(page) as file:
                file.write(text.encode(errors="backslashreplace"))
        if csv:
            progress.stage = "Writing the intervals"
            with writing(csv) as file:
                write_csv(
                    file, record.layouts(*period), record.batches(*period, with_readings=True)
                )
    if made:
        show(*([to_json(made.document)] if as_json else _lines(made.document)))
    for path in filter(None, (page, csv)):
        print(printable(f"Wrote {path}"), file=sys.stderr)


def _lines(document: dict[str, Any]) -> Iterator[str]:
    yield from document["summary"]
    for number, suspect in enumerate(document["suspects"], 1):
        yield from ("", f"{number}. {suspect['text']} {suspect['mend']}")
        if suspect["edit"]:
            yield f"   {suspect['edit']}"
