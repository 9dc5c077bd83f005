"""The strategies' proofs, side by side on the machine's cores."""

import multiprocessing
import tempfile
from collections.abc import MutableSequence, Sequence
from concurrent.futures import wait
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any

from vvcd.errors import VvcdError

from ..study.run import UNSUPERVISED, Progress
from ..study.workers import workers
from .proof import Answer, Question, Start, prove

REFRESH_S = 0.25
VVCD_COSTS = 4  # times the work of a baseline, for the progress bar

_shares: MutableSequence[float] = []  # in a worker: each proof's progress, shared with the parent


def prove_all(
    question: Question, starts: Sequence[Start], scratch: Path, progress: Progress
) -> dict[str, Answer | VvcdError]:
    """The workers keep their files in `scratch`, as one that is stopped cannot tidy up."""
    shares: Any = multiprocessing.get_context("spawn").RawArray("d", len(starts))
    costs = [1 if start.strategy in UNSUPERVISED else VVCD_COSTS for start in starts]
    with workers(len(starts), partial(_prepare, shares, scratch)) as pool:
        longest_first = sorted(range(len(starts)), key=lambda place: -costs[place])
        futures = {i: pool.submit(_attempt, question, starts[i], i) for i in longest_first}
        while wait(futures.values(), REFRESH_S).not_done:
            progress(fmean(shares, costs))
        progress(1)
        return {start.strategy: futures[i].result() for i, start in enumerate(starts)}


def _prepare(shares: MutableSequence[float], scratch: Path) -> None:
    global _shares
    _shares, tempfile.tempdir = shares, str(scratch)


def _attempt(question: Question, start: Start, place: int) -> Answer | VvcdError:
    """One strategy's failure, of whatever kind, must not lose the others' answers."""
    try:
        return prove(question, start, partial(_shares.__setitem__, place))
    except VvcdError as error:
        return error
    except Exception as error:
        return VvcdError(f"The study stopped on a fault in vvcd: {error!r}.")
    finally:
        _shares[place] = 1
