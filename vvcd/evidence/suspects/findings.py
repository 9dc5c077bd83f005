"""A weighed hypothesis in words, with the reading that shows it best."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from vvcd.control.station import Station
from vvcd.evidence.interval import Layout
from vvcd.evidence.suspects.hypotheses import Hypothesis
from vvcd.evidence.suspects.odds import Observed, Weighed
from vvcd.grid.estimate.fit import Fit
from vvcd.grid.model import Floats, Ints
from vvcd.pages.words import counted
from vvcd.values import Suspect

NEXT_TO_NONE = 0.2  # of a bank's vars
_RECORDS = {
    "impedance": "impedance",
    "phase": "phase",
    "no_vars": "vars",
    "missing_pv": "PV",
    "pt_ratio": "PT ratio",
    "ct_ratio": "CT ratio",
    "tap_offset": "tap position",
    "power_factor": "power factor",
}


class Shown(NamedTuple):
    """One reading in each interval, beyond the model with only its load and source fitted."""

    device: str
    quantity: str  # "pu", "kw" or "kvar"
    phase: str  # empty if the device has one such reading
    measured: Floats
    expected: Floats  # if the suspect is right


class Finding(NamedTuple):
    suspect: Suspect
    hypothesis: Hypothesis
    size: float
    log_odds: float
    chance: float  # its share of the odds, among its rivals and itself
    shown: Shown


def findings_of(
    station: Station,
    hypotheses: Sequence[Hypothesis],
    weighed: Sequence[Weighed],
    intervals: Sequence[Observed],
    kept: Ints,
) -> Iterator[Finding]:
    for index, size, log_odds, chance in weighed:
        hypothesis = hypotheses[index]
        others = (hypotheses[i] for i, *_ in weighed if i != index)
        rivals = [f"the {_RECORDS[each.cause]} of {each.element}" for each in others]
        text = describe(station, hypothesis, size)
        suspect = Suspect(hypothesis.element, hypothesis.cause, text, tuple(rivals))
        shown = _clearest(station, intervals, kept, index, size)
        yield Finding(suspect, hypothesis, size, log_odds, chance, shown)


def describe(station: Station, hypothesis: Hypothesis, size: float) -> str:
    element, device = hypothesis.element, hypothesis.device and hypothesis.device.name
    nodes = [station.feeder.nodes[node] for node in hypothesis.nodes]
    match hypothesis.cause:
        case "impedance":
            what = "resistance" if hypothesis.resistance_only else "impedance"
            return f"{element} has about {max(1 + size, 0):.1f} times the {what} on record."
        case "phase":
            return f"{element} hangs on {nodes[1]}, not on {nodes[0]} as recorded."
        case "no_vars" if size > 1 - NEXT_TO_NONE:
            return f"{element} gives no vars, or next to none, when it is closed."
        case "no_vars":
            return f"{element} gives only about {1 - size:.0%} of its vars."
        case "power_factor":
            kva = station.network.load_kva.sum()
            was, now = (np.cos(np.angle(each)) for each in (kva, kva + 1j * size * kva.real))
            return f"The loads' power factor is about {now:.2f}, not {was:.2f} as on record."
        case "missing_pv":
            place = nodes[0] if len(nodes) == 1 else element.removeprefix("bus.")
            return f"About {size:,.0f} kW of PV at or near {place} is not in the model."
        case "pt_ratio" | "ct_ratio":
            what = "voltage" if hypothesis.cause == "pt_ratio" else "power"
            way = "high" if size > 0 else "low"
            return f"{device} reads its {what} {abs(size):.1%} too {way}."
        case "tap_offset":
            steps, way = counted(round(abs(size)), "step"), "above" if size > 0 else "below"
            return f"{element} stands {steps} {way} the position that it reports."


def _clearest(
    station: Station, intervals: Sequence[Observed], kept: Ints, index: int, size: float
) -> Shown:
    rows = []
    for error, allowed, patterns in intervals:
        others = np.vstack([allowed.passing, allowed.lasting, allowed.noise[None]])
        usual, read = np.sqrt(np.sum(others**2, axis=0)), ~np.isnan(error)
        fit = Fit(allowed.free, np.eye(len(allowed.free)), usual, read)
        # The fit is to what the suspect leaves, so that it does not take in a part of the error.
        expected = size * patterns[index]
        fitted = fit.gain @ np.nan_to_num(error - expected) @ allowed.free
        rows.append([error - fitted, expected, read * expected * fit.weigh(expected)])
    measured, expected, evidence = np.swapaxes(rows, 0, 1)
    best, layout = int(evidence.sum(axis=0).argmax()), Layout.of(station)
    at = int(kept[best])
    device, quantity = layout.sensors[at], layout.quantities[at]
    alike = [i for i in range(len(layout.sensors)) if layout.sensors[i] == device]
    alike = [i for i in alike if layout.quantities[i] == quantity]
    phase = str(alike.index(at) + 1) * (len(alike) > 1)
    unit = 1 if quantity == "pu" else layout.units[at]
    return Shown(device, quantity, phase, unit * measured[:, best], unit * expected[:, best])
