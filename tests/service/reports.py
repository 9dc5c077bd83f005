"""Made-up reports of any size, and a web server for them."""

import math
import time
from contextlib import contextmanager
from dataclasses import replace
from types import SimpleNamespace

from tests.support import free_ports
from vvcd.service.journal import Entry
from vvcd.service.monitor.metrics import Metrics
from vvcd.service.monitor.published import STALL_S, Published
from vvcd.service.monitor.status import Counts, DeviceStatus, Estimate, NodeVoltage, Status
from vvcd.service.monitor.web import WebServer
from vvcd.site import Http, Site
from vvcd.values import Alarm

MARKUP = '<img src=x onerror="document.title=1">\\"\n</td>'


def report(nodes=30, inverters=3, name="lost"):
    """One tap changer and `inverters` are well; the last device, `name`, is down."""
    profile = [
        NodeVoltage(f"n{n}", "abc"[n % 3], 17 * n / nodes, 1.03 - n / nodes / 20 + math.sin(n) / 99)
        for n in range(nodes)
    ]
    well = {"up": True, "age_s": 1, "controlled": True, "locked_out": False, "note": ""}
    steps = {"steps_last_hour": 17, "steps_per_hour": 20, "steps_last_day": 30, "steps_per_day": 80}
    devices = (
        DeviceStatus("ltc", "tap_changer", **well, position=4, voltage_pu=1.02, **steps),
        *(DeviceStatus(f"pv{n}", "inverter", **well, kw=5, kvar=-1) for n in range(inverters)),
        DeviceStatus(name, "inverter", False, 400, False, False, f"{name} gives no reply"),
    )
    lowest = replace(profile[-1], node=name)
    status = Status(
        site=name,
        mode="auto",
        strategy="adaptive",
        in_control=True,
        summary=f"Holding the band without {name}.",
        v_min_pu=0.95,
        v_max_pu=1.05,
        estimate=Estimate(lowest, profile[0], 0, 0.002, 120, 1800, 900, 250, 700, 700),
        alarms=(Alarm("device_down", name, f"{name} is down."),),
        devices=devices,
        counts=Counts({"poll": 9}, {"overvoltage": 1}, {"ltc": 2}, 5, 6),
    )
    latest = (Entry(time.time(), "decision", f"Planned around {name}.", {}),)
    return Published(status, profile, latest, 1, 10, time.monotonic(), time.monotonic())


def stalled(report):
    then_s = time.monotonic() - 2 * STALL_S
    return replace(report, cycle_at_s=then_s, progress_at_s=then_s)


@contextmanager
def served(report, port=None):
    port = port or free_ports(1)
    site = Site(format=1, name="s", feeder="f", http=Http(listen=f"127.0.0.1:{port}"))
    shown = SimpleNamespace(report=report, port=port, url=f"http://127.0.0.1:{port}")
    metrics = Metrics(lambda: shown.report)
    with WebServer(site) as server, server.serving(lambda: shown.report, metrics.text):
        yield shown
