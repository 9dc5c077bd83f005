"""What is written in each mode, and what is left held."""

from dataclasses import replace

import pytest

from tests.faults.small import CONTROLLED, small_site
from tests.service.scripted import ECOTAP, Scripted, in_control
from vvcd.service.release import unsure_after
from vvcd_sim.devices.inverter import Build
from vvcd_sim.study.bench import Bench


async def test_a_device_with_no_timer_is_never_touched_unless_it_is_opted_in():
    bench = Scripted(small_site(vra=ECOTAP), builds={"fara": Build(timer="absent")})
    bench.plant.points["vra"].held = True  # by somebody else
    bench.ask("vra", -1)
    await bench.run(200)
    assert sorted(bench.alarmed("no_timer")) == ["fara", "vra"]
    await bench.cycle.hand_back()
    await bench.release()
    assert (bench.device("vra").writes, bench.device("fara").writes) == (0, 0)


async def test_an_opted_in_device_is_moved_and_an_alarm_tells_if_it_is_left_held():
    bench = await in_control(small_site(vra=ECOTAP | {"allow_no_timer": True}))
    target = bench.ask("vra", -1)
    await bench.run(60)
    assert bench.position("vra") == target
    bench.restart("advisory")
    await bench.run(900)
    assert (bench.held(), bench.alarmed("no_timer")) == ({"vra"}, ["vra"])
    await bench.cycle.set_mode("auto")
    await bench.cycle.hand_back()
    assert not bench.held()


@pytest.mark.parametrize("mode", ["advisory", "off"])
async def test_outside_auto_nothing_is_written_even_to_what_a_crash_left_held(mode):
    bench = await in_control()
    writes = bench.writes()
    Bench.restart(bench, mode)
    bench.device("vra").gain = 0.5
    events = await bench.run(100)
    assert "still read as held" in bench.cycle.status().summary
    assert set(unsure_after(await bench.release())) == CONTROLLED
    events += await bench.run(800) + await bench.cycle.hand_back()
    assert (bench.writes(), bench.held()) == (writes, set())
    assert any(event.kind == "decision" for event in events) == (mode == "advisory")


async def test_leaving_auto_hands_back_at_once_and_the_site_file_wins_once_edited():
    bench = await in_control()
    await bench.cycle.set_mode("off")
    assert not bench.held()
    assert "held" not in bench.cycle.status().summary
    bench.restart()
    assert bench.cycle.mode == "off"
    bench.station = replace(bench.station, site=small_site(mode="advisory"))
    bench.restart()
    assert bench.cycle.mode == "advisory"


async def test_a_cut_link_ends_control_at_once_and_the_lease_within_15_minutes():
    bench = await in_control()
    for gateway in bench.rack.gateways.values():
        gateway.dead = True
    await bench.run(60)
    assert not any(device.controlled for device in bench.cycle.status().devices)
    assert "Perhaps still held" in (await bench.cycle.hand_back())[-1].message
    assert bench.held() == CONTROLLED
    await bench.run(840)
    assert not bench.held()
