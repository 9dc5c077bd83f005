"""`vvcd savings`: the energy saved, from any record of days with and without control."""

import json
import sys
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from vvcd.cli.progress import Progress
from vvcd.escaping import printable


def savings(
    file: Annotated[
        Path,
        typer.Argument(
            metavar="FILE.csv",
            help="Columns time, load_kw and on (0 or 1); temperature and v_pu if known.",
        ),
    ],
    time_column: Annotated[
        str | None, typer.Option(metavar="NAME", help="The column of times, if several.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="The figures, as JSON.")] = False,
) -> None:
    """Measure the energy saved, from days with control on and days with it off."""
    from vvcd.evidence.savings import describe, measure
    from vvcd.evidence.trial import read_trial

    with Progress("Reading the file") as progress:
        trial = read_trial(file, time_column)
        progress.stage = "Comparing the days"
        saving = measure(trial.times, **trial.columns)
    for note in trial.notes:
        print(printable(note), file=sys.stderr)
    summary = describe(saving)
    print(json.dumps(asdict(saving) | {"summary": summary}) if as_json else summary)
    if saving.unusual and not as_json:
        print(f"Unusual days and jumps in the load that were set aside: {saving.unusual}.")
