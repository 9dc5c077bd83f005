"""A study on the terminal: its progress, and its scores."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from rich import box
from rich.console import Console
from rich.progress import Progress as Bar
from rich.table import Table

from vvcd.escaping import printable
from vvcd.pages.words import counted

from .business import business_sentences
from .run import Progress
from .verdict import Summary, distrust, score_rows, side_of, verdict, worst_loaded, worst_nodes

ALARMS_SHOWN, NODES_SHOWN = 5, 3  # the report has more


@contextmanager
def progress_for(label: str, lines: int = 4) -> Iterator[Progress]:
    """A bar on a terminal; elsewhere a few lines."""
    on_terminal = sys.stderr.isatty()
    parts, done = 200 if on_terminal else lines, 0
    bar = Bar(console=Console(stderr=True), transient=True, redirect_stdout=False)
    task = bar.add_task(label, total=1)

    def advance(share: float) -> None:
        nonlocal done
        if int(share * parts) > done:
            done = int(share * parts)
            bar.update(task, completed=share)
            if not on_terminal:
                print(f"{label}: {done / parts:.0%}", file=sys.stderr, flush=True)

    if on_terminal:
        with bar:
            yield advance
    else:
        yield advance


def print_scores(summaries: Sequence[Summary], slips: Sequence[str] = ()) -> None:
    table = Table("", box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for summary in summaries:
        name = summary["strategy"]
        table.add_column(f"{side_of(name)}\n{name}", justify="right", no_wrap=True)
    for name, cells in score_rows(summaries):
        table.add_row(name, *cells)
    first, alarms = summaries[0], summaries[0]["alarm_texts"]
    lines = ["", *verdict(summaries)]
    if "days" in first:
        days = counted(len(first["days"]), "day")
        lines.append(
            f"Totals of {days}. The worst under {first['strategy']} was {first['worst_day']}."
        )
    lines += filter(None, [worst_loaded(summaries), worst_nodes(first, NODES_SHOWN)])
    for alarm in alarms[:ALARMS_SHOWN]:
        lines.append(f"{alarm.get('date', '')} {alarm['time']} alarm: {alarm['message']}".lstrip())
    if len(alarms) > ALARMS_SHOWN:
        lines.append(f"and {len(alarms) - ALARMS_SHOWN:,} more alarms")
    for figures, worse in business_sentences(summaries):
        lines += ["", figures, *filter(None, [worse])]
    lines += distrust(slips)
    console = Console(highlight=False, markup=False, emoji=False)
    console.print(table)
    console.print("\n".join(map(printable, lines)), soft_wrap=True)
