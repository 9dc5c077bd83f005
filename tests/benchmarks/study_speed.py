"""What the daemon's cycle and drivers add to a studied day."""

import time

from tests.benchmarks.days import PAPER, scratch
from tests.benchmarks.support import table
from tests.control.support import make_site
from tests.support import spread_day
from vvcd_sim.days.file import read_day
from vvcd_sim.study.run import run_study

CASES = {
    "`local`: the bare plant": ("local", "setpoint"),
    "`volt-var`": ("volt-var", "setpoint"),
    "`adaptive`, curves": ("adaptive", "curve"),
    "`adaptive`, set points": ("adaptive", "setpoint"),
    "`shi-baran`": ("shi-baran", "setpoint"),
}


def run(hours=24):
    times_s = {}
    for name, (strategy, dispatch) in CASES.items():
        with scratch() as folder:
            site = make_site(folder, dispatch=dispatch)
            day = read_day(spread_day(PAPER, "summer-broken", folder))
            started_s = time.process_time()
            run_study(site, day, strategy=strategy, duration_s=round(3600 * hours))
            times_s[name] = time.process_time() - started_s
    bare_s = next(iter(times_s.values()))
    rows = [[name, f"{s:.1f} s", f"{s / bare_s:.1f}"] for name, s in times_s.items()]
    return table(["a study of summer-broken", "processor time", "times the bare plant"], rows)
