"""The OpenDSS engine, and a way to outlive it: some scripts make it crash its whole process."""

import faulthandler
import gc
import os
import pickle
import re
import signal
import subprocess
import sys
import traceback
import warnings
from bisect import bisect_left
from collections.abc import Callable, Iterator
from functools import partial
from math import inf
from mmap import mmap
from pathlib import Path
from threading import current_thread, main_thread
from typing import Any, NoReturn, TypeVar, cast

import opendssdirect
from dss.IDSS import IDSS
from dss_python_backend.events import EventCallbackManager

from vvcd.errors import InputError, VvcdError

Dss = Any  # an OpenDSSDirect context; the package has no usable types
Result = TypeVar("Result")

CONTROLS_UNSETTLED = 485  # OpenDSS's error number
_PLACE_BYTES = 8192  # more than any path
_KILLED = "{}: reading it was killed. Is the memory full?"
_SERVE = (
    "import pickle, sys; sys.path = pickle.load(sys.stdin.buffer); "
    f"from {__name__} import serve; serve()"
)

_HEADINGS = re.compile(
    r"Error \d+ Reported From OpenDSS Intrinsic Function:|\bT[A-Z]\w+Obj\.\w+"
    r"|Previous error message follows\.|Error Description:|Probable Cause:"
    r"|ProcessCommand: Exception Raised While Processing DSS Command:\s*.*"
    r"|Error in command string or circuit data"
)


def new_engine() -> Dss:
    basic = opendssdirect.Basic  # these switches are process-wide
    basic.AllowChangeDir(False)
    basic.AllowEditor(False)
    basic.AllowDOScmd(False)
    dss: Dss = opendssdirect.NewContext()
    dss.Basic.AllowForms(False)
    return dss


def close_engine(dss: Dss) -> None:
    """Let a context be freed. The library's own lists would keep it for good, at 1.6 MB each."""
    dss.Basic.ClearAll()
    util = dss._api_util
    util.unregister_callbacks()
    util.unregister_callbacks = lambda: None  # its finalizer would list the context again
    for listed in (
        dss._ctx_to_dss,
        util._ctx_to_util,
        IDSS._ctx_to_dss,
        EventCallbackManager._ctx_to_manager,
    ):
        listed.pop(util.ctx, None)


def describe(error: Exception) -> str:
    """An OpenDSS error on one line, without its numbers and headings."""
    return " ".join(_HEADINGS.sub(" ", str(error.args[-1])).split())[:400].rstrip(". !")


def each_element(dss: Dss, *kinds: str) -> Iterator[str]:
    """Makes each element of these classes the active one, and gives its "class.name"."""
    for kind in kinds:
        dss.Circuit.SetActiveClass(kind)
        for name in dss.ActiveClass.AllNames() if dss.ActiveClass.Count() else ():
            dss.Circuit.SetActiveElement(f"{kind}.{name}")
            yield f"{kind}.{name}"


def each_enabled(dss: Dss, *kinds: str) -> Iterator[str]:
    return (name for name in each_element(dss, *kinds) if dss.CktElement.Enabled())


class Trail:
    """How far a script has been run, in memory that a child process shares with its parent."""

    def __init__(self, most_statements: float = inf) -> None:
        self._most, self._count = most_statements, 0
        self._memory = mmap(-1, _PLACE_BYTES)

    def admits(self, place: str) -> bool:
        """Note the next statement, if it is to be run."""
        if self._count >= self._most:
            return False
        self._count += 1
        note = os.fsencode(f"{self._count} {place}\0")
        self._memory[: len(note)] = note
        return True

    def last(self) -> tuple[int, str]:
        """The number of statements begun, and the place of the last."""
        count, _, place = os.fsdecode(self._memory[:].partition(b"\0")[0]).partition(" ")
        return int(count or 0), place


class _DiedError(Exception):
    """The child process ended with no answer. Its argument is the exit code."""


def run_apart(path: Path, work: Callable[[Trail], Result]) -> Result:
    """What `work` returns or raises in a child process. If the engine dies, name the line.

    Any thread may call this, with `work` that can be pickled.
    """
    if current_thread() is not main_thread():
        return _in_new_python(path, work)
    trail = Trail()
    if not hasattr(os, "fork"):
        return work(trail)
    try:
        return _in_child(work, trail)
    except _DiedError as death:
        if death.args[0] in (-signal.SIGKILL, -signal.SIGTERM):
            raise VvcdError(_KILLED.format(path)) from None
    # The engine often dies long after the harm is done: find the shortest start that kills it.
    count, place = trail.last()
    fatal = bisect_left(range(count), True, key=lambda most: bool(_place_of_death(work, most)))
    raise InputError(
        f"{_place_of_death(work, fatal) or place or path}: OpenDSS crashes on this line. Check "
        "that what it names is defined above it, or remove it."
    )


def _place_of_death(work: Callable[[Trail], object], most_statements: int) -> str:
    trail = Trail(most_statements)
    try:
        _in_child(work, trail)
    except _DiedError:
        return trail.last()[1]
    except Exception:  # half a feeder may be wrong in any way
        return ""
    return ""


def _in_child(work: Callable[[Trail], Result], trail: Trail) -> Result:
    reading, writing = os.pipe()
    # Python warns of a fork beside threads. The child takes none of their locks.
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        child = os.fork()
    if not child:
        os.close(reading)
        _answer(work, trail, writing)
    os.close(writing)
    try:
        with os.fdopen(reading, "rb") as pipe:
            answer = pipe.read()
    except BaseException:
        os.kill(child, signal.SIGKILL)
        raise
    finally:
        code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    if code:
        raise _DiedError(code)
    return cast(Result, _unpacked(answer))


def _in_new_python(path: Path, work: Callable[[Trail], Result]) -> Result:
    """A worker thread must not fork.

    The child would drop the other threads' state, and SuperLU's then leaves an error behind. It
    would also share the daemon's sockets, its locks, and the pipe that tells it of signals.
    """
    command = [sys.executable, "-P", "-c", _SERVE]
    question = pickle.dumps(sys.path) + pickle.dumps((path, work))
    done = subprocess.run(command, input=question, capture_output=True, check=False)
    if done.returncode < 0:
        raise VvcdError(_KILLED.format(path))
    if done.returncode:
        raise RuntimeError(done.stderr.decode(errors="replace"))
    return cast(Result, _unpacked(done.stdout))


def serve() -> None:
    """The other end of `_in_new_python`."""
    with os.fdopen(os.dup(1), "wb") as pipe:
        os.dup2(2, 1)  # the engine may print
        pipe.write(_packed(partial(run_apart, *pickle.load(sys.stdin.buffer))))


def _packed(work: Callable[[], object]) -> bytes:
    try:
        return pickle.dumps(work())
    except VvcdError as error:
        return pickle.dumps(error)
    except Exception:
        return pickle.dumps(RuntimeError(traceback.format_exc()))


def _unpacked(answer: bytes) -> object:
    result = pickle.loads(answer)
    if isinstance(result, Exception):
        raise result
    return result


def _answer(work: Callable[[Trail], object], trail: Trail, descriptor: int) -> NoReturn:
    try:
        faulthandler.disable()
        gc.disable()  # it would copy the parent's memory, and this process ends soon
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # where the allocator says its last words
        answer = _packed(partial(work, trail))
        with os.fdopen(descriptor, "wb") as pipe:
            pipe.write(answer)
        os._exit(0)
    finally:
        os._exit(1)
