"""Where the time of a studied step goes."""

import asyncio
import time
from collections import Counter
from contextlib import ExitStack
from unittest.mock import patch

from tests.benchmarks.days import PAPER, day_file, scratch
from tests.benchmarks.support import table
from tests.control.support import make_site
from tests.support import SHARED
from vvcd.control.adaptive.strategy import Adaptive
from vvcd.control.controller import Controller
from vvcd.control.observer import Observer
from vvcd.field.fleet import Fleet
from vvcd.service.cycle import Cycle
from vvcd_sim.days.file import read_day
from vvcd_sim.study.bench import Bench

# Each with when it starts and how long it runs, in hours.
RUNS = {
    "the paper's, a day": (PAPER, 0, 24),
    "ieee8500-pv, 15 minutes at noon": (SHARED / "feeders" / "ieee8500-pv.dss", 12, 0.25),
}
# A part's time is without that of the parts which it calls.
PARTS = {
    "plant": (Bench, "step"),
    "reading": (Fleet, "poll"),
    "writing": (Fleet, "send"),
    "ledger and journal": (Cycle, "run"),
    "estimate": (Observer, "estimate"),
    "strategy": (Adaptive, "decide"),
    "snapshot, limiter and alarms": (Controller, "think"),
}


class Stopwatch:
    def __init__(self):
        self.spent_s, self._parts, self._since_s = Counter(), [None], 0

    def _turn_to(self, parts):
        now_s = time.process_time()
        self.spent_s[self._parts[-1]] += now_s - self._since_s
        self._parts, self._since_s = parts, now_s

    def timing(self, part, work):
        def timed(*arguments, **options):
            self._turn_to([*self._parts, part])
            result = work(*arguments, **options)
            self._turn_to(self._parts[:-1])
            return result

        async def awaited(*arguments):
            self._turn_to([*self._parts, part])
            result = await work(*arguments)
            self._turn_to(self._parts[:-1])
            return result

        return awaited if asyncio.iscoroutinefunction(work) else timed


async def shares(feeder, start_h, hours):
    with scratch() as folder:
        site, day = make_site(folder, feeder), read_day(day_file(feeder, "summer-broken", folder))
        bench, watch = Bench(site, day, start_s=3600 * start_h, warm_up_s=300), Stopwatch()
        await bench.run(300)
        with ExitStack() as patches:
            for part, (kind, name) in PARTS.items():
                timed = watch.timing(part, getattr(kind, name))
                patches.enter_context(patch.object(kind, name, timed))
            await bench.run(3600 * hours)
    spent_s = [watch.spent_s[part] for part in PARTS]
    return [f"{each / sum(spent_s):.0%}" for each in spent_s]


def run():
    rows = [[name, *asyncio.run(shares(*case))] for name, case in RUNS.items()]
    return table(["share of a step", *PARTS], rows)
