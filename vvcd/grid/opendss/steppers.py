"""Tap changers and capacitors: OpenDSS gives their admittance at every position."""

from collections.abc import Mapping
from dataclasses import replace
from math import inf, sqrt

import numpy as np

from vvcd.grid.model import GROUND, Pair, Phasors, Regulation, Stepper
from vvcd.grid.opendss.branches import Element, Nodes, RefusedError, read_siemens
from vvcd.grid.opendss.engine import Dss

MAX_TAPS = 1_000  # a real tap changer has some 32; each costs a rebuild of OpenDSS's matrix
SECONDARY_V = 120  # what a capacitor's PT is taken to give: a CapControl's ratio is often just 1
PART_WAY = 2  # the position of a bank that settles with only some of its steps on

_NUMBERS = ("vreg", "ctprim", "r", "x", "ldc_z", "remoteptratio", "revthreshold")
_SETTINGS = (*_NUMBERS, "bus", "reversible", "cogen")  # of a RegControl


def read_steppers(dss: Dss, nodes: Nodes, elements: Mapping[str, Element]) -> tuple[Stepper, ...]:
    """Leaves the circuit's taps and capacitors moved."""
    taps = _tap_changers(dss, nodes, elements)
    banks = _capacitors(dss, nodes, elements)
    steppers = {**{name: stepper for name, (stepper, _) in taps.items()}, **banks}
    changes: dict[str, list[Phasors]] = {name: [] for name in steppers}
    counts = {name: max(s.highest, s.position) - s.lowest + 1 for name, s in steppers.items()}
    # OpenDSS renews admittances only with its whole matrix, so all steppers move together.
    for step in range(max(counts.values(), default=0)):
        moving = [name for name in steppers if step < counts[name]]
        for name in moving:
            stepper = steppers[name]
            if name in taps:
                dss.RegControls.Name(taps[name][1])
                dss.RegControls.TapNumber(stepper.lowest + step)
            else:
                dss.Capacitors.Name(stepper.name)
                dss.Capacitors.States([min(step, 1)] * dss.Capacitors.NumSteps())
                if step:
                    dss.Text.Command(f'close "{name}" 1')
        dss.Solution.BuildYMatrix(1, False)
        for name in moving:
            dss.Circuit.SetActiveElement(name)
            element = elements[name]
            is_settled = steppers[name].lowest + step == steppers[name].position
            change = (read_siemens(dss) - element.siemens) * (not is_settled)
            changes[name].append(replace(element, siemens=change).among_nodes(nodes.base_v)[1])
    return tuple(replace(s, change=np.array(changes[name])) for name, s in steppers.items())


def _tap_changers(
    dss: Dss, nodes: Nodes, elements: Mapping[str, Element]
) -> dict[str, tuple[Stepper, str]]:
    """Each regulated transformer with the name of its control, by "class.name"."""
    found: dict[str, tuple[Stepper, str]] = {}
    tap_windings: dict[str, int] = {}
    for control in dss.RegControls:
        name = control.Transformer().lower()
        element = elements.get(f"transformer.{name}") or elements.get(f"autotrans.{name}")
        if element is None:  # disabled
            continue
        winding, tap_winding = control.Winding(), control.TapWinding()
        if tap_windings.setdefault(element.name, tap_winding) != tap_winding:
            raise RefusedError(
                f"{element.name}: its RegControls move the taps of two windings. Disable one."
            )
        phase = dss.Properties.Value("ptphase")
        phase = min(int(phase), element.phases) - 1 if phase.isdecimal() else 0
        position, pt_ratio, control_name = control.TapNumber(), control.PTRatio(), control.Name()
        settings = {key: dss.Properties.Value(key) for key in _SETTINGS}
        dss.Circuit.SetActiveElement(element.name)
        dss.Properties.Value("wdg", str(tap_winding))
        reach = int(dss.Properties.Value("numtaps")) // 2
        if not 0 < 2 * reach <= MAX_TAPS or abs(position) > MAX_TAPS:
            raise RefusedError(f"{element.name}: give it a NumTaps from 2 to {MAX_TAPS}.")
        span = float(dss.Properties.Value("maxtap")) - float(dss.Properties.Value("mintap"))
        dss.Properties.Value("wdg", str(winding))
        is_delta = dss.Properties.Value("conn").lower() == "delta"
        stepper = Stepper(
            name=name,
            kind="tap",
            nodes=np.setdiff1d(element.nodes, GROUND),
            change=np.empty(0, complex),
            lowest=min(-reach, position),
            highest=max(reach, position),
            position=position,
            sensor=_across_winding(element, winding, phase, is_delta),
            pt_ratio=pt_ratio,
            raises=1 if winding == tap_winding else -1,
            automatic=True,
        )
        conductor = (winding - 1) * element.nodes.shape[1] + phase
        regulation = _regulation(stepper, settings, element, conductor, span / (2 * reach), nodes)
        found.setdefault(element.name, (replace(stepper, regulation=regulation), control_name))
    return found


def _regulation(
    stepper: Stepper,
    settings: dict[str, str],
    element: Element,
    conductor: int,
    step: float,
    nodes: Nodes,
) -> Regulation:
    vreg, ct, r, x, z, remote_ratio, back_kw = (float(settings[key]) for key in _NUMBERS)
    sensor, ratio, ohms = stepper.sensor, stepper.pt_ratio, stepper.pt_ratio / (ct or inf)
    bus, _, phase = settings["bus"].lower().partition(".")
    own_phase = conductor % element.nodes.shape[1] + 1
    if bus and (remote := f"{bus}.{phase.partition('.')[0] or own_phase}") in nodes.names:
        sensor, ratio, ohms = (nodes.names.index(remote), GROUND), remote_ratio, 0
    reverses = settings["reversible"] == "Yes" and settings["cogen"] != "Yes"
    return Regulation(
        sensor=sensor,
        target_v=vreg * ratio,
        step=step * stepper.raises,
        node=int(element.nodes.flat[conductor]),
        admittance=element.per_unit(nodes.base_v)[1][conductor],
        drop_ohms=0 if z else complex(r, x) * ohms,
        drop_size_ohms=z * ohms,
        reverses_kw=back_kw / element.phases if reverses else inf,
    )


def _across_winding(element: Element, winding: int, phase: int, is_delta: bool) -> Pair:
    ends = element.nodes[winding - 1].tolist()
    if element.name.startswith("autotrans."):
        return ends[phase], GROUND
    other = (phase + 1) % element.phases if is_delta and element.phases > 1 else element.phases
    first, second = ends[phase], ends[other]
    return (second, first) if first == GROUND else (first, second)


def _capacitors(dss: Dss, nodes: Nodes, elements: Mapping[str, Element]) -> dict[str, Stepper]:
    controlled = {control.Capacitor().lower() for control in dss.CapControls}
    found = {}
    for bank in dss.Capacitors:
        name = bank.Name()
        element = elements[f"capacitor.{name}"]
        if len(set(nodes.bus[element.nodes].ravel()) - {GROUND}) != 1:  # in series
            continue
        is_open = [dss.CktElement.IsOpen(1, phase + 1) for phase in range(element.phases)]
        steps_on = [state and not phase_open for state in bank.States() for phase_open in is_open]
        is_delta = bank.IsDelta()
        ends = element.nodes.ravel().tolist()
        sensor = ends[0], ends[1 if is_delta else element.nodes.shape[1]]
        nominal_v = nodes.base_v[sensor[0]] * (sqrt(3) if nodes.is_phase[sensor[1]] else 1)
        found[element.name] = Stepper(
            name=name,
            kind="capacitor",
            nodes=np.setdiff1d(element.nodes, GROUND),
            change=np.empty(0, complex),
            lowest=0,
            highest=1,
            position=1 if all(steps_on) else PART_WAY if any(steps_on) else 0,
            sensor=sensor,
            pt_ratio=round(float(nominal_v) / SECONDARY_V, 2),
            raises=1,
            automatic=name in controlled,
        )
    return found
