"""Timing and tables for the benchmarks."""

import os
import subprocess
import time
from tempfile import TemporaryFile


def best_ms(work, repeats=1, rounds=7):
    """The least processor time that `work` takes."""
    times = []
    for _ in range(rounds):
        start = time.process_time()
        for _ in range(repeats):
            work()
        times.append((time.process_time() - start) / repeats)
    return 1e3 * min(times)


def measured(*command):
    """What it prints, its processor time and its peak MB, with those of its own children."""
    with (
        TemporaryFile("w+") as errors,
        subprocess.Popen(command, stdout=subprocess.PIPE, stderr=errors, text=True) as process,
    ):
        text = process.stdout.read()
        _, process.returncode, usage = os.wait4(process.pid, 0)
        errors.seek(0)
        assert not process.returncode, (command, errors.read())
    return text, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)
