"""The signals that stop each of the project's processes cleanly."""

import asyncio
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

_early: list[int] = []  # the signals that `deferring_signals` has put off


def _stops() -> list[signal.Signals]:
    under_nohup = signal.getsignal(signal.SIGHUP) == signal.SIG_IGN
    return [signal.SIGTERM, signal.SIGINT, *([] if under_nohup else [signal.SIGHUP])]


def stop_on_signals() -> asyncio.Event:
    """An event that they set, for as long as the running loop lives."""
    stop = asyncio.Event()
    for number in _stops():
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    if _early:
        stop.set()
    return stop


def exiting_on_signals() -> AbstractContextManager[None]:
    """Around a process's work: they exit 0 before `stop_on_signals`, and spoil no exit after."""
    return _handling(lambda *_: sys.exit(0))


def deferring_signals() -> AbstractContextManager[None]:
    """For work that has devices to hand back even so: they wait for `stop_on_signals`."""
    return _handling(lambda number, _: _early.append(number))


@contextmanager
def _handling(handler: Callable[[int, object], None]) -> Iterator[None]:
    for number in (stops := _stops()):
        signal.signal(number, handler)
    yield
    for number in stops:
        signal.signal(number, signal.SIG_IGN)
