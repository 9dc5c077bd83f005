"""Scores in words, for the terminal and the report."""

from collections.abc import Callable, Sequence
from typing import Any

from .run import Study

COMPARABLE_KWH = 10  # scores are rounded to 0.1 kWh, which would blur a percentage of less


def duration(seconds: float) -> str:
    hours, minutes = divmod(round(seconds / 60), 60)
    if seconds < 600:
        return f"{seconds:.0f} s"
    return " ".join(f"{count} {unit}" for count, unit in ((hours, "h"), (minutes, "min")) if count)


_count, _pu, _kwh = "{:,.0f}".format, "{:.4f} pu".format, "{:,.1f} kWh".format
_PLANT: dict[str, tuple[str, Callable[[Any], str]]] = {
    "violation_s": ("Time out of band", duration),
    "tap_steps": ("Tap steps", _count),
    "loss_kwh": ("Loss", _kwh),
    "v_min": ("Lowest voltage", _pu),
    "v_max": ("Highest voltage", _pu),
    "import_kwh": ("Energy from the source", _kwh),
    "load_kwh": ("Energy used by loads", _kwh),
    "capacitor_switches": ("Capacitor switches", _count),
}
_CONTROLLER: dict[str, tuple[str, Callable[[Any], str]]] = {
    "escalations": ("Escalations", _count),
    "setpoint_writes_per_inverter": ("Set points per inverter", _count),
    "alarms": ("Alarms", _count),
}


def figures(studies: Sequence[Study]) -> list[tuple[str, list[str]]]:
    """One row for each figure, with a cell for each study. The first three rows matter most."""
    summaries = [study.summary for study in studies]
    has_banks = any(s.column.startswith("cap.") for s in studies[0].record.plant.steppers)
    rows = []
    for key, (name, show) in (_PLANT | _CONTROLLER).items():
        cells = [
            show(s[key]) if key in _PLANT or s["strategy"] != "local" else "" for s in summaries
        ]
        if any(cells) and (key != "capacitor_switches" or has_banks):
            rows.append((name, cells))
    return rows


def verdict(studies: Sequence[Study]) -> tuple[str, str]:
    """How the first did, and how that compares with `local` or else with the second."""
    first, *others = (study.summary for study in studies)
    headline = f"{_subject(first)} {_did(first)}."
    if not others:
        return headline, ""
    other = next((summary for summary in others if summary["strategy"] == "local"), others[0])
    comparison = f"{_subject(other)} {_did(other)}"
    if other["loss_kwh"] >= COMPARABLE_KWH and (
        change := round(100 * (first["loss_kwh"] / other["loss_kwh"] - 1))
    ):
        more = "more" if change > 0 else "less"
        comparison += f", so {first['strategy']} lost {abs(change)}% {more}"
    return headline, comparison + "."


def _subject(summary: dict[str, Any]) -> str:
    name = summary["strategy"]
    return "The feeder's own controls" if name == "local" else f"The {name} strategy"


def _did(summary: dict[str, Any]) -> str:
    outside_s, steps = summary["violation_s"], summary["tap_steps"]
    band = f"left the band for {duration(outside_s)}" if outside_s else "held the band throughout"
    taps = f"{steps:,} tap step{'' if steps == 1 else 's'}"
    return f"{band}, with {taps} and {summary['loss_kwh']:,.0f} kWh of loss"
