"""Of a few whole plans, which costs least over what may happen before the next decision?

The Var loop offers plans that keep the taps. The tap loop offers those that move them too, and so
does an escalation.
"""

from collections.abc import Collection
from dataclasses import replace
from math import ceil
from typing import NamedTuple

import numpy as np

from vvcd.control.adaptive import reasons
from vvcd.control.adaptive.candidates import Candidate, Candidates, cheapest
from vvcd.control.adaptive.cost import Cost, furthest_pu
from vvcd.control.adaptive.history import Extremes, History
from vvcd.control.adaptive.response import Outcome, Response, linear_model
from vvcd.control.adaptive.scenarios import NOW, TIME, foresee
from vvcd.control.adaptive.settings import Settings, in_force, left_alone, sun_kw, without_unfit
from vvcd.control.curves import feedback_of, response_s
from vvcd.control.plan import Authority, Expected, Move, Plan, differ
from vvcd.control.station import BAND_TOLERANCE_PU, Station
from vvcd.grid.estimate.estimator import FeederState
from vvcd.grid.model import Floats
from vvcd.values import Loop

# A decision stands until the sun or the load has changed by this share of its peak,
WAKE_SUN, WAKE_LOAD = 0.1, 0.02
WAKE_MARGIN = 0.2  # or a node has taken this much more of its margin than the plan expected


class Decision(NamedTuple):
    """What the last one chose, and what it saw."""

    chosen: Candidate
    alone: Outcome
    cost: Cost
    sun_kw: Floats
    load: Floats
    failure: str


class Adaptive:
    def __init__(self, station: Station, sun: Extremes) -> None:
        self._station, self._history = station, History(station, sun)
        self._last: Decision | None = None
        self._move: Move | None = None
        self._borne_kwh = 0.0  # the least penalty since taps were last offered
        self._handed_back = False

    def decide(
        self, state: FeederState, authority: Authority, due: Collection[Loop], now_s: float
    ) -> Plan:
        station = self._station
        authority, unfit = without_unfit(station, authority)
        offered_kw = sun_kw(station, state, authority)
        self._history.note(state, authority, offered_kw, now_s)
        self._note_surprise(state, authority)
        self._move = self._move and self._move.remaining(state.point.positions, authority, now_s)
        cause = "schedule" if "var" in due or "tap" in due else self._wakes(state, authority)
        last_pu = self._last and self._last.cost.authority.mean_pu
        if authority.mean_pu != last_pu:
            cause, due = "reduction", {"tap"}
        plan = self._choose(state, authority, cause, "tap" in due, now_s) if cause else Plan()
        assert self._last
        chosen, failure = self._last.chosen, self._last.failure
        held_down = chosen.settings.taken & chosen.settings.vars_first
        held_down |= np.isfinite(chosen.settings.limit_kw)
        return replace(
            plan,
            move=self._move,
            left_alone=(reasons.handed_back(station) if self._handed_back else {}) | unfit,
            alarms=tuple(reasons.alarms(station, state, authority, chosen, failure)),
            held_back_kw=(offered_kw - state.kw.clip(0)) * held_down,
        )

    def _note_surprise(self, state: FeederState, authority: Authority) -> None:
        """Against the last plan's likely scenarios, once that plan has been carried out."""
        if not (self._last and authority.acting):
            return
        outcome, response = self._last.chosen.outcome, self._last.cost.response
        under_way = (outcome.point.positions != state.point.positions).any()
        if not (under_way or authority.readings.flags("adopting").any()):
            foreseen_pu = outcome.both_pu[:, TIME > 0].reshape(-1, len(state.v_pu))
            self._history.note_surprise(foreseen_pu, response.sensitivity)

    def _wakes(self, state: FeederState, authority: Authority) -> str | None:
        """What has changed enough, since the last decision, to call for another."""
        if not (last := self._last):
            return "schedule"
        band, margin_pu = self._station.band, last.cost.margin_pu
        expected_pu = last.chosen.outcome.both_pu[:, NOW]
        if not authority.acting:  # advice changes nothing
            expected_pu = last.cost.response.state.both_pu
        now_pu, then_pu = (band.excess_pu(v).max(axis=0) for v in (state.both_pu, expected_pu))
        pressed_pu = now_pu - np.maximum(then_pu, -margin_pu) - WAKE_MARGIN * margin_pu
        if pressed_pu.max() > BAND_TOLERANCE_PU:
            return band.side(band.witnessed_pu(state), int(pressed_pu.argmax()))
        sun_change_kw = np.abs(self._history.sun.now - last.sun_kw).sum()
        if sun_change_kw > WAKE_SUN * self._station.network.peak_kw.sum():
            return "ramp"
        if abs(self._history.load.now - last.load) > WAKE_LOAD:
            return "load"
        return "devices" if self._devices_changed(state, authority) else None

    def _devices_changed(self, state: FeederState, authority: Authority) -> bool:
        """One has come or gone, or a stepper has moved, or gained or lost a direction."""

        def seen(state: FeederState, authority: Authority) -> bytes:
            at, unheld = state.point.positions, authority.free & np.isnan(authority.setpoint_kvar)
            steppers = at, authority.held, authority.lowest < at, authority.highest > at
            return np.concatenate([authority.steered, unheld, *steppers]).tobytes()

        cost = self._last and self._last.cost
        return not cost or seen(state, authority) != seen(cost.response.state, cost.authority)

    def _choose(
        self, state: FeederState, authority: Authority, cause: str, taps_are_due: bool, now_s: float
    ) -> Plan:
        candidates, kept, alone = self._weigh(state, authority, now_s)
        best = candidates.with_best_vars(candidates.taking_over(kept), authority.free)
        limited = candidates.with_best_limit(best)
        offers_taps = self._escalates(candidates.cost, kept, best) or taps_are_due
        offers_taps |= not self._handed_back and alone.cost_kwh < best.cost_kwh  # before giving up
        if offers_taps:
            best = candidates.with_best_taps(best)
            self._borne_kwh = best.score.penalty_kwh
        must_hold = self._handed_back and not authority.may_hand_back
        chosen = cheapest(best, limited) if must_hold else cheapest(kept, best, limited)
        if authority.may_hand_back and not self._handed_back and alone.cost_kwh < chosen.cost_kwh:
            chosen = cheapest(chosen, candidates.handing_back(alone))

        self._handed_back = chosen.settings is alone.settings or (
            self._handed_back and chosen is kept
        )
        self._last = Decision(
            chosen,
            alone.outcome,
            candidates.cost,
            self._history.sun.now,
            self._history.load.now,
            candidates.failure,
        )
        reason = reasons.Reason.of(self._station, state, cause, kept, chosen, candidates.failure)
        return self._carry_out(candidates, kept, chosen, reason, offers_taps, taps_are_due, now_s)

    def _weigh(
        self, state: FeederState, authority: Authority, now_s: float
    ) -> tuple[Candidates, Candidate, Candidate]:
        """What judges this decision's plans; the plan in force; and the empty plan."""
        station, history, last = self._station, self._history, self._last
        scenarios = foresee(station, state, history, authority.ratings)
        sensitivity = linear_model(station, state, last.cost.response.sensitivity if last else None)
        offsets = history.meter_offset_pu, history.controls.offset_v
        response = Response(station, state, authority.ratings, scenarios, sensitivity, *offsets)
        empty, positions = left_alone(state, authority), state.point.positions
        now = replace(
            in_force(empty, authority, last.chosen.settings if last else None),
            held=authority.held & (not self._handed_back),
            positions=self._move.goal(positions) if self._move else positions,
        )
        kept = response.respond(now, last.chosen.outcome if last else response.unanswered())
        if last:  # with no daemon, the steppers that vvcd steers would have gone their own way
            steered = now.held | differ(now.set_v, empty.set_v)
            empty = replace(
                empty, positions=np.where(steered, last.alone.point.positions, positions)
            )
        alone = response.respond(empty, last.alone if last else kept)
        history.risked.note(furthest_pu(response, alone), now_s)
        unmended = last.chosen.score.limits if last else None
        cost = Cost(response, authority, alone, history.risked.most, unmended)
        candidates = Candidates(cost, now)
        return candidates, candidates.priced(now, kept), candidates.priced(empty, alone)

    def _escalates(self, cost: Cost, kept: Candidate, best: Candidate) -> bool:
        """Even with the best vars, the limits cost a step's price more than they did."""
        if self._devices_changed(cost.response.state, cost.authority):
            self._borne_kwh = 0
        self._borne_kwh = min(self._borne_kwh, best.score.penalty_kwh)
        pressure_kwh = best.cost_kwh - kept.price_kwh - kept.score.energy_kwh
        return bool(pressure_kwh - self._borne_kwh > cost.step_kwh.min(initial=np.inf))

    def _carry_out(
        self,
        candidates: Candidates,
        kept: Candidate,
        chosen: Candidate,
        reason: reasons.Reason,
        offers_taps: bool,
        taps_are_due: bool,
        now_s: float,
    ) -> Plan:
        """This cycle's part of the chosen plan, and its record."""
        state, authority = candidates.cost.response.state, candidates.cost.authority
        positions, escalated = state.point.positions, offers_taps and not taps_are_due
        target = np.where(chosen.settings.held, chosen.settings.positions, positions)
        is_reset = differ(chosen.settings.set_v, kept.settings.set_v).any()
        is_new = bool(is_reset or (target != kept.settings.positions).any())
        # An escalation that moves nothing is worth a record only if the present is pressed.
        side = reason.side(is_new) if escalated and not self._handed_back else None
        move = Move(target, target != positions, side or reason.code, bool(side), now_s)
        if is_new:
            self._move = move if move.moving.any() else None
        wanted = chosen.settings
        if not self._handed_back:
            wanted = candidates.on_the_way(chosen, authority.next_positions(positions, target))
        plan = self._writes(wanted, kept.settings, authority)
        if (offers_taps or is_reset) and not self._handed_back:
            set_v = {i: float(chosen.settings.set_v[i]) for i in authority.set_voltages}
            plan = replace(plan, set_v=set_v)
        shown = move if side or taps_are_due or (is_new and not self._handed_back) else None
        events = reasons.decisions(self._station, state, reason, plan, shown, kept, chosen)
        if taps_are_due:
            outcome = chosen.outcome
            seen_pu = outcome.v_pu[NOW] + outcome.correction_pu[NOW]
            plan = replace(plan, expected=Expected(outcome.now, seen_pu, outcome.output_kva[NOW]))
        return replace(plan, decisions=tuple(events), escalation=side)

    def _writes(self, wanted: Settings, now: Settings, authority: Authority) -> Plan:
        new = wanted.taken & (wanted.curves.differ(now.curves) | ~now.taken)
        gains = feedback_of(self._station).gain(wanted.curves)
        curves = {
            i: wanted.curves.one(i, ceil(response_s(gains[i])))
            for i in np.flatnonzero(new & authority.takes_curves).tolist()
        }
        fixed, limited = new & ~authority.takes_curves, wanted.limit_kw != now.limit_kw
        return Plan(
            kvar=np.where(fixed, wanted.curves.kvar[:, 0], np.nan) if fixed.any() else None,
            curves=curves,
            vars_first=np.full(len(new), authority.may_curtail),
            limit_kw=np.where(limited, wanted.limit_kw, np.nan) if limited.any() else None,
        )
