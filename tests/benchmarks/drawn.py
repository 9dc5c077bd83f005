"""Substations that the yard draws from seeds, with wrong records and mishaps, in real time."""

from argparse import Namespace
from concurrent.futures import ThreadPoolExecutor
from runpy import run_path

from tests.benchmarks import yard
from tests.benchmarks.days import scratch
from tests.benchmarks.support import table

SEEDS = range(1, 31)
SUN = yard.YARD / "sun" / "plant-day.csv"
SUMS = {
    "violation_s": "s out of band",
    "tap_steps": "tap steps",
    "loss_kwh": "loss, kWh",
    "import_kwh": "drawn, kWh",
    "pv_lost_kwh": "PV lost, kWh",
}


def run(seeds=SEEDS):
    draw = run_path(str(yard.YARD / "draw.py"))

    def under_each_objective(seed):
        """Where the loads draw constant power, the objectives decide alike, and share a run."""
        with scratch() as folder:
            draw["write"](seed, folder, SUN)
            alike = "Load..* model=1 " in (folder / "model.dss").read_text()
        loss = draw["judge"](seed, Namespace(sun=SUN), [])
        energy = ["--set", 'objective="energy"']
        return loss, loss if alike else draw["judge"](seed, Namespace(sun=SUN), energy)

    with ThreadPoolExecutor(yard.SIDE_BY_SIDE) as pool:
        loss, energy = zip(*pool.map(under_each_objective, seeds), strict=True)

    def row(label, results, whose):
        sums = (f"{sum(each[whose][key] for each in results):,.0f}" for key in SUMS)
        harms = [
            f"{seed} ({', '.join(each['harms'])})"
            for seed, each in zip(seeds, results, strict=True)
            if each["harms"] and whose == "ours"
        ]
        return [label, *sums, "; ".join(harms)]

    rows = [
        row("no daemon", loss, "alone"),
        row('`objective = "loss"`', loss, "ours"),
        row('`objective = "energy"`', energy, "ours"),
    ]
    return table(["", *SUMS.values(), "seeds harmed"], rows)
