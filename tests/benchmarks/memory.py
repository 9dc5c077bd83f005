"""Memory over simulated days, with one daemon that is never restarted."""

import asyncio
import gc
import sys
import tempfile
from multiprocessing import get_context
from pathlib import Path

from tests.benchmarks.support import table
from tests.faults.small import DEVICES, cloudy_day, small_site
from vvcd.service.journal import Journal
from vvcd_sim.devices.device import Fault
from vvcd_sim.study.bench import Bench

DAYS = 4
JOURNAL_MB = 1  # the least, so that the run reaches it


def resident_mb():
    status = Path("/proc/self/status").read_text()
    return int(status.partition("VmRSS:")[2].split()[0]) / 1024


async def sizes_by_day(path, days):
    bench = Bench(small_site(), cloudy_day(1), journal=Journal(path, JOURNAL_MB))
    rows = []
    for hour in range(24 * days):
        silent = bench.rack.device(DEVICES[hour % len(DEVICES)])
        silent.inject(Fault("lost_reply"), on="read", times=20)
        for _ in range(360):
            await bench.step()
            bench.cycle.status()
        if hour % 24 == 23:
            gc.collect()
            sizes = f"{resident_mb():.1f}", f"{sys.getallocatedblocks():,}"
            rows.append([hour // 24 + 1, *sizes, f"{path.stat().st_size / 2**20:.2f}"])
    bench.journal.close()
    return rows


def measure(days):
    with tempfile.TemporaryDirectory() as folder:
        return asyncio.run(sizes_by_day(Path(folder) / "journal.sqlite", days))


def run(days=DAYS):
    """In a new process: a heap that other benchmarks have grown would hide a leak."""
    with get_context("spawn").Pool(1) as pool:
        rows = pool.apply(measure, [days])
    return table(["after day", "resident MB", "Python memory blocks", "journal MB"], rows)
