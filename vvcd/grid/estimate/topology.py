"""Which configuration the readings fit best.

Each candidate is screened with one rough power flow, and only the best few get a full estimate.
Candidates are ranked without the device that spoils each most, so no single device decides.
"""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from vvcd.errors import NoSolutionError
from vvcd.grid.estimate.estimator import Estimator, Measurements
from vvcd.grid.estimate.evidence import Evidence, Lenience, Witness
from vvcd.grid.flow.solver import OperatingPoint
from vvcd.grid.model import Feeder, Floats, Ints
from vvcd.grid.network import TYPICAL_LOAD, Network
from vvcd.grid.switching import Configuration, on, rough_volts, switched

MOST_FITS = 4
DISTINCT = 10  # a candidate whose readings differ by less chi-squared could prove nothing
ROUGH_PASSES = 3  # leave the screen's voltages within about a sensor's error
PROMISING = 1.2  # times the best misfit so far: the screen is too rough to rule out less


class Misfit(NamedTuple):
    lenient: float  # with any one device allowed to be wrong
    strict: float


@dataclass(frozen=True, eq=False)
class Inquiry:
    """One poll, and the evidence that it gives on the configuration in force."""

    normal: Feeder
    moved: Configuration
    evidence: Evidence
    seen: Measurements
    blocks: Ints
    witnesses: Sequence[Witness]
    scatter_pu: float

    def misfits(
        self, candidates: Iterable[Configuration], likely: Configuration | None = None
    ) -> dict[Configuration, Misfit]:
        """Of the configuration in force, and of the candidates that were worth a full estimate.

        The screen takes its load from the estimate, which a wrong model may have bent far. So if
        it finds nothing better, the `likely` candidate gets a full estimate all the same.
        """
        judge = Lenience(self.evidence, self.witnesses)
        misfits = {self.moved: Misfit(judge.misfit(self.evidence.error), self.evidence.misfit)}
        errors, best = self._distinct(self._rough_errors([self.moved, *candidates])), self.moved
        for _ in range(MOST_FITS):
            rough = {moved: judge.misfit(error) for moved, error in errors.items()}
            untried = sorted((m for m in rough if m not in misfits), key=rough.__getitem__)
            bar = PROMISING * rough.get(best, np.inf)
            # The winner's nearest rival is always fitted, to learn how clear the win is.
            if not untried or (rough[untried[0]] > bar and best != self.moved and len(misfits) > 2):
                break
            moved = untried[0]
            if rough[moved] > bar and best == self.moved:
                if likely is None or likely not in untried:
                    break
                moved = likely
            misfits[moved] = Misfit(np.inf, np.inf)
            with suppress(NoSolutionError):
                evidence = self._estimate(moved)
                its_judge = Lenience(evidence, self.witnesses)
                misfits[moved] = Misfit(its_judge.misfit(evidence.error), evidence.misfit)
                if misfits[moved] < misfits[best]:  # its slopes now screen better
                    best, judge = moved, its_judge
        return misfits

    def _distinct(self, errors: dict[Configuration, Floats]) -> dict[Configuration, Floats]:
        """Without those that move more switches and would read all but the same."""
        own, fit = errors.get(self.moved, 0), self.evidence.fit
        return {
            moved: error
            for moved, error in errors.items()
            if moved <= self.moved or (error - own) @ fit.weigh(error - own) > DISTINCT
        }

    def _rough_errors(self, candidates: Iterable[Configuration]) -> dict[Configuration, Floats]:
        errors = {}
        for moved in candidates:
            with suppress(NoSolutionError):
                feeder = switched(self.normal, moved)
                point = self._even_load(feeder)
                volts = rough_volts(feeder, point.power_kva, point.positions, ROUGH_PASSES)
                predicted = self.evidence.sensors.on(feeder).predict(point, volts)
                errors[moved] = np.nan_to_num(self.seen.readings - predicted)
        return errors

    def _even_load(self, feeder: Feeder) -> OperatingPoint:
        """The estimate bent each zone's load to fit a model that may be wrong: keep their sum."""
        network, point, legs = self.evidence.network, self.evidence.point, feeder.legs
        nameplate_kw = legs.power_kva.real @ legs.is_load
        share = point.power_kva.real @ legs.is_load / nameplate_kw if nameplate_kw else TYPICAL_LOAD
        others_kva = point.power_kva * on(legs.incidence, feeder.live & network.feeder.live)
        power_kva = np.where(legs.is_load, share * legs.power_kva, others_kva)
        return OperatingPoint(power_kva, point.positions, np.ones_like(point.source_pu))

    def _estimate(self, moved: Configuration) -> Evidence:
        feeder, fit = switched(self.normal, moved), self.evidence.fit
        sensors = self.evidence.sensors.on(feeder)
        estimator = Estimator(Network(feeder), sensors, self.blocks, self.scatter_pu)
        estimator.update(
            replace(self.seen, readings=np.where(fit.used, self.seen.readings, np.nan))
        )
        return estimator.evidence(fit.noise)
