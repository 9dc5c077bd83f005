"""`vvcd-sim serve` and `vvcd run` as real processes, on free loopback ports.

Use the `substation` fixture (`from tests.processes import substation`), or `Substation` itself as
a context manager. Whatever it started is ended when it closes.
"""

import asyncio
import http.client
import json
import os
import re
import shutil
import signal
import socket
import subprocess
import time
from contextlib import suppress

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests import warm
from tests.support import BIN, CASE, free_ports
from vvcd.cli.init import write_site
from vvcd.field.fleet import Fleet
from vvcd.site import load_site

DEADLINE_S = 90  # only a failing test waits this long
PORTS = 64  # enough for the gateways of 1,177 inverters
_SUPERVISION = ("NOTIFY_SOCKET", "WATCHDOG_", "STATE_DIRECTORY", "RUNTIME_DIRECTORY")


def until(probe, deadline_s=DEADLINE_S):
    """The first true value of `probe`, which may fail to connect meanwhile."""
    end_s = time.monotonic() + deadline_s
    while time.monotonic() < end_s:
        with suppress(ConnectionError):
            if found := probe():
                return found
        time.sleep(0.05)
    pytest.fail(f"still false after {deadline_s} s")


def tool(name):
    return shutil.which(name) or pytest.skip(f"{name} is not installed")


def fetch(port, path, method="GET"):
    """The reply, with its `text` read."""
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=DEADLINE_S)
    try:
        connection.request(method, path)
        reply = connection.getresponse()
        reply.text = reply.read().decode()
        return reply
    finally:
        connection.close()


def scrape(port):
    """Each sample's value, by its name followed by its label values."""
    families = text_string_to_metric_families(fetch(port, "/metrics").text)
    return {(s.name, *s.labels.values()): s.value for f in families for s in f.samples}


def _environment(extra):
    return {k: v for k, v in os.environ.items() if not k.startswith(_SUPERVISION)} | (extra or {})


def from_cold(arguments, **options):
    return subprocess.Popen(list(map(str, arguments)), stdin=subprocess.DEVNULL, **options)


class Process:
    """Its output goes to a file, so that a full pipe never stops it."""

    def __init__(self, arguments, output, env=None, launch=from_cold):
        self.output = output
        with output.open("wb") as file:
            self._process = launch(arguments, stdout=file, stderr=file, env=_environment(env))

    def __getattr__(self, name):
        return getattr(self._process, name)

    def stop(self, number=signal.SIGTERM):
        self.send_signal(number)
        return self.wait(DEADLINE_S)

    def until(self, probe):
        """As `until`, but fails at once, with the output, if this process ends."""

        def alive_and_true():
            assert self.poll() is None, self.output.read_text()[-3000:]
            return probe()

        return until(alive_and_true)

    def logged(self):
        return [json.loads(line) for line in self.output.read_text().splitlines()]


class Substation:
    """A site as `vvcd init` writes it."""

    launch = staticmethod(from_cold)  # for the project's own commands; under pytest it is warm

    def __init__(self, folder, feeder=CASE / "feeder.dss", speed=20):
        self.folder, self.speed = folder, speed
        self.port = free_ports(PORTS)
        self.spare_port = self.port + PORTS - 1
        self.site_file = write_site(feeder, folder / "site", self.port)
        self.processes = []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self.processes:
            process.stop(signal.SIGKILL)

    @property
    def site(self):
        return load_site(self.site_file)

    def set_mode_in_file(self, mode):
        text = re.sub(r'(?m)^mode = "\w+"', f'mode = "{mode}"', self.site_file.read_text())
        self.site_file.write_text(text)

    def start(self, *arguments, env=None, launch=from_cold):
        output = self.folder / f"process-{len(self.processes)}.log"
        self.processes.append(Process(arguments, output, env, launch))
        return self.processes[-1]

    def start_devices(self, *options, env=None):
        command = (BIN / "vvcd-sim", "serve", self.site_file, "--speed", self.speed, *options)
        devices = self.start(*command, env=env, launch=self.launch)
        for port in {device.port for device in self.site.devices}:
            devices.until(lambda port=port: _listens(port))
        return devices

    def start_daemon(self, env=None):
        command = (BIN / "vvcd", "run", self.site_file, "--speed", self.speed)
        daemon = self.start(*command, env=env, launch=self.launch)
        daemon.until(lambda: self.metrics()["vvcd_cycles_total", "poll"])
        return daemon

    def vvcd(self, command, *arguments):
        """Run `vvcd COMMAND SITE ARGUMENTS` to its end."""
        line = [BIN / "vvcd", command, self.site_file, *arguments]
        return warm.run(line, self.launch, _environment(None), DEADLINE_S)

    def status(self):
        return json.loads(fetch(self.port, "/status.json").text)

    def metrics(self):
        return scrape(self.port)

    def await_control(self):
        """Until vvcd holds every device that can be held."""
        until(
            lambda: all(d["controlled"] or d["kind"] == "meter" for d in self.status()["devices"])
        )

    def await_polls(self, count):
        goal = self.metrics()["vvcd_cycles_total", "poll"] + count
        until(lambda: self.metrics()["vvcd_cycles_total", "poll"] >= goal)

    def held(self):
        """The names of the devices that say themselves that they are under remote control."""
        return asyncio.run(_held(self.site.model_copy(update={"group": []})))


async def _held(site):
    fleet = Fleet(site, time.monotonic)
    try:
        samples = await fleet.poll(DEADLINE_S)
    finally:
        await fleet.close()
    assert all(sample.reading for sample in samples.values())
    return {name for name, sample in samples.items() if getattr(sample.reading, "held", False)}


def _listens(port):
    socket.create_connection(("127.0.0.1", port)).close()
    return True


@pytest.fixture
def substation(tmp_path):
    with Substation(tmp_path) as made:
        yield made
