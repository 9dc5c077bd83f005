"""How long a day, a decision and a start take."""

import asyncio
import re
import resource
import subprocess
import time
from functools import partial
from pathlib import Path
from statistics import median
from timeit import repeat
from unittest.mock import patch

from tests.benchmarks.days import PAPER, scratch
from tests.benchmarks.support import table
from tests.control.support import make_site
from tests.processes import Substation, until
from tests.support import BIN, SHARED, spread_day
from vvcd.control.controller import Controller
from vvcd_sim.days.file import read_day
from vvcd_sim.study.bench import Bench

FEEDERS = (PAPER, SHARED / "feeders" / "ieee123-pv.dss", SHARED / "feeders" / "ieee8500-pv.dss")


def day_time(runs=3):
    rows = []
    with scratch() as folder:
        site, day = make_site(folder), spread_day(PAPER, "summer-broken", folder)
        for strategy in ("adaptive", "shi-baran", "local"):
            command = [BIN / "vvcd-sim", "study", site.path, "--day", day, "--strategy", strategy]
            run = partial(subprocess.run, command, check=True, capture_output=True)
            times_s = repeat(run, number=1, repeat=runs)
            rows.append([f"`{strategy}`", f"{min(times_s):.1f} s", f"{max(times_s):.1f} s"])
    header = ["`vvcd-sim study` of summer-broken", f"fastest of {runs}", "slowest"]
    return table(header, rows)


async def think_times(site, day):
    """Milliseconds from a poll's samples to its commands, through a cloudy hour."""
    times, think = {"poll": [], "var": [], "tap": []}, Controller.think

    def timed(*arguments):
        started_s = time.process_time()
        commands, events = think(*arguments)
        loops = {event.data["loop"] for event in events if event.kind == "decision"}
        kind = "tap" if "tap" in loops else "var" if loops else "poll"
        times[kind].append(1e3 * (time.process_time() - started_s))
        return commands, events

    bench = Bench(site, day, start_s=12 * 3600, warm_up_s=300)
    await bench.run(300)
    with patch.object(Controller, "think", timed):
        await bench.run(3600)
    return [f"{median(ms):,.1f} / {max(ms):,.0f} ms" for ms in times.values()]


def start_up(feeder, folder):
    """Of a real daemon: seconds until it holds its devices, and its peak memory some polls on."""
    with Substation(folder, feeder, speed=1) as substation:
        substation.start_devices("--start", "12:00")
        started_s = time.monotonic()
        daemon = substation.start_daemon()
        until(lambda: substation.status()["in_control"])
        took_s = time.monotonic() - started_s
        substation.await_polls(2)
        peak_kb = re.search(r"VmHWM:\s+(\d+)", Path(f"/proc/{daemon.pid}/status").read_text())[1]
    return [f"{took_s:.1f} s", f"{int(peak_kb) / 1024:.0f} MB"]


def decisions():
    rows = []
    for feeder in FEEDERS:
        for strategy in ("adaptive", "shi-baran"):
            with scratch() as folder:
                site = make_site(folder, feeder, strategy=strategy)
                day = read_day(spread_day(feeder, "summer-broken", folder))
                row = [feeder.stem.replace("feeder", "the paper's"), len(site.inverter)]
                row += [f"`{strategy}`", *asyncio.run(think_times(site, day))]
                rows.append(
                    row + (start_up(feeder, folder) if strategy == "adaptive" else ["", ""])
                )
    header = ["feeder", "inverters", "strategy", "poll", "Var decision", "tap decision"]
    return table([*header, "start-up", "memory"], rows)


def keeping_up(minutes=2):
    """Two processes at sixty times real time, through load-drop's midday."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    with scratch() as folder, Substation(folder, speed=60) as substation:
        started_s = time.monotonic()
        substation.start_devices("--day", SHARED / "days" / "load-drop.csv", "--start", "11:00")
        substation.start_daemon()
        first = substation.metrics()["vvcd_cycles_total", "poll"]
        time.sleep(60 * minutes)
        polls = substation.metrics()["vvcd_cycles_total", "poll"] - first
        alarms = len(substation.status()["alarms"])
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    busy_s = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    share = f"{busy_s / (time.monotonic() - started_s):.0%} of one core"
    header = ["polls due", "polls made", "alarms", "both processes together"]
    return table(header, [[360 * minutes, f"{polls:.0f}", alarms, share]])
