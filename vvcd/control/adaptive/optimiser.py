"""The best vars at given taps: a few quadratic programs, each checked by a power flow."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from vvcd.control.adaptive.own_control import OwnControl
from vvcd.control.adaptive.program import Rows, VarProgram
from vvcd.control.adaptive.situation import Situation
from vvcd.control.capacity import var_limits_kvar
from vvcd.control.plan import Authority
from vvcd.control.station import Station
from vvcd.errors import NoSolutionError
from vvcd.grid.estimate.estimator import FeederState
from vvcd.grid.flow.solver import OperatingPoint
from vvcd.grid.model import Bools, Floats, Ints, Phasors
from vvcd.grid.sensitivity import Sensitivity, linearise

RELINEARISE_PU = 0.03  # the gradient and the voltages are exact: older slopes only slow the steps
STIFFNESS = 1.0  # vars give up a margin only when they are all but spent
MAX_PROGRAMS = 4
LINEAR_PU = 5e-4  # where the linear model missed by less, another program would gain nothing
CURVED = 0.1  # of the largest expected change: a larger miss calls for a shorter step
STEP_SHARES = (1, 0.5, 0.25)
TOLERANCE_PU = 1e-5
# A group is rewritten only if that alone moves a node by this share of its room to the limit, or
# saves this share of the peak loss.
WORTH_ROOM, WORTH_LOSS = 0.1, 1e-4


@dataclass(frozen=True, eq=False)
class Forecast:
    """The feeder as it would be with some output, vars and positions."""

    point: OperatingPoint
    volts: Phasors
    v_pu: Floats
    kw: Floats
    kvar: Floats


@dataclass(frozen=True, eq=False)
class Optimum(Forecast):
    changed: Bools  # the inverters whose vars it changes
    before: Forecast  # the feeder if nothing were written
    program: VarProgram | None  # the last on the way there, if any inverter is free


class Optimiser:
    def __init__(self, station: Station) -> None:
        self._station, self._rows = station, Rows(station)
        self.own_control = OwnControl(station)
        self._linear: tuple[Sensitivity, bytes] | None = None

    def sensitivity(self, state: FeederState, authority: Authority) -> Sensitivity:
        """Of the groups' totals, found anew when the feeder has moved far."""
        key = authority.steered.tobytes()
        known = self._linear[0] if self._linear and self._linear[1] == key else None
        if known and np.abs(state.volts - known.volts).max() < RELINEARISE_PU:
            return known
        network, groups = self._station.network, self._station.groups
        shares = groups.share_matrix(network.rating_kva * authority.steered)
        point = state.point
        volts = network.flow.solve(point, state.volts)
        self._linear = linearise(network, point, volts, shares), key
        return self._linear[0]

    def foresee(
        self, state: FeederState, kw: Floats, kvar: Floats, positions: Ints, start: Phasors
    ) -> Forecast:
        network = self._station.network
        point = network.injecting(replace(state.point, positions=positions), kw + 1j * kvar)
        volts = network.flow.solve(point, start, TOLERANCE_PU)
        return Forecast(point, volts, np.abs(volts) + state.offset_pu, kw, kvar)

    def objective_kw(self, at: Forecast) -> float:
        objective = self._station.site.control.objective
        return float(self._station.network.flow.objective_kw(at.point, at.volts, objective))

    def tightest(self, room_pu: Floats) -> Ints:
        """The node with the least room in each zone."""
        return self._rows.worst_nodes(-room_pu[self._rows.nodes])

    def program(self, now: Situation, at: Forecast, stiffness: float = STIFFNESS) -> VarProgram:
        station, authority, rows = self._station, now.authority, self._rows
        network, groups = station.network, station.groups
        lowest, highest = authority.limits_kvar(at.kw)
        by_leg = network.flow.objective_gradient(at.point, at.volts, station.site.control.objective)
        gradient = groups.total(network.gather(by_leg) * groups.shares(highest - lowest))
        totals = groups.total(at.kvar * authority.free)
        bounds = groups.total(lowest) - totals, groups.total(highest) - totals
        if now.allowance_pu is not None:
            rows = Rows(station, rows.alone, apart=now.allowance_pu > 0)
        sensitivity = self.sensitivity(now.state, authority)
        return VarProgram(
            station,
            rows,
            sensitivity,
            at.v_pu,
            now.margin_pu,
            now.allowance_pu,
            gradient,
            bounds,
            stiffness,
        )

    def optimise(
        self, now: Situation, positions: Ints, kw: Floats | None = None, thrifty: bool = False
    ) -> Optimum:
        """The best vars at these positions.

        `kw` supposes another output than the present. `thrifty` leaves alone the groups whose
        new set points would not be worth a write.
        """
        groups, state, authority = self._station.groups, now.state, now.authority
        at = start = self._unchanged(now, positions, kw, thrifty)
        limits = authority.limits_kvar(at.kw)
        sensitivity = self.sensitivity(state, authority)
        wanted = authority.free & (np.isnan(authority.setpoint_kvar) | authority.takes_curves)
        changed = groups.total(wanted) > 0 if thrifty else np.ones(groups.count, dtype=bool)
        program = None
        for _ in range(MAX_PROGRAMS if authority.free.any() else 0):
            program, change = self._solve(now, at)
            if not changed.all():
                changed = changed | self._worth_writing(now, start, change)
                if not changed.any():
                    break
                program.hold(~changed)
                change = program.solve(program.room()).change_kvar
            totals = groups.total(at.kvar * authority.free) + change
            rewritten = authority.free & changed[groups.of_inverter]
            kvar = np.where(rewritten, groups.share_out(totals, *limits), start.kvar)
            at, linear = self._advance(state, program, at, kvar, change @ sensitivity.voltage)
            if linear:
                break
        moved = authority.free & changed[groups.of_inverter]
        return Optimum(at.point, at.volts, at.v_pu, at.kw, at.kvar, moved, start, program)

    def _unchanged(
        self, now: Situation, positions: Ints, kw: Floats | None, thrifty: bool
    ) -> Forecast:
        """The feeder at these positions and this output, if nothing were written."""
        state, authority, own = now.state, now.authority, self.own_control
        kw = state.kw if kw is None else kw
        limits = var_limits_kvar(authority.ratings, kw, authority.vars_first)
        kvar = np.where(authority.steered, state.kvar.clip(*limits), state.kvar)
        at = self.foresee(state, kw, kvar, positions, state.volts)
        following = own.on_curve if thrifty else own.on_curve & ~authority.free
        if not following.any():
            return at
        settled = own.settle(own.in_force, following, at.v_pu, kvar, limits)
        return at if settled is kvar else self.foresee(state, kw, settled, positions, at.volts)

    def _solve(self, now: Situation, at: Forecast) -> tuple[VarProgram, Floats]:
        """A program that watches every node that matters to it, and its change of the totals."""
        slopes = self.sensitivity(now.state, now.authority).voltage
        for _ in range(MAX_PROGRAMS):
            program = self.program(now, at)
            answer = program.solve(program.room())
            if not (nodes := program.overlooked(answer, answer.change_kvar @ slopes)):
                break
            self._rows = Rows(self._station, [*self._rows.alone, *nodes])
        return program, answer.change_kvar

    def _advance(
        self, state: FeederState, program: VarProgram, at: Forecast, kvar: Floats, rise_pu: Floats
    ) -> tuple[Forecast, bool]:
        """Go towards `kvar`, and say whether the voltages rose as the program expected.

        On a weak feeder a long step leaves the linear model behind: then take its best part.
        """

        def cost_kw(there: Forecast) -> float:
            penalty_kw = program.penalty_kw(program.room(there.v_pu - at.v_pu))
            return self.objective_kw(there) + float(penalty_kw)

        tried = [at]
        for share in STEP_SHARES:
            between = at.kvar + share * (kvar - at.kvar)
            with suppress(NoSolutionError):
                tried.append(self.foresee(state, at.kw, between, at.point.positions, at.volts))
                error_pu = np.abs(tried[-1].v_pu - at.v_pu - share * rise_pu)[
                    self._rows.nodes
                ].max()
                if share == 1 and error_pu < LINEAR_PU:
                    return tried[-1], True
                if error_pu < CURVED * share * np.abs(rise_pu).max():
                    return (tried[-1] if share == 1 else min(tried, key=cost_kw)), False
        return min(tried, key=cost_kw), False

    def _worth_writing(self, now: Situation, start: Forecast, change_kvar: Floats) -> Bools:
        sensitivity = self.sensitivity(now.state, now.authority)
        room_pu = np.maximum(now.margin_pu, -now.band.excess_pu(start.v_pu))
        if now.allowance_pu is not None:
            room_pu = room_pu + now.allowance_pu
        leverage = (np.abs(sensitivity.voltage) / room_pu)[:, self._rows.nodes].max(axis=1)
        saving_kw = np.diag(sensitivity.curvature) * change_kvar**2 / 2
        saves = saving_kw > WORTH_LOSS * self._station.network.peak_loss_kw
        return np.asarray((leverage * np.abs(change_kvar) > WORTH_ROOM) | saves)
