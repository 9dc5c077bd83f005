"""Adding polls up into an interval."""

import json
from collections import defaultdict
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from vvcd.control.controller import View
from vvcd.control.plan import Expected
from vvcd.control.station import BAND_TOLERANCE_PU, Station
from vvcd.errors import NoSolutionError
from vvcd.evidence.interval import INTERVAL_S, Devices, Interval, Layout, Readings, Summary
from vvcd.grid.estimate.estimator import FeederState
from vvcd.grid.model import Floats
from vvcd.service.monitor.status import Estimate, Status

MOST_BUSES = 10  # named in an interval: those that were furthest out of band
LATE_POLLS = 3  # of a longer wait between two polls, the rest counts as time without vvcd


class Advice(NamedTuple):
    positions: Floats
    kvar: float
    loss_saved_kw: float
    saved_kw: float
    is_outside: bool

    @staticmethod
    def of(station: Station, state: FeederState, expected: Expected) -> "Advice":
        flow, point = station.network.flow, expected.point
        before, after = state.point, point
        powers_kw = [
            [flow.objective_kw(each, flow.solve(each, state.volts), of) for each in (before, after)]
            for of in ("loss", "energy")
        ]
        loss_kw, energy_kw = (float(was - would) for was, would in powers_kw)
        return Advice(
            point.positions[list(station.steppers.values())].astype(float),
            float(expected.output_kva.imag.sum()),
            loss_kw,
            energy_kw - float((state.kw.clip(0) - expected.output_kva.real.clip(0)).sum()),
            not station.band.holds(expected.v_pu),
        )


class Tally:
    """Follows the cycles, and gives each interval as it ends."""

    def __init__(self, speed: float = 1) -> None:
        self._speed = speed
        self._open: _Open | None = None
        self._last: View | None = None
        self._layout = Layout()
        self._positions: dict[str, int] = {}
        self._operations: dict[str, int] = {}
        self._advice: Advice | None = None

    @property
    def so_far(self) -> Interval | None:
        return self._open.interval() if self._open else None

    def add(self, status: Status, view: View, unix_s: float, calendar_s: float) -> Interval | None:
        last, station, state = self._last, view.snapshot.station, view.state
        if view is last:
            return None
        self._last, poll_s = view, station.site.control.poll_s
        lasted_s = view.snapshot.now_s - last.snapshot.now_s if last else poll_s
        if not last or station.normal is not last.snapshot.station.normal:
            self._layout, self._advice = Layout.of(station), None
        mode = "off day" if status.off_day else status.mode
        if not state or mode not in ("advisory", "off day"):
            self._advice = None
        elif view.plan and view.plan.expected:
            with suppress(NoSolutionError):
                self._advice = Advice.of(station, state, view.plan.expected)

        switched, ended = json.dumps(sorted(station.moved)), None
        first = Summary(unix_s, calendar_s, 0, mode, self._speed, switched=switched)
        first = first._replace(on_off_days=status.on_off_days, reduction=station.is_lowered)
        if not (self._open and self._open.takes(first, self._layout)):
            ended = self.so_far
            if calendar_s % INTERVAL_S <= lasted_s and ended and not self._open_has(calendar_s):
                first = first._replace(calendar_s=calendar_s - calendar_s % INTERVAL_S)
            self._open = _Open(first, self._layout, station)
        seconds = min(lasted_s, LATE_POLLS * max(poll_s, self._speed))
        self._open.add(status, view, self._advice, seconds, self._steps(status))
        return ended

    def _open_has(self, calendar_s: float) -> bool:
        return bool(self._open and self._open.slot == calendar_s // INTERVAL_S)

    def _steps(self, status: Status) -> Floats:
        """By stepper: its position, its steps since it was last read, and those that were ours."""
        known = {d.name: d.position for d in status.devices if d.position is not None}
        operations, rows = status.counts.operations, []
        for name in self._layout.steppers:
            now = known.get(name, np.nan)
            moved = abs(now - self._positions.get(name, now)) if name in known else 0
            rows.append((now, moved, operations.get(name, 0) - self._operations.get(name, 0)))
        self._positions |= known
        self._operations = operations
        return np.array(rows, dtype=float).reshape(-1, 3).T


class _Open:
    """The interval under way."""

    def __init__(self, first: Summary, layout: Layout, station: Station) -> None:
        self._first, self._layout, self._station = first, layout, station
        self.slot = first.calendar_s // INTERVAL_S
        self._inverters = np.array(list(station.inverters.values()), dtype=np.intp)
        self._sums: dict[str, float] = defaultdict(float)
        self._extremes: list[tuple[float, int]] = []  # voltages, each with its node
        self._outside: dict[str, tuple[float, float, float]] = {}  # seconds, excess and voltage
        unknown = np.full(len(layout.steppers), np.nan)
        steps, curtailed_kwh = np.zeros(len(unknown)), np.zeros(len(layout.inverters))
        self._devices = Devices(unknown, steps, steps, unknown, unknown, curtailed_kwh)
        self._states: dict[bytes, list[Readings]] = {}

    def takes(self, poll: Summary, layout: Layout) -> bool:
        first = self._first
        alike = poll._replace(unix_s=first.unix_s, calendar_s=first.calendar_s) == first
        return alike and layout is self._layout and poll.calendar_s // INTERVAL_S == self.slot

    def add(
        self, status: Status, view: View, advice: Advice | None, seconds: float, steps: Floats
    ) -> None:
        self._count(seconds, seconds=1, control_s=status.in_control)
        if status.estimate and view.state:
            self._add_estimate(status.estimate, view.state, seconds)
        devices = self._devices
        devices = devices._replace(
            position=np.where(np.isnan(steps[0]), devices.position, steps[0]),
            steps=devices.steps + steps[1],
            ordered_steps=devices.ordered_steps + steps[2].clip(0),
        )
        if status.in_control and view.plan and view.plan.held_back_kw is not None:
            lost_kwh = view.plan.held_back_kw[self._inverters] * seconds / 3600
            devices = devices._replace(curtailed_kwh=devices.curtailed_kwh + lost_kwh)
        if advice:
            self._count(
                seconds,
                advised_s=1,
                advised_outside_s=advice.is_outside,
                advised_kvar=advice.kvar,
                predicted_loss_saved_kw=advice.loss_saved_kw,
                predicted_saved_kw=advice.saved_kw,
            )
            set_v = {device.name: device.advised_set_voltage_v for device in status.devices}
            volts = np.array([set_v[name] for name in self._layout.steppers], dtype=float)
            devices = devices._replace(advised_position=advice.positions, advised_set_v=volts)
        self._devices = devices
        if not view.in_doubt:
            self._add_readings(view)

    def _count(self, lasted_s: float, **values: float) -> None:
        for key, value in values.items():
            self._sums[key] += lasted_s * value

    def _add_estimate(self, seen: Estimate, state: FeederState, seconds: float) -> None:
        station = self._station
        self._count(
            seconds,
            seen_s=1,
            outside_s=seen.violation_pu > 0,
            head_kw=seen.head_kw,
            head_kvar=seen.head_kvar,
            pv_kw=seen.pv_kw,
            loss_kw=seen.loss_kw,
            mean_pu=float(state.v_pu @ station.load_shares),
        )
        watched = station.band.watched
        both_pu = state.both_pu[:, watched]  # so that a sensor at odds with the model counts too
        for flat in both_pu.argmin(), both_pu.argmax():
            self._extremes.append((float(both_pu.flat[flat]), int(watched[flat % len(watched)])))
        if not seen.violation_pu:
            return
        v_pu = station.band.witnessed_pu(state)
        excess_pu, buses = station.band.excess_pu(v_pu), set()
        for node in np.argsort(-excess_pu)[: 3 * MOST_BUSES].tolist():
            bus = station.feeder.nodes[node].rpartition(".")[0]
            if excess_pu[node] > BAND_TOLERANCE_PU and bus not in buses:
                buses.add(bus)
                so_far_s, *furthest = self._outside.get(bus, (0, 0, 0))
                excess, pu = max(furthest, [float(excess_pu[node]), float(v_pu[node])])
                self._outside[bus] = so_far_s + seconds, excess, pu

    def _add_readings(self, view: View) -> None:
        seen, station = view.snapshot.measurements, self._station
        if np.isnan(seen.readings[: station.sensors.voltage_count]).all():
            return
        kw, kvar = np.array([seen.kw, seen.kvar])[:, self._inverters] / self._layout.ratings_kva
        beyond = view.state.residual if view.state else np.full(len(seen.readings), np.nan)
        position = seen.positions[list(station.steppers.values())]
        key = position.tobytes() + np.isnan(np.append(seen.readings, kw)).tobytes()
        self._states.setdefault(key, []).append(Readings(seen.readings, beyond, kw, kvar, position))

    def interval(self) -> Interval:
        sums, values = self._sums, self._first._asdict()
        for key, total in sums.items():
            over = "advised_s" if key.startswith(("advised", "predicted")) else "seen_s"
            is_time = key.endswith(("_s", "seconds"))
            values[key] = round(total if is_time else total / (sums.get(over) or 1), 5)
        summary = Summary(**values)
        if self._extremes:
            (low_pu, low), (high_pu, high) = min(self._extremes), max(self._extremes)
            nodes = self._station.feeder.nodes
            summary = summary._replace(lowest_pu=round(low_pu, 5), lowest_node=nodes[low])
            summary = summary._replace(highest_pu=round(high_pu, 5), highest_node=nodes[high])
        worst = sorted(self._outside.items(), key=lambda item: -item[1][1])[:MOST_BUSES]
        outside = {bus: [round(seconds, 1), round(pu, 4)] for bus, (seconds, _, pu) in worst}
        summary = summary._replace(
            outside=json.dumps(outside, separators=(",", ":")),
            curtailed_kwh=round(float(self._devices.curtailed_kwh.sum()), 4),
        )
        polls = max(self._states.values(), key=len, default=[])
        means = [np.mean(each, axis=0) for each in zip(*polls, strict=True)]
        return Interval(summary, self._layout, self._devices, Readings(*means) if polls else None)
