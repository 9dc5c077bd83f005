"""Timing and tables for the benchmarks."""

import resource
import subprocess
import sys
import time

# A process inherits its parent's peak memory, so a small one starts the command.
_STARTER = """import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print("\\n", used.ru_utime + used.ru_stime, used.ru_maxrss, file=sys.stderr)
"""


def _processor_s():
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def best_ms(work, repeats=1, rounds=7):
    """The least processor time that `work` takes, with any processes that it starts."""
    times = []
    for _ in range(rounds):
        start = _processor_s()
        for _ in range(repeats):
            work()
        times.append((_processor_s() - start) / repeats)
    return 1e3 * min(times)


def measured(*command):
    """What it prints, its processor time and its peak MB, with those of its own children."""
    starter = [sys.executable, "-c", _STARTER]
    done = subprocess.run([*starter, *command], capture_output=True, text=True)
    assert not done.returncode, (command, done.stderr)
    processor_s, peak_kb = map(float, done.stderr.split()[-2:])
    return done.stdout, processor_s, peak_kb / 1024


def table(header, rows):
    first, *rest = (f"| {' | '.join(map(str, line))} |" for line in (header, *rows))
    return "\n".join([first, "|" + "---|" * len(header), *rest])
