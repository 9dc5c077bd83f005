"""One strategy's capacity, found by studies in closed loop."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from math import inf
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from vvcd.errors import VvcdError
from vvcd.grid.opendss.engine import close_engine
from vvcd.site import Site

from ..days.day import Day, clock_text
from ..plant.plant import Plant
from ..study.run import UNSUPERVISED, Progress, run_study
from ..study.verdict import Summary
from .growth import Growth, grown_site
from .hours import Hours
from .limits import Breach, Limits
from .search import largest
from .stress import Measure, Stress, Tally

JUDGED_EVERY_S = 60
BASELINE_RESOLUTION, VVCD_RESOLUTION = 0.05, 0.1  # a study of vvcd takes ten times as long
ROUGH_WARM_UP_S = 900
# For the progress bar. How many studies a search takes is not known before.
ROUGH_WORK, REMAINS = 0.25, 0.65  # the rough search's share; and what is left after each study

Judge = Callable[[Stress], Breach | None]


@dataclass(frozen=True)
class Question:
    """All that the strategies have in common. It is sent to other processes."""

    site: Site
    day: Day
    growth: Growth
    limits: Limits
    most_kw: float
    resolution: float | None
    meter_error_pct: float = 0
    seed: int = 1


class Start(NamedTuple):
    """What the screen tells one strategy's search."""

    strategy: str
    hardest: Hours
    hours: Hours  # those of the proof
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

    def __init__(self, limits: Limits, judge: Judge, untimed: set[Measure]) -> None:
        self._limits, self._judge, self._untimed = limits, judge, untimed
        self._watched: tuple[Plant, Tally] | None = None

    def __call__(self, plant: Plant) -> None:
        self._watched = self._watched or (
            plant,
            Tally(plant, self._limits.loading_pct, self._untimed),
        )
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
            close_engine(self._watched[0].dss)


class _Trials:
    """Studies of the same hours, each judged against the one with no new solar."""

    def __init__(
        self,
        question: Question,
        start: Start,
        hours: Hours,
        warm_up_s: int | None,
        progress: Progress,
    ) -> None:
        self._question, self._start, self._progress = question, start, progress
        self._run = partial(
            run_study,
            day=question.day,
            strategy=start.strategy,
            meter_error_pct=question.meter_error_pct,
            seed=question.seed,
            start_s=hours.start_s,
            duration_s=hours.length_s,
            warm_up_s=warm_up_s,
        )
        self.scores: dict[float, Summary] = {}
        self.breaches: dict[float, Breach] = {}
        self._standing: set[Measure] = set()
        self._before, self.notes = self._study(0, question.site, lambda stress: None)
        self._standing = question.limits.standing(self._before)

    def search(self, guess_kw: float) -> tuple[float, float]:
        question, start = self._question, self._start
        usual = BASELINE_RESOLUTION if start.strategy in UNSUPERVISED else VVCD_RESOLUTION
        resolution = question.resolution or usual
        return largest(self._fits, guess_kw, start.least_kw, question.most_kw, resolution)

    def _fits(self, kw: float) -> bool:
        question, offered_kwh = self._question, kw * self._start.full_hours
        judge = partial(question.limits.breach, before=self._before, offered_kwh=offered_kwh)
        with TemporaryDirectory(prefix="vvcd-") as folder:
            try:
                self._study(kw, grown_site(question.site, question.growth, kw, Path(folder)), judge)
            except _BreachError as error:
                self.breaches[kw] = error.args[0]
            except VvcdError:  # the same files ran without it, so the size is the cause
                self.breaches[kw] = Breach("voltage", "", "the power flow had no solution")
        return kw in self.scores

    def _study(self, kw: float, site: Site, judge: Judge) -> tuple[Stress, tuple[str, ...]]:
        done = len(self.scores) + len(self.breaches)
        with closing(_Watch(self._question.limits, judge, self._standing)) as watch:
            study = self._run(
                site,
                progress=lambda part: self._progress(1 - REMAINS ** (done + part)),
                watch=watch,
            )
            stress = watch.judged()
            self.scores[kw] = study.summary
        return stress, study.notes


def prove(question: Question, start: Start, progress: Progress = lambda share: None) -> Answer:
    """A search on the hardest hour comes near the answer cheaply. Only the full hours prove it."""

    def between(low: float, high: float) -> Progress:
        return lambda share: progress(low + share * (high - low))

    guess_kw = start.screened_kw
    if start.hardest.length_s < start.hours.length_s:
        rough = _Trials(question, start, start.hardest, ROUGH_WARM_UP_S, between(0, ROUGH_WORK))
        guess_kw, _ = rough.search(guess_kw)
    full = _Trials(question, start, start.hours, None, between(ROUGH_WORK, 1))
    return Answer(start, *full.search(guess_kw), full.scores, full.breaches, full.notes)
