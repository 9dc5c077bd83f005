"""Run the fault simulation: python -m tests.faults --seed N --hours H [--seeds COUNT]."""

import argparse
import asyncio
import sys
import time
import traceback
from collections import Counter

from tests.faults.storm import simulate
from tests.faults.witness import BrokenError
from vvcd.cli.launch import use_one_thread


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.faults", description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--seeds", type=int, default=1, help="run this many, counting from --seed")
    parser.add_argument("--hours", type=float, default=10, help="simulated, for each seed")
    parser.add_argument("--only", action="append", default=[], metavar="FAULT", help="repeatable")
    options = parser.parse_args()
    use_one_thread()
    totals, broken = Counter(), 0
    for seed in range(options.seed, options.seed + options.seeds):
        try:
            storm = asyncio.run(simulate(seed, options.hours, options.only))
        except Exception as error:  # a crash of vvcd is a finding too
            if not isinstance(error, BrokenError):
                traceback.print_tb(error.__traceback__)
            print(*error.__notes__, f"seed {seed} BROKE {error}", sep="\n", flush=True)
            broken += 1
        else:
            totals.update(storm.witness.counts, hours=storm.world.now_s / 3600)
            print(f"seed {seed} held, digest {storm.digest:08x}", flush=True)
    print(", ".join(f"{count:,.0f} {what}" for what, count in sorted(totals.items())))
    print(f"{broken} of {options.seeds} seeds broke, in {time.process_time():.0f} s of processor")
    return bool(broken)


sys.exit(main())
