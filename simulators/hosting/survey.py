"""The screen over a whole day: where each search starts, and the figures for the map."""

from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from vvcd.control.station import Station
from vvcd.errors import NoSolutionError

from ..study.run import UNSUPERVISED, Progress
from .connection import Buses
from .hours import WHOLE_DAY, Sunshine, hour_around
from .proof import Question, Start
from .screen import Moment, Screen, Screened

LEAST_SHARE, LEAST_KW = 0.02, 1  # the finest resolution: of the screened capacity, and in any case


class Survey:
    def __init__(self, question: Question, station: Station, loads_kw: Mapping[str, float]) -> None:
        self._question, self._station, growth = question, station, question.growth
        self.sunshine = Sunshine(question.day, growth.sun(question.day))
        self._screened: list[tuple[Moment, Screened]] = []
        for moment in self.sunshine.moments(station.feeder, loads_kw):
            with suppress(NoSolutionError):
                screen = Screen(station, moment, question.limits)
                current = growth.current(station.network, screen.volts)
                found = screen.capacity(current, growth.kva_ratio, question.most_kw)
                self._screened.append((moment, found))
        if not self._screened:
            raise NoSolutionError(
                f"{question.day.name}: the power flow has no solution while the sun shines. "
                "Check that the feeder carries that load and PV."
            )

    def start(self, strategy: str, whole_day: bool) -> Start:
        """The baselines are quick, so they always take the whole day.

        Taps keep a place that was good enough, so the hard hours depend on the morning before
        them. The site's own strategy, whose answer matters most, therefore starts at dawn.
        """
        hours = WHOLE_DAY
        if not whole_day and strategy not in UNSUPERVISED:
            by_time = {moment.time_s: found.vvcd for moment, found in self._screened}
            # A moment at which no limit binds is not hard, even if none binds at any other.
            by_time = {t: kw for t, kw in by_time.items() if kw < self._question.most_kw}
            hours = self.sunshine.hard_hours(by_time)
            if strategy == self._question.site.control.strategy:
                hours = hours._replace(start_s=min(hours.start_s, self.sunshine.dawn_s))
        moment, found = min(self._screened, key=lambda it: (it[1].under(strategy), -it[0].sun))
        kw, full_hours = float(found.under(strategy)), self.sunshine.full_hours(hours)
        least_kw = max(LEAST_SHARE * kw, LEAST_KW)
        return Start(strategy, hour_around(moment.time_s), hours, full_hours, kw, least_kw)

    def every_bus(self, buses: Buses, kva_ratio: float, progress: Progress) -> dict[str, Screened]:
        """For one new plant at a time, at the sunniest moment and those found hardest."""
        question, screened = self._question, self._screened
        chosen = [
            max(screened, key=lambda each: each[0].sun),
            min(screened, key=lambda each: each[1].local),
            min(screened, key=lambda each: each[1].vvcd),
        ]
        moments = {moment.time_s: moment for moment, _ in chosen}.values()
        screens = [Screen(self._station, moment, question.limits) for moment in moments]
        found, primary = {}, buses.primary()
        for done, bus in enumerate(primary, 1):
            current = buses.connect(bus).current
            found[bus] = _least(
                [
                    each.capacity(current(each.volts), kva_ratio, question.most_kw)
                    for each in screens
                ]
            )
            progress(done / len(primary))
        return found


def _least(screened: list[Screened]) -> Screened:
    return Screened(*np.min(screened, axis=0).tolist())
