"""vvcd's import and power flow beside OpenDSS."""

import itertools
from dataclasses import replace

import numpy as np

from tests.benchmarks.support import best_ms, table
from tests.grid import reference
from tests.support import CASE, SHARED
from vvcd.grid.flow.solver import TOLERANCE_PU, PowerFlow
from vvcd.grid.opendss.importer import load_feeder

FEEDERS = SHARED / "feeders"


def race(work, ours_ms, theirs_ms, difference_pu):
    ratio = theirs_ms / ours_ms
    return [
        work,
        f"{ours_ms:.3g} ms",
        f"{theirs_ms:.3g} ms",
        f"{ratio:.1f}",
        f"{difference_pu:.0e}",
    ]


def opendss_at(dss, feeder, settings):
    """Solves each setting in turn. Only the taps that differ from the last are moved."""
    controls = {c.Transformer().lower(): c.Idx() for c in dss.RegControls}
    indices = [controls.get(stepper.name) for stepper in feeder.steppers]
    now, results = feeder.positions.tolist(), {}

    def work(keep=False):
        for row, setting in enumerate(settings.tolist()):
            for i, position in enumerate(setting):
                if position != now[i]:
                    dss.RegControls.Idx(indices[i])
                    dss.RegControls.TapNumber(position)
                    now[i] = position
            dss.Solution.Solve()
            if keep:
                results[row] = reference.voltages_pu(dss)

    work(keep=True)
    return best_ms(work, rounds=3), np.array(list(results.values()))


def tap_candidates(label, path, pv_share):
    flow = PowerFlow(load_feeder(path))
    feeder = flow.feeder
    settings = feeder.positions + np.array(list(itertools.product(range(-2, 3), repeat=4)))
    power = feeder.legs.power_kva * np.where(feeder.legs.is_load, 1, pv_share)
    point = replace(flow.nominal, power_kva=power)
    start, batch = flow.solve(point), replace(point, positions=settings)
    with reference.solved(path, TOLERANCE_PU) as dss:
        dss(f"batchedit pvsystem..* irradiance={pv_share}")
        theirs_ms, expected = opendss_at(dss, feeder, settings)
    difference = np.abs(np.abs(flow.solve(batch, start)) - expected).max()
    return race(label, best_ms(lambda: flow.solve(batch, start), 3), theirs_ms, difference)


def tap_changes(label, path):
    """Each regulator in turn goes one step down, and stays there."""
    flow = PowerFlow(load_feeder(path))
    feeder = flow.feeder
    steps = np.diag([stepper.kind == "tap" for stepper in feeder.steppers]).astype(int)
    down = feeder.positions - np.cumsum(steps[steps.any(axis=1)], axis=0)
    settings = np.vstack([down, down[-2::-1], feeder.positions])
    solutions = [flow.solve(flow.nominal)] * len(settings)

    def work():
        for row, setting in enumerate(settings):
            solutions[row] = flow.solve(
                replace(flow.nominal, positions=setting), solutions[row - 1]
            )

    ours_ms = best_ms(work)
    with reference.solved(path, TOLERANCE_PU) as dss:
        theirs_ms, expected = opendss_at(dss, feeder, settings)
    difference = np.abs(np.abs(solutions) - expected).max()
    return race(label, ours_ms / len(settings), theirs_ms / len(settings), difference)


def by_size(name):
    path = FEEDERS / name
    import_ms = best_ms(lambda: load_feeder(path), rounds=1)
    feeder = load_feeder(path)
    setup_ms = best_ms(lambda: PowerFlow(feeder), rounds=2)
    flow = PowerFlow(feeder)
    point = flow.nominal
    volts = flow.solve(point, tolerance_pu=1e-8)
    with reference.solved(path) as dss:
        difference = np.abs(np.abs(volts) - reference.voltages_pu(dss)).max()
        loss_error = abs(flow.loss_kw(volts, point.positions) / reference.loss_kw(dss) - 1)
    moved = replace(point, power_kva=point.power_kva * (1 + 0.01 * feeder.legs.is_load))
    nudges = np.arange(120)[:, None] == np.arange(len(point.power_kva)) % 120
    batch = replace(point, power_kva=point.power_kva * (1 + 0.02j * nudges))
    return [
        name,
        f"{len(feeder.nodes):,}",
        f"{difference:.0e}",
        f"{loss_error:.0e}",
        f"{import_ms + setup_ms:.0f}",
        f"{best_ms(lambda: flow.solve(point), 5):.2f}",
        f"{best_ms(lambda: flow.solve(moved, volts), 5):.2f}",
        f"{best_ms(lambda: flow.solve(batch, volts, 1e-5), rounds=3):.1f}",
    ]


def races():
    rows = [
        tap_candidates("625 tap candidates, 34 buses, full sun", CASE / "feeder.dss", 1),
        tap_candidates("625 tap candidates, 34 buses, night", CASE / "feeder.dss", 0),
        tap_changes("a tap change, 8,500 nodes with PV", FEEDERS / "ieee8500-pv.dss"),
        tap_changes("a tap change, 8,500 nodes", FEEDERS / "public/8500-Node/Master.dss"),
    ]
    return table(["work", "vvcd", "OpenDSS", "times as fast", "largest difference, pu"], rows)


def run():
    header = ["feeder", "nodes", "voltage error, pu", "loss error, relative", "import, ms"]
    header += ["cold solve, ms", "after 1% more load, ms", "120 nearby points, ms"]
    return f"{races()}\n\n{table(header, map(by_size, reference.SHARED_FEEDERS))}"
