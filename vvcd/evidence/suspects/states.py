"""The record's readings, as measurements for the site and the model as they are now."""

import json
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from vvcd.control.station import Station
from vvcd.evidence.interval import Batch, Layout, Summary, matched
from vvcd.grid.estimate.estimator import Measurements
from vvcd.grid.model import Floats, Ints
from vvcd.grid.switching import Configuration

MOST_READINGS = 300


class State(NamedTuple):
    summary: Summary
    seen: Measurements
    beyond_model: Floats

    @property
    def moved(self) -> Configuration:
        return frozenset(json.loads(self.summary.switched))


def states_in(station: Station, batches: Sequence[Batch]) -> Iterator[State]:
    """Devices are matched by name. A ratio that has since been mended in the site is mended."""
    now, feeder = Layout.of(station), station.feeder
    is_fixed = [each.kind == "capacitor" and not each.automatic for each in feeder.steppers]
    for summaries, then, _, readings in batches:
        assert readings
        as_reported = readings.measured * np.divide(then.units, then.ratios)
        measured = matched(as_reported, then.labels, now.labels) * np.divide(now.ratios, now.units)
        beyond = matched(readings.beyond_model, then.labels, now.labels)
        kw, kvar = np.full((2, len(summaries), len(feeder.inverters)), np.nan)
        for whole, shares in (kw, readings.kw), (kvar, readings.kvar):
            listed = matched(shares * then.ratings_kva, then.inverters, now.inverters)
            whole[:, list(station.inverters.values())] = listed
        positions = np.tile(np.where(is_fixed, feeder.positions, np.nan), (len(summaries), 1))
        listed = matched(readings.position, then.steppers, now.steppers)
        positions[:, list(station.steppers.values())] = listed
        for i, summary in enumerate(summaries):
            if not np.isnan(measured[i, : station.sensors.voltage_count]).all():
                yield State(
                    summary, Measurements(measured[i], kw[i], kvar[i], positions[i]), beyond[i]
                )


def telling_readings(station: Station, states: Sequence[State]) -> Ints:
    """On a large site only those of meters and steppers, those most at odds, and some others."""
    count = station.sensors.count
    if count <= MOST_READINGS:
        return np.arange(count)
    off = np.nan_to_num([state.beyond_model for state in states]).mean(axis=0)
    rank = np.random.default_rng(0).random(count)
    rank[np.argsort(-np.abs(off))[: MOST_READINGS // 3]] += 1
    rank += [2 * (owner not in station.inverters) for owner in station.owners]
    return np.sort(np.argsort(-rank)[:MOST_READINGS])
