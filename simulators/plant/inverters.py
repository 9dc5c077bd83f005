"""All the PVSystems, as arrays. OpenDSS keeps each within its rating and its var limits."""

from collections.abc import Callable
from operator import attrgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vvcd.values import Curve

from ..days.day import Floats
from .curves import Curves, default_curve, settle
from .own import OwnControls
from .protection import Protection
from .wiring import Voltmeters, activate, names_of, wire_inverter

RESPONSE_S = 5  # to 90% of a step of fixed vars
ARRIVED = 0.99  # a lag that goes this far in one step goes all the way
LOOP_S = 1.5  # up to this step, a curve answers the last voltage, and can hunt as a real one does

Rows = NDArray[np.intp]
_orders_of = attrgetter("setpoint_kvar", "curve", "vars_first", "limit_kw", "running")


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
        self._legs = np.array([len(pairs) for pairs in self.sensors], dtype=np.intp)
        self._first_legs = np.cumsum(self._legs) - self._legs
        self._nominal_v = np.array([point.nominal_v for point in self.points])
        self._peak_kw = np.array([point.peak_kw for point in self.points])
        self._indices, most_pct = [], []
        for name in self.names:
            dss.PVsystems.Name(name)
            self._indices.append(dss.PVsystems.Idx())
            most_pct.append(float(dss.Properties.Value("%pmpp")))
        self._own_cap_kw = self._cap_kw = self._peak_kw * most_pct / 100
        self._own = OwnControls(dss, self.names, self.points)
        self._protection = Protection(len(wired), trips)
        self._orders: list[tuple[Any, ...]] = []
        self._asked_kvar = np.full(len(wired), np.nan)
        self._lagging = self._ramping = False
        for row, point in enumerate(self.points if volt_var else ()):
            point.own_curve, point.own_power_factor = default_curve(point), None
            point.own_vars_first = self._own.vars_first(row)

    def steer(self, elapsed_s: float) -> bool:
        """Before a solution: obey the points. True if that edited the circuit."""
        orders, edited = list(map(_orders_of, self.points)), False
        fresh = orders != self._orders or not orders
        if fresh:
            self._orders, edited = orders, self._take_orders()
        if fresh or self._protection.watching or self._ramping:
            edited |= self._cap_watts()
        if fresh or self._lagging:
            self._approach_set_points(elapsed_s)
        if len(rows := self._curves.rows):
            self._reach = _reach(elapsed_s, self._curves.response_s)
            self._settles = elapsed_s > LOOP_S
            if fresh or not self._settles:
                self._ask(rows, self._curves_ask())
        return edited

    def settle(self, solve: Callable[[], None]) -> None:
        """After it: in a long step, curves have had the time to answer the voltages they make."""
        rows = self._curves.rows
        if not len(rows) or not self._settles:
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
        if not self._may_lose:
            return 0.0
        full = self._vars_first & (np.hypot(self.kw, self.kvar) > 0.999 * self.rating_kva)
        suspects = full | (self._cap_kw < self._own_cap_kw)
        suspects[self._own.volt_watt] = True
        rows = np.flatnonzero(suspects).tolist()
        return float(np.maximum([self._offered_kw(row) for row in rows] - self.kw[rows], 0).sum())

    def _offered_kw(self, row: int) -> float:
        element = activate(self._dss, f"pvsystem.{self.names[row]}")
        _, panel_kw, _, efficiency, *_ = element.AllVariableValues()
        if panel_kw < float(self._dss.Properties.Value("%cutout")) / 100 * self.rating_kva[row]:
            return 0.0
        return float(min(panel_kw * efficiency, self._own_cap_kw[row], self.rating_kva[row]))

    def _take_orders(self) -> bool:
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
        self._fixed_rows = np.array(list(fixed), dtype=np.intp)
        self._fixed_kvar = np.array(list(fixed.values()), dtype=float)
        self._curves = Curves(curves)
        self._limit_kw = np.array([point.limit_kw for point in self.points], dtype=float)
        self._vars_first = np.array(
            [taken.get(row, self._own.vars_first(row)) for row in range(len(self.points))], bool
        )
        if changed_hands := self._own.take(taken):
            self._asked_kvar[:] = np.nan
        return changed_hands

    def _cap_watts(self) -> bool:
        allowed = self._protection.allowed
        cap_kw = np.fmin(self._own_cap_kw * allowed, np.maximum(self._limit_kw, 0))
        changed = np.flatnonzero(cap_kw != self._cap_kw)
        for row in changed:
            activate(self._dss, f"pvsystem.{self.names[row]}")
            self._dss.Properties.Value("%pmpp", str(100 * cap_kw[row] / self._peak_kw[row]))
        self._cap_kw, self._ramping = cap_kw, bool((allowed < 1).any())
        capped = (cap_kw < self._own_cap_kw).any()
        self._may_lose = bool(capped or self._vars_first.any() or self._own.volt_watt)
        return bool(len(changed))

    def _approach_set_points(self, elapsed_s: float) -> None:
        rows, reach = self._fixed_rows, float(_reach(elapsed_s, np.array(RESPONSE_S)))
        behind_kvar = (self.kvar[rows] - self._fixed_kvar) * self._protection.running[rows]
        self._ask(rows, self._fixed_kvar + (1 - reach) * behind_kvar)
        self._lagging = reach < 1

    def _curves_ask(self) -> Floats:
        """The vars at the step's end, if the last solution's voltages stood throughout it."""
        mean_v = np.add.reduceat(self.voltmeters.read(), self._first_legs) / self._legs
        wanted_kvar = self._curves.kvar_at(mean_v * self.gain / self._nominal_v)
        return wanted_kvar + (1 - self._reach) * (self.kvar[self._curves.rows] - wanted_kvar)

    def _ask(self, rows: Rows, kvar: Floats) -> None:
        lib, changed = self._dss.dss_lib, kvar != self._asked_kvar[rows]
        for row, value in zip(rows[changed].tolist(), kvar[changed].tolist(), strict=True):
            lib.PVSystems_Set_idx(self._indices[row])
            lib.PVSystems_Set_kvar(value)
        self._asked_kvar[rows] = kvar


def _reach(elapsed_s: float, response_s: Floats) -> Floats:
    """The share of the way that a lag goes in this time."""
    share = 1 - 0.1 ** (elapsed_s / np.maximum(response_s, 1e-9))
    return np.where(share > ARRIVED - 1e-9, 1.0, share)
