"""What the daemon's cycle and drivers add to a studied day. It shares the six days' runs."""

from tests.benchmarks.days import STRATEGIES, each, study
from tests.benchmarks.support import table

DAY = "summer-broken"


def run():
    start_s = study(DAY, "local", hours=0.01)["processor_s"]
    scores = each([{"day": DAY, **case} for case in STRATEGIES.values()])
    times_s = {name: score["processor_s"] for name, score in zip(STRATEGIES, scores, strict=True)}
    bare_s = times_s["`local`"] - start_s
    rows = [[name, f"{s:.1f} s", f"{(s - start_s) / bare_s:.1f}"] for name, s in times_s.items()]
    header = ["processor time", f"times `local`, without the {start_s:.1f} s of starting"]
    return table([f"`vvcd-sim study` of {DAY}", *header], rows)
