"""A study on the terminal: its progress, and its scores."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from rich import box
from rich.console import Console
from rich.progress import Progress as Bar
from rich.table import Table

from vvcd.service.escaping import printable

from ..days.day import clock_text
from .run import Progress, Study
from .verdict import figures, verdict

ALARMS_SHOWN = 5  # the report has them all


@contextmanager
def progress_for(strategy: str) -> Iterator[Progress]:
    """A bar on a terminal; elsewhere a line for each quarter."""
    on_terminal = sys.stderr.isatty()
    parts, done = 200 if on_terminal else 4, 0
    bar = Bar(console=Console(stderr=True), transient=True, redirect_stdout=False)
    task = bar.add_task(strategy, total=1)

    def advance(share: float) -> None:
        nonlocal done
        if int(share * parts) > done:
            done = int(share * parts)
            bar.update(task, completed=share)
            if not on_terminal:
                print(f"{strategy}: {done / parts:.0%}", file=sys.stderr, flush=True)

    if on_terminal:
        with bar:
            yield advance
    else:
        yield advance


def print_scores(studies: Sequence[Study]) -> None:
    table = Table("", box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for study in studies:
        table.add_column(study.strategy, justify="right")
    for name, cells in figures(studies):
        table.add_row(name, *cells)
    console = Console(highlight=False, markup=False, emoji=False)
    console.print(table)
    console.print("\n" + "\n".join(filter(None, verdict(studies))), soft_wrap=True)
    alarms = studies[0].alarms
    for time_s, alarm in alarms[:ALARMS_SHOWN]:
        console.print(f"{clock_text(time_s)} alarm: {printable(alarm.message)}", soft_wrap=True)
    if len(alarms) > ALARMS_SHOWN:
        console.print(f"and {len(alarms) - ALARMS_SHOWN} more alarms")
