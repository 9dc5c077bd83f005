"""Scores in words, for the terminal and the report."""

from collections.abc import Callable, Sequence
from typing import Any

from vvcd.pages.words import counted, duration

from .run import UNSUPERVISED, Study

COMPARABLE_KWH = 10  # scores are rounded to 0.1 kWh, which would blur a percentage of less

Summary = dict[str, Any]  # as --json prints it


_count, _pu, _kwh = "{:,.0f}".format, "{:.4f} pu".format, "{:,.1f} kWh".format
_PLANT: dict[str, tuple[str, Callable[[Any], str]]] = {
    "violation_s": ("Time out of band", duration),
    "tap_steps": ("Tap steps", _count),
    "loss_kwh": ("Line loss", _kwh),
    "pv_lost_kwh": ("PV energy lost", _kwh),
    "nodes_out_of_band": ("Nodes out of band", _count),
    "v_min": ("Lowest voltage", _pu),
    "v_max": ("Highest voltage", _pu),
    "import_kwh": ("Energy from the source", _kwh),
    "import_kvarh": ("Vars from the source", "{:,.1f} kvarh".format),
    "peak_kw": ("Peak from the source", "{:,.1f} kW".format),
    "head_power_factor": ("Power factor at the head", "{:.3f}".format),
    "load_kwh": ("Energy used by loads", _kwh),
    "worst_loading_pct": ("Worst loading", "{:,.1f}%".format),
    "capacitor_switches": ("Capacitor switches", _count),
}
_CONTROLLER: dict[str, tuple[str, Callable[[Any], str]]] = {
    "escalations": ("Escalations", _count),
    "setpoint_writes_per_inverter": ("Set points per inverter", _count),
    "curves_per_inverter": ("Curves per inverter", "{:,.1f}".format),
    "most_set_voltages": ("Set voltages, most on one regulator", _count),
    "alarms": ("Alarms", _count),
}
_ONLY_IF_ANY = (
    "worst_loading_pct",
    "capacitor_switches",
    "curves_per_inverter",
    "most_set_voltages",
)
_NAMES = {"local": "the feeder's own controls (local)", "volt-var": "the default volt-var curve"}


def name_of(strategy: str) -> str:
    """As a sentence has it."""
    return _NAMES.get(strategy, f"vvcd ({strategy})")


def side_of(strategy: str) -> str:
    """What stands beside a strategy's name, over a column or a chart."""
    return "no vvcd" if strategy in UNSUPERVISED else "vvcd"


def title_of(strategy: str) -> str:
    return f"{side_of(strategy)}: {strategy}"


def figures(studies: Sequence[Study]) -> list[tuple[str, list[str]]]:
    return score_rows([study.summary for study in studies])


def score_rows(summaries: Sequence[Summary]) -> list[tuple[str, list[str]]]:
    """One row for each figure, with a cell for each strategy. The first three rows matter most."""
    rows = []
    for key, (name, show) in (_PLANT | _CONTROLLER).items():
        if key in _ONLY_IF_ANY and not any(s[key] for s in summaries):
            continue
        cells = [
            show(s[key]) if key in _PLANT or s["strategy"] not in UNSUPERVISED else ""
            for s in summaries
        ]
        if any(cells):
            rows.append((name, cells))
    return rows


def verdict(summaries: Sequence[Summary]) -> list[str]:
    """How the first did, and then each of the others, with its line loss against the first's."""
    first, *others = summaries
    return [_outcome(first), *(_outcome(other) + _against(first, other) for other in others)]


def distrust(slips: Sequence[str]) -> list[str]:
    """What goes beside the scores of a model with these warnings."""
    return (
        ["The model looks wrong. Mend it before you trust these scores.", *slips] if slips else []
    )


def worst_nodes(summary: Summary, count: int) -> str:
    """Empty if the band held."""
    nodes = summary["nodes"]
    named = [
        f"{node['node']} for {duration(node['violation_s'])} (to {node['furthest_pu']:.4f} pu)"
        for node in nodes[:count]
    ]
    more = f", and {len(nodes) - count:,} more" if len(nodes) > count else ""
    return f"Out of band under {summary['strategy']}: {', '.join(named)}{more}." if nodes else ""


def worst_loaded(summaries: Sequence[Summary]) -> str:
    """Empty if nothing has a rating. A name would make the table's columns too wide."""
    under: dict[str, list[str]] = {}
    for summary in summaries:
        if element := summary["worst_loaded"]:
            under.setdefault(element, []).append(summary["strategy"])
    parts = [f"{element} under {', '.join(names)}" for element, names in under.items()]
    return f"The worst loading was on {'; '.join(parts)}." if parts else ""


def _outcome(summary: Summary) -> str:
    band = "every node stayed in band"
    if outside_s := summary["violation_s"]:
        band = f"the feeder was out of band for {duration(outside_s)}"
    steps, loss_kwh = counted(summary["tap_steps"], "tap step"), summary["loss_kwh"]
    under = name_of(summary["strategy"])
    return f"Under {under}, {band}, with {steps} and {loss_kwh:,.0f} kWh of line loss."


def _against(first: Summary, other: Summary) -> str:
    if other["loss_kwh"] < COMPARABLE_KWH:
        return ""
    change = round(100 * (first["loss_kwh"] / other["loss_kwh"] - 1))
    how = f"{abs(change)}% {'higher' if change > 0 else 'lower'} than" if change else "the same as"
    return f" Line loss under {first['strategy']} was {how} under {other['strategy']}."
