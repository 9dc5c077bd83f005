"""Judge a day's times: their order, clock changes, holes, and hours that have no rows."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from vvcd.errors import InputError

from ..options import Picks
from .day import DAY_S, Floats, clock_text

HOUR_S = 3600
NIGHT_S = (23 * HOUR_S, 4 * HOUR_S)  # clocks are changed between these times, the world over
REGULAR_ROWS = 5  # this many even steps beside a long one make it a hole, not a choice of step
NOTED_GAP_S = 300  # a shorter hole is an uneven step
REFUSED_GAP_S = 1800  # a longer one could hide a whole bank of cloud


def in_order(
    path: Path, lines: NDArray[np.int64], times_s: Floats, values: Floats, notes: list[str]
) -> NDArray[np.intp]:
    """The rows to keep, oldest first: not mere repeats, nor an hour that the clock gave twice."""
    rows = np.arange(len(times_s))
    if np.sign(np.diff(times_s)).sum() < 0:
        rows = rows[::-1]
    same = np.isclose(values[rows[1:]], values[rows[:-1]], 0, 0, equal_nan=True).all(axis=1)
    rows = rows[np.append(True, (np.diff(times_s[rows]) != 0) | ~same)]
    times_s, lines = times_s[rows], lines[rows]
    behind_s = np.append(-np.inf, np.maximum.accumulate(times_s)[:-1] - times_s[1:])
    if not len(again := np.flatnonzero(behind_s >= 0)):
        return np.asarray(rows)
    first, kept = again[0], behind_s < 0
    step_s = np.median(np.diff(times_s[kept])) if kept.sum() > 1 else np.inf
    lasts_s = np.ptp(times_s[again]) + step_s
    an_hour = HOUR_S / 2 <= lasts_s < 1.5 * HOUR_S and behind_s.max() <= HOUR_S
    if not (an_hour and _at_night(times_s[first])):
        raise InputError(
            f"{path}:{lines[first]}: {clock_text(times_s[first])} follows "
            f"{clock_text(times_s[first - 1])}. Keep one day with each time once and in order; "
            "look for 12-hour times without AM and PM."
        )
    notes.append(
        f"{path}:{lines[first]}: the hour from {_minute(times_s[first])} comes twice, as when the "
        "clock goes back. The first is used."
    )
    return np.asarray(rows[kept])


def find_gaps(
    path: Path, lines: NDArray[np.int64], times_s: Floats, values: Floats, picks: Picks
) -> list[str]:
    """Holes in a regular record. A day drawn with a few rows, or with coarse nights, has none."""
    steps_s, notes = np.diff(times_s), []
    if len(steps_s) <= 2 * REGULAR_ROWS:
        return []
    for i in np.flatnonzero(steps_s > max(NOTED_GAP_S, 1.5 * steps_s.min())):
        beside = np.append(steps_s[max(i - REGULAR_ROWS, 0) : i], steps_s[i + 1 :][:REGULAR_ROWS])
        if steps_s[i] < 1.9 * beside.max() or beside.max() > 1.5 * np.median(steps_s):
            continue
        minutes = np.ceil(steps_s[i] / 60)
        gap = (
            f"{path}:{lines[i + 1]}: a gap of {minutes:g} minutes, from {clock_text(times_s[i])} "
            f"to {clock_text(times_s[i + 1])}"
        )
        limit_s = REFUSED_GAP_S if picks.max_gap is None else 60 * picks.max_gap
        if _skips_an_hour(times_s[i], times_s[i + 1], float(np.median(beside))):
            gap += ", as when the clock goes forward"
        elif steps_s[i] > limit_s and (values[i] != values[i + 1]).any():
            raise InputError(f"{gap}. Fill it in, or bridge it with --max-gap {minutes:g}.")
        notes.append(f"{gap}, is interpolated.")
    notes[5:] = [f"{path}: and {len(notes) - 5} more gaps."] if len(notes) > 5 else []
    return notes


def shortfall(times_s: list[float]) -> str | None:
    """The hours that have rows, if they stop more than a step short of either midnight."""
    steps_s = np.diff(times_s) if len(times_s) > 1 else np.zeros(1)
    slack_s = max(NOTED_GAP_S, float(np.median(steps_s)))
    late = times_s[0] > max(slack_s, steps_s[0])
    early = DAY_S - times_s[-1] > max(slack_s, steps_s[-1])
    return f"{_minute(times_s[0])} to {_minute(times_s[-1])}" if late or early else None


def _minute(time_s: float) -> str:
    return clock_text(time_s)[:5] if time_s < DAY_S else "24:00"


def _at_night(time_s: float) -> bool:
    return time_s >= NIGHT_S[0] or time_s <= NIGHT_S[1]


def _skips_an_hour(before_s: float, after_s: float, step_s: float) -> bool:
    """One whole hour of the night is missing, and no more."""
    start_s = np.ceil(before_s / HOUR_S) * HOUR_S
    exact = abs(after_s - before_s - step_s - HOUR_S) < step_s / 2
    return bool(exact and start_s - before_s <= step_s and _at_night(start_s))
