"""Many days: each studied by itself, side by side on the machine's cores, and then added up."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass
from datetime import date
from functools import cached_property, partial
from itertools import islice, product
from statistics import fmean
from typing import Any, NamedTuple

from vvcd.errors import VvcdError
from vvcd.grid.opendss.engine import close_engine

from ..days.choose import Days
from ..days.day import Day
from .record import longest_first
from .run import Progress, Study, attempt
from .verdict import Summary
from .workers import cores, workers

Run = Callable[..., Study]  # takes a day and a strategy; it is sent to other processes
_LISTS = ("alarm_texts", "nodes")


class _Score(NamedTuple):
    summary: Summary
    notes: tuple[str, ...]


@dataclass(frozen=True)
class Period:
    """`days` has only those that every strategy in it finished, so that the totals compare."""

    days: dict[str, dict[date, Summary]]  # by strategy
    failures: dict[tuple[str, date], VvcdError]
    notes: list[str]

    @cached_property
    def worst(self) -> date:
        """The first strategy's: longest out of band and then furthest, or else with most steps."""
        days = next(iter(self.days.values()))

        def badness(on: date) -> tuple[float, ...]:
            day = days[on]
            furthest_pu = max((abs(node["furthest_pu"] - 1) for node in day["nodes"]), default=0)
            return day["violation_s"], furthest_pu, day["tap_steps"], day["loss_kwh"]

        return max(days, key=badness)

    @cached_property
    def summaries(self) -> list[Summary]:
        return [_add_up(days) | {"worst_day": str(self.worst)} for days in self.days.values()]


def run_period(run: Run, days: Days, strategies: Sequence[str], progress: Progress) -> Period:
    scores: dict[str, dict[date, Summary]] = {strategy: {} for strategy in strategies}
    failures: dict[tuple[str, date], VvcdError] = {}
    notes: set[str] = set()
    for done, (on, strategy, result) in enumerate(_side_by_side(run, days, strategies), 1):
        if isinstance(result, VvcdError):
            failures[strategy, on] = result
        else:
            scores[strategy][on] = result.summary
            notes.update(result.notes)
        progress(done / (len(days) * len(strategies)))
    scores = {strategy: own for strategy, own in scores.items() if own}
    common = [on for on in days if all(on in own for own in scores.values())]
    compared = {name: {on: own[on] for on in common} for name, own in scores.items() if common}
    return Period(compared, dict(sorted(failures.items())), sorted(notes))


def _side_by_side(
    run: Run, days: Days, strategies: Sequence[str]
) -> Iterator[tuple[date, str, _Score | VvcdError]]:
    waiting = product(days, strategies)
    running: dict[Future[_Score | VvcdError], tuple[date, str]] = {}
    with workers(len(days) * len(strategies)) as pool:
        while True:
            for on, strategy in islice(waiting, 2 * cores() - len(running)):
                running[pool.submit(_score, run, days[on](), strategy)] = on, strategy
            if not running:
                return
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                yield *running.pop(future), future.result()


def _score(run: Run, day: Day, strategy: str) -> _Score | VvcdError:
    study = attempt(partial(run, day), strategy)
    if isinstance(study, VvcdError):
        return study
    score = _Score(study.summary, study.notes)
    close_engine(study.record.plant.dss)
    return score


def _add_up(days: dict[date, Summary]) -> Summary:
    totals: Summary = {}
    most_loaded = max(days.values(), key=lambda day: day["worst_loading_pct"] or 0)
    for key in most_loaded:
        values = [summary[key] for summary in days.values()]
        if key in ("strategy", "v_min", "v_max", "peak_kw"):
            totals[key] = (min if key == "v_min" else max)(values)
        elif key in ("worst_loading_pct", "worst_loaded"):
            totals[key] = most_loaded[key]
        elif key == "head_power_factor":
            kvah = [summary["import_kvah"] for summary in days.values()]
            totals[key] = round(fmean(values, kvah if any(kvah) else None), 3)
        elif key not in _LISTS:
            totals[key] = round(sum(values), 1)
    nodes = _add_up_nodes([node for summary in days.values() for node in summary["nodes"]])
    return totals | {
        "alarm_texts": [
            {"date": str(on), **alarm} for on, day in days.items() for alarm in day["alarm_texts"]
        ],
        "nodes_out_of_band": len(nodes),
        "nodes": nodes,
        "days": [
            {"date": str(on), **{key: value for key, value in day.items() if key not in _LISTS}}
            for on, day in days.items()
        ],
    }


def _add_up_nodes(nodes: list[dict[str, Any]]) -> list[dict[str, Any]]:
    totals: dict[str, dict[str, Any]] = {}
    for node in sorted(nodes, key=lambda node: -abs(node["furthest_pu"] - 1)):
        total = totals.setdefault(node["node"], node | {"violation_s": 0})
        total["violation_s"] += node["violation_s"]
    return longest_first(totals.values())
