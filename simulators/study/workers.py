"""Processes that run studies side by side, one on each of the machine's cores."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager

from vvcd.errors import VvcdError


def cores() -> int:
    found = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return found or 1


@contextmanager
def workers(most: int, prepare: Callable[[], None] | None = None) -> Iterator[ProcessPoolExecutor]:
    """Each calls `prepare` first. None outlives the context, however that ends."""
    spawn = multiprocessing.get_context("spawn")
    pool = ProcessPoolExecutor(min(most, cores()), spawn, _start, (prepare,))
    try:
        yield pool
    except BrokenProcessPool:
        raise VvcdError("A study's process was killed. Check the machine's memory.") from None
    finally:
        for child in multiprocessing.active_children():
            child.terminate()
        pool.shutdown(cancel_futures=True)


def _start(prepare: Callable[[], None] | None) -> None:
    """In a worker. Ctrl-C is the parent's to report, and a killed parent leaves nothing behind."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    parent = multiprocessing.parent_process()
    assert parent

    def watch() -> None:
        parent.join()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
    if prepare:
        prepare()
