"""What a plan costs: one number, in kWh.

Prices and penalties are shares of the station's stake, so that one set serves every feeder.
"""

from math import sqrt
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from vvcd.control.adaptive.history import HORIZON_H
from vvcd.control.adaptive.response import Outcome, Response
from vvcd.control.adaptive.scenarios import HARM, NOW, OWN_STEPS, RISK, TIME
from vvcd.control.adaptive.settings import Settings
from vvcd.control.plan import Authority, differ
from vvcd.control.station import Station
from vvcd.grid.model import Bools, Floats, Ints

# Prices, in hours of the stake. Those of writes are for all the inverters together.
TAP_PRICE_H, CAPACITOR_PRICE_H = 0.009, 0.012
CURVE_PRICE_H, SET_POINT_PRICE_H = 0.004, 0.0002
# Between limits that pull both ways, a step eases one and presses another, and the next change of
# load may call for its undoing. So it must also gain this share of the penalties that it moves.
REGRET = 0.3
LOST_WATT = 2.0  # times what it would cost as loss

# A node is kept inside the band by what it may drift between polls, and by its uncertainty.
DRIFT_PU, SIGMAS = 0.002, 2

# A penalty grows with the square of the excess up to a knee, and in proportion beyond, so that one
# far node cannot outweigh all the others. Each is given as its knee, and its stakes at the knee.
MARGIN = 0.003, 0.09  # in pu. A wider margin has its knee at the band's edge
RATING = 0.02, 0.4  # as a share of the rating
HEAD = 0.01, 0.001  # as a share of the feeder's peak
EDGE = 5  # times the margin's penalty, again for its last part, in the present
BANDWIDTH, VOLTAGE, FLOW, MEAN = range(4)  # what a limit is on
MOST_FLOWS = 24  # only so many ratings count: those that are most pressed

_IS_NOW = np.arange(len(RISK)) == NOW
_SIDES = np.array([[1.0], [-1.0]])
_VOLTAGE_STAKES = MARGIN[1] * np.column_stack([RISK, EDGE * _IS_NOW, HARM])[..., None, None]
_NO_LIMITS = np.zeros((6, len(RISK), 0))


def prices_kwh(station: Station) -> tuple[float, float]:
    """Of a tap step and of a capacitor switch."""
    control = station.site.control
    tap, capacitor = control.tap_price_kwh, control.capacitor_price_kwh
    return (
        TAP_PRICE_H * station.stake_kw if tap is None else tap,
        CAPACITOR_PRICE_H * station.stake_kw if capacitor is None else capacitor,
    )


def _dearer(budget_used: Floats | float) -> Floats:
    return np.asarray(1 / (1 - np.minimum(budget_used, 0.9)) ** 2)


def furthest_pu(response: Response, outcome: Outcome) -> Floats:
    """How far any node goes above the band in any scenario, and below it."""
    band, both_pu = response.station.band, outcome.both_pu
    beyond_pu = np.array([both_pu - band.high_pu, band.low_pu - both_pu])
    return np.asarray((beyond_pu + response.scenarios.surprise_pu).max(axis=(1, 2, 3)))


def _penalty(knees: Floats, at_knee: Floats) -> Floats:
    curved = np.minimum(np.maximum(knees, 0), 1)
    return np.asarray(at_knee * curved * (2 * knees - curved))


def _table(excess: Floats, *others: ArrayLike) -> Floats:
    """The fields of Limits, each in the shape of the first, as fields x scenarios x limits."""
    table = np.empty((1 + len(others), *excess.shape))
    for row, values in zip(table, (excess, *others), strict=True):
        row[:] = values
    return table.reshape(len(table), len(RISK), -1)


class Limits(NamedTuple):
    """Soft limits on voltages and on vars, as scenarios x limits."""

    excess: Floats  # negative inside the limit
    knee: Floats
    at_knee_kwh: Floats
    column: Ints  # of `Cost.watched`
    side: Floats  # 1 for an upper limit, and -1 for a lower
    kind: Ints  # BANDWIDTH, VOLTAGE, FLOW or MEAN

    @property
    def penalty_kwh(self) -> Floats:
        return _penalty(self.excess / self.knee, self.at_knee_kwh)


class Score(NamedTuple):
    """What an outcome costs, before the price of getting there."""

    energy_kwh: float  # the objective, with the watts that are lost
    penalty_kwh: float
    limits: Limits

    @property
    def total_kwh(self) -> float:
        return self.energy_kwh + self.penalty_kwh


class Cost:
    def __init__(
        self,
        response: Response,
        authority: Authority,
        alone: Outcome,
        risked_pu: Floats,
        unmended: Limits | None = None,
    ) -> None:
        """`alone` is the empty plan's outcome, and `risked_pu` its worst recent `furthest_pu`.

        `unmended` are the limits as the last decision had to leave them.
        """
        self.response, self.authority, self.alone = response, authority, alone
        self._station = station = response.station
        self.stake_kwh = HORIZON_H * station.stake_kw
        self.least_kwh = SET_POINT_PRICE_H * station.stake_kw  # a smaller gain is no gain
        tap_kwh, capacitor_kwh = prices_kwh(station)
        self._wear_kwh = np.where(station.network.is_capacitor, capacitor_kwh, tap_kwh)
        self.step_kwh = self._wear_kwh + (REGRET * self._at_stake_kwh(unmended) if unmended else 0)
        curve_h = CURVE_PRICE_H * _dearer(authority.budget_used)
        self._writing_h = np.where(authority.takes_curves, curve_h, SET_POINT_PRICE_H)
        rating_kva = station.network.rating_kva
        self._size = rating_kva / (rating_kva.sum() or 1)  # each inverter's share of them all
        self.margin_pu = self._margin_pu(alone)
        order = station.watched_by_zone.order
        self._surprise_pu = response.scenarios.surprise_pu.take(order, axis=1)[:, None]
        self._limit_pu = self._voltage_limits(alone, risked_pu)
        sizes_kva = RATING[0] * station.loading.rating_kva, HEAD[0] * station.network.peak_kva
        self._knee_kvar = np.append(*sizes_kva)
        self._most_kvar = self._flow_limits(alone)
        self.watched = response.sensitivity.watched  # and in a reduction, last, the mean voltage
        if authority.mean_pu:
            mean = response.sensitivity.voltage @ station.load_shares
            self.watched = np.column_stack([self.watched, mean])

    def score(self, outcome: Outcome) -> Score:
        flow, objective = self._station.network.flow, self._station.site.control.objective
        lost_kw = (self.response.scenarios.sun_kw - outcome.output_kva.real).sum(axis=1)
        power_kw = flow.objective_kw(outcome.point, outcome.volts, objective) + LOST_WATT * lost_kw
        limits = self.limits(outcome)
        return Score(HORIZON_H * float(TIME @ power_kw), float(limits.penalty_kwh.sum()), limits)

    def price_kwh(self, settings: Settings, outcome: Outcome, now: Settings) -> float:
        """Of the steps and writes that lead from the plan in force, `now`, to `settings`.

        A device that is handed back also pays for the way back, and a stepper for its own steps.
        """
        authority = self.authority
        steps = np.abs(outcome.point.positions - self.response.state.point.positions)
        steps += (authority.held & ~settings.held) * (1 + now.held)
        rewritten = settings.curves.differ(now.curves) | (settings.taken != now.taken)
        writing_kwh = self.writing_kwh(rewritten | (settings.limit_kw != now.limit_kw))
        unheld_kwh = 2 * self.writing_kwh(authority.steered & ~settings.taken)
        setting_kwh = self._setting_kwh(settings.set_v, now.set_v)
        return float(steps @ self.step_kwh) + writing_kwh + unheld_kwh + setting_kwh

    def steps_back(self, set_v: Floats) -> Floats:
        """How far these set voltages put each tap from where its owner's would."""
        own_v = self.authority.of_set_voltages("own_v")
        return self._station.own_controls.steps_for(np.nan_to_num(set_v - own_v))

    def _setting_kwh(self, set_v: Floats, now_v: Floats) -> float:
        """A change costs a step, and more as its budget runs out. It pays for the way back too."""
        if not (changed := differ(set_v, now_v)).any():
            return 0
        further = np.abs(self.steps_back(set_v)) - np.abs(self.steps_back(now_v))
        changes = changed * _dearer(self.authority.set_voltages_used)
        return float(changes @ self._wear_kwh + max(further @ self._wear_kwh, 0))

    def writing_kwh(self, inverters: Bools) -> float:
        """A curve gets dearer as its inverter's budget runs out."""
        return self._station.stake_kw * float(self._writing_h @ (inverters * self._size))

    def limits(self, outcome: Outcome, inputs: Floats | None = None) -> Limits:
        """With `inputs`, as the linear model has them after that change."""
        v_pu, kvar = outcome.v_pu, outcome.flows_kva.imag
        rise_pu = np.zeros(v_pu.shape)
        if inputs is not None:
            change = inputs @ self.response.sensitivity.watched
            rise_pu, kvar = change[:, : v_pu.shape[1]], kvar + change[:, v_pu.shape[1] :]
        v_pu = v_pu + rise_pu
        parts = [
            self._on_bandwidths(outcome, rise_pu),
            self._on_voltages(v_pu, outcome.correction_pu),
            self._on_flows(kvar),
            self._on_mean(v_pu, outcome.correction_pu),
        ]
        excess, knee, stakes, column, side, kind = np.concatenate(parts, axis=2)
        at_knee_kwh = stakes * self.stake_kwh
        return Limits(excess, knee, at_knee_kwh, column.astype(np.intp), side, kind.astype(np.intp))

    def astray_kwh(self, rise_pu: Floats) -> float:
        """What so much more voltage adds to the empty plan's penalty on the margins.

        A side of the band that it has left anyway does not count, and neither does harm. Or what
        may never come would outweigh a node that is out of band now.
        """
        alone, band, total = self.alone, self._station.band, 0.0
        now_pu = alone.both_pu[:, NOW]
        counts = np.array([(now_pu <= band.high_pu).all(), (now_pu >= band.low_pu).all()])
        for sign, v_pu in (1, alone.v_pu + rise_pu), (-1, alone.v_pu):
            excess, knee, stakes, *_ = self._on_voltages(v_pu, alone.correction_pu)
            by_side = _penalty(excess / knee, stakes).reshape(len(RISK), 3, 2, -1)[:, :-1]
            total += sign * by_side.sum(axis=(0, 1, 3)) @ counts
        return max(self.stake_kwh * float(total), 0)

    def _at_stake_kwh(self, limits: Limits) -> Floats:
        """For each stepper, the penalties on the nodes and flows that its step moves.

        No more counts than a step there and back would move, or no step could mend a deep sag.
        """
        counts = (limits.excess > 0) & ((limits.kind == VOLTAGE) | (limits.kind == FLOW))
        broken = Limits._make(field[counts] for field in limits)
        by_step = self.response.sensitivity.watched[2 * self._station.groups.count :]
        knees = np.abs(by_step[:, broken.column]) / broken.knee
        one_way_kwh = 2 * knees * broken.at_knee_kwh  # by its slope beyond the knee
        at_stake_kwh = np.minimum(knees.clip(max=1) * broken.penalty_kwh, 2 * one_way_kwh)
        return np.asarray(at_stake_kwh.sum(axis=1))

    def _margin_pu(self, alone: Outcome) -> Floats:
        """A stiff bus, which no scenario moves by as much as the drift, gets less."""
        station, band = self._station, self._station.band
        drift_pu = np.minimum(np.ptp(alone.v_pu, axis=0), DRIFT_PU)
        margin_pu = drift_pu + SIGMAS * self.response.state.uncertainty_pu
        widest_pu = (band.high_pu - band.low_pu) / 3
        return np.asarray(np.minimum(margin_pu + station.site.control.margin_pu, widest_pu))

    def _outwards_pu(self, v_pu: Floats, correction_pu: Floats) -> Floats:
        """Scenarios x sides x nodes: by estimate or sensor, the highest and the negated lowest."""
        order = self._station.watched_by_zone.order
        v_pu, correction_pu = v_pu.take(order, axis=1), correction_pu.take(order, axis=1)
        both_pu = v_pu[:, None] * _SIDES + np.maximum(correction_pu[:, None] * _SIDES, 0)
        return np.asarray(both_pu + self._surprise_pu)

    def _voltage_limits(self, alone: Outcome, risked_pu: Floats) -> Floats:
        """Scenarios x 3 x sides x nodes: where the margin begins, its last part, and harm.

        Now, a node may be as far out as with no daemon. In what may come, it may go as far out as
        the worst node might have gone of late.
        """
        band, order = self._station.band, self._station.watched_by_zone.order
        edge_pu, margin_pu = np.array([band.high_pu, -band.low_pu])[:, order], self.margin_pu[order]
        alone_pu = self._outwards_pu(alone.v_pu, alone.correction_pu) - edge_pu
        alone_pu[NOW + 1 :] = risked_pu[:, None]
        last_pu = edge_pu - np.minimum(margin_pu, MARGIN[0]) / 2
        harm_pu = np.maximum(edge_pu + alone_pu, last_pu)
        return np.stack(np.broadcast_arrays(edge_pu - margin_pu, last_pu, harm_pu), axis=1)

    def _on_voltages(self, v_pu: Floats, correction_pu: Floats) -> Floats:
        """The fields of Limits, for the worst node of each zone."""
        beyond_pu = self._outwards_pu(v_pu, correction_pu)[:, None] - self._limit_pu
        excess_pu, nodes = self._station.watched_by_zone.worst(beyond_pu)
        knee_pu = np.maximum(self.margin_pu[nodes] * [[[1]], [[0]], [[0]]], MARGIN[0])
        return _table(excess_pu, knee_pu, _VOLTAGE_STAKES, nodes, _SIDES, VOLTAGE)

    def _on_bandwidths(self, outcome: Outcome, rise_pu: Floats) -> Floats:
        """The fields of Limits. Beyond its bandwidth a regulator steps, and later steps back.

        How near its edge it reads is known only to within half a step. Beyond the knee, a
        penalty grows by twice its stakes for each further step.
        """
        if outcome.off_set_pu is None:
            return _NO_LIMITS
        own = self._station.own_controls
        taps = np.tile(np.flatnonzero(own.regulates & ~np.isnan(outcome.off_set_pu[NOW])), 2)
        side, nodes = np.repeat([1, -1], len(taps) // 2), own.sensed_nodes[taps]
        slack_pu, step_pu = (
            own.slack_v[taps] / own.base_v[taps],
            own.step_v[taps] / own.base_v[taps],
        )
        excess_pu = (
            side * (outcome.off_set_pu[:, taps] + rise_pu[:, nodes]) - slack_pu + step_pu / 2
        )
        stakes = np.outer(OWN_STEPS, self._wear_kwh[taps] / self.stake_kwh) / 2
        return _table(excess_pu, step_pu, stakes, nodes, side, BANDWIDTH)

    def _on_mean(self, v_pu: Floats, correction_pu: Floats) -> Floats:
        """The fields of Limits. A reduction is a narrow band for the load-weighted voltage.

        It has no harm and no last part, so the floor of the band wins where the two meet.
        """
        if not (target_pu := self.authority.mean_pu):
            return _NO_LIMITS
        (knee_pu, stakes), side = MARGIN, np.array([1, -1])
        above_pu = ((v_pu + correction_pu) @ self._station.load_shares - target_pu)[:, None]
        excess_pu = side * (above_pu + knee_pu) - knee_pu / 2
        column = self.watched.shape[1] - 1
        return _table(excess_pu, knee_pu, stakes * _IS_NOW[:, None], column, side, MEAN)

    def _flow_limits(self, alone: Outcome) -> Floats:
        """The vars that each rating, and the head, have room for; or that they carry anyway.

        A soft limit gives, so its penalty begins a knee short of the room.
        """
        loading, factor = self._station.loading, self._station.site.control.head_power_factor
        rating_kva = loading.rating_kva * np.abs(alone.volts[:, loading.nodes])
        rated_kvar = np.sqrt(np.maximum(rating_kva**2 - alone.flows_kva.real[:, :-1] ** 2, 0))
        load_kw = alone.flows_kva.real[:, -1] + alone.output_kva.real.sum(axis=1)
        most_kvar = np.column_stack([rated_kvar, load_kw * sqrt(1 - factor**2) / factor])
        return np.asarray(np.maximum(most_kvar - self._knee_kvar, np.abs(alone.flows_kva.imag)))

    def _on_flows(self, kvar: Floats) -> Floats:
        """The fields of Limits."""
        station, excess_kvar = self._station, np.abs(kvar) - self._most_kvar
        knee_kvar = self._knee_kvar
        flows = np.argsort(-(excess_kvar / knee_kvar).max(axis=0))[:MOST_FLOWS]
        stakes = np.outer(RISK, np.where(flows < len(knee_kvar) - 1, RATING[1], HEAD[1]))
        column, side = len(station.feeder.nodes) + flows, np.sign(kvar[:, flows])
        return _table(excess_kvar[:, flows], knee_kvar[flows], stakes, column, side, FLOW)
