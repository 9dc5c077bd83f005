"""All the PVSystems, as arrays. OpenDSS keeps each within its rating and its var limits."""

from collections.abc import Callable
from functools import lru_cache
from math import inf
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from vvcd.values import Curve

from ..days.day import Floats
from .curves import Curves, default_curve, settle
from .own import OwnControls
from .protection import Protection
from .watts import Watts
from .wiring import Voltmeters, names_of, wire_inverter

RESPONSE_S = 5  # to 90% of a step of fixed vars
ARRIVED = 2  # response times: a lag has then gone 99% of the way, and counts as over
LOOP_S = 1.5  # up to this step, a curve answers the last voltage, and can hunt as a real one does

Rows = NDArray[np.intp]
_fields_of = attrgetter("setpoint_kvar", "curve", "vars_first", "limit_kw", "running")


class _Orders(NamedTuple):
    """What the points ask for. The other inverters are on the controls in the feeder file."""

    fixed_rows: Rows
    fixed_kvar: Floats
    curves: Curves
    limit_kw: Floats  # of every inverter; NaN for none
    taken: dict[int, bool]  # for each row with fixed vars or a curve: whether its vars come first


class Inverters:
    """With `volt_var`, IEEE 1547's default curve replaces the controls that the file gives them."""

    def __init__(self, dss: Any, *, volt_var: bool, trips: bool) -> None:
        self._dss, self._volt_var = dss, volt_var
        self.names = names_of(dss, "pvsystem")
        wired = [wire_inverter(dss, name) for name in self.names]
        self.points = [point for point, _ in wired]
        self.sensors = [pairs for _, pairs in wired]
        self.rating_kva = np.array([point.rating_kva for point in self.points])
        self.voltmeters = Voltmeters(dss, [pair for pairs in self.sensors for pair in pairs])
        self.gain = np.ones(len(wired))  # of the voltage that its curve sees
        self.kw, self.kvar = np.zeros((2, len(wired)))
        self._indices = [_index_of(dss, name) for name in self.names]
        self._legs = np.array([len(pairs) for pairs in self.sensors], dtype=np.intp)
        self._first_legs = np.cumsum(self._legs) - self._legs
        self._nominal_v = np.array([point.nominal_v for point in self.points])
        self._own = OwnControls(dss, self.names, self.points)
        self._watts = Watts(dss, self.names, self.points)
        self._protection = Protection(len(wired), trips)
        for row, point in enumerate(self.points if volt_var else ()):
            point.own_curve, point.own_power_factor = default_curve(point), None
            point.own_vars_first = bool(self._own.vars_first[row])
        self._as_given: list[tuple[Any, ...]] = []  # the points' fields, to see when they change
        self._orders = self._read_orders()
        self._asked_kvar = np.full(len(wired), np.nan)  # of OpenDSS
        self._elapsed_s = inf  # the length of this step

    def steer(self, elapsed_s: float) -> bool:
        """Before a solution: obey the points. True if that edited the circuit."""
        lagged, self._elapsed_s = self._elapsed_s < ARRIVED * RESPONSE_S, elapsed_s
        given, edited = list(map(_fields_of, self.points)), False
        if fresh := given != self._as_given:
            self._as_given, self._orders = given, self._read_orders()
            if edited := self._own.take(self._orders.taken):
                self._asked_kvar[:] = np.nan
        if fresh or self._watts.capped.any():
            edited |= self._watts.cap(self._orders.limit_kw, self._protection.allowed)
        if fresh or lagged:
            self._ask(self._orders.fixed_rows, self._set_points_ask())
        if len(rows := self._orders.curves.rows) and (fresh or elapsed_s <= LOOP_S):
            self._ask(rows, self._curves_ask())
        return edited

    def settle(self, solve: Callable[[], None]) -> None:
        """After it: in a long step, curves have had the time to answer the voltages they make."""
        rows = self._orders.curves.rows
        if not len(rows) or self._elapsed_s <= LOOP_S:
            return
        rating_kva = self.rating_kva[rows]

        def try_out(shares: Floats) -> Floats:
            self._ask(rows, shares * rating_kva)
            solve()
            return np.asarray(self._curves_ask() / rating_kva - shares)

        shares = self._asked_kvar[rows] / rating_kva
        settle(shares, self._curves_ask() / rating_kva - shares, try_out)

    def protect(self, elapsed_s: float, *, switched: bool = False) -> None:
        """Trip, or enter service, on the voltages of the last solution."""
        if not self.points or not (switched or self._protection.watching):
            return
        volts = self.voltmeters.read()
        lowest_pu, highest_pu = (
            extreme.reduceat(volts, self._first_legs) / self._nominal_v
            for extreme in (np.minimum, np.maximum)
        )
        self._protection.update(lowest_pu, highest_pu, elapsed_s)
        for point, running in zip(self.points, self._protection.running.tolist(), strict=True):
            point.running = running

    def read(self) -> None:
        """The kW and kvar that each delivers."""
        lib = self._dss.dss_lib  # the wrappers' checks would cost as much as the power flow
        select, get_kw = lib.PVSystems_Set_idx, lib.PVSystems_Get_kW
        get_kvar = lib.PVSystems_Get_kvar
        kw, kvar = [], []
        for index in self._indices:
            select(index)
            kw.append(get_kw())
            kvar.append(get_kvar())
        self.kw, self.kvar = np.array(kw), np.array(kvar)

    def lost_kw(self) -> float:
        """What the sun offers and they do not give, for a trip, a limit or their vars' sake."""
        suspects = self._watts.capped | self._own.volt_watt
        if self._own.vars_first.any():
            full = np.hypot(self.kw, self.kvar) > 0.999 * self.rating_kva
            suspects |= self._own.vars_first & full
        return self._watts.lost_kw(self.kw, suspects) if suspects.any() else 0.0

    def _read_orders(self) -> _Orders:
        fixed: dict[int, float] = {}
        curves: dict[int, Curve] = {}
        taken: dict[int, bool] = {}
        for row, point in enumerate(self.points):
            if not point.running:
                fixed[row], taken[row] = 0, False
            elif point.setpoint_kvar is not None:
                fixed[row], taken[row] = point.setpoint_kvar, point.vars_first
            elif point.curve:
                curves[row], taken[row] = point.curve, point.vars_first
            elif self._volt_var and point.own_curve:
                curves[row], taken[row] = point.own_curve, point.own_vars_first
        rows, kvar = np.array(list(fixed), dtype=np.intp), np.array(list(fixed.values()))
        limit_kw = np.array([point.limit_kw for point in self.points], dtype=float)
        return _Orders(rows, kvar, Curves(curves), limit_kw, taken)

    def _set_points_ask(self) -> Floats:
        """The vars at the step's end. One that has tripped stops at once."""
        rows = self._orders.fixed_rows
        return self._lagging(
            rows, self._orders.fixed_kvar, RESPONSE_S * self._protection.running[rows]
        )

    def _curves_ask(self) -> Floats:
        """The vars at the step's end, if the last solution's voltages stood throughout it."""
        curves = self._orders.curves
        mean_v = np.add.reduceat(self.voltmeters.read(), self._first_legs) / self._legs
        wanted_kvar = curves.kvar_at(mean_v * self.gain / self._nominal_v)
        return self._lagging(curves.rows, wanted_kvar, curves.response_s)

    def _lagging(self, rows: Rows, wanted_kvar: Floats, response_s: NDArray[Any]) -> Floats:
        behind = _share_behind(self._elapsed_s, tuple(response_s.tolist()))
        return np.asarray(wanted_kvar + behind * (self.kvar[rows] - wanted_kvar))

    def _ask(self, rows: Rows, kvar: Floats) -> None:
        lib, changed = self._dss.dss_lib, kvar != self._asked_kvar[rows]
        select, set_kvar = lib.PVSystems_Set_idx, lib.PVSystems_Set_kvar
        for row, value in zip(rows[changed].tolist(), kvar[changed].tolist(), strict=True):
            select(self._indices[row])
            set_kvar(value)
        self._asked_kvar[rows] = kvar


@lru_cache(maxsize=4)  # each round of each step asks the same
def _share_behind(elapsed_s: float, response_s: tuple[float, ...]) -> Floats:
    """Of a step in vars, how much each inverter has still to go."""
    responses = elapsed_s / np.maximum(response_s, 1e-9)
    return np.where(responses < ARRIVED, 0.1**responses, 0)


def _index_of(dss: Any, name: str) -> int:
    dss.PVsystems.Name(name)
    return int(dss.PVsystems.Idx())
