"""Finding switches that moved unreported, from how the readings part from the model."""

from collections.abc import Callable
from concurrent.futures import Future
from functools import lru_cache

from vvcd.control.observer import Observer
from vvcd.control.snapshot import Snapshot
from vvcd.control.switching.aside import Aside
from vvcd.control.switching.positions import Positions
from vvcd.control.switching.suspicion import Standard, Suspicion, Verdict
from vvcd.grid.estimate.topology import Inquiry
from vvcd.grid.model import Feeder
from vvcd.grid.sections import Sections
from vvcd.grid.switching import Configuration


class Inference:
    def __init__(
        self, normal: Feeder, sections: Sections, positions: Positions, devices: int, aside: Aside
    ) -> None:
        self._normal, self._positions, self._aside = normal, positions, aside
        self._neighbours = lru_cache(maxsize=1)(sections.neighbours)
        self._suspicion = Suspicion(devices)
        self._pending: tuple[Configuration, Standard, Future[Verdict]] | None = None
        self.rival: Configuration | None = None  # it fits about as well as what is believed

    @property
    def unexplained(self) -> bool:
        return self._suspicion.unexplained

    @property
    def examining(self) -> bool:
        """The misfit has jumped, switching could be why, and there is no verdict yet."""
        suspicion = self._suspicion
        possible = suspicion.aroused and (suspicion.widespread or bool(self._candidates()))
        return possible and not suspicion.unexplained

    def watch(self, observer: Observer, snapshot: Snapshot, cuts: Configuration) -> bool:
        """Weigh this poll, and examine it if that is due. True if the belief has changed."""
        positions, suspicion = self._positions, self._suspicion
        if evidence := observer.evidence():
            parted = observer.at_odds(moving_only=not suspicion.unexplained)
            suspicion.note(evidence.misfit, int(evidence.fit.used.sum()), parted)
            in_doubt = positions.moved != positions.told
            if not self._pending and suspicion.due(snapshot.now_s, in_doubt):
                station, standard = snapshot.station, suspicion.begin(snapshot.now_s)
                inquiry = Inquiry(
                    self._normal,
                    station.moved,
                    evidence,
                    snapshot.measurements,
                    station.blocks,
                    station.witnesses,
                    observer.scatter_pu,
                )
                verdict = self._aside(self._examination(inquiry, standard, cuts))
                self._pending = station.moved, standard, verdict
        else:
            suspicion.lapse()
        return self._conclude(snapshot.station.moved, cuts)

    def _candidates(self) -> set[Configuration]:
        positions = self._positions
        near = self._neighbours(positions.moved, frozenset(positions.stated))
        return {*near, positions.told} - {positions.moved}

    def _examination(
        self, inquiry: Inquiry, standard: Standard, cuts: Configuration
    ) -> Callable[[], Verdict]:
        told = self._positions.told ^ cuts
        candidates = sorted((other ^ cuts for other in self._candidates()), key=sorted)
        if not (candidates or standard.sudden):
            return lambda: Verdict(inquiry.moved, None, False)
        return lambda: standard.judge(inquiry.misfits(candidates), inquiry.moved, told)

    def _conclude(self, in_force: Configuration, cuts: Configuration) -> bool:
        if not (self._pending and self._pending[2].done()):
            return False
        (examined, standard, future), self._pending = self._pending, None
        if examined != in_force:
            return False
        verdict = future.result()
        changed = verdict.moved != in_force
        self._suspicion.close(standard, verdict, changed)
        if changed:
            self._positions.infer(verdict.moved ^ cuts)
            self.rival = None if verdict.rival is None else verdict.rival ^ cuts
        return changed
