"""The paper's Var loop, its tap loop, and the escalation from one to the other (Fig. 1)."""

from collections.abc import Collection

import numpy as np

from vvcd.control.cascade import regions
from vvcd.control.paper.tap_loop import TapLoop
from vvcd.control.paper.var_loop import VarLoop
from vvcd.control.plan import Authority, Expected, Plan
from vvcd.control.station import Band, Station
from vvcd.grid.estimate.estimator import FeederState
from vvcd.values import Event, Loop

INSET_PU = 0.005  # nearly a tap step: about what load and sun move in one Var loop


class ShiBaran:
    """Unless the site says `as_published`, it aims inside the band and wakes for a violation."""

    def __init__(self, station: Station) -> None:
        aim = station.band if station.site.control.as_published else _inset(station)
        self._var_loop = VarLoop(station, aim)
        self._tap_loop = TapLoop(station, aim)

    def decide(
        self, state: FeederState, authority: Authority, due: Collection[Loop], now_s: float
    ) -> Plan:
        move = self._tap_loop.move_under_way(state, authority, now_s)
        if (
            "var" not in due
            and "tap" not in due
            and (move or not self._var_loop.wakes(state, now_s))
        ):
            return Plan(move=move)

        decisions: list[Event] = []
        bare = self._var_loop.without_support(state, authority, move)
        self._tap_loop.note_need(bare)
        if "tap" in due:
            move = self._tap_loop.run_on_schedule(state, authority, bare, now_s, decisions)
        dispatch = self._var_loop.run(state, authority, move, state.kvar)
        if escalation := self._tap_loop.escalation(state, dispatch):
            move = self._tap_loop.run(state, authority, dispatch, now_s, decisions, escalated=True)
            dispatch = self._var_loop.run(state, authority, move, dispatch.kvar)
        kvar = self._var_loop.send(state, authority, dispatch, now_s, decisions)
        expected = Expected(dispatch.point, dispatch.v_pu, state.kw + 1j * dispatch.kvar)
        return Plan(
            kvar, move, tuple(decisions), escalation, expected=expected if "tap" in due else None
        )


def _inset(station: Station) -> Band:
    """A stiff node that no stepper sets may stay where its source holds it."""
    band, network = station.band, station.network
    room_pu = -band.excess_pu(np.abs(network.typical_volts))
    inset_pu = np.where(regions(network).any(axis=0), INSET_PU, (room_pu / 2).clip(0, INSET_PU))
    inset_pu = np.minimum(inset_pu, (band.high_pu - band.low_pu) / 4)
    return Band(band.low_pu + inset_pu, band.high_pu - inset_pu)
