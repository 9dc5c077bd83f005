"""Judge a day file's values: missing ones, impossible ones, and doubtful ones."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from vvcd.control.intents import some
from vvcd.errors import InputError
from vvcd.tables.cells import MISSING_CODES

from ..options import Picks
from .day import METERED, Day, Floats, clock_text, kind_of

MOST = {"load": 10, "pv": 2}  # a larger factor is in other units, such as kW or W/m²
DOUBTFUL_LOAD = 1.5  # a feeder's loads are written near their peak
NIGHT_OFFSET = 0.05  # of full output: sensors and idle inverters read a little below zero


@dataclass(frozen=True)
class Column:
    path: Path
    lines: NDArray[np.int64]
    times_s: Floats
    heading: str
    name: str
    picks: Picks

    def clean(self, raw: Floats, notes: list[str]) -> Floats:
        kind = kind_of(self.name)
        scale = self.picks.scale(kind)
        signed = kind in METERED and self.name != "load_kw"  # a customer may export
        missing = ~np.isfinite(raw) | np.isin(raw, MISSING_CODES)
        if signed:  # -99 kvar is no code among values such as -98
            missing &= ~(np.isfinite(raw) & (raw >= 2 * raw[~missing].min(initial=0)))
        values = scale * (self._bridge(raw, missing, notes) if missing.any() else raw)
        if signed:
            return values
        if values[top := int(values.argmax())] > MOST.get(kind, np.inf):
            in_kw = f' If it is in kW, name the column "{_in_kw(self.name)}".' * (kind == "load")
            raise InputError(
                f"{self._at(top)} is {raw[top]:g}, which is {values[top]:g} times full {kind}. If "
                f"that is a missing-value code, remove the row; if it is in other units, give "
                f"--{kind}-scale, such as {1 / raw[top]:.3g} to make this value 1.{in_kw}"
            )
        if values[low := int(values.argmin())] < (-NIGHT_OFFSET if kind == "pv" else 0):
            net = " If it is net of PV, add the PV's power." * (kind != "pv")
            raise InputError(
                f"{self._at(low)} is {raw[low]:g}, and {kind} cannot be negative. If that is a "
                f"missing-value code, remove the row.{net}"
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


def doubt_loads(path: Path, days: Iterable[Day]) -> list[str]:
    """A small load's kW pass for a factor, and would multiply it."""
    tops: dict[str, float] = {}
    for day in days:
        for name, top in zip(day.columns, day.values.max(axis=0).tolist(), strict=True):
            if kind_of(name) == "load" and top > DOUBTFUL_LOAD:
                tops[name] = max(top, tops.get(name, 0))
    if not tops:
        return []
    first, names = next(iter(tops)), some([f'"{name}"' for name in tops])
    return [
        f"{path}: the feeder's kW are multiplied by {names}, by up to {max(tops.values()):.3g}. "
        f'If the values are kW themselves, name the column "{_in_kw(first)}".'
    ]


def _in_kw(name: str) -> str:
    return name.replace("load", "load_kw", 1)
