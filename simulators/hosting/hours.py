"""The day's moments to screen, and its hard hours."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from vvcd.errors import InputError
from vvcd.grid.model import Feeder

from ..days.day import DAY_S, Day, Floats, clock_text
from .screen import Moment

SLOT_S = 1800  # one moment is screened in each
DARK = 0.02  # of the day's best sun
SUNNY = 0.25  # likewise. Below it, clouds move few taps, and an inverter has all its vars free.
NEARLY_AS_HARD = 1.5  # times the day's least screened capacity
LEAD_S = 900  # the hard hours start and end on a quarter hour, and at least this much further out


class Hours(NamedTuple):
    start_s: int
    end_s: int

    @property
    def length_s(self) -> int:
        return self.end_s - self.start_s

    @property
    def words(self) -> str:
        end = clock_text(self.end_s)[:5] if self.end_s < DAY_S else "24:00"
        return f"{clock_text(self.start_s)[:5]} to {end}"


WHOLE_DAY = Hours(0, DAY_S)


def hour_around(time_s: float) -> Hours:
    start_s = min(max(int(time_s // 60) * 60 - 1800, 0), DAY_S - 3600)
    return Hours(start_s, start_s + 3600)


class Sunshine:
    """The new solar's output through a day, as a share of its kW."""

    def __init__(self, day: Day, shares: Floats) -> None:
        self._day, self._times_s = day, np.arange(0.0, DAY_S, 10)
        self._shares = np.interp(self._times_s, day.times_s, shares)
        self.best = float(self._shares.max())
        if self.best <= 0:
            raise InputError(f"{day.name}: the sun never shines. Give a sunny day.")

    @property
    def dawn_s(self) -> int:
        return int(self._times_s[self._shares > DARK * self.best][0] // LEAD_S) * LEAD_S

    def full_hours(self, hours: Hours) -> float:
        """The kWh that it offers for each kW."""
        within = (self._times_s >= hours.start_s) & (self._times_s < hours.end_s)
        return float(self._shares[within].mean()) * hours.length_s / 3600

    def moments(self, feeder: Feeder, loads_kw: Mapping[str, float]) -> list[Moment]:
        """The sunniest of each half hour that has any sun."""
        day, slots = self._day, self._shares.reshape(DAY_S // SLOT_S, -1)
        loads = [day.column_for("load", name) for name in loads_kw]
        suns = [day.column_for("pv", inverter.name) for inverter in feeder.inverters]
        weights = np.array(list(loads_kw.values())).clip(0)
        moments = []
        for row in slots.argmax(axis=1) + slots.shape[1] * np.arange(len(slots)):
            if (sun := float(self._shares[row])) > DARK * self.best:
                values = day.at(time_s := float(self._times_s[row]))
                load = float(values[loads] @ weights / (weights.sum() or 1))
                moments.append(Moment(time_s, load, values[suns].clip(0, 1), sun))
        return moments

    def hard_hours(self, screened_kw: Mapping[float, float]) -> Hours:
        """One unbroken span, since taps and budgets remember. `screened_kw` is by time.

        Strong sun is hard for tap wear, watts lost and the voltage at a cloud's edge. A voltage or
        a rating may also bind in weak sun, if the load is light then: the screen finds that.
        """
        times_s = self._times_s[self._shares >= SUNNY * self.best].tolist()
        least_kw = min(screened_kw.values(), default=0)
        times_s += [time_s for time_s, kw in screened_kw.items() if kw <= NEARLY_AS_HARD * least_kw]
        first, last = int(min(times_s) // LEAD_S) - 1, int(max(times_s) // LEAD_S) + 2
        return Hours(max(first * LEAD_S, 0), min(last * LEAD_S, DAY_S))
