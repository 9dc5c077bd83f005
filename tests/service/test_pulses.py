"""Each pulse moves a tap once, and only when the guards allow it."""

import pytest

from tests.control.support import alarms_of, day_of
from tests.faults.small import DEVICES, small_site
from tests.service.scripted import in_control, spoil_pulse
from vvcd_sim.devices.device import Fault
from vvcd_sim.study.bench import Bench


@pytest.mark.parametrize("kind", ["lost_reply", "junk_reply", "hang_up", "late_action"])
async def test_a_pulse_with_no_clear_reply_moves_the_tap_once(kind):
    bench = await in_control()
    spoil_pulse(bench, Fault(kind, delay_s=25))
    target = bench.ask("ltc", -1)
    await bench.run(200)
    assert (bench.position("ltc"), bench.device("ltc").pulses) == (target, 1)
    assert not bench.cycle.status().alarms


async def test_a_pulse_that_vanishes_is_not_repeated_but_locks_out():
    bench = await in_control()
    spoil_pulse(bench, Fault("lost_request"))
    bench.ask("ltc", -1)
    await bench.run(200)
    assert "did not acknowledge" in alarms_of(bench, "locked_out")[0].message
    assert bench.cycle.status().devices[0].steps_last_hour == 1


async def test_a_restart_waits_for_the_pulse_that_its_predecessor_sent(monkeypatch):
    monkeypatch.setattr("vvcd_sim.devices.mapped.MOTOR_S", 30)
    bench = await in_control()
    target = bench.ask("ltc", -1)
    await bench.step()
    bench.restart()
    await bench.run(200)
    assert (bench.position("ltc"), bench.device("ltc").pulses) == (target, 1)
    assert not bench.cycle.status().alarms


async def test_a_slow_tap_changer_that_shows_no_position_on_its_way_is_kept(monkeypatch):
    monkeypatch.setattr("vvcd_sim.devices.mapped.MOTOR_S", 30)
    bench = await in_control()
    tap = bench.device("vra")
    show = tap._position
    tap._position = lambda position: show(99 if tap._motion else position)
    target = bench.ask("vra", -3)
    events = await bench.run(300)
    assert (bench.position("vra"), tap.pulses) == (target, 3)
    assert not [e for e in events if e.kind == "alarm" or e.data.get("action") == "release"]


async def test_a_pulse_that_waited_long_for_its_link_gets_its_whole_time_to_move(monkeypatch):
    monkeypatch.setattr("vvcd_sim.devices.mapped.MOTOR_S", 30)
    bench = await in_control()
    send = bench.fleet.send

    async def send_late(commands, wait_s):
        bench.time_s += 40
        return await send(commands, wait_s)

    bench.fleet.send = send_late
    target = bench.ask("vra", -1)
    await bench.run(100)
    assert bench.position("vra") == target
    assert not bench.alarmed("locked_out")


@pytest.mark.parametrize(("key", "lasts_s"), [("steps_per_hour", 3600), ("steps_per_day", 86_400)])
async def test_a_budget_outlasts_restarts_and_a_step_of_the_wall_clock(monkeypatch, key, lasts_s):
    bench = await in_control(small_site(vra={key: 2}))
    bench.ask("vra", -9)
    await bench.run(200)
    assert bench.alarmed("budget_spent") == ["vra"]
    monkeypatch.setattr("time.time", lambda: 4e9)
    bench.restart()
    await bench.run(100)
    bench.time_s += lasts_s - 400
    await bench.run(60)
    assert bench.device("vra").pulses == 2
    await bench.run(600)
    assert bench.device("vra").pulses > 2


async def test_a_capacitor_gets_its_discharge_time_even_across_a_restart():
    bench = await in_control()
    bank = bench.device("bank")
    bank._discharge_s = 0  # so that only vvcd stands in the way
    bench.targets["bank"] = 1
    await bench.run(400)
    bench.targets["bank"] = 0
    await bench.run(80)
    assert bench.position("bank") == 0
    bench.targets["bank"], pulses = 1, bank.pulses
    await bench.run(100)
    bench.restart()
    await bench.run(200)
    assert bank.pulses == pulses
    await bench.run(200)
    assert bench.position("bank") == 1


@pytest.mark.parametrize(("way", "gain"), [(1, 1.08), (-1, 0.92)])
async def test_a_tap_changer_s_own_meter_blocks_it_even_against_the_model(way, gain):
    bench = await in_control()
    bench.device("vra").gain = gain
    bench.ask("vra", way)
    await bench.run(100)
    assert bench.device("vra").pulses == 0
    target = bench.ask("vra", -way)
    await bench.run(100)
    assert bench.position("vra") == target


@pytest.mark.parametrize("alive", [(), ("head",), ("ltc", "fara")])
async def test_frozen_values_drive_no_run_of_steps_however_many_froze(alive):
    bench = Bench(small_site(ltc={"tap_min": -16}), day_of((0, 0.5, 0.2), (7200, 0.55, 0.25)))
    await bench.run(600)
    bench.plant.dss("Vsource.source.pu=1.06")
    await bench.step()
    for name in {*DEVICES} - {*alive}:
        bench.rack.device(name).frozen = True
    before = bench.rack.device("ltc").pulses
    await bench.run(400)
    assert bench.rack.device("ltc").pulses - before <= 3
    assert "farb" in {alarm.subject for alarm in alarms_of(bench, "bad_data")}
    assert not alarms_of(bench, "locked_out")
    for name in DEVICES:
        bench.rack.device(name).frozen = False
    await bench.run(400)
    assert bench.cycle.status().in_control
    assert not alarms_of(bench, "bad_data")
