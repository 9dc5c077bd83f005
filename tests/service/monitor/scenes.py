"""What a real controller publishes as things happen to it. Each run is made once."""

import asyncio
import time
from dataclasses import replace
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from types import SimpleNamespace

from tests.control.support import day_of, make_site
from tests.faults.small import INVERTERS, small_site
from tests.service.reports import report
from vvcd.service.events import Entry
from vvcd.service.monitor.latest import Latest
from vvcd_sim.days.day import DAY_S
from vvcd_sim.study.bench import Bench

FEEDER = """
New Circuit.c bus1=s basekv=12.47
New Line.head bus1=s bus2=a length=1 units=km
New Line.north bus1=a bus2=n length=3 units=km
New Line.south bus1=a bus2=o length=2 units=km
New Line.spur bus1=n bus2=p switch=yes
New Line.far bus1=p bus2=q length=1 units=km
New Line.tie bus1=o bus2=q switch=yes
New Load.o bus1=o kv=12.47 kw=500
New Load.q bus1=q kv=12.47 kw=300
New PVSystem.near bus1=o kv=12.47 pmpp=200 kva=240
New PVSystem.beside bus1=p kv=12.47 pmpp=100 kva=120
New PVSystem.beyond bus1=q kv=12.47 pmpp=200 kva=240
Open Line.tie 2
"""
REPORTING = """
[[switch]]
name = "{}"
profile = "generic-switch"
host = "127.0.0.1"
port = 1
unit = {}
"""


def after(bench, seconds, latest=None):
    latest, events = latest or Latest(), asyncio.run(bench.run(seconds))
    latest.add(Entry(time.time(), event.kind, event.message, event.data) for event in events)
    status, profile = bench.cycle.status(), bench.cycle.profile()
    return replace(report(), status=status, profile=profile, latest=latest.entries)


@cache
def switched():
    """With reports: normal, the far part dead, and that part fed by the tie.

    Then with none: the far part dead, just after its return, and a quarter of an hour later.
    """
    with TemporaryDirectory() as name:
        folder, day = Path(name), day_of((0, 0.8, 0.5), (86_400, 0.8, 0.5))
        (folder / "f.dss").write_text(FEEDER)
        switches = REPORTING.format("spur", 1) + REPORTING.format("tie", 2)
        site = make_site(folder, folder / "f.dss", lambda text: text + switches)
        told, untold = Bench(site, day), Bench(site.model_copy(update={"switch": []}), day)
    after(untold, 30)
    shown = []
    for bench, line, closed, seconds in (
        (told, "spur", True, 60),
        (told, "spur", False, 60),
        (told, "tie", True, 60),
        (untold, "spur", False, 20),
        (untold, "spur", True, 20),
        (untold, "spur", True, 900),
    ):
        bench.plant.switch(line, closed)
        shown.append(after(bench, seconds))
    return shown


@cache
def operated():
    """Advice as the load rises, control with one curve a day, orders, and an off day."""
    spared = {name: {"curves_per_day": 1} for name in INVERTERS}
    control = {"dispatch": "curve", "on_off_days": True}
    site = small_site(control=control, ltc={"drive": "set_voltage"}, **spared)
    day = day_of((0, 0.3, 0.1), (60, 0.3, 0.1), (120, 1, 0.1), (900, 1.01, 0.11))
    bench, latest, scenes = Bench(site, day, mode="advisory"), Latest(), SimpleNamespace()
    today_s = 0
    bench.calendar = lambda: today_s
    bench.restart("advisory")

    scenes.advice = after(bench, 20, latest)
    before = bench.plant.state.positions
    scenes.own_steps = after(bench, 280, latest)
    scenes.plant_moves = before, bench.plant.state.positions
    asyncio.run(bench.cycle.set_mode("auto"))
    scenes.control = after(bench, 90, latest)
    bench.restart(None)
    asyncio.run(bench.cycle.tag("vra", "<b>oil</b> leak", who="ann"))
    asyncio.run(bench.cycle.reduce(2.5, 600, "bob"))
    scenes.orders = after(bench, 60, latest)
    asyncio.run(bench.cycle.reduce(0, 0))
    asyncio.run(bench.cycle.untag("vra"))
    today_s = DAY_S
    scenes.off_day = after(bench, 300, latest)
    return scenes
