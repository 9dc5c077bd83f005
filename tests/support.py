"""Paths and helpers that tests and benchmarks share."""

import os
import random
import socket
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

ROOT = Path(__file__).parent.parent
SHARED = Path(os.environ.get("VVCD_SHARED", ROOT.parent / "shared"))
CASE = ROOT / "simulators" / "ieee34"
BIN = Path(sys.executable).parent


def free_ports(count):
    """The first of `count` consecutive loopback ports that are free, below the ephemeral range."""
    while True:
        first = random.SystemRandom().randrange(12_000, 32_000)
        try:
            with ExitStack() as stack:
                for port in range(first, first + count):
                    stack.enter_context(socket.socket()).bind(("127.0.0.1", port))
        except OSError:
            continue
        return first


def referee(*arguments):
    """What the shared referee prints. It scores days with OpenDSS alone."""
    command = [sys.executable, SHARED / "tools" / "referee.py", *arguments]
    return subprocess.check_output(list(map(str, command)), text=True)


def spread_day(feeder, name, folder, seed=1):
    """A measured day with a curve for each load and PV of the feeder, as a file in `folder`."""
    path = folder / f"{name}.csv"
    path.write_text(referee("spread", feeder, SHARED / "days" / f"{name}.csv", "--seed", seed))
    return path
