"""The paper's tap loop: it searches when a need for vars persists, or when vars fall short."""

from vvcd.control.paper.tap_search import TapSearch
from vvcd.control.paper.var_loop import Dispatch
from vvcd.control.plan import Authority, Move, tap_decision
from vvcd.control.station import Band, Station
from vvcd.grid.estimate.estimator import FeederState
from vvcd.values import Event


class TapLoop:
    def __init__(self, station: Station, band: Band) -> None:
        self._station, self._band = station, band
        self._search = TapSearch(station.network, band, station.site.control.objective)
        self._move: Move | None = None
        self._need_persists = True  # at every Var loop since the last tap loop

    def move_under_way(self, state: FeederState, authority: Authority, now_s: float) -> Move | None:
        self._move = self._move and self._move.remaining(state.point.positions, authority, now_s)
        return self._move

    def note_need(self, bare: Dispatch) -> None:
        """`bare` is the feeder with no vars from its inverters."""
        self._need_persists &= not self._band.holds(bare.v_pu)

    def escalation(self, state: FeederState, dispatch: Dispatch) -> str | None:
        """Its cause, if the best vars do not hold the band."""
        return None if self._band.holds(dispatch.v_pu) else self._cause(state, dispatch)

    def run_on_schedule(
        self,
        state: FeederState,
        authority: Authority,
        bare: Dispatch,
        now_s: float,
        decisions: list[Event],
    ) -> Move | None:
        persisted, self._need_persists = self._need_persists, True
        if persisted:
            return self.run(state, authority, bare, now_s, decisions, escalated=False)
        positions = state.point.positions
        stay = Move(positions, positions != positions, "schedule", False, now_s)
        decisions.append(tap_decision(self._station, state, stay, state.v_pu))
        return self._move

    def run(
        self,
        state: FeederState,
        authority: Authority,
        start: Dispatch,
        now_s: float,
        decisions: list[Event],
        escalated: bool,
    ) -> Move | None:
        """Search on from `start`, with its vars. Its decision is added to `decisions`."""
        best = self._search.search(
            start.point, state.volts, state.offset_pu, authority.lowest, authority.highest
        )
        moving = best.positions != state.point.positions
        move = Move(best.positions, moving, self._cause(state, start), escalated, now_s)
        decisions.append(tap_decision(self._station, state, move, best.v_pu))
        self._move = move if moving.any() else None
        return self._move

    def _cause(self, state: FeederState, dispatch: Dispatch) -> str:
        """The worse side: as it is seen if that is out of band, and else as it would be."""
        in_band = self._station.band.holds(state.v_pu)
        return self._band.side(dispatch.v_pu) if in_band else self._station.band.side(state.v_pu)
