"""The business case: what vvcd saved, or cost, against each of the baselines."""

from collections.abc import Sequence
from typing import Any

from vvcd.pages.words import counted, duration

from .run import UNSUPERVISED
from .verdict import Summary, name_of

# A figure of the score: the key of what vvcd saved of it, and its name where vvcd did worse.
_SAVINGS = {
    "violation_s": ("violation_saved_s", "time out of band"),
    "import_kwh": ("energy_saved_kwh", "energy"),
    "tap_steps": ("tap_steps_saved", "tap steps"),
    "capacitor_switches": ("capacitor_switches_saved", "capacitor switches"),
    "peak_kw": ("peak_saved_kw", "the peak"),
    "head_power_factor": ("power_factor_gained", "the head's power factor"),
    "worst_loading_pct": ("loading_saved_pct", "the worst loading"),
}


def business_case(summaries: Sequence[Summary]) -> dict[str, dict[str, Any]]:
    """By baseline, as --json prints it. A figure is positive where vvcd did better."""
    return {base["strategy"]: _savings(ours, base) for ours, base in _pairs(summaries)}


def business_sentences(summaries: Sequence[Summary]) -> list[tuple[str, str]]:
    """For each baseline: the figures, and what vvcd was worse in, if anything."""
    return [(_figures(ours, base), _worse(ours, base)) for ours, base in _pairs(summaries)]


def _pairs(summaries: Sequence[Summary]) -> list[tuple[Summary, Summary]]:
    """The first of vvcd's strategies, with each baseline that ran."""
    ours = next((each for each in summaries if each["strategy"] not in UNSUPERVISED), None)
    return [(ours, each) for each in summaries if ours and each["strategy"] in UNSUPERVISED]


def _savings(ours: Summary, base: Summary) -> dict[str, Any]:
    saved: dict[str, Any] = {}
    for figure, (key, _) in _SAVINGS.items():
        less, more = (base, ours) if figure == "head_power_factor" else (ours, base)
        is_known = None not in (less[figure], more[figure])
        saved[key] = round(more[figure] - less[figure], 3) if is_known else None
    # Not of the energy from the source, which much solar brings near zero or below.
    used_kwh = base["load_kwh"] + base["loss_kwh"]
    share = round(100 * saved["energy_saved_kwh"] / used_kwh, 2) if used_kwh > 0 else None
    worse = [figure for figure, (key, _) in _SAVINGS.items() if (saved[key] or 0) < 0]
    return {"strategy": ours["strategy"], **saved, "energy_saved_pct": share, "worse": worse}


def _figures(ours: Summary, base: Summary) -> str:
    saved = _savings(ours, base)
    kwh, pct, steps = saved["energy_saved_kwh"], saved["energy_saved_pct"], saved["tap_steps_saved"]
    energy = f"saved {kwh:,.1f} kWh" if kwh >= 0 else f"drew {-kwh:,.1f} kWh more"
    if pct is not None:
        energy += f" ({abs(pct):.2f}% of the load and loss)"
    wear = f"saved {counted(steps, 'tap step')}"
    if steps < 0:
        wear = f"took {counted(-steps, 'tap step')} more"
    sides = [
        f"{name} {show(ours[figure])} against {show(base[figure])}"
        for figure, name, show in (
            ("peak_kw", "The peak was", "{:,.1f} kW".format),
            ("head_power_factor", "the head's power factor", "{:.3f}".format),
            ("worst_loading_pct", "the worst loading", "{:,.1f}%".format),
            ("violation_s", "the time out of band", duration),
        )
        if None not in (ours[figure], base[figure])
    ]
    return (
        f"Against {name_of(base['strategy'])}, {name_of(ours['strategy'])} {energy} and {wear}. "
        f"{'; '.join(sides)}."
    )


def _worse(ours: Summary, base: Summary) -> str:
    names = [_SAVINGS[figure][1] for figure in _savings(ours, base)["worse"]]
    return f"vvcd was worse than {base['strategy']} in: {', '.join(names)}." if names else ""
