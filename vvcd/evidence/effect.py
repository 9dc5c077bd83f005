"""How much a daily series differs on days with control, and how sure that is.

Each day's change from the day before is fitted by generalised least squares to the change in
control, the weekday, the temperature and a steady drift. What is left is taken as a level that
wanders, plus noise that lasts one day.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg
from scipy.special import stdtrit

Floats = NDArray[np.float64]

FEWEST_DAYS = 14  # each weekday twice
FEWEST_SWITCHES = 2.5  # three, less the part of them that the weekdays and the drift explain
CURVED_DAYS = 28  # from here on, there are days to spare for a load that rises in heat and in cold
NOISE_SHARES = (0, 0.2, 0.4, 0.6, 0.8)  # of one-day noise against wander; each is tried
FEWEST_SPARE = 8  # degrees of freedom, below which no day can be called unusual
RISK = 0.05  # that the interval misses; also that an ordinary record has a day called unusual
_ROUNDING = 1e-14  # a sum of squares below this is nothing


@dataclass(frozen=True)
class Schedule:
    days: NDArray[np.int64]  # day numbers, rising
    on: Floats  # the share of each day's load that was under control
    temperature: Floats | None = None

    def only(self, kept: NDArray[np.bool_]) -> "Schedule":
        temperature = None if self.temperature is None else self.temperature[kept]
        return Schedule(self.days[kept], self.on[kept], temperature)

    def more_days(self) -> int:
        """How many more days it takes to tell control from the calendar, if they alternate."""
        days, on = self.days, self.on
        while len(days) < FEWEST_DAYS or _switches(days, on) < FEWEST_SWITCHES:
            days = np.append(days, days[-1:] + 1 if len(days) else 0)
            on = np.append(on, on[-1:] < 0.5 if len(on) else 0)
        return len(days) - len(self.days)


class Effect(NamedTuple):
    size: float
    margin: float  # half the 95% interval
    unusual: int  # days and lasting jumps that were set aside


def find_effect(schedule: Schedule, series: Floats) -> Effect:
    """For a schedule that needs no more days."""
    causes = _calendar(schedule.days)
    if schedule.temperature is not None:
        warmth = schedule.temperature - schedule.temperature.mean()
        causes += [warmth, warmth**2] if len(series) >= CURVED_DAYS else [warmth]
    others, unusual, with_all = _changes(causes), 0, None
    while True:
        fits = [_Fit(schedule, series, others, share) for share in NOISE_SHARES]
        best = min(fits, key=lambda fit: fit.misfit)
        with_all = with_all or best
        if not (found := best.unusual()):
            break
        others, unusual = np.column_stack([others, *found]), unusual + len(found)
    # A short record leaves the noise's share in doubt, so each counts by its likelihood.
    misfits, sizes, variances = np.array([(f.misfit, f.size, f.variance) for f in fits]).T
    weights = np.exp(misfits.min() - misfits)
    size = np.average(sizes, weights=weights)
    variance = np.average(variances + (sizes - size) ** 2, weights=weights)
    variance += (best.size - with_all.size) ** 2  # it may have been wrong to set those days aside
    margin = stdtrit(fits[0].spare, 1 - RISK / 2) * np.sqrt(variance)
    return Effect(float(size), float(margin), unusual)


def _calendar(days: NDArray[np.int64]) -> list[Floats]:
    return [days.astype(float), *((days % 7 == weekday).astype(float) for weekday in range(6))]


def _changes(causes: list[Floats]) -> Floats:
    """Independent columns that span the causes' changes from day to day."""
    return np.asarray(linalg.orth(np.diff(causes).T), dtype=float)


def _switches(days: NDArray[np.int64], on: Floats) -> float:
    """How often control was switched, but for what the calendar foretells."""
    calendar, switches = _changes(_calendar(days)), np.diff(on)
    return float(switches @ switches - np.sum((switches @ calendar) ** 2))


class _Fit:
    """The fit for one share of noise, in terms in which the errors are independent."""

    def __init__(self, schedule: Schedule, series: Floats, others: Floats, noise: float) -> None:
        apart = np.diff(schedule.days)
        covariance = np.array([(1 - noise) * apart + 2 * noise, np.full(len(apart), -noise)])
        self._root = linalg.cholesky_banded(covariance, lower=True)
        changes = self._whiten(np.diff(series))
        design = self._whiten(np.column_stack([others, np.diff(schedule.on)]))
        self._basis, triangle = np.linalg.qr(design)
        self._left = changes - self._basis @ (changes @ self._basis)
        self.spare = design.shape[0] - design.shape[1]
        squares = self._left @ self._left + _ROUNDING
        scales = np.append(self._root[0], np.abs(triangle.diagonal()) + _ROUNDING)
        # The negative log of the restricted likelihood.
        self.misfit = np.log(scales).sum() + self.spare / 2 * np.log(squares)

        weights = self._basis[:, -1] / np.copysign(scales[-1], triangle[-1, -1])
        self.size = weights @ changes
        # The days that weigh most may be rougher than the rest: take the larger variance.
        free = np.maximum(1 - np.sum(self._basis**2, axis=1), _ROUNDING)
        even, own = squares / self.spare, self._left**2 / free
        self.variance = max(np.sum(weights**2 * even), np.sum(weights**2 * own))

    def _whiten(self, changes: Floats) -> Floats:
        return np.asarray(linalg.solve_banded((1, 0), self._root, changes), dtype=float)

    def unusual(self) -> list[Floats]:
        """Odd days, such as holidays, and lasting jumps, such as load transfers, as changes."""
        count = len(self._left)
        shapes = np.hstack([np.diff(np.eye(count + 1), axis=0), np.eye(count)])
        new = self._whiten(shapes)
        new -= self._basis @ (self._basis.T @ new)
        left, found = self._left, []
        for spare in range(self.spare - 1, FEWEST_SPARE - 1, -1):
            gains = (left @ new) ** 2 / (np.einsum("ij,ij->j", new, new) + np.sqrt(_ROUNDING))
            best = gains.argmax()
            variance = (left @ left - gains[best] + _ROUNDING) / spare
            if gains[best] <= variance * stdtrit(spare, 1 - RISK / 2 / len(gains)) ** 2:
                break
            found.append(shapes[:, best].copy())
            unit = new[:, best] / np.linalg.norm(new[:, best])
            left = left - unit * (unit @ left)
            new -= np.outer(unit, unit @ new)
        return found
