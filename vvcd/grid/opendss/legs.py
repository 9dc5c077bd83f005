"""Loads, inverters, generators and stores, as the legs that they are made of."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import sqrt
from typing import Any

import numpy as np
from scipy.sparse import coo_array

from vvcd.grid.flow.loads import (
    CONSTANT_IMPEDANCE,
    Curve,
    VoltageResponse,
    current_limited_curve,
    generator_curve,
    load_curve,
)
from vvcd.grid.model import GROUND, Ints, Inverter, Legs, Pair, Phasors
from vvcd.grid.opendss.branches import (
    Element,
    Nodes,
    RefusedError,
    phasors,
    read_siemens,
)
from vvcd.grid.opendss.engine import Dss, each_enabled

_FULL_PROPERTIES = 1  # OpenDSS's JSON then has the defaults too
_SOLID_SIEMENS = 1e6  # OpenDSS's own, for a neutral that is grounded with no impedance
_ADMITTANCE_MODEL = 2  # `Set LoadModel=Admittance`
_FIXED = 1  # `status=fixed`

Properties = dict[str, Any]
_MACHINE_PU = 0.5, 1.5  # the voltages between which an induction machine draws a constant power


@dataclass(frozen=True, slots=True, eq=False)
class Unit:
    """One load, PV system, generator or store."""

    name: str  # lower-case "class.name"
    pairs: list[Pair]  # the ends of each leg
    rated_v: float  # across a leg
    curve: Curve
    power_kva: Phasors  # what each leg draws at 1 pu
    inverter: Inverter | None = None
    is_fixed: bool = False

    @property
    def nodes(self) -> Ints:
        return np.array(self.pairs)


def read_loads(dss: Dss, nodes: Nodes) -> tuple[list[Unit], list[Element]]:
    """The loads, and the links that ground their neutrals."""
    units, groundings = [], []
    active = dss.CktElement
    all_impedances = dss.Solution.LoadModel() == _ADMITTANCE_MODEL
    for load in dss.Loads:
        name, phases, is_delta = f"load.{load.Name()}", load.Phases(), load.IsDelta()
        ends = nodes.of_active(dss)
        legs = _legs(phases, len(ends), is_delta)
        rated_v = _rated_v(load.kV(), phases, is_delta)
        # YPrim holds the load with its allocation, growth and multiplier.
        siemens = read_siemens(dss)
        power = np.array([-siemens[leg] for leg in legs]).conj() * rated_v**2 / 1e3
        model = load.Model()
        if all_impedances or active.IsOpen(1, 0):
            curve = CONSTANT_IMPEDANCE
        else:
            curve = load_curve(
                model,
                float(dss.Properties.Value("vlowpu")),
                load.Vminpu(),
                load.Vmaxpu(),
                (load.CVRwatts(), load.CVRvars()),
                tuple(load.ZipV()) if model == 8 else (),
            )
            if model in (6, 7):  # their vars take no multiplier
                power.imag = load.kvar() / phases
        # OpenDSS's iteration cancels any other Rneut and Xneut, and leaves the neutral afloat.
        if not is_delta and ends[-1] != GROUND and load.Rneut() == load.Xneut() == 0:
            grounding = np.array([[_SOLID_SIEMENS]], complex)
            groundings.append(Element(name, ends[None, -1:], 1, grounding, is_shunt=True))
        pairs, is_fixed = _pairs(ends.tolist(), legs), load.Status() == _FIXED
        units.append(Unit(name, pairs, rated_v, curve, power, is_fixed=is_fixed))
    return units, groundings


def read_generation(dss: Dss, nodes: Nodes) -> list[Unit]:
    """PV systems, generators, stores and machines, at the output that they have in the solution."""
    units, drawn, balanced = [], [], []
    all_impedances = dss.Solution.LoadModel() == _ADMITTANCE_MODEL
    for name in each_enabled(dss, "pvsystem", "generator", "storage", "indmach012"):
        if dss.CktElement.IsOpen(1, 0):
            continue
        properties = json.loads(dss.Element.ToJSON(_FULL_PROPERTIES))
        phases, is_delta = properties["Phases"], properties["Conn"] == "delta"
        ends = nodes.of_active(dss)
        legs = _legs(phases, len(ends), is_delta)
        pairs = _pairs(ends.tolist(), legs)
        amps = phasors(dss.CktElement.Currents())
        if is_delta and phases == 3:  # with no current circling in the delta
            amps = (amps - np.roll(amps, -1)) / 3
        elif is_delta:
            amps = np.cumsum(amps)
        across = np.array([nodes.volts[a] - nodes.volts[b] for a, b in pairs])
        drawn.append(across * amps[:phases].conj() / 1e3)
        balanced.append(properties.get("Balanced", True) and phases == 3)
        unit = Unit(
            name,
            pairs,
            _rated_v(properties["kV"], phases, is_delta),
            CONSTANT_IMPEDANCE if all_impedances else _generation_curve(name, properties),
            np.full(phases, 1 + 1j),
        )
        if name.startswith("pvsystem."):
            unit = replace(unit, inverter=_inverter(dss, nodes, unit, properties))
        units.append(unit)
    # Work back from what each draws at its voltage to what it would draw at 1 pu.
    fractions = _drawn_in_solution(make_legs(units, nodes), nodes)
    first = 0
    for i, unit in enumerate(units):
        power, fraction = drawn[i], fractions[first : first + len(unit.pairs)]
        first += len(unit.pairs)
        if not balanced[i]:
            power, fraction = np.full_like(power, power.sum()), fraction.sum(keepdims=True)
        with np.errstate(all="ignore"):
            real, reactive = power.real / fraction.real, power.imag / fraction.imag
        units[i] = replace(unit, power_kva=np.nan_to_num(real) + 1j * np.nan_to_num(reactive))
    return units


def make_legs(units: Sequence[Unit], nodes: Nodes) -> Legs:
    owners = [unit for unit in units for _ in unit.pairs]
    ends = np.array([pair for unit in units for pair in unit.pairs], np.intp).reshape(-1, 2)
    rated_v = np.array([unit.rated_v for unit in owners])
    scale = nodes.base_v[ends] / rated_v[:, None] * [1, -1]
    kept = ends != GROUND
    shape = (len(owners), len(nodes.names))
    return Legs(
        incidence=coo_array((scale[kept], (np.nonzero(kept)[0], ends[kept])), shape).tocsr(),
        power_kva=np.concatenate([np.empty(0, complex), *(unit.power_kva for unit in units)]),
        is_load=np.array([unit.name.startswith("load.") for unit in owners], bool),
        is_fixed=np.array([unit.is_fixed for unit in owners], bool),
        response=VoltageResponse([unit.curve for unit in owners]),
    )


def _drawn_in_solution(legs: Legs, nodes: Nodes) -> Phasors:
    across = legs.incidence @ (nodes.volts[:-1] / nodes.base_v[:-1])
    return legs.response.power(legs.power_kva, np.abs(across))


def list_inverters(units: Sequence[Unit]) -> tuple[Inverter, ...]:
    inverters, first = [], 0
    for unit in units:
        legs = range(first, first + len(unit.pairs))
        first = legs.stop
        if unit.inverter:
            inverters.append(replace(unit.inverter, legs=tuple(legs)))
    return tuple(inverters)


def _legs(phases: int, conductors: int, is_delta: bool) -> list[tuple[int, int]]:
    return [(i, (i + 1) % conductors if is_delta else conductors - 1) for i in range(phases)]


def _pairs(ends: list[int], legs: list[tuple[int, int]]) -> list[Pair]:
    return [(ends[a], ends[b]) for a, b in legs]


def _rated_v(kv: float, phases: int, is_delta: bool) -> float:
    return 1e3 * kv / (sqrt(3) if phases in (2, 3) and not is_delta else 1)


def _generation_curve(name: str, properties: Properties) -> Curve:
    if name.startswith("indmach012."):  # it keeps its power by changing its slip
        return generator_curve(1, *_MACHINE_PU, 1)
    model, is_generator = properties["Model"], name.startswith("generator.")
    if model == (6 if is_generator else 3) or properties.get("ControlMode") == "GFM":
        raise RefusedError(
            f"{name}: vvcd has no user-written or grid-forming model. Use model=1, following the "
            "grid."
        )
    is_limited_pv = model == 1 and name.startswith("pvsystem.") and properties["LimitCurrent"]
    if model == 7 or is_limited_pv:
        return current_limited_curve(properties["VMinpu"], reverses_vars=is_generator)
    # OpenDSS turns every delta's admittance from wye by a third, even with a single phase.
    beyond = 1 / 3 if properties["Conn"] == "delta" and properties["Phases"] == 1 else 1
    return generator_curve(model, properties["VMinpu"], properties["VMaxpu"], beyond)


def _inverter(dss: Dss, nodes: Nodes, unit: Unit, properties: Properties) -> Inverter:
    rating_kva, pmpp_kw = properties["kVA"], properties["Pmpp"]
    peak_kw = pmpp_kw * dss.CktElement.Variable("P_TFactor")
    if properties["EffCurve"]:
        dss.XYCurves.Name(properties["EffCurve"])
        dss.XYCurves.X(peak_kw / rating_kva)
        peak_kw *= dss.XYCurves.Y()
    no_vars_kw = max(properties["pctPMinNoVars"], 0) / 100 * pmpp_kw
    if properties["VarFollowInverter"]:
        awake_pct = max(properties["pctCutIn"], properties["pctCutOut"])
        no_vars_kw = max(no_vars_kw, awake_pct / 100 * rating_kva)
    return Inverter(
        name=unit.name.partition(".")[2],
        legs=(),
        sensors=tuple((b, a) if a == GROUND else (a, b) for a, b in unit.pairs),
        line_to_line=bool(nodes.is_phase[unit.nodes].all()),
        rating_kva=rating_kva,
        peak_kw=min(peak_kw, properties["pctPmpp"] / 100 * pmpp_kw, rating_kva),
        inject_kvar=min(abs(properties["kvarMax"]), rating_kva),
        absorb_kvar=min(abs(properties["kvarMaxAbs"]), rating_kva),
        no_vars_below_kw=no_vars_kw,
        full_vars_above_kw=max(properties["pctPMinkvarMax"] / 100 * pmpp_kw, no_vars_kw),
        power_factor=properties["PF"] or 1,
    )
