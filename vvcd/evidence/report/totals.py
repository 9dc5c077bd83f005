"""The record's intervals, added up by day, by place, by device and by owner."""

import json
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vvcd.control.budget import DAY_S
from vvcd.evidence.interval import INTERVAL_S, Batch, Summary
from vvcd.evidence.savings import Saving, measure
from vvcd.grid.model import Floats

_TEXTS = "mode", "switched"
_NOT_COLUMNS = "outside", "lowest_node", "highest_node"


def moment(calendar_s: float) -> datetime:
    """On the site's clocks, wherever the report is made."""
    return datetime.fromtimestamp(calendar_s, UTC).replace(tzinfo=None)


@dataclass
class Place:
    """A bus that was out of band, or had the feeder's lowest or highest voltage."""

    outside_s: float = 0
    lowest_pu: float | None = None
    highest_pu: float | None = None

    def note(self, pu: float) -> None:
        self.lowest_pu, self.highest_pu = (
            min(self.lowest_pu or pu, pu),
            max(self.highest_pu or pu, pu),
        )


@dataclass
class Stepping:
    steps: int = 0
    ordered_steps: int = 0
    advised_steps: int = 0  # from each piece of advice to the next
    advised_s: float = 0
    advised_above: float = 0  # positions above its own, times seconds
    last_advised: float = np.nan
    by_day: Counter[int] = field(default_factory=Counter)


class Totals:
    """`columns` has an array for each field of `Summary`, with NaN for what is not known."""

    def __init__(self, batches: Iterable[Batch]) -> None:
        self.places: dict[str, Place] = defaultdict(Place)
        self.steppers: dict[str, Stepping] = defaultdict(Stepping)
        self.curtailed_kwh: dict[str, float] = defaultdict(float)  # by inverter
        parts = [self._add(batch) for batch in batches]
        self.columns: dict[str, NDArray[Any]] = {
            key: np.concatenate([part[key] for part in parts])
            for key in (parts[0] if parts else ())
        }

    def total(self, key: str, *modes: str) -> float:
        counted = np.isin(self.columns["mode"], modes) if modes else slice(None)
        return float(np.nansum(self.columns[key][counted]))

    def energy_kwh(self, key: str, over: str = "seen_s") -> float:
        return float(np.nansum(self.columns[key] * self.columns[over]) / 3600)

    def binned(self, width_s: float) -> dict[str, Floats]:
        """For each stretch of that length which has an interval: its start, sums and extremes."""
        columns = self.columns
        starts, which = np.unique(columns["calendar_s"] // width_s, return_inverse=True)
        sums = {key: columns[key] for key in ("seconds", "control_s", "seen_s", "outside_s")}
        sums |= {key: columns[key] for key in ("steps", "curtailed_kwh")}
        sums |= {
            mode: columns["seconds"] * (columns["mode"] == mode) for mode in ("advisory", "off day")
        }
        bins = {key: np.bincount(which, values).astype(float) for key, values in sums.items()}
        for key, extreme in ("lowest_pu", np.fmin), ("highest_pu", np.fmax):
            bins[key] = np.full(len(starts), np.nan)
            extreme.at(bins[key], which, columns[key])
        return bins | {"start_s": starts * width_s}

    def saving(self) -> Saving | None:
        """None if `on_off_days` never ran."""
        columns = self.columns
        if not columns["on_off_days"].any():
            return None
        planned = columns["switched"][columns["on_off_days"] > 0].tolist()
        alike = columns["switched"] == Counter(planned).most_common(1)[0][0]
        on = np.where(alike, on_or_off(columns), np.nan)
        times = columns["calendar_s"].astype(np.int64).astype("datetime64[s]")
        return measure(times, columns["head_kw"] + columns["pv_kw"], on, v_pu=columns["mean_pu"])

    def _add(self, batch: Batch) -> dict[str, NDArray[Any]]:
        summaries, layout, devices, _ = batch
        columns = columns_of(summaries)
        self._add_places(summaries)
        days = (columns["calendar_s"] // DAY_S).astype(int)
        for i, name in enumerate(layout.steppers):
            stepping, steps = self.steppers[name], np.nan_to_num(devices.steps[:, i]).astype(int)
            stepping.steps += int(steps.sum())
            stepping.ordered_steps += int(np.nansum(devices.ordered_steps[:, i]))
            stepping.by_day.update(np.repeat(days, steps).tolist())
            above = devices.advised_position[:, i] - devices.position[:, i]
            if (known := ~np.isnan(above)).any():
                advised = np.append(stepping.last_advised, devices.advised_position[known, i])
                if np.isnan(advised[0]):
                    advised[0] = devices.position[known, i][0]
                stepping.advised_steps += int(np.abs(np.diff(advised)).sum())
                stepping.last_advised = advised[-1]
                stepping.advised_s += float(columns["seconds"][known].sum())
                stepping.advised_above += float(columns["seconds"][known] @ above[known])
        for name, kwh in zip(layout.inverters, np.nansum(devices.curtailed_kwh, 0), strict=True):
            self.curtailed_kwh[name] += float(kwh)
        return columns | {"steps": np.nansum(devices.steps, axis=1)}

    def _add_places(self, summaries: list[Summary]) -> None:
        seen = {(each.lowest_pu, each.lowest_node) for each in summaries}
        seen |= {(each.highest_pu, each.highest_node) for each in summaries}
        rising = [(node, pu) for pu, node in sorted((p, n) for p, n in seen if p and n)]
        for node, pu in (*dict(rising).items(), *dict(rising[::-1]).items()):  # highest, lowest
            self.places[node.rpartition(".")[0]].note(pu)
        for summary in (each for each in summaries if each.outside_s):
            for bus, (seconds, pu) in json.loads(summary.outside).items():
                self.places[bus].outside_s += seconds
                self.places[bus].note(pu)


def columns_of(summaries: list[Summary]) -> dict[str, NDArray[Any]]:
    return {
        key: np.array(values, dtype=object if key in _TEXTS else float)
        for key, values in zip(Summary._fields, zip(*summaries, strict=True), strict=True)
        if key not in _NOT_COLUMNS
    }


def on_or_off(columns: dict[str, NDArray[Any]]) -> Floats:
    """1 or 0 as `on_off_days` planned it, whether or not vvcd found anything to do.

    It is NaN where an interval is no fair part of that trial.
    """
    is_on, is_off = columns["mode"] == "auto", columns["mode"] == "off day"
    is_fair = (columns["on_off_days"] > 0) & (columns["reduction"] == 0)
    is_fair &= columns["seen_s"] >= INTERVAL_S / 2
    return np.where(is_fair & (is_on | is_off), is_on, np.nan)
