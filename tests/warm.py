"""Runs `vvcd` and `vvcd-sim` as forks of one Python that has imported them already.

Each is a real process that runs the installed script, without the second or two of imports.
The tests of the launch, the units, the demo and the releases start theirs from cold.
"""

import atexit
import gc
import json
import os
import runpy
import select
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from functools import cache
from importlib import import_module
from tempfile import TemporaryFile

MODULES = (
    "vvcd.cli.main",
    "vvcd.service.daemon",
    "vvcd_sim.cli",
    "vvcd_sim.live.serve",
    "vvcd_sim.study.command",
    "vvcd_sim.study.report",
)
MESSAGE_BYTES = 2**18
WARM_UP = "TEST_WARM_UP_S"  # in the environment: what a study warms up for, in place of an hour


class WarmProcess:
    """As much of `subprocess.Popen` as the tests need. Its output goes to open files."""

    def __init__(self, arguments, stdout, stderr, env=None):
        self.args, self.returncode = list(map(str, arguments)), None
        order = json.dumps([self.args, os.getcwd(), dict(env or os.environ)])  # noqa: PTH109
        self._watcher, theirs = _socket_pair()
        with theirs:
            files = [theirs.fileno(), stdout.fileno(), stderr.fileno()]
            socket.send_fds(_server(), [order.encode()], files)
        self.pid = int(self._watcher.recv(MESSAGE_BYTES))

    def poll(self, timeout=0):
        if self.returncode is None and select.select([self._watcher], [], [], timeout)[0]:
            with self._watcher:
                self.returncode = int(self._watcher.recv(MESSAGE_BYTES))
        return self.returncode

    def wait(self, timeout=None):
        if self.poll(timeout) is None:
            raise subprocess.TimeoutExpired(self.args, timeout)
        return self.returncode

    def send_signal(self, number):
        if self.poll() is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def kill(self):
        self.send_signal(signal.SIGKILL)


def run(arguments, launch=WarmProcess, env=None, timeout=None):
    """As `subprocess.run`, with the output captured as text."""
    with TemporaryFile("w+") as stdout, TemporaryFile("w+") as stderr:
        process = launch(arguments, stdout=stdout, stderr=stderr, env=env)
        try:
            status = process.wait(timeout)
        finally:
            process.kill()
        stdout.seek(0)
        stderr.seek(0)
        return subprocess.CompletedProcess(arguments, status, stdout.read(), stderr.read())


def _socket_pair():
    return socket.socketpair(type=socket.SOCK_SEQPACKET)


@cache
def _server():
    """Its socket. It ends when that closes."""
    ours, theirs = _socket_pair()
    with theirs:
        command = [sys.executable, "-P", __file__]
        server = subprocess.Popen(command, stdin=theirs, stdout=subprocess.DEVNULL, cwd="/")
    atexit.register(lambda: (ours.close(), server.wait()))
    return ours


def _serve():
    """Returns only in a fork, with that fork's order."""
    with socket.socket(fileno=os.dup(0)) as orders, open(os.devnull) as nothing:  # noqa: PTH123
        os.dup2(nothing.fileno(), 0)
        while True:
            order, files, *_ = socket.recv_fds(orders, MESSAGE_BYTES, 3)
            with suppress(ChildProcessError):
                while os.waitpid(-1, os.WNOHANG)[0]:  # the watchers that have ended
                    pass
            if not order:
                os._exit(0)
            if is_fork := not os.fork():
                _fork_and_watch(*files)
            for file in files:
                os.close(file)
            if is_fork:
                return json.loads(order)


def _fork_and_watch(watcher, stdout, stderr):
    """The child returns. The parent tells the test its process id, and then its exit status."""
    if child := os.fork():
        try:
            os.write(watcher, b"%d" % child)
            os.write(watcher, b"%d" % os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
        finally:
            os._exit(0)
    os.dup2(stdout, 1)
    os.dup2(stderr, 2)


def _end_at_once(statuses):
    """Freeing every module would copy all of the shared memory first."""
    if statuses:
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(statuses[0])


if __name__ == "__main__":
    atexit.register(_end_at_once, statuses := [])  # so it runs after all others
    gc.disable()
    import_module("vvcd.cli.launch").use_one_thread()
    for module in MODULES:
        import_module(module)
    gc.freeze()
    gc.enable()
    sys.argv, folder, environment = _serve()
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    if warm_up_s := environment.get(WARM_UP):
        sys.modules["vvcd_sim.study.run"].WARM_UP_S = int(warm_up_s)
    try:
        runpy.run_path(sys.argv[0], run_name="__main__")
    except SystemExit as end:
        if isinstance(end.code, int):
            statuses.append(end.code)
        raise
