import json
import socket
import subprocess
from contextlib import ExitStack
from dataclasses import replace
from typing import get_args

import pytest

from tests.processes import fetch, scrape, tool
from tests.service.reports import MARKUP, report, served, stalled
from tests.support import ROOT
from vvcd.service.monitor.web import MAX_CLIENTS
from vvcd.values import AlarmKind


@pytest.fixture
def web():
    with served(report(name=MARKUP)) as shown:
        yield shown


def test_the_status_is_json_at_two_paths(web):
    for path in ("/status", "/status.json?fresh=1"):
        status = json.loads(fetch(web.port, path).text)
        assert (status["site"], status["alarms"][0]["kind"]) == (MARKUP, "device_down")


def test_nothing_but_reading_its_own_pages_is_allowed(web):
    for method in ("POST", "PUT", "DELETE", "PATCH", "OPTIONS"):
        assert fetch(web.port, "/status", method).status == 405
    for path in ("/web.py", "/../site.py"):
        assert fetch(web.port, path).status == 404
    head = fetch(web.port, "/", "HEAD")
    assert head.status == 200
    assert "default-src 'none'" in head.headers["Content-Security-Policy"]


def test_clients_that_never_finish_do_not_shut_others_out(web):
    with ExitStack() as stack:
        for _ in range(2 * MAX_CLIENTS):
            idle = stack.enter_context(socket.create_connection(("127.0.0.1", web.port)))
            idle.sendall(b"GET /metr")
        assert fetch(web.port, "/healthz").status == 200


def test_a_stalled_loop_fails_the_health_check_and_withdraws_its_values(web):
    measured = {("vvcd_voltage_min_pu",), ("vvcd_tap_position", "ltc"), ("vvcd_device_up", "ltc")}
    assert measured <= scrape(web.port).keys()
    web.report = stalled(web.report)
    metrics = scrape(web.port)
    assert not measured & metrics.keys()
    assert (metrics["vvcd_loop_stalled",], metrics["vvcd_in_control",]) == (1, 0)
    assert fetch(web.port, "/healthz").status == 503


def test_an_unknown_value_is_absent_and_a_counter_starts_at_zero(web):
    web.report = replace(web.report, status=replace(web.report.status, estimate=None))
    metrics = scrape(web.port)
    assert not {("vvcd_voltage_max_pu",), ("vvcd_device_kw", MARKUP)} & metrics.keys()
    assert metrics["vvcd_device_up", MARKUP] == 0
    assert metrics["vvcd_escalations_total", "undervoltage"] == 0
    assert metrics["vvcd_tap_operations_total", "ltc"] == 2


def test_the_profile_lists_each_node_with_a_band_until_the_loop_stalls(web):
    rows = {name: row for name, *row in json.loads(fetch(web.port, "/profile.json").text)}
    phase, km, pu = rows["840.2"]
    assert (phase, round(km), round(pu, 1)) == ("b", 58, 1)
    assert not any(name.startswith("source") for name in rows)
    web.report = stalled(web.report)
    assert json.loads(fetch(web.port, "/profile.json").text) == []
    assert json.loads(fetch(web.port, "/voltages.json").text)["pu"] == []


def test_no_series_is_named_for_a_node(web):
    nodes = set(web.report.profile.station.feeder.nodes)
    assert not nodes & {label for series in scrape(web.port) for label in series}


def test_a_device_on_dead_line_is_neither_up_nor_down(web):
    status = web.report.status
    devices = (*status.devices[:-1], replace(status.devices[-1], dead=True))
    web.report = replace(web.report, status=replace(status, devices=devices))
    metrics = scrape(web.port)
    assert ("vvcd_device_up", MARKUP) not in metrics
    assert metrics["vvcd_dead_devices",] == 1


def test_promtool_passes_the_metrics(web):
    text = fetch(web.port, "/metrics").text
    subprocess.run([tool("promtool"), "check", "metrics"], input=text, text=True, check=True)


def test_the_manual_lists_every_metric(web):
    lines = fetch(web.port, "/metrics").text.splitlines()
    names = {line.split()[2] for line in lines if line.startswith("# TYPE vvcd_")}
    manual = (ROOT / "docs" / "metrics.md").read_text()
    assert len(names) > 20
    assert {name for name in names if f"`{name}`" not in manual} == set()


def test_the_manual_explains_every_kind_of_alarm():
    manual = (ROOT / "docs" / "operate.md").read_text()
    assert [kind for kind in get_args(AlarmKind) if f"\n`{kind}` |" not in manual] == []
