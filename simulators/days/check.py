"""Judge a day file's values: missing ones, impossible ones, and holes in the record."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from vvcd.errors import InputError
from vvcd.tables.cells import MISSING_CODES

from ..options import Picks
from .day import DAY_S, Floats, clock_text

MOST = {"load": 10, "pv": 2}  # a larger factor is in other units, such as kW or W/m²
NIGHT_OFFSET = 0.05  # of full output: sensors and idle inverters read a little below zero
REGULAR_ROWS = 5  # this many even steps beside a long one make it a hole, not a choice of step
NOTED_GAP_S = 300  # a shorter hole is an uneven step
REFUSED_GAP_S = 1800  # a longer one could hide a whole bank of cloud


@dataclass(frozen=True)
class Column:
    path: Path
    lines: NDArray[np.int64]
    times_s: Floats
    heading: str
    name: str
    picks: Picks

    def clean(self, raw: Floats, notes: list[str]) -> Floats:
        kind = self.name.split(".")[0]
        scale = self.picks.scale(kind)
        missing = ~np.isfinite(raw) | np.isin(raw, MISSING_CODES)
        values = scale * (self._bridge(raw, missing, notes) if missing.any() else raw)
        if values[top := int(values.argmax())] > MOST[kind]:
            raise InputError(
                f"{self._at(top)} is {raw[top]:g}, which is {values[top]:g} times full {kind}. If "
                f"that is a missing-value code, remove the row; if it is in other units, give "
                f"--{kind}-scale, such as {1 / raw[top]:.3g} to make this value 1."
            )
        if values[low := int(values.argmin())] < (-NIGHT_OFFSET if kind == "pv" else 0):
            raise InputError(
                f"{self._at(low)} is {raw[low]:g}, and {kind} cannot be negative. If that is a "
                "missing-value code, remove the row."
            )
        if values[low] < 0 and self.name == kind:
            count = int((values < 0).sum())
            notes.append(f"{self.path}: {self.heading}: {count} small negative values count as 0.")
        if self.name == "pv" and self.picks.pv_column and values[top] > 1:  # at clouds' edges
            count = int((values > 1).sum())
            notes.append(f"{self.path}: {self.heading}: {count} values above full PV count as 1.")
            values = np.minimum(values, 1)
        return np.maximum(values, 0)

    def _at(self, row: int) -> str:
        return f"{self.path}:{self.lines[row]}: {self.heading} at {clock_text(self.times_s[row])}"

    def _bridge(self, raw: Floats, missing: NDArray[np.bool_], notes: list[str]) -> Floats:
        known_s = self.times_s[~missing]
        edges_s = np.concatenate((self.times_s[:1], known_s, self.times_s[-1:]))
        rows = np.flatnonzero(missing)
        spans_min = np.diff(edges_s)[np.searchsorted(known_s, self.times_s[rows])] / 60
        row, span_min = int(rows[spans_min.argmax()]), float(spans_min.max())
        if not len(known_s) or self.picks.max_gap is None or span_min > self.picks.max_gap:
            what = f"{raw[row]:g}, a missing-value code" if np.isfinite(raw[row]) else "missing"
            mend = f", or bridge it with --max-gap {np.ceil(span_min):g}" if len(known_s) else ""
            raise InputError(f"{self._at(row)} is {what} ({len(rows)} in all). Fill it in{mend}.")
        notes.append(f"{self._at(row)} is missing; {len(rows)} such values are interpolated.")
        return np.interp(self.times_s, known_s, raw[~missing])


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
        if steps_s[i] > limit_s and (values[i] != values[i + 1]).any():
            raise InputError(f"{gap}. Fill it in, or bridge it with --max-gap {minutes:g}.")
        notes.append(f"{gap}, is interpolated.")
    notes[5:] = [f"{path}: and {len(notes) - 5} more gaps."] if len(notes) > 5 else []
    slack_s = max(NOTED_GAP_S, float(np.median(steps_s)))
    if times_s[0] > slack_s:
        notes.append(f"{path}: a gap until {clock_text(times_s[0])} takes the first row's values.")
    if times_s[-1] < DAY_S - slack_s:
        notes.append(f"{path}: a gap after {clock_text(times_s[-1])} takes the last row's values.")
    return notes
