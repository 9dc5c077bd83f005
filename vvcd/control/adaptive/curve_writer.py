"""Which new curves earn their place in the budget."""

from dataclasses import replace
from math import ceil
from typing import NamedTuple

import numpy as np

from vvcd.control.adaptive.curve_design import CurveDesigner, Extreme
from vvcd.control.adaptive.optimiser import Forecast, Optimiser, Optimum
from vvcd.control.adaptive.situation import Situation
from vvcd.control.capacity import var_limits_kvar
from vvcd.control.curves import Curves, feedback_of, response_s
from vvcd.control.plan import Authority
from vvcd.control.station import Station
from vvcd.grid.model import Bools, Floats
from vvcd.values import Curve

REST_S = 30  # after a new curve: until its vars have settled, nothing can be judged by them
# New curves are worth writing if they take so much off a node that has taken so much of its margin,
PRESSED, RELIEF = 0.45, 0.15
# or would keep a node this much nearer the band in the recent extremes of sun,
SAFER_PU = 0.003
# or save this share of the stake, doubled for each such share of the budget that is spent.
PRICE, DEARER = 8e-4, 0.3
RESERVE = 0.08  # of the budget: it is kept for the voltage
CURTAILING_RESERVE = 0.34  # two curves in any hour, as only a new one can put vars first
SAME = 0.03  # of the rating: a curve that changes less is not sent, unless all changes are so small
UNSTABLE = 1.5  # times the response that a curve has: it needs that much since the feeder changed


class Reasons(NamedTuple):
    """What a curve that is in force may be replaced for in this cycle, besides a pressed node."""

    loss: bool
    sun: bool


class CurveWriter:
    def __init__(self, station: Station, optimiser: Optimiser, designer: CurveDesigner) -> None:
        self._station, self._optimiser, self._own = station, optimiser, optimiser.own_control
        self._designer = designer
        self._spare = 1 - (CURTAILING_RESERVE if station.site.control.curtail else RESERVE)
        self._sent_s = np.full(len(station.feeder.inverters), -np.inf)

    def rested(self, authority: Authority, now_s: float) -> Authority:
        resting = authority.takes_curves & (now_s - self._sent_s < REST_S)
        return replace(authority, free=authority.free & ~resting) if resting.any() else authority

    def note_sent(self, curves: dict[int, Curve], now_s: float) -> None:
        self._sent_s[list(curves)] = now_s

    def choose(
        self, now: Situation, answer: Optimum, reasons: Reasons
    ) -> tuple[dict[int, Curve], Forecast]:
        """The curves to write for this answer, and the feeder as it will then be."""
        authority, groups = now.authority, self._station.groups
        able = authority.free & authority.takes_curves
        kept = self._with_set_points(now, answer)
        if not able.any():
            return {}, kept
        wanted = able & (np.isnan(authority.setpoint_kvar) | self._unfit(now))
        price_kw = self._price_kw(now, able) if reasons.loss else np.inf
        may_help = self._is_better(now, kept, answer, price_kw)
        if not (wanted.any() or may_help or reasons.sun):
            return {}, kept

        curves, extremes = self._designer.design(now.unrationed(), answer)
        better = np.zeros_like(able)
        if may_help:
            after = self._settled(now, curves, able, kept)
            if self._is_better(now, kept, after, price_kw):
                change = (
                    np.abs(after.kvar - kept.kvar)
                    / np.maximum(authority.ratings.rating_kva, 1e-9)
                    * able
                )
                better = change > min(SAME, change.max() / 4)
        if reasons.sun:
            spare = able & (authority.budget_used < self._spare)
            better |= self._safer(now, curves, spare, extremes)
        wanted |= able & (groups.total(better) > 0)[groups.of_inverter]
        if not wanted.any():
            return {}, kept
        gains, inverters = feedback_of(self._station).gain(curves), np.flatnonzero(wanted).tolist()
        chosen = {i: curves.one(i, ceil(response_s(gains[i]))) for i in inverters}
        return chosen, self._settled(now, curves, wanted, kept)

    def _price_kw(self, now: Situation, able: Bools) -> float:
        used = float(now.authority.budget_used[able].mean())
        return (
            PRICE * self._station.stake_kw * 2 ** (used / DEARER) if used < self._spare else np.inf
        )

    def _is_better(self, now: Situation, old: Forecast, new: Forecast, price_kw: float) -> bool:
        """It relieves a node that is pressed, or saves more than its price."""
        taken = now.margin_taken(old.v_pu).max()
        if taken > PRESSED and taken > now.margin_taken(new.v_pu).max() + RELIEF:
            return True
        objective_kw = self._optimiser.objective_kw
        return price_kw < np.inf and objective_kw(old) - objective_kw(new) > price_kw

    def _with_set_points(self, now: Situation, answer: Optimum) -> Forecast:
        """The answer's set points, beside the curves that are in force."""
        fixed = answer.changed & ~now.authority.takes_curves
        if not fixed.any():
            return answer.before
        kvar = np.where(fixed, answer.kvar, answer.before.kvar)
        return self._optimiser.foresee(
            now.state, answer.kw, kvar, answer.point.positions, answer.volts
        )

    def _settled(self, now: Situation, curves: Curves, written: Bools, kept: Forecast) -> Forecast:
        """The feeder once these inverters have their new curves, and the others have answered."""
        own, authority = self._own, now.authority
        limits = var_limits_kvar(authority.ratings, kept.kw, authority.vars_first)
        mixed = curves.where(written, own.in_force)
        kvar = own.settle(mixed, written | own.on_curve, kept.v_pu, kept.kvar, limits)
        return self._optimiser.foresee(now.state, kept.kw, kvar, kept.point.positions, kept.volts)

    def _safer(self, now: Situation, curves: Curves, able: Bools, extremes: list[Extreme]) -> Bools:
        """The inverters whose new curves would hold a node better, where the old let it out."""
        own, authority, feedback = self._own, now.authority, feedback_of(self._station)
        limits = var_limits_kvar(authority.ratings, now.state.kw, authority.vars_first)

        def outcome(curves: Curves, at: Extreme) -> tuple[Floats, float]:
            kvar = own.settle(curves, own.on_curve, at.v_pu, at.kvar, limits)
            rise_pu = self._station.groups.total(kvar - at.kvar) @ feedback.on_nodes
            return kvar, now.band.excess_pu(at.v_pu + rise_pu).max()

        safer = np.zeros_like(able)
        for extreme in extremes:
            old_kvar, old_pu = outcome(own.in_force, extreme)
            if old_pu > 0:
                new_kvar, new_pu = outcome(curves.where(able, own.in_force), extreme)
                moved = np.abs(new_kvar - old_kvar) > SAME * authority.ratings.rating_kva
                safer |= able & moved & (new_pu < old_pu - SAFER_PU)
        return safer

    def _unfit(self, now: Situation) -> Bools:
        """The curves in force that have become too quick for the feeder, or must put vars first."""
        authority = now.authority
        gains = feedback_of(self._station).gain(self._own.in_force).tolist()
        first = np.broadcast_to(authority.vars_first, len(gains)).tolist()
        return np.array(
            [
                bool(
                    r
                    and r.curve
                    and (response_s(gain) > UNSTABLE * r.curve.response_s or wanted > r.vars_first)
                )
                for r, gain, wanted in zip(authority.readings, gains, first, strict=True)
            ]
        )
