"""Prometheus metrics, made from the latest published at each scrape, so that none can go stale."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from importlib.metadata import version
from typing import get_args

from prometheus_client import CollectorRegistry, Histogram, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from vvcd.service.monitor.published import Published
from vvcd.service.monitor.status import DeviceStatus, Estimate, Status
from vvcd.values import AlarmKind, Loop, Mode

# From a poll of a small feeder to a tap search on a large one.
CYCLE_BUCKETS_S = (0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30)

Series = Iterable[tuple[tuple[str, ...], float | None]]


class Metrics:
    def __init__(self, published: Callable[[], Published]) -> None:
        self._published = published
        self._version = version("vvcd")
        self._registry = CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)
        self._durations = Histogram(
            "vvcd_cycle_duration_seconds",
            "Real time that a cycle took, by the slowest loop that was due.",
            ["loop"],
            buckets=CYCLE_BUCKETS_S,
            registry=None,
        )
        for loop in get_args(Loop):
            self._durations.labels(loop)

    def observe(self, due: set[Loop], duration_s: float) -> None:
        self._durations.labels(max(due, key=get_args(Loop).index)).observe(duration_s)

    def text(self) -> bytes:
        return generate_latest(self._registry)

    def collect(self) -> Iterator[Metric]:
        published = self._published()
        status = published.current()
        about = (status.site, status.strategy, self._version)
        yield _gauge("info", "Always 1.", ("name", "strategy", "version"), [(about, 1)])
        yield _one(
            "last_cycle_age_seconds", "Real time since a cycle ended.", published.cycle_age_s
        )
        yield _one("loop_stalled", "1 while the control task makes no progress.", published.stalled)
        yield from _authority(status)
        yield from _counts(status)
        if status.estimate:
            yield from _feeder(status.estimate)
        yield from _limits(status.devices)
        if not published.stalled:
            yield from _readings(status.devices)
            yield from _configuration(status)
        for family in self._durations.collect():
            family.samples = [s for s in family.samples if not s.name.endswith("_created")]
            yield family


def _authority(status: Status) -> Iterator[Metric]:
    modes = [((mode,), mode == status.mode) for mode in get_args(Mode)]
    yield _gauge("mode", "1 for the present mode.", ("mode",), modes)
    yield _one("in_control", "1 in auto, seeing the feeder, holding a device.", status.in_control)
    yield _one("off_day", "1 in auto on a planned day without control.", status.off_day)
    raised = Counter(alarm.kind for alarm in status.alarms)
    alarms = [((kind,), raised[kind]) for kind in get_args(AlarmKind)]
    yield _gauge("alarms", "Alarms that stand now.", ("kind",), alarms)
    reduction = status.reduction
    ordered, got = (reduction.ordered_percent, reduction.got_percent) if reduction else (0, 0)
    percents = [(("ordered",), ordered), (("got",), got)]
    yield _gauge("reduction_percent", "An emergency voltage reduction.", ("what",), percents)
    yield _one("band_min_pu", "The band's lower limit.", status.v_min_pu)
    yield _one("band_max_pu", "The band's upper limit.", status.v_max_pu)


def _counts(status: Status) -> Iterator[Metric]:
    counts = status.counts

    def steps(kind: str) -> dict[str, int]:
        return {d.name: counts.operations.get(d.name, 0) for d in status.devices if d.kind == kind}

    cycles = dict.fromkeys(get_args(Loop), 0) | counts.cycles
    causes = {"overvoltage": 0, "undervoltage": 0} | counts.escalations
    writes = {"change": counts.setpoint_writes, "renewal": counts.lease_renewals}
    yield _counter("cycles", "Runs of each loop.", "loop", cycles)
    yield _counter("escalations", "Tap loops run early as vars fell short.", "cause", causes)
    yield _counter("tap_operations", "vvcd's tap steps.", "device", steps("tap_changer"))
    yield _counter("capacitor_operations", "vvcd's switchings.", "device", steps("capacitor"))
    yield _counter("own_steps", "Steps that were not vvcd's.", "device", counts.own_steps)
    yield _counter("setpoint_writes", "Var set points written.", "reason", writes)
    yield _total("curve_writes", "Curves sent to inverters.", counts.curve_writes)
    yield _total("curtailed_kwh", "Estimated PV energy held back.", counts.curtailed_kwh)


def _feeder(estimate: Estimate) -> Iterator[Metric]:
    yield _one("voltage_min_pu", "The lowest estimated node voltage.", estimate.lowest.pu)
    yield _one("voltage_max_pu", "The highest estimated node voltage.", estimate.highest.pu)
    yield _one("violation_pu", "How far the worst node is out of its band.", estimate.violation_pu)
    yield _one("uncertainty_pu", "How far the estimate may be off.", estimate.uncertainty_pu)
    yield _one("loss_kw", "Estimated loss.", estimate.loss_kw)
    yield _one("load_kw", "Estimated load.", estimate.load_kw)
    yield _one("head_kw", "Real power from the source.", estimate.head_kw)
    yield _one("head_kvar", "Reactive power from the source.", estimate.head_kvar)
    yield _one("pv_kw", "Output of all inverters.", estimate.pv_kw)
    yield _one("curtailed_kw", "Estimated PV power held back.", estimate.curtailed_kw)
    yield _one("vars_kvar", "Net vars of all inverters; positive injects.", estimate.vars_kvar)
    reach = [(("inject",), estimate.inject_kvar), (("absorb",), estimate.absorb_kvar)]
    yield _gauge("var_capacity_kvar", "The most that inverters can give.", ("direction",), reach)


def _limits(devices: tuple[DeviceStatus, ...]) -> Iterator[Metric]:
    """What vvcd knows by itself, and so is never stale."""
    kinds = Counter(device.kind for device in devices)
    yield _gauge("devices", "Devices in the site.", ("kind",), [((k,), kinds[k]) for k in kinds])
    yield _each("device_locked_out", "1 until an operator clears it.", devices, "locked_out")
    tags = [((device.name,), bool(device.tag)) for device in devices]
    yield _gauge("device_tagged", "1 while it has a tag.", ("device",), tags)
    for name, text, prefix in (
        ("steps_used", "vvcd's steps in the rolling window.", "steps_last"),
        ("own_steps_taken", "Other steps in the rolling window.", "own_steps_last"),
        ("steps_allowed", "The budget of steps for the window.", "steps_per"),
        ("curves_used", "Curves sent in the rolling window.", "curves_last"),
        ("curves_allowed", "The budget of curves for the window.", "curves_per"),
    ):
        series = [
            ((device.name, window), getattr(device, f"{prefix}_{window}"))
            for device in devices
            for window in ("hour", "day")
        ]
        yield _gauge(name, text, ("device", "window"), series)
    yield _each("set_voltages_used", "Changes in the last day.", devices, "set_voltages_last_day")
    yield _each(
        "set_voltages_allowed", "The day's budget of them.", devices, "set_voltages_per_day"
    )


def _readings(devices: tuple[DeviceStatus, ...]) -> Iterator[Metric]:
    taps = [device for device in devices if device.kind == "tap_changer"]
    capacitors = [device for device in devices if device.kind == "capacitor"]
    live = [device for device in devices if not device.dead]
    yield _each("device_up", "1 while it answers; absent while its line is dead.", live, "up")
    yield _each("device_controlled", "1 while vvcd holds its lease.", devices, "controlled")
    yield _each("device_voltage_pu", "Its measured voltage.", devices, "voltage_pu")
    yield _each("device_mismatch_pu", "Measured less estimated voltage.", devices, "mismatch_pu")
    yield _each("device_kw", "Its measured real power.", devices, "kw")
    yield _each("device_kvar", "Its measured reactive power.", devices, "kvar")
    yield _each("device_setpoint_kvar", "The set point that it holds.", devices, "setpoint_kvar")
    yield _each("device_limit_kw", "The limit on watts that it holds.", devices, "limit_kw")
    orders = Counter(_order(device) for device in devices if device.kind == "inverter")
    counts = [((order,), orders[order]) for order in ("curve", "setpoint", "none")]
    yield _gauge("inverters", "Inverters, by vvcd's order in force.", ("order",), counts)
    spent = sum(device.out_of_curves for device in devices)
    yield _one("inverters_out_of_curves", "Those that vvcd cannot steer for now.", spent)
    yield _each("tap_position", "Steps from neutral.", taps, "position")
    yield _each("set_voltage_v", "What its own control holds.", taps, "set_voltage_v")
    yield _each("own_set_voltage_v", "Its owner's set voltage.", taps, "own_set_voltage_v")
    yield _each("capacitor_closed", "1 while it is switched in.", capacitors, "position")


def _order(inverter: DeviceStatus) -> str:
    return "curve" if inverter.curve else "none" if inverter.setpoint_kvar is None else "setpoint"


def _configuration(status: Status) -> Iterator[Metric]:
    closed = [((switch.name,), switch.closed) for switch in status.switches]
    yield _gauge("switch_closed", "1 while vvcd takes it to be closed.", ("switch",), closed)
    moved = Counter(s.known for s in status.switches if s.closed != s.normally_closed)
    counts = [((known,), moved[known]) for known in ("reported", "stated", "inferred")]
    yield _gauge("switches_moved", "Switches out of their normal position.", ("known",), counts)
    stated = sum(switch.known == "stated" for switch in status.switches)
    yield _one("switches_stated", "Switches whose position an operator has stated.", stated)
    yield _one("dead_nodes", "Nodes that are normally live, and now dead.", status.dead_nodes)
    yield _one("dead_devices", "Devices on dead line.", sum(d.dead for d in status.devices))


def _gauge(name: str, text: str, labels: tuple[str, ...], series: Series) -> Metric:
    family = GaugeMetricFamily(f"vvcd_{name}", text, labels=labels)
    for label_values, value in series:
        if value is not None:
            family.add_metric(label_values, float(value))
    return family


def _one(name: str, text: str, value: float) -> Metric:
    return _gauge(name, text, (), [((), value)])


def _each(name: str, text: str, devices: Iterable[DeviceStatus], field: str) -> Metric:
    return _gauge(name, text, ("device",), [((d.name,), getattr(d, field)) for d in devices])


def _total(name: str, text: str, total: float) -> Metric:
    return CounterMetricFamily(f"vvcd_{name}", text, total)


def _counter(name: str, text: str, label: str, totals: Mapping[str, int]) -> Metric:
    family = CounterMetricFamily(f"vvcd_{name}", text, labels=[label])
    for label_value, total in totals.items():
        family.add_metric([label_value], total)
    return family
