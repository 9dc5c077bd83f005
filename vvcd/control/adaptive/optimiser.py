"""The best vars at given taps: a few quadratic programs, each checked by a power flow."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from vvcd.control.adaptive.program import Rows, VarProgram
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


class Optimiser:
    def __init__(self, station: Station) -> None:
        self._station, self._rows = station, Rows(station)
        self._linear: tuple[Sensitivity, bytes] | None = None

    def sensitivity(self, state: FeederState, authority: Authority) -> Sensitivity:
        """Of the groups' totals, found anew when the feeder has moved far."""
        key = authority.free.tobytes()
        known = self._linear[0] if self._linear and self._linear[1] == key else None
        if known and np.abs(state.volts - known.volts).max() < RELINEARISE_PU:
            return known
        network, groups = self._station.network, self._station.groups
        members = np.arange(groups.count)[:, None] == groups.of_inverter
        shares = members * groups.shares(network.rating_kva * authority.free)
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

    def program(
        self,
        state: FeederState,
        authority: Authority,
        at: Forecast,
        margin_pu: Floats,
        stiffness: float = STIFFNESS,
    ) -> VarProgram:
        station = self._station
        network, groups = station.network, station.groups
        lowest, highest = authority.limits_kvar(at.kw)
        by_leg = network.flow.objective_gradient(at.point, at.volts, station.site.control.objective)
        gradient = groups.total(network.gather(by_leg) * groups.shares(highest - lowest))
        totals = groups.total(at.kvar * authority.free)
        bounds = groups.total(lowest) - totals, groups.total(highest) - totals
        sensitivity = self.sensitivity(state, authority)
        return VarProgram(
            station, self._rows, sensitivity, at.v_pu, margin_pu, gradient, bounds, stiffness
        )

    def optimise(
        self,
        state: FeederState,
        authority: Authority,
        margin_pu: Floats,
        positions: Ints,
        kw: Floats | None = None,
        thrifty: bool = False,
    ) -> tuple[Forecast, Bools]:
        """The best vars at these positions, and which inverters they change.

        `kw` supposes another output than the present. `thrifty` leaves alone the groups whose
        change would not matter.
        """
        groups = self._station.groups
        kw = state.kw if kw is None else kw
        limits = authority.limits_kvar(kw)
        start = np.where(authority.free, np.clip(state.kvar, *limits), state.kvar)
        at = self.foresee(state, kw, start, positions, state.volts)
        sensitivity = self.sensitivity(state, authority)
        unset = groups.total(authority.free & np.isnan(authority.setpoint_kvar)) > 0
        changed = unset if thrifty else np.ones(groups.count, dtype=bool)
        room_pu = np.maximum(margin_pu, -self._station.band.excess_pu(at.v_pu))
        for _ in range(MAX_PROGRAMS if authority.free.any() else 0):
            program, change = self._solve(state, authority, at, margin_pu)
            if not changed.all():
                changed = changed | self._matters(change, sensitivity, room_pu)
                if not changed.any():
                    break
                program.hold(~changed)
                change = program.solve(program.room()).change_kvar
            totals = groups.total(at.kvar * authority.free) + change
            rewritten = authority.free & changed[groups.of_inverter]
            kvar = np.where(rewritten, groups.share_out(totals, *limits), start)
            at, linear = self._advance(state, program, at, kvar, change @ sensitivity.voltage)
            if linear:
                break
        return at, authority.free & changed[groups.of_inverter]

    def _solve(
        self, state: FeederState, authority: Authority, at: Forecast, margin_pu: Floats
    ) -> tuple[VarProgram, Floats]:
        """A program that watches every node that matters to it, and its change of the totals."""
        slopes = self.sensitivity(state, authority).voltage
        for _ in range(MAX_PROGRAMS):
            program = self.program(state, authority, at, margin_pu)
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
        flow, objective = self._station.network.flow, self._station.site.control.objective

        def cost_kw(there: Forecast) -> float:
            penalty_kw = program.penalty_kw(program.room(there.v_pu - at.v_pu))
            return float(flow.objective_kw(there.point, there.volts, objective) + penalty_kw)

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

    def _matters(self, change_kvar: Floats, sensitivity: Sensitivity, room_pu: Floats) -> Bools:
        leverage = (np.abs(sensitivity.voltage) / room_pu)[:, self._rows.nodes].max(axis=1)
        saving_kw = np.diag(sensitivity.curvature) * change_kvar**2 / 2
        return (leverage * np.abs(change_kvar) > WORTH_ROOM) | (  # type: ignore[no-any-return]
            saving_kw > WORTH_LOSS * self._station.network.peak_loss_kw
        )
