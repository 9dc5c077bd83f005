"""Hosting capacities, each checked by whole-day studies of a feeder file with the plant in it."""

import json
import sys
import time

from tests.benchmarks.days import PAPER, scratch, site_file
from tests.benchmarks.support import measured, table
from tests.support import BIN, SHARED

CASES = {
    "paper": ("The paper's feeder", PAPER, "840", ()),
    "farm": (
        "The yard's solar farm, spring-clear",
        SHARED / "yard" / "feeders" / "solar-farm.dss",
        "c1",
        ("--day", SHARED / "days" / "spring-clear.csv"),
    ),
    "123": (
        "123 nodes",
        SHARED / "feeders" / "ieee123-pv.dss",
        "65",
        ("--strategy=adaptive", "--strategy=local"),
    ),
}
HEADER = ["", "strategy", "kW", "limit", "failed, kW", "whole day at that size", "and 15% larger"]


def whole_day(feeder, line, factor, options):
    """`line` is the plant as `hosting` prints it. Its sizes are multiplied by `factor`."""
    words = [word.partition("=") for word in line.split()]
    sizes = ("pmpp", "kva", "kvarmax", "kvarmaxabs")
    grown = [f"{k}={float(v) * factor}" if k in sizes else k + sign + v for k, sign, v in words]
    with scratch() as folder:
        (path := folder / "grown.dss").write_text(f'Redirect "{feeder}"\n{" ".join(grown)}\n')
        days = [option for option in options if not str(option).startswith("--strategy")]
        command = BIN / "vvcd-sim", "study", site_file(path, folder), "--json", *days
        score = json.loads(measured(*command)[0])
    return (
        f"{score['violation_s']:,} s, {score['v_max']} pu, {score['tap_steps']} steps, "
        f"{score['worst_loading_pct']}%, {score['pv_lost_kwh']:,} kWh"
    )


def rows(title, feeder, bus, options):
    with scratch() as folder:
        command = BIN / "vvcd-sim", "hosting", site_file(feeder, folder), "--bus", bus, "--json"
        started_s = time.monotonic()
        text, *_ = measured(*command, *options)
    title = f"{title}, bus {bus}: {time.monotonic() - started_s:.0f} s"
    for name, answer in json.loads(text).items():
        checks = ["", ""]
        if name == "adaptive":
            checks = [whole_day(feeder, answer["opendss"], factor, options) for factor in (1, 1.15)]
        sizes = [f"{answer[key] or 0:,g}" for key in ("kw", "fails_kw")]
        yield [title, f"`{name}`", sizes[0], answer["limit"], sizes[1], *checks]
        title = ""


def run(names=("paper",)):
    return table(HEADER, [row for name in names for row in rows(*CASES[name])])


if __name__ == "__main__":
    print(run(sys.argv[1:] or CASES))
