"""Processes that run studies side by side, one on each of the machine's cores."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from typing import Any

from vvcd.errors import VvcdError


def cores() -> int:
    found = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return found or 1


class _Pool(ProcessPoolExecutor):
    def submit(self, work: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        """This may start a worker, which inherits the mask. Ctrl-C is the parent's to report."""
        before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
        try:
            return super().submit(work, *args, **kwargs)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextmanager
def workers(most: int, prepare: Callable[[], None] | None = None) -> Iterator[ProcessPoolExecutor]:
    """Each calls `prepare` first. None outlives the context, however that ends."""
    spawn = multiprocessing.get_context("spawn")
    pool = _Pool(min(most, cores()), spawn, _start, (prepare,))
    try:
        yield pool
    except BrokenProcessPool:
        raise VvcdError("A study's process was killed. Check the machine's memory.") from None
    finally:
        for child in multiprocessing.active_children():
            child.terminate()
        pool.shutdown(cancel_futures=True)


def _start(prepare: Callable[[], None] | None) -> None:
    """In a worker. A killed parent leaves nothing behind."""
    parent = multiprocessing.parent_process()
    assert parent

    def watch() -> None:
        parent.join()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
    if prepare:
        prepare()
