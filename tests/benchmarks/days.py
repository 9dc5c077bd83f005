"""Whole days, run by `vvcd-sim study` as a user would, and scored by the referee."""

import json
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.benchmarks.support import table
from tests.support import BIN, CASE, SHARED, referee, spread_day
from vvcd.cli.init import write_site

DAYS = (
    "summer-broken",
    "summer-storm",
    "autumn-broken",
    "spring-clear",
    "winter-dark",
    "load-drop",
)
PAPER, AS_BUILT = CASE / "feeder.dss", CASE / "as-built.dss"
HEADER = ["out of band", "tap steps", "loss"]


@contextmanager
def scratch():
    with TemporaryDirectory() as folder:
        yield Path(folder)


@cache
def study(day, strategy="adaptive", feeder=PAPER, plant=None, seed=1, objective="loss", **options):
    """The referee's score, with the study's other figures. `plant` is a file, or edits to one."""
    with scratch() as folder:
        site = write_site(feeder, folder)
        text, edits = re.subn(
            r'(?m)^#? *objective = "loss"', f'objective = "{objective}"', site.read_text()
        )
        assert edits == 1
        site.write_text(text)
        if isinstance(plant, str):
            (folder / "plant.dss").write_text(f'Redirect "{feeder}"\n{plant}\n')
            plant = folder / "plant.dss"
        plant, trace = plant or feeder, folder / "trace.csv"
        day = spread_day(feeder, day, folder, seed)
        command = [BIN / "vvcd-sim", "study", site, "--day", day, "--plant", plant, "--json"]
        command += ["--strategy", strategy, "--trace", trace, "--seed", str(seed)]
        command += [f"--{key.replace('_', '-')}={value}" for key, value in options.items()]
        done = subprocess.run(command, capture_output=True, text=True)
        if done.returncode:
            sys.exit(done.stderr)
        own = json.loads(done.stdout)
        if "hours" in options:  # the referee takes only whole days
            return own
        arguments = (
            ("baseline", plant, day) if strategy == "local" else ("replay", plant, day, trace)
        )
        score = json.loads(referee(*arguments))
    assert score["tap_steps"] == own["tap_steps"], (score, own)
    assert abs(score["loss_kwh"] / own["loss_kwh"] - 1) < 0.005, (score, own)
    return own | score


def each(cases):
    with ThreadPoolExecutor(2) as pool:
        return list(pool.map(lambda case: study(**case), cases))


def over_the_days(**case):
    return each([{"day": day, **case} for day in DAYS])


def cells(*scores):
    seconds, steps, loss = (
        sum(score[key] for score in scores) for key in ("violation_s", "tap_steps", "loss_kwh")
    )
    return [f"{seconds:,} s", f"{steps:,}", f"{loss:,.0f} kWh"]


def writes(*scores):
    changes, renewals = (
        sum(score[f"{key}_per_inverter"] for score in scores) / len(scores)
        for key in ("setpoint_writes", "lease_renewals")
    )
    return f"{changes:.0f} + {renewals:.0f}" if changes else ""


def summed(cases):
    rows = []
    for label, case in cases.items():
        scores = over_the_days(**case)
        rows.append([label, *cells(*scores), writes(*scores)])
    return table(["", *HEADER, "writes per inverter a day: changes + renewals"], rows)


def six_days():
    return summed(
        {
            "conventional control": {"strategy": "local", "plant": CASE / "conventional.dss"},
            "`local`": {"strategy": "local"},
            "`shi-baran`": {"strategy": "shi-baran"},
            "**`adaptive`**": {},
            "`adaptive`, wrong model and meters": {"plant": AS_BUILT, "meter_error": 0.2},
        }
    )


def each_day():
    scores = zip(DAYS, over_the_days(), strict=True)
    return table(["day", *HEADER], [[day, *cells(score)] for day, score in scores])


def other_days():
    return summed(
        {
            "seed 3": {"seed": 3},
            "seed 4, source at 1.013 pu": {"seed": 4, "plant": "Vsource.source.pu=1.013"},
            "seed 5, source at 0.97 pu": {"seed": 5, "plant": "Vsource.source.pu=0.97"},
            "seed 6, wrong model and meters": {"seed": 6, "plant": AS_BUILT, "meter_error": 0.2},
        }
    )


def larger_feeders():
    day = {"day": "summer-broken", "feeder": SHARED / "feeders" / "ieee123-pv.dss"}
    hour = day | {"feeder": SHARED / "feeders" / "ieee8500-pv.dss", "start": "12:00", "hours": 1}
    cases = {
        "8,500-node, 12:00 to 13:00, `local`": hour | {"strategy": "local"},
        "8,500-node, 12:00 to 13:00, `adaptive`": hour,
        "123-node, `local`": day | {"strategy": "local"},
        "123-node, `adaptive`": day,
        '123-node, `adaptive`, `objective = "energy"`': day | {"objective": "energy"},
    }
    rows = [
        [label, *cells(score), score["capacitor_switches"], f"{score['import_kwh']:,.0f} kWh"]
        for label, score in zip(cases, each(cases.values()), strict=True)
    ]
    return table(["", *HEADER, "capacitor switches", "import"], rows)
