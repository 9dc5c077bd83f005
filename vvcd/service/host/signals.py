"""The signals that stop each of the project's processes cleanly."""

import asyncio
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager


def _stops() -> list[signal.Signals]:
    under_nohup = signal.getsignal(signal.SIGHUP) == signal.SIG_IGN
    return [signal.SIGTERM, signal.SIGINT, *([] if under_nohup else [signal.SIGHUP])]


def stop_on_signals() -> asyncio.Event:
    """An event that they set, for as long as the running loop lives."""
    stop = asyncio.Event()
    for number in _stops():
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    return stop


@contextmanager
def exiting_on_signals() -> Iterator[None]:
    """Around a process's work: they exit 0 before `stop_on_signals`, and spoil no exit after."""
    for number in (stops := _stops()):
        signal.signal(number, lambda *_: sys.exit(0))
    yield
    for number in stops:
        signal.signal(number, signal.SIG_IGN)
