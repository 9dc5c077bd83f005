"""The simulated feeder: OpenDSS alone, stepped through a day."""

from collections.abc import Iterable
from math import inf
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from opendssdirect import DSSException

from vvcd.errors import InputError, NoSolutionError, suggest
from vvcd.grid.opendss.engine import CONTROLS_UNSETTLED
from vvcd.grid.opendss.script import open_circuit
from vvcd.grid.opendss.settle import balance_idle_stores
from vvcd.site import Site

from ..days.day import Day, Floats, clock_text
from .band import Bands
from .connect import Connector
from .drive import Drive
from .equipment import Bank, Regulator, charging_for, find_banks, find_regulators
from .inverters import Inverters
from .loading import Loading, Ratings
from .switches import Switches, Switching, dead_among
from .wiring import LIVE_PU, activate, names_of

STEP_S = 10  # the longest, and the usual one
MOST_STEPS = 2  # what a tap changer's motor manages in that time
LEAST_ITERATIONS, LEAST_CONTROL_ITERATIONS = 100, 200  # a feeder file may ask for more
START_ROUNDS = 4  # for curves and taps to settle on each other at the start


class State(NamedTuple):
    """The truth after a step, free of sensor errors."""

    time_s: float
    v_min_pu: float
    v_max_pu: float
    out_of_band: bool
    loss_kw: float
    import_kw: float
    load_kw: float
    pv_lost_kw: float
    import_kvar: float
    loading: Loading | None  # the worst; None where nothing has a rating
    pv_kw: Floats  # in the order of Plant.inverters.names
    pv_kvar: Floats
    positions: tuple[int, ...]  # in the order of Plant.steppers
    voltages_pu: Floats  # in the order of Plant.nodes
    outside: NDArray[np.bool_]  # likewise


def open_plant(path: Path, site: Site, warnings: list[str]) -> Any:
    """The feeder's circuit, in which a Generator that the site names as an inverter is PV."""
    return open_circuit(path, [entry.element_name for entry in site.inverter], warnings.append)


class Plant:
    """`points` has the site's devices by name; the rest of the feeder runs by itself.

    At the usual step, inverters ride through any voltage, so that taps and vars alone tell the
    whole day and OpenDSS can replay it. At a shorter `step_s` they trip.
    """

    def __init__(
        self,
        feeder_path: Path,
        site: Site,
        day: Day,
        *,
        meter_error_pct: float = 0,
        seed: int = 1,
        start_s: float = 0,
        step_s: int = STEP_S,
        switching: Iterable[Switching] = (),
        volt_var: bool = False,
        supervised: bool = True,
    ) -> None:
        """`volt_var` puts every inverter on the default curve. Unsupervised, it has no points."""
        self.path, self.step_s, self._start_s = feeder_path, step_s, start_s
        self.unsettled_steps = 0  # in which the file's own controls ran out of iterations
        self.warnings: list[str] = []  # what reading the file had to mend
        self.dss = dss = open_plant(feeder_path, site, self.warnings)
        self._day, self._drive = day, Drive(dss, feeder_path, day, start_s)
        self._prepare_solver()
        self._solve(start_s, controls=not volt_var)
        self.inverters = Inverters(dss, volt_var=volt_var, trips=step_s < STEP_S)
        self.bands = Bands(dss, site.control)
        self.nodes, self.source_bus = self.bands.nodes, self.bands.source_bus
        self._switches = Switches(dss)
        self.switching = sorted(switching, key=lambda move: move.time_s)
        self._planned = list(self.switching)
        for move in self._planned:
            self._check_line(move.line)
        regulators, banks = find_regulators(dss), find_banks(dss)
        self.steppers: list[Regulator | Bank] = [*regulators.values(), *banks.values()]
        self.ratings = Ratings(dss, (stepper.element for stepper in self.steppers))
        self._stores = names_of(dss, "storage")
        self._others = [
            f"{k}.{name}" for k in ("generator", "storage") for name in names_of(dss, k)
        ]
        self._dead: set[str] = set()
        connector = Connector(dss, feeder_path, site if supervised else _without_devices(site))
        self._sensors = connector.connect(
            self.inverters, regulators, banks, self._switches, meter_error_pct, seed
        )
        self.points = connector.points
        for row, gain in self._sensors.inverter_gains().items():
            self.inverters.gain[row] = gain
        self._clock_s = start_s
        self._start(volt_var)
        self.state = self._observe(start_s)
        for regulator in regulators.values() if step_s < STEP_S else ():
            regulator.wait_for_motor()

    def step(self, time_s: float) -> State:
        """Obey the points, solve the feeder at a time since the first midnight, and measure.

        The day stands still before `start_s`, and repeats after its end.
        """
        elapsed_s = time_s - self._clock_s if time_s > self._clock_s else self.step_s
        self._clock_s, time_s = time_s, max(time_s, self._start_s)
        passed_s = time_s - self.state.time_s
        self._drive.go_to(time_s)
        while self._planned and self._planned[0].time_s <= time_s:
            self.switch(*self._planned.pop(0)[1:])
        edited = self.inverters.steer(elapsed_s) | self._steer_steppers()
        with charging_for(self.dss, self._stores, passed_s / self.step_s):
            self._solve(time_s)
        if self._follow_own_controls(time_s) or edited:
            self._renumber()
        self.inverters.settle(lambda: self._solve(time_s, controls=False))
        self.inverters.protect(passed_s)
        self.state = self._observe(time_s)
        return self.state

    def switch(self, line: str, closed: bool) -> None:
        """Open or close a Line. Whatever that leaves dead stops, and the next step shows it."""
        self._switches.move(self._check_line(line), closed)
        self.dss.Solution.SolveDirect()  # only the sources drive this, so no island stays alive
        self._renumber()
        self.inverters.protect(0, switched=True)
        self._dead = dead_among(self.dss, [*self._others, *(s.element for s in self.steppers)])
        for name in self._others:
            activate(self.dss, name).Enabled(name not in self._dead)
        self.dss.Solution.SolveDirect()
        self._renumber()
        self.ratings.rewire()

    def _check_line(self, line: str) -> str:
        name, known = line.lower().removeprefix("line."), self._switches.names
        if name not in known:
            raise InputError(f'{self.path} has no line "{name}" to switch. {suggest(name, known)}')
        return name

    def _prepare_solver(self) -> None:
        solution = self.dss.Solution
        solution.MaxIterations(max(solution.MaxIterations(), LEAST_ITERATIONS))
        solution.MaxControlIterations(
            max(solution.MaxControlIterations(), LEAST_CONTROL_ITERATIONS)
        )
        self.dss("set tolerance=0.000001")
        self.dss(f"set mode=duty stepsize={self.step_s} number=1 controlmode=static")

    def _start(self, volt_var: bool) -> None:
        """Let every control settle at the first values, and from then on take its time."""
        start_s = self._start_s
        self.inverters.protect(0, switched=True)
        for _ in range(START_ROUNDS if volt_var else 1):
            if self.inverters.steer(inf):
                self._solve(start_s, controls=False)
                self._renumber()
            self.inverters.settle(lambda: self._solve(start_s, controls=False))
            if volt_var:
                with charging_for(self.dss, self._stores, 0):
                    self._solve(start_s)
        for stepper in self.steppers:
            stepper.point.position = stepper.read()
        self.dss("set controlmode=time")
        if not (self.bands.read_pu() > LIVE_PU).any():
            raise NoSolutionError(f"{self.path}: no node has a voltage at {clock_text(start_s)}.")

    def _steer_steppers(self) -> bool:
        """True if that edited the circuit. A dead one's own control has no power to move it."""
        edited = False
        for stepper in self.steppers:
            point = stepper.point
            if (suspended := point.held or stepper.element in self._dead) != stepper.held:
                stepper.hold(suspended)
                edited = True
            if isinstance(stepper, Regulator):
                stepper.follow_set_voltage()
            if point.target is not None:
                target = min(max(point.target, point.lowest), point.highest)
                stepper.move(target)
                point.operations += abs(target - point.position)
                point.position, point.target = target, None
                edited = True
        return edited

    def _renumber(self) -> None:
        """An edit can make OpenDSS number its nodes anew, by which controls are enabled."""
        voltmeters = self._sensors.voltmeters, self.inverters.voltmeters
        for reader in (self.bands, self.ratings, *voltmeters):
            reader.renumber()

    def _solve(self, time_s: float, *, controls: bool = True) -> None:
        solution, reason = self.dss.Solution, "the power flow does not converge"
        try:
            if controls:
                self._solve_with_controls(time_s)
            else:
                solution.InitSnap()
                solution.SolveNoControl()
            if not solution.Converged() and balance_idle_stores(self.dss):
                solution.SolveNoControl()
            if solution.Converged():
                return
        except DSSException as error:
            reason = f"OpenDSS says: {' '.join(str(error).split())}"
        raise NoSolutionError(
            f"{self.path}: no solution at {clock_text(time_s)} of {self._day.name}: {reason}. "
            "Check that the feeder carries that load and PV."
        )

    def _solve_with_controls(self, time_s: float) -> None:
        """Controls that never settle are left where their last iteration put them."""
        solution = self.dss.Solution
        solution.Hour(int(time_s // 3600))
        solution.Seconds(time_s % 3600)
        try:
            solution.Solve()
        except DSSException as error:
            if error.args[0] != CONTROLS_UNSETTLED:
                raise
            self.unsettled_steps += 1
            self.dss("set number=1")  # any command lifts the engine's stop
            solution.SolveNoControl()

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

    def _observe(self, time_s: float) -> State:
        circuit, inverters = self.dss.Circuit, self.inverters
        volts = self.bands.read_pu()
        served, outside = volts[volts > LIVE_PU], self.bands.outside(volts)
        if not len(served):  # the whole feeder is switched off
            served = np.array([max(circuit.AllBusMagPu())])
        inverters.read()
        if self.points:
            self._sensors.measure(inverters.kw, inverters.kvar, self._clock_s)
        loss_kw = circuit.Losses()[0] / 1e3
        import_kw, import_kvar = (-power for power in circuit.TotalPower())
        others = (name for name in self._others if name not in self._dead)
        others_kw = sum(activate(self.dss, name).TotalPowers()[0] for name in others)
        return State(
            time_s=time_s,
            v_min_pu=float(served.min()),
            v_max_pu=float(served.max()),
            out_of_band=bool(outside.any()),
            loss_kw=loss_kw,
            import_kw=import_kw,
            load_kw=import_kw + float(inverters.kw.sum()) - others_kw - loss_kw,
            pv_lost_kw=inverters.lost_kw(),
            import_kvar=import_kvar,
            loading=self.ratings.worst(),
            pv_kw=inverters.kw,
            pv_kvar=inverters.kvar,
            positions=tuple([stepper.point.position for stepper in self.steppers]),
            voltages_pu=volts,
            outside=outside,
        )


def _without_devices(site: Site) -> Site:
    tables = ("inverter", "tap_changer", "capacitor", "meter", "switch")
    return site.model_copy(update={table: [] for table in tables})
