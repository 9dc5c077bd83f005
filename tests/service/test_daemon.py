"""The daemon as an operator meets it: real processes, sockets and signals."""

import json
import select
import signal
import socket
import sys
from contextlib import ExitStack

from tests.processes import fetch, until
from tests.support import BIN
from vvcd.service.host.folders import folders_last_used


def controllable(substation):
    return {d.name for d in substation.site.devices if d not in substation.site.meter}


def journal_of(substation):
    return folders_last_used(substation.site_file, substation.site.service).journal


def one_message(result, status, words):
    assert (result.returncode, result.stdout) == (status, "")
    assert words in result.stderr
    assert len(result.stderr.splitlines()) == 1


def test_it_waits_for_its_devices_and_hands_them_back_on_sigterm(substation):
    daemon = substation.start_daemon()
    until(lambda: "blind" in {alarm["kind"] for alarm in substation.status()["alarms"]})
    assert ("vvcd_voltage_min_pu",) not in substation.metrics()
    assert fetch(substation.port, "/healthz").status == 200

    substation.start_devices()
    substation.await_control()
    assert substation.held() == controllable(substation)
    assert daemon.stop(signal.SIGTERM) == 0
    assert substation.held() == set()
    assert {"alarm", "cleared", "decision", "command"} <= {e.get("kind") for e in daemon.logged()}


def test_an_operator_commands_it_from_a_plain_shell_and_the_mode_survives(substation, tmp_path):
    unit = {"STATE_DIRECTORY": f"{tmp_path}/lib", "RUNTIME_DIRECTORY": f"{tmp_path}/{'run' * 50}"}
    substation.start_devices()
    daemon = substation.start_daemon(env=unit)
    substation.await_control()
    tap = substation.site.tap_changer[0].name
    assert tap in substation.vvcd("status").stdout
    assert json.loads(substation.vvcd("status", "--json").stdout)["in_control"]
    assert len(substation.vvcd("log", "-n", "3").stdout.splitlines()) == 3
    one_message(substation.vvcd("run"), 2, "already running")
    one_message(substation.vvcd("release", tap), 2, tap)
    one_message(substation.vvcd("mode", "advisry"), 2, 'Did you mean "advisory"')

    assert "advisory" in substation.vvcd("release").stdout
    substation.await_polls(2)
    assert substation.held() == set()
    daemon.stop(signal.SIGKILL)
    one_message(substation.vvcd("status"), 1, "no daemon is running")
    entries = map(json.loads, substation.vvcd("log", "--json", "-n", "999").stdout.splitlines())
    assert "mode" in {entry["kind"] for entry in entries}
    report = json.loads(substation.vvcd("report", "--json").stdout)
    assert report["control_s"] > 0 and "Mode advisory" in report["orders"][0]["message"]

    substation.start_daemon(env=unit)
    assert substation.vvcd("mode").stdout == "advisory\n"
    assert substation.vvcd("mode", "auto").returncode == 0
    substation.await_control()
    substation.site_file.write_text("half = [edited")
    assert "mode off" in substation.vvcd("mode", "off").stdout


def test_release_frees_what_a_killed_daemon_held_but_not_through_an_advisory_one(substation):
    substation.speed = 5  # the leases must outlast the test
    substation.start_devices()
    daemon = substation.start_daemon()
    substation.await_control()
    daemon.stop(signal.SIGKILL)
    substation.set_mode_in_file("advisory")
    daemon = substation.start_daemon()
    refused = substation.vvcd("release")
    assert refused.returncode == 1
    assert "Stop the daemon" in refused.stderr
    assert daemon.stop() == 1
    assert "These may still be held" in daemon.output.read_text()
    assert substation.held() == controllable(substation)
    assert substation.vvcd("release", "--left-held").returncode == 0
    assert substation.held() == set()


def test_a_daemon_that_is_stopped_as_it_starts_hands_back_what_a_killed_one_held(substation):
    substation.speed = 2
    substation.start_devices()
    daemon = substation.start_daemon()
    substation.await_control()
    daemon.stop(signal.SIGKILL)
    early = "import signal, vvcd.cli.launch as l, vvcd.cli.operate as o; load = o.load_site; "
    early += "o.load_site = lambda path: signal.raise_signal(15) or load(path); l.launch()"
    assert substation.start(sys.executable, "-c", early, "run", substation.site_file).wait() == 0
    assert substation.held() == set()


def test_advisory_mode_decides_and_takes_nothing(substation):
    substation.set_mode_in_file("advisory")
    substation.start_devices()
    daemon = substation.start_daemon()
    until(lambda: "decision" in {entry["kind"] for entry in substation.status()["latest"]})
    substation.await_polls(3)
    assert substation.held() == set()
    assert substation.metrics()["vvcd_setpoint_writes_total", "change"] == 0
    assert daemon.stop(signal.SIGINT) == 0


def test_a_busy_port_or_a_bad_speed_is_refused_before_any_device_is_called(substation):
    with ExitStack() as stack:
        ports = {substation.port, *(device.port for device in substation.site.devices)}
        listeners = [stack.enter_context(socket.create_server(("127.0.0.1", p))) for p in ports]
        one_message(substation.vvcd("run"), 2, f"127.0.0.1:{substation.port}")
        one_message(substation.vvcd("run", "--speed", "nan"), 2, "--speed")
        under_systemd = {"NOTIFY_SOCKET": str(substation.folder / "notify")}
        command = (BIN / "vvcd", "run", substation.site_file)
        retried = substation.start(*command, env=under_systemd, launch=substation.launch)
        assert retried.wait() == 1
        assert select.select(listeners, [], [], 0)[0] == []


def test_a_damaged_journal_stops_control_and_is_kept_until_it_is_moved(substation):
    journal = journal_of(substation)
    journal.parent.mkdir()
    journal.write_bytes(junk := b"what is left of a journal" * 400)
    one_message(substation.vvcd("log"), 1, "damaged")
    substation.start_devices()
    substation.start_daemon()
    substation.await_polls(3)
    assert substation.metrics()["vvcd_alarms", "journal"] == 1
    assert substation.held() == set()
    assert journal.read_bytes() == junk

    journal.rename(journal.with_suffix(".damaged"))
    substation.await_control()
    assert substation.metrics()["vvcd_alarms", "journal"] == 0
