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
TIMING = """import asyncio, json
from tests.benchmarks import speed
first, *_, last = speed.FEEDERS.items()
for feeder, minutes in first, last:
    with speed.scratch() as folder:
        site = speed.make_site(folder, feeder)
        day = speed.read_day(speed.day_file(feeder, "summer-broken", folder))
        print(json.dumps(asyncio.run(speed.think_times(site, day, minutes))))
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
    return table(["feeder", "release", "poll", "Var decision", "tap decision"], rows)
