"""From the record to the suspects."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from math import inf
from typing import NamedTuple

import numpy as np

from vvcd.control.station import Station
from vvcd.errors import NoSolutionError
from vvcd.evidence.interval import INTERVAL_S
from vvcd.evidence.record import Record
from vvcd.evidence.suspects.allowances import Allowances
from vvcd.evidence.suspects.branches import spans_of, with_most_drop
from vvcd.evidence.suspects.findings import Finding, findings_of
from vvcd.evidence.suspects.hypotheses import families
from vvcd.evidence.suspects.moment import Moment
from vvcd.evidence.suspects.odds import Observed, explanations
from vvcd.evidence.suspects.states import State, states_in, telling_readings
from vvcd.grid.estimate.estimator import Estimator
from vvcd.grid.network import Network

# An old error shows best over days, and one that has just begun over the last hours.
LONG_S, SHORT_S = 2 * 86_400, 3 * 3600
FEWEST_INTERVALS, MOST_INTERVALS = 8, 96  # are picked from such a time
EFFORT = 1_000_000  # intervals, times readings, times nodes: about two seconds


class Search(NamedTuple):
    findings: list[Finding]  # the likeliest first, each followed by its rivals
    states: Sequence[State]  # that were looked at


def search(
    normal: Station,
    record: Record,
    since_s: float = -inf,
    until_s: float = inf,
    began_s: float | None = None,
) -> Search:
    """`began_s` is when the readings are known to have left the model."""
    states = list(states_in(normal, record.latest(LONG_S // INTERVAL_S, since_s, until_s)))
    if not states:
        return Search([], [])
    recent = states[-SHORT_S // INTERVAL_S :]
    if began_s is not None:
        recent = [each for each in recent if each.summary.unix_s >= began_s] or recent[-1:]
    searches = [among(normal, states)]
    if len(recent) < len(states):
        searches.append(among(normal, recent))
    return max(searches, key=lambda it: it.findings[0].log_odds if it.findings else -inf)


def among(normal: Station, states: Sequence[State]) -> Search:
    """Of those in the commonest configuration of the switches."""
    configurations = [state.moved for state in states]
    moved = max(dict.fromkeys(configurations[::-1]), key=configurations.count)
    states = [state for state, its in zip(states, configurations, strict=True) if its == moved]
    try:  # a solver of its own, as the daemon's may be at work
        station = (
            normal.switched(moved) if moved else replace(normal, network=Network(normal.feeder))
        )
    except (KeyError, NoSolutionError):
        return Search([], [])
    kept, spans = telling_readings(station, states), spans_of(station)
    telling = [spans[i] for i in with_most_drop(station, [span.ends.ravel() for span in spans])]
    allowances = Allowances(station, telling, kept)
    tried = list(families(station, spans, telling, kept))
    hypotheses = [each for family in tried for each in family.hypotheses]
    count = np.clip(
        EFFORT // (len(kept) * len(station.feeder.nodes)), FEWEST_INTERVALS, MOST_INTERVALS
    )
    used, observed = [], []
    for state, moment in _moments(station, _spread(states, int(count))):
        patterns = np.vstack([family.patterns(moment)[:, kept] for family in tried])
        error = (state.seen.readings - moment.predicted)[kept]
        if not np.isnan(error).all():
            used.append(state)
            observed.append(Observed(error, allowances.at(moment), patterns))
    if not observed:
        return Search([], [])
    findings = [
        finding
        for weighed in explanations(observed, hypotheses)
        for finding in findings_of(station, hypotheses, weighed, observed, kept)
    ]
    return Search(findings, used)


def _spread(states: Sequence[State], count: int) -> list[State]:
    places = np.linspace(0, len(states) - 1, min(count, len(states))).round().astype(int)
    return [states[place] for place in places]


def _moments(station: Station, states: Sequence[State]) -> Iterator[tuple[State, Moment]]:
    estimator = Estimator(station.network, station.sensors, station.blocks)
    for state in states:
        with suppress(NoSolutionError):
            estimate = estimator.update(state.seen, learn=False)
            yield state, Moment(station, state.seen, estimate, state.summary.calendar_s)
