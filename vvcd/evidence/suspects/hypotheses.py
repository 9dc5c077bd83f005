"""The errors that are tried, and what each would do to the readings."""

from collections.abc import Iterator
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np
from scipy.sparse import csr_array, diags_array

from vvcd.control.station import Station
from vvcd.evidence.suspects.branches import MOST_BRANCHES, Span, Stamps
from vvcd.evidence.suspects.moment import Moment
from vvcd.grid.model import Floats, Ints
from vvcd.grid.zones import buses_of
from vvcd.site import Device

Cause = Literal[
    "impedance",
    "phase",
    "no_vars",
    "missing_pv",
    "pt_ratio",
    "ct_ratio",
    "tap_offset",
    "power_factor",
]


class Size(NamedTuple):
    """How large such an error may be: a normal distribution, with parts cut away."""

    mean: float
    deviation: float
    slight: float  # less than this, either way, is no error
    least: float = -np.inf


MORE_IMPEDANCE = Size(0.5, 1.5, 0.3, -1)  # as a share of the record's
ALL_OF_IT = Size(1, 0.2, 0.5, 0)  # of a lateral's load, which is not quite known
LOST_VARS = Size(1, 0.3, 0.25, 0)  # a share of the bank; a blown fuse takes a third
PT_RATIO, CT_RATIO = Size(0, 0.03, 0.007), Size(0, 0.5, 0.05)  # as shares
TAP_STEPS = Size(0, 4, 0.5)
LOAD_VARS = Size(0, 0.2, 0.1)  # in kvar for each kW
MISSING_PV = Size(0, 0.2, 0.01, 0)  # as a share of the feeder's peak


class Hypothesis(NamedTuple):
    element: str
    cause: Cause
    size: Size
    device: Device | None = None  # whose entry in the site file is in doubt
    nodes: tuple[int, ...] = ()  # of missing PV; or where a lateral is recorded, and where it hangs
    resistance_only: bool = False


class Family(Protocol):
    hypotheses: list[Hypothesis]

    def patterns(self, moment: Moment) -> Floats:
        """Hypotheses x readings, for an error of size 1."""


class Impedances:
    """A wrong length changes resistance and reactance alike. A wrong wire, mostly the first."""

    def __init__(self, station: Station, spans: list[Span]) -> None:
        self.hypotheses = [
            Hypothesis(span.element, "impedance", MORE_IMPEDANCE, resistance_only=only)
            for span in spans
            for only in (False, True)
        ]
        self._stamps = Stamps(
            [it.stamp(station.feeder, y) for it in spans for y in (it.siemens, it.by_resistance)]
        )

    def patterns(self, moment: Moment) -> Floats:
        elements = [each.element for each in self.hypotheses]
        return moment.by_currents(self._stamps.currents(moment.volts), elements)


class Phases:
    """A single-phase lateral draws its current from another phase, and follows its voltage."""

    def __init__(self, station: Station, spans: list[Span]) -> None:
        feeder, zones, bus = station.feeder, station.network.zones, buses_of(station.feeder)
        found = []
        for span in (span for span in spans if span.ends.shape[1] == 1):
            near, far = (
                span.ends[:, 0]
                if zones.parent[span.ends[1]] == span.ends[0]
                else span.ends[::-1, 0]
            )
            others = np.flatnonzero((bus == bus[near]) & (zones.phase != zones.phase[near]))
            siemens = span.siemens[0, 0] * feeder.base_v[near] ** 2 / 1e3
            found += [(span.element, near, far, to, siemens) for to in others if feeder.live[to]]
        volts = feeder.settled_volts
        found.sort(key=lambda it: -abs(it[4] * (volts[it[1]] - volts[it[2]])))
        found = found[: 2 * MOST_BRANCHES]
        self.hypotheses = [
            Hypothesis(element, "phase", ALL_OF_IT, nodes=(int(near), int(to)))
            for element, near, _, to, _ in found
        ]
        self._near, self._far, self._to = (
            np.array([each[i] for each in found], dtype=np.intp) for i in (1, 2, 3)
        )
        self._siemens = np.array([each[4] for each in found], dtype=complex)

    def patterns(self, moment: Moment) -> Floats:
        """The model keeps it on its phase, behind a source that makes up the voltage."""
        volts, near, far, to = moment.volts, self._near, self._far, self._to
        if not len(near):
            return np.zeros((0, len(moment.predicted)))
        along, rows = volts / np.abs(volts).clip(1e-9), np.arange(len(near))
        current = self._siemens * (volts[near] - volts[far])
        moved = _pairs(near, current, to, -current * along[to] / along[near], len(volts))
        after = volts + moment.voltages(moved.toarray())
        behind = (np.abs(after[rows, to]) - np.abs(after[rows, near])) * along[near] * self._siemens
        made_up = _pairs(far, behind, near, -behind, len(volts))
        return moment.by_currents(moved) + moment.by_currents(
            made_up, [each.element for each in self.hypotheses]
        )


def _pairs(first: Ints, at_first: Any, second: Ints, at_second: Any, nodes: int) -> Any:
    rows = np.tile(np.arange(len(first)), 2)
    places = rows, np.append(first, second)
    return csr_array((np.append(at_first, at_second), places), (len(first), nodes))


class Capacitors:
    def __init__(self, station: Station) -> None:
        self._banks = {i: s for i, s in enumerate(station.feeder.steppers) if s.kind == "capacitor"}
        self.hypotheses = [
            Hypothesis(f"capacitor.{bank.name}", "no_vars", LOST_VARS)
            for bank in self._banks.values()
        ]

    def patterns(self, moment: Moment) -> Floats:
        positions = moment.point.positions
        stamps = [
            (it.nodes, it.change[positions[i]] - it.change[0]) for i, it in self._banks.items()
        ]
        return moment.by_currents(Stamps(stamps).currents(moment.volts))


class PowerFactor:
    """All loads draw more vars, or fewer. A bank that never switches can look the same."""

    def __init__(self, station: Station) -> None:
        self.hypotheses = [Hypothesis("load.*", "power_factor", LOAD_VARS)]
        self._kvar = csr_array(1j * station.network.load_kva.real[None])

    def patterns(self, moment: Moment) -> Floats:
        return moment.load * moment.by_powers(self._kvar)


class MissingSolar:
    """It has the sun that the inverters show. Places are spread over the feeder's zones."""

    def __init__(self, station: Station) -> None:
        feeder, bus = station.feeder, buses_of(station.feeder)
        served = np.flatnonzero(feeder.served)
        if len(np.unique(bus[served])) > MOST_BRANCHES:  # then only where each zone begins
            zones = station.network.zones
            served = served[zones.of_node[served] != zones.of_node[zones.parent[served]]]
        places: list[tuple[int, ...]] = []
        for number in np.unique(bus[served]):
            nodes = tuple(np.flatnonzero((bus == number) & feeder.served).tolist())
            places += [nodes, *((node,) for node in nodes if len(nodes) == 3)]
        size = Size(*(share * float(station.network.peak_kva) for share in MISSING_PV))
        self.hypotheses = [
            Hypothesis(
                f"bus.{feeder.nodes[at[0]].rpartition('.')[0]}", "missing_pv", size, nodes=at
            )
            for at in places
        ]
        self._shares = Stamps([(np.array(at), np.eye(len(at)) / len(at)) for at in places])

    def patterns(self, moment: Moment) -> Floats:
        per_kw = moment.sun * moment.volts / np.abs(moment.volts).clip(1e-9) ** 2
        return moment.by_currents(self._shares.currents(per_kw))


class Ratios:
    """All of a device's voltages, or all of a meter's powers, are off by one factor."""

    def __init__(self, station: Station, kept: Ints) -> None:
        entries, elements = {each.name: each for each in station.site.devices}, _elements(station)
        kinds: list[tuple[Cause, Size, dict[str, slice]]] = [
            ("pt_ratio", PT_RATIO, station.voltage_slots),
            ("ct_ratio", CT_RATIO, station.power_slots),
        ]
        hypotheses = [
            Hypothesis(elements[name], cause, size, entries[name])
            for cause, size, slots in kinds
            for name in slots
        ]
        blocks = np.unique(station.blocks[kept])
        self.hypotheses = [hypotheses[block] for block in blocks]
        self._readings = csr_array(1.0 * (blocks[:, None] == station.blocks))

    def patterns(self, moment: Moment) -> Floats:
        return np.asarray((self._readings @ diags_array(moment.predicted)).toarray())


class TapOffsets:
    """The tap stands some steps from where its control says."""

    def __init__(self, station: Station) -> None:
        taps, elements = station.site.tap_changer, _elements(station)
        self._steppers = [station.steppers[tap.name] for tap in taps]
        self.hypotheses = [Hypothesis(elements[t.name], "tap_offset", TAP_STEPS, t) for t in taps]

    def patterns(self, moment: Moment) -> Floats:
        is_read = ~np.isnan(moment.seen.positions)
        return np.asarray((moment.by_steps() * is_read[:, None])[self._steppers])


def families(
    station: Station, spans: list[Span], telling: list[Span], kept: Ints
) -> Iterator[Family]:
    """`telling` are the spans whose impedance matters, and `kept` the readings looked at."""
    yield from (Impedances(station, telling), Phases(station, spans), Capacitors(station))
    yield from (
        PowerFactor(station),
        MissingSolar(station),
        Ratios(station, kept),
        TapOffsets(station),
    )


def _elements(station: Station) -> dict[str, str]:
    """By device, its name in the feeder."""
    feeder, classes = station.feeder, {"tap": "transformer", "capacitor": "capacitor"}
    steppers = {name: feeder.steppers[i] for name, i in station.steppers.items()}
    inverters = {name: feeder.inverters[i].name for name, i in station.inverters.items()}
    meters = zip(station.power_slots, station.sensors.meters, strict=True)
    return (
        {name: f"{classes[each.kind]}.{each.name}" for name, each in steppers.items()}
        | {n: e if e.startswith("generator.") else f"pvsystem.{e}" for n, e in inverters.items()}
        | {name: meter.element for name, meter in meters}
    )
