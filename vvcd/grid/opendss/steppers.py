"""Tap changers and capacitors: OpenDSS gives their admittance at every position."""

from collections.abc import Mapping
from dataclasses import replace
from math import inf, sqrt
from typing import NamedTuple

import numpy as np

from vvcd.grid.model import GROUND, Floats, Pair, Phasors, Regulation, Stepper
from vvcd.grid.opendss.branches import Element, Nodes, RefusedError, read_siemens
from vvcd.grid.opendss.engine import Dss

MAX_TAPS = 1_000  # a real tap changer has some 32
SAMPLES = 3  # positions that are read from OpenDSS: each costs a rebuild of its whole matrix
SECONDARY_V = 120  # what a capacitor's PT is taken to give: a CapControl's ratio is often just 1
PART_WAY = 2  # the position of a bank that settles with only some of its steps on

_NUMBERS = ("vreg", "ctprim", "r", "x", "ldc_z", "remoteptratio", "revthreshold")
_SETTINGS = (*_NUMBERS, "bus", "reversible", "cogen")  # of a RegControl


class _Tap(NamedTuple):
    stepper: Stepper
    control: str  # the RegControl's name
    ratios: Floats  # at each position

    @property
    def sampled(self) -> list[int]:
        return [0, -self.stepper.lowest, len(self.ratios) - 1]


def read_steppers(dss: Dss, nodes: Nodes, elements: Mapping[str, Element]) -> tuple[Stepper, ...]:
    """Leaves the circuit's taps and capacitors moved."""
    taps, banks = _tap_changers(dss, nodes, elements), _capacitors(dss, nodes, elements)
    samples: dict[str, list[Phasors]] = {name: [] for name in (*taps, *banks)}
    # OpenDSS renews admittances only with its whole matrix, so all steppers move together.
    for turn in range(SAMPLES if samples else 0):
        for tap in taps.values():
            dss.RegControls.Name(tap.control)
            dss.RegControls.TapNumber(tap.stepper.lowest + tap.sampled[turn])
        for name, bank in banks.items():
            dss.Capacitors.Name(bank.name)
            dss.Capacitors.States([min(turn, 1)] * dss.Capacitors.NumSteps())
            if turn:
                dss.Text.Command(f'close "{name}" 1')
        dss.Solution.BuildYMatrix(1, False)
        for name, changes in samples.items():
            dss.Circuit.SetActiveElement(name)
            change = replace(elements[name], siemens=read_siemens(dss) - elements[name].siemens)
            changes.append(change.among_nodes(nodes.base_v)[1])
    return (
        *(_with(tap.stepper, _at_every_tap(tap, samples[name])) for name, tap in taps.items()),
        *(_with(bank, np.array(samples[name])) for name, bank in banks.items()),
    )


def _at_every_tap(tap: _Tap, samples: list[Phasors]) -> Phasors:
    """A transformer's admittance is exactly quadratic in the inverse of its ratio."""
    powers = np.vander(1 / tap.ratios - 1, SAMPLES)
    return np.tensordot(powers @ np.linalg.inv(powers[tap.sampled]), samples, axes=1)


def _with(stepper: Stepper, change: Phasors) -> Stepper:
    change = change[: max(stepper.highest, stepper.position) - stepper.lowest + 1]
    change[stepper.position - stepper.lowest] = 0
    return replace(stepper, change=change)


def _tap_changers(dss: Dss, nodes: Nodes, elements: Mapping[str, Element]) -> dict[str, _Tap]:
    """Each regulated transformer, by "class.name"."""
    found: dict[str, _Tap] = {}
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
        reach = (count := int(dss.Properties.Value("numtaps"))) // 2
        if not 0 < 2 * reach <= MAX_TAPS or abs(position) > MAX_TAPS:
            raise RefusedError(f"{element.name}: give it a NumTaps from 2 to {MAX_TAPS}.")
        least, most = (float(dss.Properties.Value(key)) for key in ("mintap", "maxtap"))
        if not 0 < least < most:
            raise RefusedError(f"{element.name}: give it a MinTap above 0 and below its MaxTap.")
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
        step = (most - least) / count
        ratios = (least + most) / 2 + step * np.arange(stepper.lowest, stepper.highest + 1)
        regulation = _regulation(stepper, settings, element, conductor, step, nodes)
        tap = _Tap(replace(stepper, regulation=regulation), control_name, ratios.clip(least, most))
        found.setdefault(element.name, tap)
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
