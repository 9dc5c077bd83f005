"""The energy saved, measured from days with control and days without."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from vvcd.pages.words import counted

from .effect import Effect, Floats, Schedule, find_effect

WHOLE_DAY = 0.75  # a day counts if it has this share of the hours that a full one has
SHAPE_ROUNDS = 10  # of fitting the days' levels and their common shape in turn


@dataclass(frozen=True)
class Saving:
    days_on: int
    days_off: int
    more_days: int  # needed before there is a figure, if they are on and off in turn
    percent: float | None = None  # of the load without control; positive when saved
    low: float | None = None  # the 95% interval
    high: float | None = None
    unusual: int = 0  # odd days and lasting jumps of the load, set aside
    voltage_percent: float | None = None  # positive when control lowered it
    cvr_factor: float | None = None  # None unless the voltage clearly changed
    cvr_low: float | None = None
    cvr_high: float | None = None


def measure(
    times: NDArray[np.datetime64],
    load_kw: ArrayLike,
    on: ArrayLike,
    temperature: ArrayLike | None = None,
    v_pu: ArrayLike | None = None,
) -> Saving:
    """`times` are by the local clock, in any order, and `load_kw` is the load before PV.

    An interval counts if its `on` is not NaN and its load is above 0.
    """
    load_kw, on = np.asarray(load_kw, dtype=float), np.asarray(on, dtype=float)
    counts = np.isfinite(on) & np.isfinite(load_kw) & (load_kw > 0)
    hours = _Hours(times.astype("datetime64[s]").astype(np.int64), on, counts)
    load, shape = _levels(hourly_kw := hours.means(load_kw))
    weights = np.isfinite(hourly_kw) * shape
    shares = np.nansum(hours.means(on) * weights, axis=1) / weights.sum(axis=1)
    warmth = None if temperature is None else _daily_temperature(hours, temperature)
    schedule = Schedule(hours.days, shares, warmth)
    days_on = int((shares >= 0.5).sum())
    saving = Saving(days_on, len(shares) - days_on, schedule.more_days())
    if saving.more_days:
        return saving
    size, margin, unusual = effect = find_effect(schedule, np.log(load))
    percent, low, high = _fall(size), _fall(size + margin), _fall(size - margin)
    saving = replace(saving, percent=percent, low=low, high=high, unusual=unusual)
    if v_pu is None:
        return saving
    v_pu = np.asarray(v_pu, dtype=float)
    voltage, _ = _levels(hours.means(np.where(v_pu > 0, v_pu, np.nan)))
    return _with_cvr(saving, schedule, effect, np.log(load), np.log(voltage))


def describe(saving: Saving) -> str:
    days = f"{counted(saving.days_on, 'day')} on and {saving.days_off} off"
    if saving.percent is None or saving.low is None or saving.high is None:
        return (
            f"No saving can be measured yet from {days}. It takes at least "
            f"{counted(saving.more_days, 'more day')}, with control on every other day."
        )
    text = (
        f"The saving was {saving.percent:z.2f}% of the energy (95% interval {saving.low:z.2f}% to "
        f"{saving.high:z.2f}%), over {days}"
    )
    if saving.high < 0:
        text += ": the load was higher with control"
    elif saving.low <= 0:
        text += ": it cannot be told from no saving"
    if saving.voltage_percent is None:
        return f"{text}."
    if saving.cvr_factor is None:
        return f"{text}. The voltage did not clearly change, so there is no CVR factor."
    return (
        f"{text}. The voltage was {abs(saving.voltage_percent):.2f}% "
        f"{'lower' if saving.voltage_percent > 0 else 'higher'}, so the CVR factor is "
        f"{saving.cvr_factor:z.2f} ({saving.cvr_low:z.2f} to {saving.cvr_high:z.2f})."
    )


class _Hours:
    """The intervals that count, by day and hour. A day starts when control is usually switched."""

    def __init__(self, times_s: NDArray[np.int64], on: Floats, counts: NDArray[np.bool_]) -> None:
        self._rows = np.flatnonzero(counts)[np.argsort(times_s[counts], kind="stable")]
        times_s = times_s[self._rows]
        switched_s = times_s[1:][np.diff(on[self._rows] >= 0.5)]
        start = np.bincount((switched_s + 1800) // 3600 % 24, minlength=24).argmax()
        day, hour = np.divmod(times_s // 3600 - start, 24)
        days, index = np.unique(day, return_inverse=True)
        self._cells, self._size = 24 * index + hour, 24 * len(days)
        seen = np.count_nonzero(self._sums(np.ones(len(times_s))), axis=1)
        self._whole = seen >= WHOLE_DAY * (np.percentile(seen, 75) if len(days) else 0)
        self.days = days[self._whole]

    def means(self, values: ArrayLike) -> Floats:
        """Days by hours, with NaN where nothing is known."""
        values = np.asarray(values, dtype=float)[self._rows]
        known = np.isfinite(values)
        sums, counts = self._sums(np.where(known, values, 0)), self._sums(known)
        return _ratio(sums[self._whole], counts[self._whole])

    def _sums(self, values: ArrayLike) -> Floats:
        sums = np.bincount(self._cells, np.asarray(values, dtype=float), self._size)
        return sums.astype(float).reshape(-1, 24)


def _ratio(above: Floats, below: Floats) -> Floats:
    return np.asarray(np.divide(above, below, out=np.full(above.shape, np.nan), where=below > 0))


def _levels(hourly: Floats) -> tuple[Floats, Floats]:
    """Each day as a multiple of one shape, so that a day that lacks its peak is not a low day."""
    known, shape = np.isfinite(hourly).astype(float), np.ones(24)
    for _ in range(SHAPE_ROUNDS):
        levels = _ratio(np.nansum(hourly, axis=1), known @ shape)
        shape = np.nan_to_num(_ratio(np.nansum(hourly, axis=0), np.nan_to_num(levels) @ known))
    return levels, shape


def _daily_temperature(hours: _Hours, temperature: ArrayLike) -> Floats | None:
    """Days that lack it take their neighbours'. If most do, it is not used."""
    hourly = hours.means(temperature)
    daily = _ratio(np.nansum(hourly, axis=1), np.isfinite(hourly).sum(axis=1))
    known = np.isfinite(daily)
    if 2 * known.sum() <= len(daily):
        return None
    return np.asarray(np.interp(hours.days, hours.days[known], daily[known]))


def _fall(log_ratio: float) -> float:
    return float(-100 * np.expm1(min(log_ratio, 10)))  # a boundless interval stays a number


def _with_cvr(
    saving: Saving, schedule: Schedule, on_load: Effect, log_kw: Floats, log_v: Floats
) -> Saving:
    if not (known := np.isfinite(log_v)).all():
        schedule, log_kw, log_v = schedule.only(known), log_kw[known], log_v[known]
        if schedule.more_days():
            return saving
        on_load = find_effect(schedule, log_kw)
    on_voltage = find_effect(schedule, log_v)
    saving = replace(saving, voltage_percent=_fall(on_voltage.size))
    if (least_change := abs(on_voltage.size) - on_voltage.margin) <= 0:
        return saving
    # With the true factor, control has no effect on what the voltage leaves unexplained.
    # This margin holds every factor of which that could be so (Fieller's interval).
    factor = on_load.size / on_voltage.size
    rest = find_effect(schedule, log_kw - factor * log_v)
    margin = (abs(rest.size) + rest.margin) / least_change
    return replace(saving, cvr_factor=factor, cvr_low=factor - margin, cvr_high=factor + margin)
