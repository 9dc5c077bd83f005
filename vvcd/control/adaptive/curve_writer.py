"""Which new curves earn their place in the budget."""

from dataclasses import replace
from math import ceil

import numpy as np

from vvcd.control.adaptive.curve_design import CurveDesigner, Extreme
from vvcd.control.adaptive.optimiser import Forecast, Optimiser
from vvcd.control.adaptive.situation import Situation
from vvcd.control.capacity import var_limits_kvar
from vvcd.control.curves import Curves, feedback_of, response_s
from vvcd.control.plan import Authority
from vvcd.control.station import Station
from vvcd.grid.model import Bools, Floats
from vvcd.values import Curve

REST_S = 60  # after a new curve: until its vars have settled, nothing can be judged by them
PRESSED, RELIEF = 0.45, 0.15  # curves that take this much off a node that has taken so much margin
SAFER_PU = 0.003  # or that would hold a node this much lower, or higher, in the sun that may come
# Or that save this share of the stake, doubled for each such share of the budget that is spent.
PRICE, DEARER = 2.5e-4, 0.2
RESERVE = 0.2  # of the budget: it is kept for the voltage
SAME = 0.02  # of the rating: a curve that changes less is not sent, unless all changes are so small
UNSTABLE = 1.5  # times the response that a curve has: it needs that much since the feeder changed


class CurveWriter:
    def __init__(self, station: Station, optimiser: Optimiser) -> None:
        self._station, self._optimiser, self._own = station, optimiser, optimiser.own_control
        self._designer = CurveDesigner(station, optimiser)
        self._sent_s = np.full(len(station.feeder.inverters), -np.inf)

    def rested(self, authority: Authority, now_s: float) -> Authority:
        resting = authority.takes_curves & (now_s - self._sent_s < REST_S)
        return replace(authority, free=authority.free & ~resting) if resting.any() else authority

    def note_sent(self, curves: dict[int, Curve], now_s: float) -> None:
        self._sent_s[list(curves)] = now_s

    def choose(
        self, now: Situation, answer: Forecast, may_save: bool, may_rewrite: bool
    ) -> tuple[dict[int, Curve], Forecast]:
        """The curves to write for this answer, and the feeder as it will then be."""
        authority, groups = now.authority, self._station.groups
        able = authority.free & authority.takes_curves
        kept = self._with_set_points(now, answer)
        wanted = able & (np.isnan(authority.setpoint_kvar) | self._unfit(now))
        if not (wanted.any() or (able.any() and may_rewrite)):
            return {}, kept
        curves, extremes = self._designer.design(now.unrationed(), answer)
        if may_rewrite:
            better = self._better_now(now, curves, able, kept, may_save)
            better |= self._safer(
                now, curves, able & (authority.budget_used < 1 - RESERVE), extremes
            )
            wanted |= able & (groups.total(better) > 0)[groups.of_inverter]
        if not wanted.any():
            return {}, kept
        gains = feedback_of(self._station).gain(curves)
        chosen = {
            i: curves.one(i, ceil(response_s(gains[i]))) for i in np.flatnonzero(wanted).tolist()
        }
        return chosen, self._settled(now, curves, wanted, kept)

    def _with_set_points(self, now: Situation, answer: Forecast) -> Forecast:
        """The answer's set points, beside the curves that are in force."""
        assert answer.before
        fixed = answer.changed & ~now.authority.takes_curves
        if not fixed.any():
            return replace(answer.before, changed=fixed)
        kvar = np.where(fixed, answer.kvar, answer.before.kvar)
        at = self._optimiser.foresee(
            now.state, answer.kw, kvar, answer.point.positions, answer.volts
        )
        return replace(at, changed=fixed)

    def _settled(self, now: Situation, curves: Curves, written: Bools, kept: Forecast) -> Forecast:
        """The feeder once these inverters have their new curves, and the others have answered."""
        own, authority = self._own, now.authority
        limits = var_limits_kvar(authority.ratings, kept.kw, authority.vars_first)
        mixed = curves.where(written, own.in_force)
        kvar = own.settle(mixed, written | own.on_curve, kept.v_pu, kept.kvar, limits)
        at = self._optimiser.foresee(now.state, kept.kw, kvar, kept.point.positions, kept.volts)
        return replace(at, changed=kept.changed)

    def _better_now(
        self, now: Situation, curves: Curves, able: Bools, kept: Forecast, may_save: bool
    ) -> Bools:
        """The inverters that new curves would move, if all of them together do enough good."""
        authority, objective_kw = now.authority, self._optimiser.objective_kw
        taken, used = now.margin_taken(kept.v_pu).max(), authority.budget_used[able].mean()
        may_save = may_save and used < 1 - RESERVE
        if not (may_save or taken > PRESSED):
            return np.zeros_like(able)
        after = self._settled(now, curves, able, kept)
        relieves = taken > max(PRESSED, now.margin_taken(after.v_pu).max() + RELIEF)
        price_kw = PRICE * self._station.stake_kw * 2 ** (used / DEARER)
        if not (relieves or (may_save and objective_kw(kept) - objective_kw(after) > price_kw)):
            return np.zeros_like(able)
        change = np.abs(after.kvar - kept.kvar) / authority.ratings.rating_kva * able
        return np.asarray(change > min(SAME, change.max() / 4))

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
