"""When the readings are examined for switching that nothing reported, and what counts as proof.

A misfit is a chi-squared: about the number of readings while the model is right.
"""

from collections.abc import Mapping
from math import inf, sqrt
from typing import NamedTuple

from vvcd.grid.switching import Configuration

JUMP, JUMP_SIGMAS = 30, 4  # a misfit this far above the usual, and its own scatter, has jumped
JUMP_POLLS = 2  # the first may have been read across the very moment, so it settles no doubt
USUAL_POLLS = 10  # the usual misfit is averaged over about this many
# Switching at light load may show only later. So look again this often; sooner, while in doubt.
REVIEW_S, DOUBTFUL_REVIEW_S = 900, 120

PROOF = 40  # the fall in misfit that it takes to believe in a switch that nothing reported
DISPROOF = 10  # and to give up such a belief; a rival within this much is as likely
LEFT_OVER = 0.2  # of the excess misfit: an explanation that leaves more is not the right one
MANY, MANY_SHARE = 3, 0.05  # this many devices, and this share of them, are no coincidence


class Verdict(NamedTuple):
    moved: Configuration  # the one to believe in
    rival: Configuration | None  # another that fits about as well
    unexplained: bool  # many readings left the model at once, and nothing fits them


class Suspicion:
    def __init__(self, devices: int) -> None:
        self._many = max(MANY, MANY_SHARE * devices)
        self._usual: float | None = None
        self._misfit, self._readings, self._parted = 0.0, 0, 0
        self._polls = 0  # since the misfit jumped
        self._examined_s = -inf
        self.unexplained = False

    def note(self, misfit: float, readings: int, parted: int) -> None:
        """`parted` counts the devices that are at odds with the estimate."""
        self._misfit, self._readings, self._parted = misfit, readings, parted
        usual = readings if self._usual is None else self._usual
        if misfit > _jump_from(usual):
            self._polls += 1
        else:
            self._usual = usual + (misfit - usual) / USUAL_POLLS
            self._polls, self.unexplained = 0, False

    def lapse(self) -> None:
        """This poll gave nothing to examine."""
        self._polls = 0

    @property
    def aroused(self) -> bool:
        return self._polls > 0

    @property
    def widespread(self) -> bool:
        return self._parted >= self._many

    def due(self, now_s: float, in_doubt: bool) -> bool:
        if self.aroused and not self.unexplained:
            return self.widespread or self._polls >= JUMP_POLLS
        period_s = DOUBTFUL_REVIEW_S if in_doubt or self.unexplained else REVIEW_S
        return now_s - self._examined_s >= period_s

    def begin(self, now_s: float) -> "Standard":
        self._examined_s = now_s
        sudden = self.aroused and self.widespread and self._usual is not None
        usual = max(self._usual or 0, self._readings)
        early = 0 < self._polls < JUMP_POLLS
        return Standard(self._misfit, usual, self._readings, sudden and not early, early)

    def close(self, standard: "Standard", verdict: Verdict, changed: bool) -> None:
        """With nothing found, the misfit that was examined is the usual one from now on."""
        self.unexplained = verdict.unexplained
        if changed:
            self._polls = 0
        elif not (verdict.unexplained or standard.early):
            self._usual, self._polls = standard.misfit, 0


class Standard(NamedTuple):
    """What an examination's misfits are held against."""

    misfit: float  # with every device counted
    usual: float
    readings: int
    sudden: bool  # many devices have just parted from the model
    early: bool  # only a configuration that fits can end the matter

    def judge(
        self, misfits: Mapping[Configuration, float], moved: Configuration, told: Configuration
    ) -> Verdict:
        """`moved` is in force, and `told` is what reports and the operator say."""
        scale = max(1, min(misfits.values()) / self.readings)  # sensors may be worse than thought
        excess = misfits[moved] - self.usual

        def is_proven(other: Configuration) -> bool:
            needed = DISPROOF if other ^ told < moved ^ told else PROOF
            fits = misfits[other] < max(_jump_from(self.usual), self.usual + LEFT_OVER * excess)
            return fits and misfits[moved] - misfits[other] > needed * scale

        if proven := sorted(filter(is_proven, misfits), key=misfits.__getitem__):
            alike = [other for other in proven if misfits[other] < misfits[proven[0]] + DISPROOF]
            best, *rivals = sorted(alike, key=lambda other: len(other ^ told))
            return Verdict(best, rivals[0] if rivals else None, False)
        one_device_explains = excess < LEFT_OVER * (self.misfit - self.usual)
        stands = misfits[moved] > _jump_from(self.usual) and not one_device_explains
        return Verdict(moved, None, self.sudden and stands)


def _jump_from(usual: float) -> float:
    return usual + JUMP + JUMP_SIGMAS * sqrt(2 * max(usual, 0))
