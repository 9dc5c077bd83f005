"""The answers as JSON, as sentences, and on the terminal."""

from collections.abc import Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from vvcd.escaping import printable
from vvcd.pages.words import duration

from ..study.run import UNSUPERVISED
from ..study.verdict import name_of, title_of
from .growth import Growth, NewPlant
from .proof import Answer, Question

WEAK_SUN = 0.8
SCORE = ("violation_s", "v_min", "v_max", "tap_steps", "worst_loading_pct", "pv_lost_kwh")


def kilowatts(kw: float) -> str:
    return f"{kw:,.0f} kW" if kw >= 100 else f"{kw:.3g} kW"


def as_json(answer: Answer, growth: Growth) -> dict[str, Any]:
    breach = answer.breach
    return {
        "kw": answer.kw,
        "limit": answer.limit,
        "kind": breach.kind if breach else "none",
        "where": (breach and breach.where) or None,
        "fails_kw": answer.fails_kw if breach else None,
        "reason": breach and breach.reason,
        "screened_kw": round(answer.start.screened_kw, 1),
        "hours": answer.start.hours.words,
        "score": {key: answer.scores[answer.kw][key] for key in SCORE},
        "score_before": {key: answer.scores[0][key] for key in SCORE},
        **growth.details(answer.kw),
    }


def headline(answers: Sequence[Answer], growth: Growth) -> str:
    first = answers[0]
    under = name_of(first.start.strategy)
    if not first.kw:
        return f"Under {under}, the feeder has no room for {growth.words}."
    return f"Under {under}, the feeder takes {size_of(first)} as {growth.words}."


def size_of(answer: Answer) -> str:
    return kilowatts(answer.kw) + ("" if answer.breach else " or more")


def comparison(answers: Sequence[Answer]) -> list[str]:
    """Where vvcd hosts less than a baseline, beyond the resolution, and which sizes are loose."""
    less = [
        f"{name_of(ours.start.strategy)} hosts less than {base.start.strategy} here."
        for ours in answers
        for base in answers
        if ours.start.strategy not in UNSUPERVISED
        and base.start.strategy in UNSUPERVISED
        and ours.fails_kw <= base.kw
    ]
    if not (loose := [it.start.strategy for it in answers if it.scores[0]["violation_s"]]):
        return less
    return [
        *less,
        f"With no new solar, the feeder already leaves its band under {', '.join(loose)}. Such a "
        "size turns on where the taps happen to rest, and may be several times as large or as "
        "small on a like day. Try other days, or another --seed, before you quote it.",
    ]


def reason(answer: Answer) -> str:
    """Why no more fits, and what was wrong before."""
    text = f"No limit binds up to {kilowatts(answer.kw)}, which is --max-kw."
    if answer.breach:
        text = f"{kilowatts(answer.fails_kw)} fails: {answer.breach.reason}."
    if outside_s := answer.scores[0]["violation_s"]:
        text += f" With no new solar, the feeder is out of band for {duration(outside_s)} already."
    return text


def method(question: Question, best_sun: float, is_rated: bool) -> list[str]:
    """What the figures rest on."""
    growth, lines = question.growth, [question.limits.words]
    if isinstance(growth, NewPlant):
        lines.append(
            f"The plant is {growth.connection.words}, with {growth.kva_ratio:g} kVA of inverter "
            "for each kW. Under vvcd, vvcd controls it."
        )
    if not is_rated:
        lines.append("No line or transformer has a rating, so none limits these sizes.")
    if best_sun < WEAK_SUN:
        lines.append(f"This day's sun reaches only {best_sun:.0%}. A sunnier day leaves less room.")
    return lines


def print_answers(answers: Sequence[Answer], growth: Growth, method: Sequence[str]) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    table.add_column("", no_wrap=True)
    table.add_column("fits", justify="right", no_wrap=True)
    table.add_column("limit", overflow="fold")
    table.add_column("proved on", no_wrap=True)
    for answer in answers:
        start = answer.start
        cells = title_of(start.strategy), size_of(answer), answer.limit, start.hours.words
        table.add_row(*map(printable, cells))
    reasons = [f"{answer.start.strategy}: {reason(answer)}" for answer in answers]
    lines = ["", headline(answers, growth), *comparison(answers), "", *reasons, "", *method]
    console = Console(highlight=False, markup=False, emoji=False)
    console.print(table)
    console.print("\n".join(map(printable, lines)), soft_wrap=True)
