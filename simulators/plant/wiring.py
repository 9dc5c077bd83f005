"""Where sensors sit in an OpenDSS circuit. Nodes count from 1, as OpenDSS's do; 0 is ground."""

from math import sqrt
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .points import InverterPoint

Pair = tuple[int, int]  # a voltage is measured from the first node to the second
METERED_CLASSES = ("line", "transformer", "reactor", "vsource")
LIVE_PU = 0.5  # below this a node is a neutral or dead, and no band applies
PHASES = (1, 2, 3)  # higher node numbers are neutrals


class Metering(NamedTuple):
    element: str
    conductors: list[int]  # indices in the element's list of powers
    nodes: list[int]
    sign: int  # turns power into the element into power away from the source


def activate(dss: Any, element: str) -> Any:
    dss.Circuit.SetActiveElement(element)
    return dss.CktElement


def names_of(dss: Any, kind: str) -> list[str]:
    """The enabled elements of a class."""
    dss.Circuit.SetActiveClass(kind)
    names = [name for name in dss.ActiveClass.AllNames() if name and name != "NONE"]
    return [name for name in names if activate(dss, f"{kind}.{name}").Enabled()]


def bus_of(node: str) -> str:
    return node.partition(".")[0].lower()


def indices_of(wanted: list[str], nodes: list[str]) -> NDArray[np.intp]:
    """-1 for a node that is gone, which can be only a dead one that a disabled control named."""
    indices = {node: place for place, node in enumerate(nodes)}
    return np.array([indices.get(node, -1) for node in wanted], dtype=np.intp)


class Voltmeters:
    """Reads across pairs of nodes, and keeps to them when OpenDSS numbers its nodes anew."""

    def __init__(self, dss: Any, pairs: list[Pair]) -> None:
        self._dss, self._circuit = dss, dss.to_dss_python().ActiveCircuit
        self._pairs = np.array(pairs, dtype=np.intp).reshape(-1, 2).T
        self._nodes: list[str] = dss.Circuit.YNodeOrder()
        self._from, self._to = self._pairs
        self._volts = np.zeros(len(self._nodes) + 1, dtype=complex)  # ground comes first

    def renumber(self) -> None:
        nodes = self._dss.Circuit.YNodeOrder()
        self._from, self._to = np.append(0, indices_of(self._nodes, nodes) + 1)[self._pairs]
        self._volts = np.zeros(len(nodes) + 1, dtype=complex)

    def read(self) -> NDArray[np.float64]:
        volts = self._volts
        volts[1:] = self._circuit.YNodeVarray.view(complex)
        return np.asarray(np.abs(volts[self._from] - volts[self._to]))


def _is_delta(dss: Any) -> bool:
    return str(dss.Properties.Value("conn")).lower() in ("delta", "ll")


def _legs(nodes: list[int], phases: int, delta: bool) -> list[Pair]:
    if delta:
        ring = phases if phases > 2 else phases + 1
        return [(nodes[leg], nodes[(leg + 1) % ring]) for leg in range(phases)]
    return [(nodes[leg], nodes[phases]) for leg in range(phases)]


def wire_inverter(dss: Any, name: str) -> tuple[InverterPoint, list[Pair]]:
    element = activate(dss, f"pvsystem.{name}")
    phases, delta = element.NumPhases(), _is_delta(dss)
    kva, pmpp, inject, absorb, kv = (
        float(dss.Properties.Value(key)) for key in ("kva", "pmpp", "kvarmax", "kvarmaxabs", "kv")
    )
    point = InverterPoint(
        rating_kva=kva,
        peak_kw=pmpp,
        inject_kvar=min(inject, kva),
        absorb_kvar=min(absorb, kva),
        nominal_v=1e3 * kv / (1 if delta or phases == 1 else sqrt(3)),
        line_to_line=all(
            number in PHASES for number in _legs(element.NodeOrder(), phases, delta)[0]
        ),
    )
    return point, _legs(list(element.NodeRef()), phases, delta)


def wire_regulator(dss: Any, control: str) -> tuple[Pair, int]:
    """Where its PT sits, and how many steps it has each side of neutral."""
    activate(dss, f"regcontrol.{control}")
    name, winding, tap_winding, pt_phase = (
        dss.Properties.Value(key) for key in ("transformer", "winding", "tapwinding", "ptphase")
    )
    is_auto = dss.Circuit.SetActiveElement(f"transformer.{name}") < 0
    element = activate(dss, f"{'autotrans' if is_auto else 'transformer'}.{name}")
    dss.Properties.Value("wdg", tap_winding)
    reach = int(dss.Properties.Value("numtaps")) // 2
    dss.Properties.Value("wdg", winding)
    nodes = list(element.NodeRef())[(int(winding) - 1) * element.NumConductors() :]
    legs = _legs(nodes, element.NumPhases(), _is_delta(dss))
    phase = min(int(pt_phase), len(legs)) if pt_phase.isdecimal() else 1  # or "min" or "max"
    first, second = legs[phase - 1]
    return (first, 0 if is_auto else second), reach


def wire_capacitor(dss: Any, name: str) -> Pair:
    """Across its first unit: between phases in a delta, and else to its star point."""
    element = activate(dss, f"capacitor.{name}")
    nodes = element.NodeRef()
    return int(nodes[0]), int(nodes[1 if _is_delta(dss) else element.NumConductors()])


def wire_meter(dss: Any, name: str, terminal: int) -> Metering:
    element = activate(dss, name)
    nodes, live = element.NodeRef(), element.NumPhases()
    if name.startswith("transformer.") and live == 1:  # either end of its winding may be live
        live = 2
    first = (terminal - 1) * element.NumConductors()
    conductors = [c for c in range(first, first + live) if nodes[c]]
    inward = terminal == 1 and not name.startswith("vsource.")
    return Metering(name, conductors, [int(nodes[c]) for c in conductors], 1 if inward else -1)
