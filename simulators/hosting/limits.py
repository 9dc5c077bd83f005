"""How much worse the new solar may make a feeder, and which limit a size breaks."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from vvcd.pages.words import duration

from .stress import TIMES, Figure, Measure, Stress

WORSE_LOADING_PCT = 1  # an element that was overloaded already may rise by this

_pu, _pct = "{:.4f} pu".format, "{:.1f}%".format
# Each figure's kind of limit, and how to tell it. Of those that break together, the first counts.
_FIGURES: dict[Figure, tuple[str, str, Callable[[float], str]]] = {
    "loading_pct": ("rating", "{where} was loaded to {value}", _pct),
    "overload_s": ("rating", "{where} was overloaded for {value}", duration),
    "above_pu": ("voltage", "node {where} went {value} above its band", _pu),
    "below_pu": ("voltage", "node {where} went {value} below its band", _pu),
    "above_s": ("voltage", "node {where} was above its band for {value}", duration),
    "below_s": ("voltage", "node {where} was below its band for {value}", duration),
    "outside_s": ("voltage", "{where} and other nodes were out of band for {value}", duration),
    "steps": ("tap wear", "{where} took {value}", "{:,.0f} steps".format),
    "lost_kwh": ("watts lost", "the inverters gave up {value}", "{:,.1f} kWh".format),
}
_JOINS = {"rating": "of", "voltage": "at", "tap wear": "on"}


class Breach(NamedTuple):
    kind: str  # "voltage", "rating", "tap wear" or "watts lost"
    where: str
    reason: str

    @property
    def limit(self) -> str:
        return f"{self.kind} {_JOINS[self.kind]} {self.where}" if self.where else self.kind


@dataclass(frozen=True)
class Limits:
    """But for the loading, each is added to what the feeder does without the new solar."""

    added_s: float
    added_pu: float
    loading_pct: float
    added_steps: float
    lost_pct: float  # of the energy that the sun offers the new solar

    @property
    def words(self) -> str:
        return (
            f"Against the same hours without it, the new solar may add {self.added_s:g} s and "
            f"{self.added_pu:g} pu out of band at any node, and {self.added_steps:g} steps to any "
            "tap changer. Where a node was out for longer already, only the depth counts. "
            f"It may load a rated line or transformer to {self.loading_pct:g}%, and "
            f"cost {self.lost_pct:g}% of its own energy in watts lost."
        )

    def standing(self, before: Stress) -> set[Measure]:
        """The violations that were there before. They count only by how much deeper they get."""
        return {m for m, seconds in before.items() if m.figure in TIMES and seconds > self.added_s}

    def breach(self, stress: Stress, before: Stress, offered_kwh: float) -> Breach | None:
        allowed = {m: self._allowed(m.figure, before.get(m, 0), offered_kwh) for m in stress}
        over = {m: stress[m] - allowed[m] for m in stress if stress[m] > allowed[m]}
        if not over:
            return None
        measure = min(over, key=lambda m: (list(_FIGURES).index(m.figure), -over[m]))
        kind, text, show = _FIGURES[measure.figure]
        where = _longest_added(stress, before) if measure.figure == "outside_s" else measure.where
        reason = text.format(where=where, value=show(stress[measure]))
        if measure in before:
            reason += f", against {show(before[measure])} without the new solar"
        return Breach(kind, where, reason)

    def _allowed(self, figure: Figure, before: float, offered_kwh: float) -> float:
        match figure:
            case "loading_pct":
                return before + WORSE_LOADING_PCT if before else self.loading_pct
            case "above_pu" | "below_pu":
                return before + self.added_pu
            case "steps":
                return before + self.added_steps
            case "lost_kwh":
                return before + self.lost_pct / 100 * offered_kwh
            case _:
                return before + self.added_s


def _longest_added(stress: Stress, before: Stress) -> str:
    times: list[Measure] = [m for m in stress if m.figure in TIMES]
    return max(times, key=lambda measure: stress[measure] - before.get(measure, 0)).where
