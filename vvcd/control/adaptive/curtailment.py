"""Watts as the last resort: first vars before watts, then a limit that is shared fairly."""

from collections import deque
from dataclasses import replace
from math import inf

import numpy as np

from vvcd.control.adaptive.optimiser import Optimiser
from vvcd.control.adaptive.situation import Situation
from vvcd.control.capacity import var_limits_kvar
from vvcd.control.curves import feedback_of
from vvcd.control.station import BAND_TOLERANCE_PU, Station
from vvcd.errors import NoSolutionError
from vvcd.grid.model import Bools, Floats, Ints
from vvcd.values import Alarm, Event

TOO_HIGH = 0.85  # of its margin: above this, after the best vars, a node needs watts to give way
CAUSES = 0.3  # of the strongest inverter's effect on that node: such inverters share the limit
LINGER_S = 1800  # vars stay first for this long after the last need, which costs nothing unused
TAKEN_UP_S = 60  # a curve that does not put vars first by then cannot be counted on to do so
HALVINGS = 6  # of the range of limits: to under 2% of the peak output
AT_LIMIT = 0.98
SPENT = 0.1  # of the vars that they are rated to absorb: inverters with less left have none
SHORT_S, SHORT_WITHIN_S = 30, 1800  # so long above the band with no vars left raises the alarm


class Curtailment:
    def __init__(self, station: Station, optimiser: Optimiser) -> None:
        self._station, self._optimiser = station, optimiser
        # When each inverter's watts were first needed in this spell, and last.
        self._since_s, self._needed_s = np.full((2, len(station.feeder.inverters)), -inf)
        self._unable = np.zeros(len(self._since_s), dtype=bool)  # to put vars first, in this spell

    def vars_first(self, now_s: float) -> Bools:
        return np.asarray((self._needed_s > now_s - LINGER_S) & ~self._unable)

    def run(self, now: Situation, positions: Ints, decisions: list[Event]) -> Floats | None:
        """Choose the inverters whose watts give way at these taps. Gives any new limits."""
        if not self._station.site.control.curtail:
            return None
        peak_kw = self._station.network.peak_kw
        authority = replace(now.authority, vars_first=False)
        now = replace(now, authority=authority, allowance_pu=None).unrationed()
        limit_kw = np.full(len(peak_kw), inf)
        high = self._too_high(now, positions, now.possible.bright_kw)
        if high.any() and (high := high & ~self._too_high(now, positions, 0 * peak_kw)).any():
            causes = _causes(self._station, high) & now.authority.steered
            self._note_need(now, causes)
            spent = authority.budget_used >= 1  # so it keeps the priority of the curve that it has
            first = np.where(spent, _has_vars_first(now), self.vars_first(now.time_s))
            now = replace(now, authority=now.authority.with_vars_first(first))
            causes &= np.array([bool(r and r.takes_limit) for r in now.authority.readings])
            if causes.any() and (share := self._largest_share(now, positions, causes, high)) < 1:
                limit_kw[causes] = share * peak_kw[causes]
        same = np.isclose(limit_kw, _limits_kw(now), rtol=0, atol=peak_kw / 2**HALVINGS * 1.5)
        if same.all():
            return None
        decisions.append(self._decision(limit_kw))
        return np.where(same, np.nan, limit_kw)

    def _note_need(self, now: Situation, causes: Bools) -> None:
        new_spell = causes & (self._needed_s <= now.time_s - LINGER_S)
        self._since_s[new_spell], self._unable[new_spell] = now.time_s, False
        self._needed_s[causes] = now.time_s
        watts_first = [bool(r and r.curve and not r.vars_first) for r in now.authority.readings]
        self._unable |= causes & watts_first & (now.time_s - self._since_s >= TAKEN_UP_S)

    def _decision(self, limit_kw: Floats) -> Event:
        limited = np.isfinite(limit_kw)
        text = "Curtailment: no limit on watts is needed any more."
        if limited.any():
            share = limit_kw[limited].sum() / self._station.network.peak_kw[limited].sum()
            text = (
                f"Curtailment, as vars and taps cannot hold the band in full sun: limits "
                f"{limited.sum()} of the inverters to {share:.0%} of their peak output."
            )
        data = {"loop": "var", "reason": "overvoltage", "escalated": False}
        return Event("decision", text, data | {"limited": int(limited.sum())})

    def curtailed_kw(self, now: Situation) -> float:
        """An estimate: the sun is taken from inverters that give all they can, if there are any."""
        if not self._station.site.control.curtail:
            return 0
        state, peak_kw = now.state, self._station.network.peak_kw
        full = np.hypot(state.kw, state.kvar) > AT_LIMIT * now.authority.ratings.rating_kva
        held_down = (state.kw > AT_LIMIT * _limits_kw(now)) | (full & _has_vars_first(now))
        possible_kw = (state.kw + peak_kw) / 2
        if others_kw := peak_kw @ ~held_down:
            possible_kw = peak_kw * (state.kw @ ~held_down) / others_kw
        return float(np.maximum(possible_kw - state.kw, 0) @ held_down)

    def _too_high(self, now: Situation, positions: Ints, kw: Floats) -> Bools:
        try:
            v_pu = self._optimiser.optimise(now, positions, kw).v_pu
        except NoSolutionError:  # the feeder could not even carry that output
            return np.isfinite(now.band.high_pu)
        return v_pu > now.band.high_pu + BAND_TOLERANCE_PU - (1 - TOO_HIGH) * now.margin_pu

    def _largest_share(self, now: Situation, positions: Ints, causes: Bools, nodes: Bools) -> float:
        """Of their peak output: the most that these inverters may all give in the brightest sun."""

        def holds(share: float) -> bool:
            limited_kw = np.minimum(now.possible.bright_kw, share * self._station.network.peak_kw)
            kw = np.where(causes, limited_kw, now.possible.bright_kw)
            return not self._too_high(now, positions, kw)[nodes].any()

        if holds(1):
            return 1
        low, high = 0.0, 1.0
        for _ in range(HALVINGS):
            middle = (low + high) / 2
            low, high = (middle, high) if holds(middle) else (low, middle)
        return low


class Shortage:
    """The alarm for a node that keeps leaving the band for want of vars."""

    def __init__(self, station: Station, optimiser: Optimiser) -> None:
        self._station, self._optimiser = station, optimiser
        self._polls_s: deque[float] = deque()
        self._node = 0

    def alarms(self, now: Situation) -> tuple[Alarm, ...]:
        control = self._station.site.control
        if (node := self._short_node(now)) is not None:
            self._node = node
            self._polls_s.append(now.time_s)
        while self._polls_s and now.time_s - self._polls_s[0] > SHORT_WITHIN_S:
            self._polls_s.popleft()
        if len(self._polls_s) < max(SHORT_S / control.poll_s, 2):
            return ()
        mend = "Set curtail = true under [control] to let vvcd give up watts."
        if control.curtail:
            mend = "Too few of them take a limit on watts: see `vvcd check --live`."
        text = (
            f"Node {self._station.feeder.nodes[self._node]} keeps rising above the band, as the "
            f"sun leaves the inverters near it no vars. {mend}"
        )
        return (Alarm("no_room", "", text),)

    def _relief_pu(self, now: Situation, node: np.intp) -> float:
        """The most that giving up watts could take off this node, with the vars that it frees."""
        sensitivity = self._optimiser.sensitivity(now.state, now.authority)
        absorb_kvar = self._station.groups.total(now.authority.ratings.absorb_kvar)
        return float(sensitivity.sun_pu[node] + absorb_kvar @ sensitivity.voltage[:, node].clip(0))

    def _short_node(self, now: Situation) -> int | None:
        state, ratings = now.state, now.authority.ratings
        over_pu = state.v_pu - now.band.high_pu
        if not now.authority.acting or over_pu.max() <= BAND_TOLERANCE_PU:
            return None
        if self._relief_pu(now, over_pu.argmax()) < over_pu.max():
            return None
        near = _causes(self._station, over_pu == over_pu.max())
        near &= np.array([r is not None for r in now.authority.readings], dtype=bool)
        takes_limit = [
            r.takes_limit for r, n in zip(now.authority.readings, near, strict=True) if r and n
        ]
        if self._station.site.control.curtail and all(takes_limit):
            return None
        left_kvar = (state.kvar - var_limits_kvar(ratings, state.kw)[0]) @ near
        sunny = state.kw @ near > self._station.network.peak_kw @ near / 2
        spent = left_kvar <= SPENT * ratings.absorb_kvar @ near
        return int(over_pu.argmax()) if sunny and spent else None


def _causes(station: Station, nodes: Bools) -> Bools:
    """The inverters that move any of these nodes."""
    effect = feedback_of(station).on_nodes[:, nodes]
    near = (effect > CAUSES * effect.max(axis=0, initial=0)).any(axis=1)
    return np.asarray(near)[station.groups.of_inverter]


def _has_vars_first(now: Situation) -> Bools:
    return np.array([bool(r and r.vars_first) for r in now.authority.readings], dtype=bool)


def _limits_kw(now: Situation) -> Floats:
    readings = now.authority.readings
    return np.array([inf if not r or r.limit_kw is None else r.limit_kw for r in readings], float)
