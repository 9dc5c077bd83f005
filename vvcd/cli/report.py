"""`vvcd report`: what the daemon did and saved, and where the model is wrong."""

import sys
from math import inf
from pathlib import Path
from typing import Annotated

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
    folders, page = (
        folders_of(site_file, site.service),
        page if csv or as_json else page or DEFAULT_PAGE,
    )
    stored = folders.state_dir / "record.sqlite", folders.journal
    check_writable((page, csv), (site.path, site.resolve(site.feeder), *stored))

    from vvcd.service.reporting import Report, record_in

    with Progress("Reading the record") as progress, record_in(folders.state_dir) as record:
        made = Report(site, record, -inf if since_s is None else since_s, until_s or inf)
        if page:
            progress.stage = "Drawing the page"
            text = made.page()
            with writing(page) as file:
                file.write(text.encode(errors="backslashreplace"))
        if csv:
            progress.stage = "Writing the intervals"
            with writing(csv) as file:
                made.write_csv(file)
    if as_json:
        print(to_json(made.document))
    else:
        show(*made.document["summary"])
        for number, suspect in enumerate(made.document["suspects"], 1):
            show("", f"{number}. {suspect['text']} {suspect['mend']}")
            show(*[f"   {suspect['edit']}"] * bool(suspect["edit"]))
    for path in filter(None, (page, csv)):
        print(printable(f"Wrote {path}"), file=sys.stderr)
