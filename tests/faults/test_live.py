"""Through real sockets: each process killed in turn, and an escalation."""

import asyncio
import signal
import time

import pytest

from tests.control.support import day_of
from tests.faults.small import CONTROLLED, FEEDER, MEMBERS, TAPS
from tests.processes import DEADLINE_S, Substation, until
from tests.support import BIN
from vvcd.service.daemon import run_daemon
from vvcd.service.host.folders import folders_for
from vvcd.service.journal import read_recent
from vvcd_sim.devices.server import serving
from vvcd_sim.live.serve import Simulator
from vvcd_sim.plant.plant import Plant


@pytest.fixture
def small(tmp_path):
    with Substation(tmp_path, FEEDER, speed=60) as made:
        yield made


def set_control(substation, old, new):
    text = substation.site_file.read_text()
    assert old in text
    substation.site_file.write_text(text.replace(old, new))


def test_the_daemon_a_group_and_the_devices_are_killed_in_turn(small):
    set_control(small, "[control]", "[control]\nlease_s = 240")
    # A lapsed curve leaves one that gives no vars, and that reads as held until it is released.
    set_control(small, 'dispatch = "curve"', 'dispatch = "setpoint"')
    with small.site_file.open("a") as file:
        file.write(f'[[group]]\nname = "g"\nport = {small.spare_port}\ninverters = {MEMBERS}\n')

    def start_group():
        command = (BIN / "vvcd", "group", small.site_file, "--speed", small.speed)
        return small.start(*command, launch=small.launch)

    def alarms():
        return {(alarm["kind"], alarm["subject"]) for alarm in small.status()["alarms"]}

    def await_recovery():
        small.await_control()
        until(lambda: small.held() == CONTROLLED)
        until(
            lambda: (
                {kind for kind, _ in alarms()} <= {"out_of_band", "budget_spent", "curves_spent"}
            )
        )

    group, devices, daemon = start_group(), small.start_devices(), small.start_daemon()
    await_recovery()

    daemon.stop(signal.SIGKILL)
    until(lambda: not small.held())
    daemon = small.start_daemon()
    await_recovery()

    group.stop(signal.SIGKILL)
    until(lambda: small.held() == CONTROLLED - {*MEMBERS})
    until(lambda: {("device_down", name) for name in MEMBERS} <= alarms())
    group = start_group()
    await_recovery()

    devices.stop(signal.SIGKILL)
    until(lambda: ("blind", "") in alarms())
    until(lambda: not any(device["controlled"] for device in small.status()["devices"]))
    small.start_devices()
    await_recovery()

    time.sleep(240 / small.speed)  # a write that got no answer is in doubt for a lease
    assert (daemon.stop(), group.stop(signal.SIGHUP), small.held()) == (0, 0, set())


@pytest.mark.parametrize("strategy", ["shi-baran", "adaptive"])
async def test_an_over_voltage_that_vars_cannot_clear_moves_a_tap_at_once(small, strategy):
    set_control(small, 'strategy = "adaptive"', f'strategy = "{strategy}"')
    site, day, stop = small.site, day_of((0, 0.7, 0)), asyncio.Event()
    plant = Plant(FEEDER, site, day)
    simulator, taps = Simulator(site, plant, small.speed), [plant.points[name] for name in TAPS]

    async def reached(probe):
        async with asyncio.timeout(DEADLINE_S):
            while not probe():
                await asyncio.sleep(0.01)

    async with serving(simulator.rack), asyncio.TaskGroup() as tasks:
        tasks.create_task(simulator.run(stop, lambda state: None))
        tasks.create_task(run_daemon(site, speed=small.speed, stop=stop))
        await reached(lambda: all(tap.held for tap in taps))
        day.values[0] = 0.1, 1  # the load drops as the sun comes out
        await reached(lambda: plant.state.v_max_pu > 1.06)
        before = sum(tap.position for tap in taps)
        await reached(lambda: not plant.state.out_of_band)
        assert all(tap.held for tap in taps)
        assert sum(tap.position for tap in taps) < before
        stop.set()

    entries = [e.data for e in read_recent(folders_for(site.path, site.service).journal, 999)]
    first = next(i for i, e in enumerate(entries) if "origin" in e and e["escalated"])
    assert entries[first]["reason"] == "overvoltage"
    scheduled = [e for e in entries[:first] if e.get("loop") == "tap" and not e["escalated"]]
    assert len(scheduled) <= 1  # the one at the start
