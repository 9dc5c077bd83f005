"""Weighing hypotheses against the readings, in a linear model with normal errors."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular
from scipy.special import log_ndtr, logsumexp

from vvcd.evidence.suspects.allowances import Allowed
from vvcd.evidence.suspects.hypotheses import Hypothesis
from vvcd.grid.model import Floats

CONVINCING = 20  # the odds against "nothing more is wrong" at which a suspect is named
RIVAL = 100  # and the odds against another explanation at which that is dropped
MOST_RIVALS, MOST_ERRORS = 3, 5
LINEAR_ERROR = 0.1  # the share of a large error's pattern that a linear model gets wrong
WILD = 4  # an interval counts as if its misfit were at most so many times the median


class Observed(NamedTuple):
    """One interval. A missing reading has an error of NaN."""

    error: Floats  # each reading, less the model's
    allowed: Allowed
    patterns: Floats  # hypotheses x readings


class Weighed(NamedTuple):
    hypothesis: int
    size: float
    deviation: float  # of that size
    log_odds: float  # against there being no such error


def explanations(
    intervals: Sequence[Observed], hypotheses: Sequence[Hypothesis]
) -> Iterator[list[Weighed]]:
    """For each error in turn, the likeliest hypothesis and then those that fit nearly as well."""
    error, lasting, patterns = _whitened(intervals)
    factors = cho_factor(lasting @ lasting.T + np.eye(len(lasting)))
    # Both times the inverse of the readings' covariance.
    weighed_error, weighed = (
        rows - cho_solve(factors, lasting @ rows.T).T @ lasting for rows in (error, patterns)
    )
    counts = Counter(each.cause for each in hypotheses)
    log_prior = -np.log([len(counts) * counts[each.cause] for each in hypotheses])
    mean, deviation, least, most = np.array([each.size for each in hypotheses]).T
    keys, unreliable = [each[:2] for each in hypotheses], 0.0
    for _ in range(MOST_ERRORS):
        weight, pull = np.vecdot(patterns, weighed).clip(0), patterns @ weighed_error
        explained = pull**2 / (weight + deviation**-2)
        # Where the readings scatter by more than is allowed for, each counts for less.
        scatter = max((error @ weighed_error - explained.max()) / len(error), 1)
        precision = weight / scatter + deviation**-2
        size = (pull / scatter + mean / deviation**2) / precision
        log_odds = log_prior + (precision * size**2 - (mean / deviation) ** 2) / 2
        log_odds += (
            _log_within(size, precision**-0.5, least, most) - np.log(precision * deviation**2) / 2
        )
        log_odds -= _log_within(mean, deviation, least, most) + unreliable
        if logsumexp(log_odds) < np.log(CONVINCING):
            return
        order = np.argsort(-log_odds).tolist()
        best, firsts = order[0], {keys[i]: i for i in order[::-1]}
        # What the best leaves of each other's evidence tells a rival from a second error.
        shared = patterns @ weighed[best] / (weight[best] + deviation[best] ** -2)
        left = (pull - shared * pull[best]) ** 2 / (weight + deviation**-2)
        slack = np.log(RIVAL) + LINEAR_ERROR**2 * explained[best] / scatter / 2
        rivals = [
            i
            for i in order[1:]
            if firsts[keys[i]] == i
            and log_odds[i] > log_odds[best] - slack
            and left[i] < explained[i] / 2
        ]
        named = [best, *rivals[:MOST_RIVALS]]
        yield [Weighed(i, size[i], precision[i] ** -0.5, log_odds[i]) for i in named]
        unreliable += LINEAR_ERROR**2 * explained[best] / scatter / 2
        weighed_error = weighed_error - weighed[best] * size[best]
        error = error - patterns[best] * size[best]
        weighed_error -= (
            weighed[best]
            * (patterns[best] @ weighed_error)
            / (weight[best] + deviation[best] ** -2)
        )
        weighed = weighed - np.outer(shared, weighed[best])
        log_prior[[key in {keys[i] for i in named} for key in keys]] = -np.inf


def _log_within(mean: Floats, deviation: Floats, least: Floats, most: Floats) -> Floats:
    return np.asarray(log_ndtr((mean - least) / deviation) + log_ndtr((most - mean) / deviation))


def _whitened(intervals: Sequence[Observed]) -> tuple[Floats, Floats, Floats]:
    """All intervals side by side, scaled so that what passes is independent noise of size 1."""
    parts = []
    for error, allowed, patterns in intervals:
        read, passing = ~np.isnan(error), np.vstack([allowed.free, allowed.passing])
        root = np.linalg.cholesky(
            passing[:, read].T @ passing[:, read] + np.diag(allowed.noise[read] ** 2)
        )
        rows = np.vstack([error, allowed.lasting, patterns])[:, read]
        parts.append(solve_triangular(root, rows.T, lower=True).T)
    misfits = np.array([np.mean(part[0] ** 2) for part in parts])
    weights = np.sqrt(np.minimum(WILD * max(np.median(misfits), 1) / misfits.clip(1e-9), 1))
    whole = np.hstack([part * weight for part, weight in zip(parts, weights, strict=True)])
    first_pattern = 1 + len(intervals[0].allowed.lasting)
    return whole[0], whole[1:first_pattern], whole[first_pattern:]
