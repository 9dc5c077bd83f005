"""Paths and helpers that tests and benchmarks share."""

import os
import random
import socket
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
