"""What would mend each suspect: words, and where there is one an OpenDSS command."""

from typing import Any, NamedTuple

import numpy as np

from vvcd.control.station import Station
from vvcd.evidence.suspects.findings import NEXT_TO_NONE, Finding
from vvcd.site import Meter, label

IF_SO = "If so, add this to the feeder's file:"


class Mend(NamedTuple):
    mend: str
    edit: str | None = None


def mend_for(dss: Any, station: Station, finding: Finding) -> Mend:
    """`dss` has the feeder's circuit. It is only read."""
    hypothesis, size = finding.hypothesis, finding.size
    name, device = hypothesis.element.partition(".")[2], hypothesis.device
    nodes = [station.feeder.nodes[node] for node in hypothesis.nodes]
    match hypothesis.cause:
        case "impedance":
            dss.Lines.Name(name)
            return Mend(IF_SO, _line(dss, max(1 + size, 0.01), hypothesis.resistance_only))
        case "phase":
            line = station.feeder.wiring.lines[name]
            end = 1 if line.ends[0, 0] == hypothesis.nodes[0] else 2
            return Mend(IF_SO, f"Edit {_quoted(f'Line.{name}')} bus{end}={_quoted(nodes[1])}")
        case "no_vars":
            dss.Capacitors.Name(name)
            kvar = 0.001 if size > 1 - NEXT_TO_NONE else round(dss.Capacitors.kvar() * (1 - size))
            text = "Look at its fuses and its switch. Until it is repaired, this mends the model:"
            return Mend(text, f"Edit {_quoted(f'Capacitor.{name}')} kvar={kvar:g}")
        case "missing_pv":
            return Mend(IF_SO, _solar(station, hypothesis.nodes, size))
        case "pt_ratio":
            assert device
            fitting = f"pt_ratio = {device.pt_ratio / (1 + size):.4g} under {label(device)}"
            return Mend(f"Check its sensor and its ratio: {fitting} would fit.")
        case "ct_ratio":
            assert isinstance(device, Meter)
            return Mend(f"Check its CTs, and ct_ratio and the signs under {label(device)}.")
        case "tap_offset":
            return Mend("Compare its control's position with the indicator on the tank.")
        case "power_factor":
            return Mend("Check the loads' kvar in the model, and whether every bank is in it.")


def _line(dss: Any, times: float, resistance_only: bool) -> str:
    line, edit = dss.Lines, f"Edit {_quoted(f'Line.{dss.Lines.Name()}')}"
    if not resistance_only:
        return f"{edit} length={times * line.Length():.4g}"

    def triangle(values: list[float], factor: float = 1) -> str:
        rows = factor * np.reshape(values, (line.Phases(), -1))
        return " | ".join(" ".join(f"{v:.4g}" for v in row[: i + 1]) for i, row in enumerate(rows))

    # Giving one matrix makes OpenDSS forget the units of the others, so all are given.
    r, x, c = triangle(line.RMatrix(), times), triangle(line.XMatrix()), triangle(line.CMatrix())
    units = line.Units().name.lower()
    return f"{edit} rmatrix=[{r}] xmatrix=[{x}] cmatrix=[{c}] units={units}"


def _solar(station: Station, nodes: tuple[int, ...], kw: float) -> str:
    feeder = station.feeder
    bus = feeder.nodes[nodes[0]].rpartition(".")[0]
    place = ".".join([bus, *(feeder.nodes[node].rpartition(".")[2] for node in nodes)])
    volts = feeder.settled_volts[list(nodes[:2])] * feeder.base_v[nodes[0]]
    volts /= np.abs(feeder.settled_volts[list(nodes[:2])])
    kv = abs(volts[0] - volts[1:].sum()) / 1e3  # between two nodes, or from the one to ground
    phases = 3 if len(nodes) == 3 else 1
    return (
        f"New {_quoted(f'PVSystem.found_{bus}')} bus1={_quoted(place)} phases={phases} "
        f"kv={kv:.3g} pmpp={kw:.0f} kva={kw:.0f}"
    )


def _quoted(name: str) -> str:
    return f'"{name}"' if set(name) & set(" ,=!()[]{}'") else name
