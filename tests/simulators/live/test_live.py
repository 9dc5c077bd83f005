"""`vvcd-sim serve` and `demo`, as real processes."""

import json
import os
import signal
import socket
import subprocess
import threading
import urllib.request
from contextlib import contextmanager

import pytest

from tests import warm
from tests.support import BIN, CASE, free_ports
from vvcd.cli.init import write_site
from vvcd.field.fleet import Fleet
from vvcd.site import load_site

DEADLINE_S = 120


@contextmanager
def running(*arguments, **environment):
    command, pipe = [BIN / "vvcd-sim", *arguments], subprocess.PIPE
    environment = os.environ | environment
    with subprocess.Popen(command, stdout=pipe, stderr=pipe, text=True, env=environment) as process:
        watchdog = threading.Timer(DEADLINE_S, process.kill)
        watchdog.start()
        try:
            yield process
        finally:
            watchdog.cancel()
            process.kill()


def line_with(text, stream):
    return next(line for line in stream if text in line)


async def test_serve_goes_past_midnight_tells_systemd_and_stops_cleanly(tmp_path):
    site = load_site(write_site(CASE / "feeder.dss", tmp_path, free_ports(16)))
    (day := tmp_path / "day.csv").write_text(
        "time,load,pv\n00:00,0.5,0.5\n12:00,0.5,0.5\n13:00,0.5,0"
    )
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"\0vvcd-test-{os.getpid()}")
        systemd.settimeout(DEADLINE_S)
        unit = {"NOTIFY_SOCKET": f"@vvcd-test-{os.getpid()}", "WATCHDOG_USEC": "40000000"}
        with running(
            "serve", site.path, "--day", day, "--speed=600", "--start=23:55", **unit
        ) as sim:
            assert json.loads(line_with("At 23:55", sim.stderr))["pv_kw"] == 0
            line_with("At 00:", sim.stderr)
            fleet = Fleet(site, lambda: 0.0)
            while (reading := (await fleet.poll(DEADLINE_S))["pv890a"].reading) is None:
                assert sim.poll() is None
            await fleet.close()
            assert reading.kw == pytest.approx(75, rel=0.01)
            assert [systemd.recv(200) for _ in range(2)] == [b"READY=1", b"WATCHDOG=1"]
            sim.send_signal(signal.SIGTERM)
            while systemd.recv(200) != b"STOPPING=1":
                continue
            assert sim.wait() == 0


def test_serve_names_a_busy_port(tmp_path):
    site = write_site(CASE / "feeder.dss", tmp_path, port := free_ports(16))
    with socket.create_server(("127.0.0.1", port + 1)):
        done = warm.run([BIN / "vvcd-sim", "serve", site], timeout=DEADLINE_S)
    assert str(port + 1) in done.stderr
    assert done.returncode == 2


def test_the_demo_escalates_and_on_ctrl_c_hands_back_and_leaves_nothing(tmp_path):
    port = free_ports(48)
    with (
        socket.create_server(("127.0.0.1", port)),
        running("demo", f"--port={port}", "--start=11:55", TMPDIR=str(tmp_path)) as demo,
    ):
        address = line_with("Status page", demo.stdout).split()[-1]
        assert f":{port}/" not in address
        line_with("  escalation ", demo.stdout)
        line_with("  step ", demo.stdout)
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(address + "status.json") as reply:
            assert json.load(reply)["in_control"]
        demo.send_signal(signal.SIGINT)
        summary = demo.stdout.read()
        assert (demo.wait(), demo.stderr.read()) == (0, "")
    assert "Tap steps" in summary
    assert "Every device is back on its own control." in summary
    assert not list(tmp_path.iterdir())


def test_the_demo_ends_by_itself():
    command = [BIN / "vvcd-sim", "demo", "--hours=0.05", f"--port={free_ports(16)}"]
    done = warm.run(command, timeout=DEADLINE_S)
    assert "Summary, 11:50 to 11:53" in done.stdout
    assert done.returncode == 0
