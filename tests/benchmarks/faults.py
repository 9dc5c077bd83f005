"""The fault simulation over 1,000 hours."""

import asyncio
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from tests.benchmarks.support import table
from tests.faults.storm import simulate

COLUMNS = "hours", "faults", "crashes", "stops", "edits", "reboots", "owners' changes", "switchings"
COLUMNS += (
    "writes",
    "pulses",
    "curves",
    "set voltages",
    "lock-outs",
    "tags",
    "reductions",
    "reloads",
)


def _one(seed, hours):
    """Its counts, and what broke if anything did."""
    began_s = time.process_time()
    try:
        storm = asyncio.run(simulate(seed, hours))
    except Exception as error:
        print(*error.__notes__, repr(error), sep="\n", flush=True)
        return Counter(), f"Seed {seed} broke: {error}."
    spent = {"hours": storm.world.now_s / 3600, "processor_s": time.process_time() - began_s}
    return storm.witness.counts + Counter(spent), ""


def run(seeds=40, hours=25):
    with ProcessPoolExecutor(2) as pool:
        results = list(pool.map(partial(_one, hours=hours), range(1, seeds + 1)))
    totals = sum((counts for counts, _ in results), Counter())
    verdict = " ".join(broke for _, broke in results if broke) or "No invariant broke."
    held = sum(not broke for _, broke in results)
    row = [f"{totals[column]:,.0f}" for column in COLUMNS]
    false, named = totals["false switchings"], totals["false switchings that name a switch"]
    return (
        f"{table(COLUMNS, [row])}\n\n"
        f"Those are the counts of the {held} of {seeds} seeds that held to their end, which take "
        f"{totals['processor_s'] / 60:.0f} minutes of one core.\n"
        f"{verdict}\n"
        f"In spells with several bad meters and no switching there were {false} `switched` alarms, "
        f"of which {named} named a switch."
    )
