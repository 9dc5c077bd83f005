"""`vvcd powerflow`: vvcd's own solution of a feeder."""

import json
import sys
from typing import Annotated

import typer

from vvcd.cli.app import FeederFile
from vvcd.cli.progress import Progress

TOLERANCE_PU = 1e-8  # finer than control needs, so that the result can be set beside OpenDSS's


def powerflow(
    feeder: FeederFile,
    as_json: Annotated[bool, typer.Option("--json", help="Every node's voltage, as JSON.")] = False,
) -> None:
    """Solve a feeder, at the taps and capacitor states where its own controls settle."""
    import numpy as np

    from vvcd.escaping import printable
    from vvcd.grid.flow.solver import PowerFlow
    from vvcd.grid.opendss.importer import load_feeder

    with Progress("Reading the feeder") as progress:
        model = load_feeder(feeder)
        progress.stage = "Solving"
        flow = PowerFlow(model)
        point = flow.nominal
        # A load model that jumps at its cut-over can allow two solutions: take OpenDSS's.
        volts = flow.solve(point, model.settled_volts, TOLERANCE_PU)
    for warning in model.warnings:
        print(printable(warning), file=sys.stderr)
    v_pu, loss_kw = np.abs(volts), float(flow.loss_kw(volts, point.positions))
    taps = {s.name: s.position for s in model.steppers if s.kind == "tap"}
    capacitors = {s.name: s.position for s in model.steppers if s.kind == "capacitor"}
    if as_json:
        voltages = dict(zip(model.nodes, v_pu.tolist(), strict=True))
        states = {name: min(position, 1) for name, position in capacitors.items()}
        result = {"voltages_pu": voltages, "loss_kw": loss_kw, "taps": taps, "capacitors": states}
        print(json.dumps(result))
        return

    drawn = flow.drawn_kva(point, volts)
    load, generation = drawn[model.legs.is_load].sum(), -drawn[~model.legs.is_load].sum()
    rows = {
        "feeder": f"{model.name}: {len(model.nodes):,} nodes, {len(model.inverters):,} inverters",
        "load": _power(load),
        "generation": _power(generation),
        "loss": f"{loss_kw:,.2f} kW",
    }
    if len(served := np.flatnonzero(model.served)):
        for label, pick in (("lowest", np.argmin), ("highest", np.argmax)):
            node = served[pick(v_pu[served])]
            rows[label] = f"{v_pu[node]:.4f} pu at {model.nodes[node]}"
    rows["taps"] = ", ".join(f"{name} {position:+d}" for name, position in taps.items())
    rows["capacitors"] = ", ".join(
        f"{name} {('off', 'on', 'partly on')[position]}" for name, position in capacitors.items()
    )
    for label, text in rows.items():
        print(f"{label:<12}{text or 'none'}")


def _power(kva: complex) -> str:
    return f"{kva.real:z,.1f} kW, {kva.imag:z,.1f} kvar"
