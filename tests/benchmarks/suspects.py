"""Does `vvcd report` name the wrong record, and no sound one? Tried on generated feeders.

python -m tests.benchmarks.suspects FIRST LAST [--keep DIR] [--jobs N]

Each even seed has one error, of each kind in turn. Each odd seed has none. A kept day is not run
again.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np

from tests.benchmarks.support import table
from tests.wrong_records import CAUSES, varied
from vvcd.cli.launch import use_one_thread
from vvcd.evidence.record import Record
from vvcd.evidence.suspects.search import search
from vvcd.grid.opendss.engine import close_engine
from vvcd.grid.opendss.script import open_circuit
from vvcd.service.binding import load_station
from vvcd.site import load_site

SEEDS = range(1000, 1200)  # those below 100 were looked into while the method was made
FELT_PU = 0.005


class Case(NamedTuple):
    cause: str | None
    element: str
    is_felt: bool
    named: list[str]


def tried(seed, root):
    cause, folder = None if seed % 2 else CAUSES[seed // 2 % len(CAUSES)], root / str(seed)
    if not (truth := folder / "truth.txt").exists():
        built, element = varied(seed, folder, cause)
        built.studied(seed)
        truth.write_text(element or "")
    station = load_station(load_site(folder / "site.toml"))
    found = search(station, Record(folder / "site.toml.state")).findings
    is_felt = bool(cause) and (cause == "pt_ratio" or felt_pu(folder, station) >= FELT_PU)
    case = Case(cause, truth.read_text(), is_felt, [each.suspect.element for each in found])
    if case.element not in case.named[:3] if cause else found:
        print(seed, *case[:3], [each.suspect.text for each in found], flush=True)
    return case


def felt_pu(folder, station):
    """By OpenDSS: how far the error moves one sensor against another, at peak load or full sun."""
    *sound, error = (folder / "plant.dss").read_text().splitlines()
    (path := folder / "sound.dss").write_text("\n".join(sound))
    nodes, spreads = [station.feeder.nodes[node] for node in station.sensors.nodes], []
    for load, sun in (1, 0), (0.5, 1):
        dss, volts = open_circuit(path), []
        for edit in "", error:
            dss(
                f"{edit}\nBatchEdit PVSystem..* irradiance={sun}\nBatchEdit Capacitor..* states=[1]"
            )
            dss(f"set controlmode=off loadmult={load}\nsolve")
            by_node = dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True))
            volts.append([by_node[node] for node in nodes])
        close_engine(dss)
        spreads.append(np.ptp(np.subtract(*volts)))
    return max(spreads)


def scored(cases):
    groups = {f"`{cause}`": [it for it in cases if it.cause == cause] for cause in CAUSES}
    groups["any"] = [it for it in cases if it.cause]
    groups[f"any that moves a sensor by {FELT_PU} pu"] = [it for it in cases if it.is_felt]
    rows = [
        [
            name,
            len(group),
            *(sum(it.element in it.named[:count] for it in group) for count in (1, 3)),
            sum(bool(it.named) and it.element not in it.named for it in group),
        ]
        for name, group in groups.items()
    ]
    sound = [it for it in cases if not it.cause]
    rows.append(["none", len(sound), "", "", sum(bool(it.named) for it in sound)])
    return table(["error", "feeders", "named first", "in the first three", "only others"], rows)


def run(seeds=SEEDS, keep=None, jobs=2):
    pool = ProcessPoolExecutor(jobs, get_context("spawn"), use_one_thread)
    with TemporaryDirectory() as scratch, pool:
        return scored(list(pool.map(partial(tried, root=keep or Path(scratch)), seeds)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int)
    parser.add_argument("last", type=int)
    parser.add_argument("--keep", type=Path)
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    print(run(range(options.first, options.last + 1), options.keep, options.jobs))
