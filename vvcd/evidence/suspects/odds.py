"""Weighing hypotheses against the readings, in a linear model with normal errors."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular
from scipy.special import log_ndtr, logsumexp, ndtr, softmax

from vvcd.evidence.suspects.allowances import ZONE_KW, Allowed
from vvcd.evidence.suspects.hypotheses import Hypothesis
from vvcd.grid.model import Floats

CONVINCING = 2  # the odds against "nothing more is wrong" at which a suspect is named
RIVAL = 100  # and the odds against another explanation at which that is dropped
MOST_RIVALS, MOST_ERRORS = 3, 3
PATTERN_ERROR = ZONE_KW.lasting  # a pattern is known no better than the currents that make it
WILD = 4  # an interval counts as if its misfit were at most so many times the median


class Observed(NamedTuple):
    """One interval. A missing reading has an error of NaN."""

    error: Floats  # each reading, less the model's
    allowed: Allowed
    patterns: Floats  # hypotheses x readings


class Weighed(NamedTuple):
    hypothesis: int
    size: float
    log_odds: float  # against there being no such error
    chance: float  # among its rivals and itself


def explanations(
    intervals: Sequence[Observed], hypotheses: Sequence[Hypothesis]
) -> Iterator[list[Weighed]]:
    """For each error in turn, the likeliest hypothesis and then those that fit nearly as well."""
    left = _Unexplained(*_whitened(intervals))
    prior = _Sizes(*np.array([each.size for each in hypotheses]).T)
    # Beforehand one error is as likely as none, and each cause as likely as another.
    counts = Counter(each.cause for each in hypotheses)
    log_prior = -np.log([len(counts) * counts[each.cause] for each in hypotheses])
    claims = [(each.element, each.cause) for each in hypotheses]
    for _ in range(MOST_ERRORS):
        fitted, log_factor, explained = left.weigh(prior)
        log_odds = log_prior + log_factor
        if logsumexp(log_odds) < np.log(CONVINCING):
            return
        order = np.argsort(-log_odds).tolist()
        best, best_of = order[0], {claims[i]: i for i in order[::-1]}
        unsure = PATTERN_ERROR**2 * explained[best] / 2
        left.allow(best, fitted.mean[best], prior.deviation[best])
        is_rival = left.weigh(prior)[2] < explained / 2  # and not a second error
        # The truth's pattern may be twice that error away from the one that fits best.
        slack = np.log(RIVAL) + 2**2 * unsure
        is_rival &= log_odds > log_odds[best] - slack
        rivals = [i for i in order[1:] if is_rival[i] and best_of[claims[i]] == i]
        named = [best, *rivals[:MOST_RIVALS]]
        chances = softmax(log_odds[named] * np.log(RIVAL) / slack).tolist()
        yield [
            Weighed(i, fitted.mean[i], log_odds[i], chance)
            for i, chance in zip(named, chances, strict=True)
        ]
        log_prior -= unsure
        log_prior[[claim in {claims[i] for i in named} for claim in claims]] = -np.inf


class _Sizes(NamedTuple):
    """The `Size` of each hypothesis."""

    mean: Floats
    deviation: Floats
    slight: Floats
    least: Floats

    @property
    def log_share(self) -> Floats:
        """Of the whole normal distribution, what is not cut away."""
        above = log_ndtr((self.mean - self.slight) / self.deviation)
        to, since = (ndtr((end - self.mean) / self.deviation) for end in (-self.slight, self.least))
        with np.errstate(divide="ignore"):
            return np.asarray(np.logaddexp(above, np.log((to - since).clip(0))))


class _Unexplained:
    """The readings' errors, and each pattern, beyond what the allowances can make of them."""

    def __init__(self, error: Floats, lasting: Floats, patterns: Floats) -> None:
        factors = cho_factor(lasting @ lasting.T + np.eye(len(lasting)))
        self._error, self._patterns = error, patterns
        # The same, times the inverse of the readings' covariance.
        self._weighed_error, self._weighed = (
            rows - cho_solve(factors, lasting @ rows.T).T @ lasting for rows in (error, patterns)
        )

    def weigh(self, prior: _Sizes) -> tuple[_Sizes, Floats, Floats]:
        """Each hypothesis's size, its log Bayes factor, and the chi-squared that it takes off."""
        weight = np.vecdot(self._patterns, self._weighed).clip(0)
        pull, known = self._patterns @ self._weighed_error, prior.deviation**-2
        explained = pull**2 / (weight + known)
        # Where the readings scatter by more than is allowed for, each counts for less.
        scatter = max((self._error @ self._weighed_error - explained.max()) / len(self._error), 1)
        precision = weight / scatter + known
        size = (pull / scatter + prior.mean * known) / precision
        fitted = prior._replace(mean=size, deviation=precision**-0.5)
        log_factor = (precision * size**2 - known * prior.mean**2 - np.log(precision / known)) / 2
        return fitted, log_factor + fitted.log_share - prior.log_share, explained / scatter

    def allow(self, hypothesis: int, size: float, deviation: float) -> None:
        """Take it for true, and make its size one more allowance."""
        pattern, weighed = self._patterns[hypothesis], self._weighed[hypothesis].copy()
        self._error = self._error - size * pattern
        self._weighed_error = self._weighed_error - size * weighed
        gain = weighed / (pattern @ weighed + deviation**-2)
        self._weighed_error -= gain * (weighed @ self._error)
        self._weighed -= np.outer(self._patterns @ weighed, gain)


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
