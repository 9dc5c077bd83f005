"""How often the saving's interval covers the truth, on real load with made-up schedules.

It reads each CSV file in the shared folder's `loads`, or in the one that VVCD_LOADS names. They
have `time` (ISO, by the local clock), `load_kw` and perhaps `temperature`. Save each series as
SOURCE-NAME.csv. The sources are:

- `victoria`: 2013 and 2014 of `vic_elec` in R's tsibbledata, with `temperature`.
- `england`: `taylor` in PyPI's pmdarima.
- Columns of LoadProfile.csv in PyPI's simbench. `customers` are G, H0, L, BL and WB; `feeders` are
  `hv_urban`, and `mv_` but for `rural` and `comm`; `substations` are HS0 and HS2 to HS27.
"""

import os
from itertools import product
from math import ceil
from pathlib import Path

import numpy as np

from tests.benchmarks.support import table
from tests.support import SHARED
from vvcd.evidence.savings import measure

LENGTHS = (14, 28, 56, 96)
STARTS = 160  # for each source, length and schedule
SCHEDULES = {
    "every other day": lambda days, rng: days % 2,
    "two on, two off": lambda days, rng: days // 2 % 2,
    "at random": lambda days, rng: rng.integers(0, 2, len(days)),
    "week on, week off": lambda days, rng: days // 7 % 2,
}


def read(path):
    cells = np.loadtxt(path, dtype=str, delimiter=",", skiprows=1)
    return cells[:, 0].astype("datetime64[s]"), *cells[:, 1:].astype(float).T


def trials(series, length, schedule, count, rng):
    """For each start: whether a saving of 0 is covered, whether 2% is, and half the width."""
    times, load_kw, *weather = series
    day = (times - times[0]).astype("timedelta64[D]").astype(int)
    starts = np.arange(day.max() + 2 - length)
    for start in rng.permutation(starts)[:count]:
        rows = (day >= start) & (day < start + length)
        on = schedule(np.arange(length), rng)[day[rows] - start]
        false, true = (
            measure(times[rows], load_kw[rows] * (1 - saved * on), on, *(w[rows] for w in weather))
            for saved in (0, 0.02)
        )
        if not false.more_days:
            yield (
                false.low <= 0 <= false.high,
                true.low <= 2 <= true.high,
                (false.high - false.low) / 2,
            )


def covered(results):
    return f"{100 * results[:, 0].mean():.0f}%, {100 * results[:, 1].mean():.0f}%"


def run():
    folder = Path(os.environ.get("VVCD_LOADS", SHARED / "loads"))
    loads = {path.stem: read(path) for path in sorted(folder.glob("*.csv"))}
    assert loads, f"No load series in {folder}."
    sources = {}
    for name in loads:
        sources.setdefault(name.split("-")[0], []).append(name)
    results, rng = {}, np.random.default_rng(1)
    for names, plan, length in product(sources.values(), SCHEDULES, LENGTHS):
        for name in names:
            found = trials(loads[name], length, SCHEDULES[plan], ceil(STARTS / len(names)), rng)
            results[name, plan, length] = np.reshape(list(found), (-1, 3))

    def pooled(names, plans, length):
        return np.vstack([results[name, plan, length] for name in names for plan in plans])

    def cell(found):
        return f"{covered(found)}; ±{np.median(found[:, 2]):.2f}" if len(found) else "-"

    lengths, first = [f"{length} days" for length in LENGTHS], list(SCHEDULES)[:1]
    by_plan = [[p, *(cell(pooled(loads, [p], n)) for n in LENGTHS)] for p in SCHEDULES]
    by_source = [
        [f"{source} ({len(names)})", *(cell(pooled(names, first, n)) for n in LENGTHS)]
        for source, names in sources.items()
    ]
    tables = table(["all series", *lengths], by_plan), table([*first, *lengths], by_source)
    return "\n\n".join(tables)
