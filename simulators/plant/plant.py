"""The simulated feeder: OpenDSS alone, stepped through a day."""

from collections.abc import Iterable
from math import isclose, sqrt
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from opendssdirect import DSSException

from vvcd.errors import NoSolutionError, suggest
from vvcd.grid.opendss.script import open_circuit
from vvcd.site import Control, Device, Meter, Site, label

from ..days.day import Day, Floats, clock_text
from .equipment import (
    Bank,
    Inverters,
    Regulator,
    charging_for,
    find_banks,
    find_regulators,
    names_of,
)
from .points import MeterPoint, Point
from .sensors import Sensors
from .wiring import METERED_CLASSES, Metering, activate, bus_of, indices_of, wire_meter

STEP_S = 10  # of a study and its trace
LIVE_PU = 0.5  # below this a node is a neutral or dead, and no band applies
SLACK_PU = 1e-4  # the solver's tolerance, so that a bus held at the very limit passes
MOST_STEPS = 2  # what a tap changer's motor manages in one step of the plant
LEVEL_TOLERANCE = 0.02  # 0.208 and 0.207846 kV are one level; 12.47 and 13.2 kV are two


class State(NamedTuple):
    """The truth after a step, free of sensor errors."""

    time_s: float
    v_min_pu: float
    v_max_pu: float
    out_of_band: bool
    loss_kw: float
    import_kw: float
    load_kw: float
    pv_kw: Floats  # in the order of Plant.inverters.names
    pv_kvar: Floats
    positions: tuple[int, ...]  # in the order of Plant.steppers
    voltages_pu: Floats  # in the order of Plant.nodes


class Plant:
    """`points` has the site's devices by name; the rest of the feeder runs by itself."""

    def __init__(
        self,
        feeder_path: Path,
        site: Site,
        day: Day,
        *,
        meter_error_pct: float = 0,
        seed: int = 1,
        start_s: float = 0,
    ) -> None:
        self.path, self._start_s = feeder_path, start_s
        self.dss = dss = open_circuit(feeder_path)
        self._circuit = dss.to_dss_python().ActiveCircuit  # gives arrays, not lists
        dss("set maxiterations=100 maxcontroliter=200 tolerance=0.000001")
        self._attach(day)
        dss(f"set mode=duty stepsize={STEP_S} number=1 controlmode=static")
        self.inverters = Inverters(dss)
        self._solve(start_s)
        dss("set controlmode=time")
        regulators = find_regulators(dss)
        banks = find_banks(dss)
        self.steppers: list[Regulator | Bank] = [*regulators.values(), *banks.values()]
        self._stores = names_of(dss, "storage")
        self._others = [
            f"{k}.{name}" for k in ("generator", "storage") for name in names_of(dss, k)
        ]
        self._watch(site.control)
        self.points: dict[str, Point] = {}
        self._sensors = self._connect(site, regulators, banks, meter_error_pct, seed)
        self.state = self._observe(start_s)

    def step(self, time_s: float) -> State:
        """Obey the points, solve the feeder at a time since the first midnight, and measure.

        Time stands still before `start_s`, and the day repeats after its end.
        """
        time_s = max(time_s, self._start_s)
        self._factors[:] = self._day.at(time_s)
        edited = self.inverters.steer()
        for stepper in self.steppers:
            point = stepper.point
            if point.held != stepper.held:
                stepper.hold(point.held)
                edited = True
            if point.target is not None:
                target = min(max(point.target, point.lowest), point.highest)
                stepper.move(target)
                point.operations += abs(target - point.position)
                point.position, point.target = target, None
                edited = True
        with charging_for(self.dss, self._stores, (time_s - self.state.time_s) / STEP_S):
            self._solve(time_s)
        # An edit can make OpenDSS number its nodes anew, in an order that depends on which
        # controls are enabled.
        if self._follow_own_controls(time_s) or edited:
            self._watched = indices_of(self.nodes, self.dss.Circuit.AllNodeNames())
            self._sensors.renumber()
        self.state = self._observe(time_s)
        return self.state

    def _attach(self, day: Day) -> None:
        """Give each column a one-point shape that reads our array, so a step edits nothing."""
        dss = self.dss
        loads, pvs = names_of(dss, "load"), names_of(dss, "pvsystem")
        day.check_names(self.path, dss.Loads.AllNames(), dss.PVsystems.AllNames())
        columns = {f"load.{name}": day.column_for("load", name) for name in loads}
        columns |= {f"pvsystem.{name}": day.column_for("pv", name) for name in pvs}
        self._day, self._factors = day, day.at(self._start_s).copy()
        lib, ffi = dss.dss_lib, dss.dss_ffi
        for column in sorted(set(columns.values())):
            dss(f"new loadshape.vvcd_day_{column} npts=1 sinterval={STEP_S}")
            dss.LoadShape.Name(f"vvcd_day_{column}")
            factor = ffi.cast("double *", self._factors[column:].ctypes.data)
            lib.LoadShapes_Set_Points(1, ffi.NULL, factor, ffi.NULL, True, False, 1)
        for element, column in columns.items():
            activate(dss, element)
            dss.Properties.Value("duty", f"vvcd_day_{column}")

    def _solve(self, time_s: float, *, controls: bool = True) -> None:
        solution, reason = self.dss.Solution, "the power flow does not converge"
        try:
            if controls:
                solution.Hour(int(time_s // 3600))
                solution.Seconds(time_s % 3600)
                solution.Solve()
            else:
                solution.SolveNoControl()
            if solution.Converged():
                return
        except DSSException as error:
            reason = f"OpenDSS says: {' '.join(str(error).split())}"
        raise NoSolutionError(
            f"{self.path}: no solution at {clock_text(time_s)} of {self._day.name}: {reason}. "
            "Check that the feeder carries that load and PV, and that its controls settle."
        )

    def _follow_own_controls(self, time_s: float) -> bool:
        """Count their moves. True if one with no delays outran any motor, and was reined in."""
        reined = False
        for stepper in self.steppers:
            if not stepper.held and (moved := stepper.read() - stepper.point.position):
                steps = min(max(moved, -MOST_STEPS), MOST_STEPS)
                stepper.point.position += steps
                stepper.point.operations += abs(steps)
                if steps != moved:
                    stepper.move(stepper.point.position)
                    reined = True
        if reined:
            self._solve(time_s, controls=False)
        return reined

    def _watch(self, control: Control) -> None:
        """Find the nodes that are scored, and each one's band."""
        dss = self.dss
        dss.Vsources.First()
        self.source_bus = bus_of(dss.CktElement.BusNames()[0])
        left_out = {self.source_bus, *(bus.lower() for bus in control.ignore_buses)}
        bands = {}
        for bus in dss.Circuit.AllBusNames():
            dss.Circuit.SetActiveBus(bus)
            kv = dss.Bus.kVBase() * sqrt(3)
            levels = (v for v in control.level if isclose(v.kv, kv, rel_tol=LEVEL_TOLERANCE))
            bands[bus] = next(levels, control)
        nodes = dss.Circuit.AllNodeNames()
        self._watched = np.flatnonzero([bus_of(n) not in left_out for n in nodes])
        self.nodes: list[str] = [nodes[i] for i in self._watched]
        self._low_pu = np.array([bands[bus_of(n)].v_min_pu for n in self.nodes]) - SLACK_PU
        self._high_pu = np.array([bands[bus_of(n)].v_max_pu for n in self.nodes]) + SLACK_PU

    def _connect(
        self,
        site: Site,
        regulators: dict[str, Regulator],
        banks: dict[str, Bank],
        error_pct: float,
        seed: int,
    ) -> Sensors:
        problems: list[str] = []

        def exists(entry: Device, what: str, known: dict[str, Any]) -> bool:
            if entry.element_name not in known:
                problems.append(self._lacks(entry, what, known))
            return entry.element_name in known

        rows = {name: row for row, name in enumerate(self.inverters.names)}
        inverters, steppers, meters = [], [], []
        for inverter in site.inverter:
            if exists(inverter, "PVSystem", rows):
                row = rows[inverter.element_name]
                self.points[inverter.name] = point = self.inverters.points[row]
                inverters.append((point, row, self.inverters.sensors[row]))
        for entries, what, known in (
            (site.tap_changer, "transformer with a RegControl", regulators),
            (site.capacitor, "capacitor", banks),
        ):
            for entry in entries:
                if exists(entry, what, known):
                    stepper = known[entry.element_name]
                    self.points[entry.name] = stepper.point
                    steppers.append((stepper.point, stepper.sensor))
        for meter in site.meter:
            if metering := self._find_meter(meter, problems):
                self.points[meter.name] = meter_point = MeterPoint()
                meters.append((meter_point, metering))
        site.refuse(problems)
        return Sensors(self.dss, inverters, steppers, meters, error_pct, seed)

    def _find_meter(self, meter: Meter, problems: list[str]) -> Metering | None:
        known = [n.lower() for n in self.dss.Circuit.AllElementNames()]
        known = [name for name in known if name.partition(".")[0] in METERED_CLASSES]
        choices = (meter.element_name, *(f"{k}.{meter.element_name}" for k in METERED_CLASSES))
        name = next((name for name in choices if name in known), None)
        if name is None or not activate(self.dss, name).Enabled():
            problems.append(self._lacks(meter, "line, transformer, reactor or source", known))
        elif meter.terminal > (terminals := self.dss.CktElement.NumTerminals()):
            problems.append(
                f"{label(meter)}: {name} has {terminals} terminals. Choose one of them."
            )
        else:
            return wire_meter(self.dss, name, meter.terminal)
        return None

    def _lacks(self, entry: Device, what: str, known: Iterable[str]) -> str:
        name = entry.element_name
        return f'{label(entry)}: {self.path.name} has no {what} "{name}". {suggest(name, known)}'

    def _observe(self, time_s: float) -> State:
        circuit = self.dss.Circuit
        volts = self._circuit.AllBusVmagPu[self._watched]
        live = volts > LIVE_PU
        served = volts[live]
        if not len(served):
            raise NoSolutionError(f"{self.path}: no node has a voltage at {clock_text(time_s)}.")
        outside = (live & ((volts < self._low_pu) | (volts > self._high_pu))).any()
        pv_kw, pv_kvar = self.inverters.read()
        if self.points:
            self._sensors.measure(pv_kw, pv_kvar)
        loss_kw, import_kw = circuit.Losses()[0] / 1e3, -circuit.TotalPower()[0]
        others_kw = sum(activate(self.dss, name).TotalPowers()[0] for name in self._others)
        return State(
            time_s=time_s,
            v_min_pu=float(served.min()),
            v_max_pu=float(served.max()),
            out_of_band=bool(outside),
            loss_kw=loss_kw,
            import_kw=import_kw,
            load_kw=import_kw + float(pv_kw.sum()) - others_kw - loss_kw,
            pv_kw=pv_kw,
            pv_kvar=pv_kvar,
            positions=tuple([stepper.point.position for stepper in self.steppers]),
            voltages_pu=volts,
        )
