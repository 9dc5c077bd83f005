"""A decision's time beside that of an earlier release, both timed at once."""

import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

from tests.benchmarks.days import scratch
from tests.benchmarks.support import table
from tests.support import ROOT, SHARED

RELEASE = "7af39ac"
PACKAGES = {"vvcd_sim": "simulators", "vvcd_profiles": "device_profiles"}
# It runs in either tree, on that tree's own code.
TIMING = """import asyncio, json, statistics, time
from tests.benchmarks import speed
from vvcd.cli import launch
from vvcd.field.fleet import Fleet
from vvcd.service.cycle import Cycle
def timed(work, times):
    async def run(*arguments):
        started_s, result = time.process_time(), await work(*arguments)
        times.append(1e3 * (time.process_time() - started_s))
        return result
    return run
Cycle.run, Fleet.poll = timed(Cycle.run, cycles := []), timed(Fleet.poll, polls := [])
getattr(launch, "collect_less_often", lambda: None)()
first, *_, last = speed.FEEDERS.items()
for feeder, minutes in first, last:
    with speed.scratch() as folder:
        site = speed.make_site(folder, feeder)
        day = speed.read_day(speed.day_file(feeder, "summer-broken", folder))
        times = asyncio.run(speed.think_times(site, day, minutes))
    ms = [cycle - poll for cycle, poll in zip(cycles, polls)][-6 * minutes :]
    print(json.dumps([*times, f"{statistics.median(ms):.1f} / {statistics.mean(ms):.1f} ms"]))
"""


def times_in(tree):
    environment = os.environ | {"VVCD_SHARED": str(SHARED), "OPENBLAS_NUM_THREADS": "1"}
    printed = subprocess.check_output([sys.executable, "-c", TIMING], cwd=tree, env=environment)
    return [json.loads(line) for line in printed.splitlines()]


def run():
    with scratch() as folder, ThreadPoolExecutor(2) as pool:
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        for package, name in PACKAGES.items():
            (folder / package).symlink_to(name)
        then, now = pool.map(times_in, [folder, ROOT])
    rows = [
        [feeder, label, *times[i]]
        for i, feeder in enumerate(["the paper's", "ieee8500-pv"])
        for label, times in ((RELEASE, then), ("this one", now))
    ]
    header = ["poll", "Var decision", "tap decision", "whole cycle, median / mean"]
    return table(["feeder", "release", *header], rows)
