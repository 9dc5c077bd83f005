"""One strategy's capacity, found by studies in closed loop."""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from vvcd.errors import VvcdError
from vvcd.site import Site

from ..days.day import Day, clock_text
from ..plant.plant import Plant
from ..study.run import Progress, run_study
from ..study.verdict import Summary
from .growth import Growth, grown_site
from .hours import Hours
from .limits import Breach, Limits
from .search import largest
from .stress import Stress, Tally

JUDGED_EVERY_S = 60
REMAINS = 0.75  # of the work, after each study: how many a search takes is not known before


@dataclass(frozen=True)
class Question:
    """All that the strategies have in common. It is sent to other processes."""

    site: Site
    day: Day
    growth: Growth
    limits: Limits
    most_kw: float
    resolution: float
    meter_error_pct: float = 0
    seed: int = 1


class Start(NamedTuple):
    """What the screen tells one strategy's search."""

    strategy: str
    hours: Hours
    full_hours: float  # the kWh that the sun offers in them, for each kW
    screened_kw: float
    least_kw: float  # a difference that is not worth another study


@dataclass(frozen=True)
class Answer:
    start: Start
    kw: float
    fails_kw: float  # infinite if the largest size that may be tried fits
    scores: dict[float, Summary]  # of each size that fits, and of 0
    breaches: dict[float, Breach]  # of each that does not
    notes: tuple[str, ...]

    @property
    def breach(self) -> Breach | None:
        return None if self.fails_kw == inf else self.breaches[self.fails_kw]

    @property
    def limit(self) -> str:
        return self.breach.limit if self.breach else "none"


class _BreachError(Exception):
    """Ends a study that can no longer pass. Its argument is the Breach."""


class _Watch:
    """Tallies a study, and ends it as soon as `judge` finds a breach."""

    def __init__(self, limits: Limits, judge: Callable[[Stress], Breach | None]) -> None:
        self._limits, self._judge = limits, judge
        self._watched: tuple[Plant, Tally] | None = None

    def __call__(self, plant: Plant) -> None:
        self._watched = self._watched or (plant, Tally(plant, self._limits.loading_pct))
        self._watched[1].add()
        if plant.state.time_s % JUDGED_EVERY_S == 0:
            self.judged()

    def judged(self) -> Stress:
        assert self._watched
        plant, tally = self._watched
        if breach := self._judge(stress := tally.stress()):
            reason = f"by {clock_text(plant.state.time_s)[:5]}, {breach.reason}"
            raise _BreachError(breach._replace(reason=reason))
        return stress

    def close(self) -> None:
        if self._watched:
            self._watched[0].dss.Basic.ClearAll()  # OpenDSS would keep every circuit


def prove(question: Question, start: Start, progress: Progress = lambda share: None) -> Answer:
    """Every size is a study of the same hours, judged against the one with no new solar."""
    scores: dict[float, Summary] = {}
    breaches: dict[float, Breach] = {}
    notes: list[str] = []

    def study(kw: float, site: Site, judge: Callable[[Stress], Breach | None]) -> Stress:
        done, watch = len(scores) + len(breaches), _Watch(question.limits, judge)
        try:
            result = run_study(
                site,
                question.day,
                strategy=start.strategy,
                meter_error_pct=question.meter_error_pct,
                seed=question.seed,
                start_s=start.hours.start_s,
                duration_s=start.hours.end_s - start.hours.start_s,
                progress=lambda share: progress(1 - REMAINS ** (done + share)),
                watch=watch,
            )
            stress = watch.judged()
            scores[kw] = result.summary
            notes.extend(() if kw else result.notes)
            return stress
        finally:
            watch.close()

    def fits(kw: float) -> bool:
        offered_kwh = kw * start.full_hours
        with TemporaryDirectory(prefix="vvcd-") as folder:
            site = grown_site(question.site, question.growth, kw, Path(folder))
            try:
                study(kw, site, lambda now: question.limits.breach(now, before, offered_kwh))
            except _BreachError as error:
                breaches[kw] = error.args[0]
            except VvcdError:  # the same files ran without it, so the size is the cause
                breaches[kw] = Breach("voltage", "", "the power flow had no solution")
        return kw in scores

    before = study(0, question.site, lambda stress: None)
    kw, fails_kw = largest(
        fits, start.screened_kw, start.least_kw, question.most_kw, question.resolution
    )
    return Answer(start, kw, fails_kw, scores, breaches, tuple(notes))
