"""Keep the steppers ready for a dead section's return, and then for the end of its cold load.

It comes back with no PV, which waits five minutes, and with its usual load or a cold one.
"""

from dataclasses import replace
from math import inf

import numpy as np

from vvcd.control.cascade import directions, neighbour_moves
from vvcd.control.plan import Authority, Move, Plan
from vvcd.control.station import Station
from vvcd.grid.estimate.estimator import FeederState
from vvcd.grid.model import Bools, Floats, Ints
from vvcd.grid.network import TYPICAL_LOAD
from vvcd.grid.switching import on
from vvcd.values import Event

COLD_LOAD = 1.2  # times the usual: thermostats have lost their diversity
COLD_TIMES, LONGEST_COLD_S = 6, 3600  # it may last this many times as long as the outage did
OVERSHOOT = 3  # a high voltage harms equipment, so it counts this many times a low one
WORTH_PU = 0.002  # a step must take this much off the excess that the restoration would bring
ROOM_PU = 0.008  # and leave the live nodes more than a step inside the band
THREAT_PU = 0.003  # with a live node this near a limit, the present comes first
TELLING_LOAD = 0.1  # of the nameplate: with less alive, its level says little about the rest
MOST_MOVES = 32


class Restoration:
    def __init__(self, normal: Station) -> None:
        self._station = self._whole = normal
        self._dead_legs = self._cold_legs = np.zeros(len(normal.network.load_kva), dtype=bool)
        self._died_s, self._cold_until_s = inf, -inf
        self._level = TYPICAL_LOAD
        self._target: list[int] = []

    def follow(
        self, station: Station, whole: Station, before: FeederState | None, now_s: float
    ) -> None:
        """`whole` is the last configuration with nothing cut off, and `before` the last state."""
        if before:
            self._learn_level(before)
        self._station, self._whole = station, whole
        self._moves, self._raises = neighbour_moves(whole.network), directions(whole.network)
        feeder, were_dead = station.feeder, self._dead_legs
        self._dead_legs = on(feeder.legs.incidence, whole.feeder.live & ~feeder.live)
        self._dead = ~feeder.live[[stepper.sensor[0] for stepper in feeder.steppers]]
        self._pulsed_at = np.full(len(self._dead), np.nan)  # the position, of each dead stepper
        if (back := were_dead & ~self._dead_legs).any():
            self._cold_legs = back & feeder.legs.is_load
            self._cold_until_s = now_s + min(COLD_TIMES * (now_s - self._died_s), LONGEST_COLD_S)
        self._died_s = min(self._died_s, now_s) if self._dead_legs.any() else inf

    def is_awaited(self, now_s: float) -> bool:
        """Some load is dead, or may still be cold."""
        if now_s >= self._cold_until_s:
            self._cold_legs = np.zeros_like(self._cold_legs)
        return bool(self._station.steppers and (self._dead_legs.any() or self._cold_legs.any()))

    def narrow(self, state: FeederState, authority: Authority) -> Authority:
        """Leave the strategy no dead stepper, and no step that the restoration would regret."""
        self._foresee(state)
        steps, present = np.eye(len(self._dead), dtype=np.intp), self._excess_pu(0 * self._raises)
        pressed = self._station.band.excess_pu(state.v_pu).max() > -THREAT_PU
        down, up = (
            ~self._dead & (pressed | (self._excess_pu(way * steps) <= present)) for way in (-1, 1)
        )
        return narrowed(authority, state.point.positions, down, up)

    def prepare(self, plan: Plan, state: FeederState, authority: Authority, now_s: float) -> Plan:
        """The plan with a move that readies the steppers, unless it has a move of its own."""
        positions = state.point.positions
        target = positions if plan.move else self._search(state, authority)
        moving, earlier, self._target = target != positions, self._target, target.tolist()
        if not moving.any():
            return plan
        pulsed = self._dead & (authority.next_positions(positions, target) != positions)
        self._pulsed_at = np.where(pulsed, positions, self._pulsed_at)
        news = () if self._target == earlier else (self._decision(positions, target),)
        move = Move(target, moving, "restoration", False, now_s)
        return replace(plan, move=move, decisions=plan.decisions + news)

    def _foresee(self, state: FeederState) -> None:
        """Every node's voltage with all the load back: at its usual level, and cold."""
        self._learn_level(state)
        network, power_kva = self._whole.network, state.point.power_kva
        returning_kva = np.outer([self._level, COLD_LOAD * self._level], network.load_kva)
        staying_kva = np.where(self._cold_legs, np.outer([1 / COLD_LOAD, 1], power_kva), power_kva)
        both_kva = np.where(self._dead_legs, returning_kva, staying_kva)
        volts = network.flow.solve(replace(state.point, power_kva=both_kva))
        self._restored_pu = np.nan_to_num(np.abs(volts) + state.offset_pu, nan=1)

    def _learn_level(self, state: FeederState) -> None:
        """The estimated load as a share of the live nameplate, if enough of that is live."""
        live_kw = self._station.network.load_kva.real
        if live_kw.sum() > TELLING_LOAD * self._whole.network.load_kva.real.sum():
            self._level = float(state.point.power_kva.real @ (live_kw != 0) / live_kw.sum())

    def _excess_pu(self, steps: Ints) -> Floats:
        """How far the restoration would leave the band after these steps, or each row of them."""
        band, (usual_pu, cold_pu) = self._whole.band, self._restored_pu
        change_pu = steps @ self._whole.network.reach_pu
        over, under = usual_pu + change_pu - band.high_pu, band.low_pu - cold_pu - change_pu
        phases = self._whole.network.zones.phase == np.arange(3)[:, None]
        over_pu, under_pu = (
            sum(excess[..., phase].max(axis=-1, initial=0) for phase in phases)
            for excess in (over, under)
        )
        return np.asarray(OVERSHOOT * over_pu + under_pu)

    def _search(self, state: FeederState, authority: Authority) -> Ints:
        positions, band, reach_pu = (
            state.point.positions,
            self._station.band,
            self._station.network.reach_pu,
        )
        # A dead stepper only ever steps down, and not again if it ignored the last pulse.
        stuck = self._pulsed_at == positions
        down, up = (~self._dead | (~stuck & (way * self._raises < 0)) for way in (-1, 1))
        allowed = narrowed(authority, positions, down, up)
        most_pu = np.maximum(band.excess_pu(state.v_pu) + WORTH_PU / 2, -ROOM_PU)
        steps = 0 * positions
        for _ in range(MOST_MOVES):
            tries = steps + self._moves
            fits = (allowed.lowest <= positions + tries) & (positions + tries <= allowed.highest)
            safe = band.excess_pu(state.v_pu + tries @ reach_pu) <= most_pu
            tries = np.vstack([steps, tries[fits.all(axis=1) & safe.all(axis=1)]])
            best = np.argmin(self._excess_pu(tries) + WORTH_PU * np.abs(tries).sum(axis=1))
            if not best:
                break
            steps = tries[best]
        return positions + steps

    def _decision(self, positions: Ints, target: Ints) -> Event:
        moves = {n: i for n, i in self._station.steppers.items() if target[i] != positions[i]}
        steps = ", ".join(f"{n} from {positions[i]} to {target[i]}" for n, i in moves.items())
        data = {"loop": "tap", "reason": "restoration", "escalated": False}
        data |= {"targets": {name: int(target[i]) for name, i in moves.items()}}
        what = "the restoration" if self._dead_legs.any() else "the end of the cold load"
        return Event("decision", f"Getting ready for {what}: moves {steps}.", data)


def narrowed(authority: Authority, positions: Ints, down: Bools, up: Bools) -> Authority:
    """With each stepper free to go only in the directions that are marked."""
    return replace(
        authority,
        lowest=np.where(down, authority.lowest, positions),
        highest=np.where(up, authority.highest, positions),
        can_lower=authority.can_lower & down,
        can_raise=authority.can_raise & up,
    )
