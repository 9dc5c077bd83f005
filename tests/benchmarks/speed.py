"""How long a decision and a start take."""

import asyncio
import os
import re
import time
from pathlib import Path
from statistics import median
from unittest.mock import patch

from tests.benchmarks.days import PAPER, day_file, scratch
from tests.benchmarks.support import table
from tests.control.support import make_site
from tests.processes import Substation, until
from tests.support import SHARED
from vvcd.control.controller import Controller
from vvcd_sim.days.file import read_day
from vvcd_sim.study.bench import Bench

# Each with the minutes to time it for, from noon on a cloudy day.
FEEDERS = {
    PAPER: 60,
    SHARED / "feeders" / "ieee123-pv.dss": 60,
    SHARED / "feeders" / "ieee8500-pv.dss": 15,
}
CONTROLS = {
    "`adaptive`, curves": {"dispatch": "curve"},
    "`adaptive`, set points": {"dispatch": "setpoint"},
    "`shi-baran`": {"strategy": "shi-baran"},
}


async def think_times(site, day, minutes):
    """Milliseconds from a poll's samples to its commands."""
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
        await bench.run(60 * minutes)
    return [f"{median(ms):,.1f} / {max(ms):,.0f} ms" if ms else "" for ms in times.values()]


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


def feeder_rows(feeder, minutes):
    with scratch() as folder:
        site, day = make_site(folder, feeder), read_day(day_file(feeder, "summer-broken", folder))
        name, started = feeder.stem.replace("feeder", "the paper's"), start_up(feeder, folder)
        for label, settings in CONTROLS.items():
            varied = site.model_copy(update={"control": site.control.model_copy(update=settings)})
            times = asyncio.run(think_times(varied, day, minutes))
            yield [name, f"{len(site.inverter):,}", label, *times, *started]
            started = ["", ""]


def decisions(feeders=FEEDERS):
    rows = [row for feeder, minutes in feeders.items() for row in feeder_rows(feeder, minutes)]
    header = ["feeder", "inverters", "strategy", "poll", "Var decision", "tap decision"]
    return table([*header, "start-up", "memory"], rows)


def busy_s(processes):
    """Their processor time so far: fields 14 and 15 of /proc/PID/stat."""
    stats = (Path(f"/proc/{p.pid}/stat").read_text().rpartition(")")[2].split() for p in processes)
    return sum(int(fields[11]) + int(fields[12]) for fields in stats) / os.sysconf("SC_CLK_TCK")


def keeping_up(seconds=30):
    """Two processes at sixty times real time, through load-drop's midday."""
    with scratch() as folder, Substation(folder, speed=60) as substation:
        substation.start_devices("--day", SHARED / "days" / "load-drop.csv", "--start", "11:00")
        substation.start_daemon()
        first = substation.metrics()["vvcd_cycles_total", "poll"]
        before_s = busy_s(substation.processes)
        time.sleep(seconds)
        share = f"{(busy_s(substation.processes) - before_s) / seconds:.0%} of one core"
        polls = substation.metrics()["vvcd_cycles_total", "poll"] - first
        alarms = len(substation.status()["alarms"])
    header = ["polls due", "polls made", "alarms", "both processes together"]
    return table(header, [[6 * seconds, f"{polls:.0f}", alarms, share]])
