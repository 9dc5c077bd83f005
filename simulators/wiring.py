"""Where sensors sit in an OpenDSS circuit. Nodes count from 1, as OpenDSS's do; 0 is ground."""

from math import sqrt
from typing import Any, NamedTuple

from .points import InverterPoint

Pair = tuple[int, int]  # a voltage is measured from the first node to the second
METERED_CLASSES = ("line", "transformer", "reactor", "vsource")
PHASES = (1, 2, 3)  # higher node numbers are neutrals


class Metering(NamedTuple):
    element: str
    conductors: list[int]  # places in the element's list of powers
    nodes: list[int]
    sign: int  # turns power into the element into power away from the source


def activate(dss: Any, element: str) -> Any:
    dss.Circuit.SetActiveElement(element)
    return dss.CktElement


def bus_of(node: str) -> str:
    return node.partition(".")[0].lower()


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
        line_to_line=delta or element.NodeOrder()[phases] in PHASES,
    )
    return point, _legs(list(element.NodeRef()), phases, delta)


def wire_regulator(dss: Any, control: str) -> Pair:
    activate(dss, f"regcontrol.{control}")
    pt_phase = dss.Properties.Value("ptphase")  # or "min" or "max"
    dss.RegControls.Name(control)
    winding, transformer = dss.RegControls.Winding(), dss.RegControls.Transformer()
    dss.Transformers.Name(transformer)
    dss.Transformers.Wdg(winding)
    element = dss.CktElement
    nodes = list(element.NodeRef())[(winding - 1) * element.NumConductors() :]
    legs = _legs(nodes, element.NumPhases(), dss.Transformers.IsDelta())
    return legs[min(int(pt_phase), len(legs)) - 1 if pt_phase.isdecimal() else 0]


def wire_capacitor(dss: Any, name: str) -> Pair:
    element = activate(dss, f"capacitor.{name}")
    nodes = list(element.NodeRef())
    return nodes[0], nodes[1 if _is_delta(dss) else element.NumConductors()]


def wire_meter(dss: Any, name: str, terminal: int) -> Metering:
    element = activate(dss, name)
    size, order, nodes = element.NumConductors(), element.NodeOrder(), element.NodeRef()
    conductors = [c for c in range((terminal - 1) * size, terminal * size) if order[c] in PHASES]
    inward = terminal == 1 and not name.startswith("vsource.")
    return Metering(name, conductors, [int(nodes[c]) for c in conductors], 1 if inward else -1)
