"""What locks a device out, and what does not."""

from functools import partial

import numpy as np
import pytest

from tests.control.support import alarms_of, run_away
from tests.faults.small import CONTROLLED, INVERTERS
from tests.service.scripted import Scripted, in_control
from vvcd.errors import InputError
from vvcd.values import Outcome


@pytest.mark.parametrize(
    ("fault", "words"),
    [("stuck", "stayed at"), ("reversed", "when asked for"), ("runaway", "unasked")],
)
async def test_a_faulty_tap_is_locked_out_through_a_crash_until_it_is_cleared(fault, words):
    bench = await in_control()
    tap = bench.device("vra")
    if fault == "runaway":
        await run_away(bench, "vra")
    else:
        setattr(tap, fault, True)
    bench.ask("vra", -2)
    await bench.run(100)
    assert words in alarms_of(bench, "locked_out")[0].message
    assert bench.held() == CONTROLLED - {"vra"}

    tap.stuck = tap.reversed = False
    writes = tap.writes
    bench.restart()
    await bench.run(300)
    assert (bench.alarmed("locked_out"), tap.writes) == (["vra"], writes)

    with pytest.raises(InputError, match='Did you mean "vra"'):
        await bench.cycle.clear("vrb")
    await bench.cycle.clear("VRA")
    bench.restart()
    await bench.run(200)
    assert bench.position("vra") == bench.targets["vra"]
    assert not bench.cycle.status().alarms


async def test_a_drive_that_is_never_ready_is_locked_out(monkeypatch):
    bench = await in_control()
    monkeypatch.setattr(bench.device("vra"), "_ready", lambda: False)
    await bench.run(700)
    assert bench.alarmed("locked_out") == ["vra"]
    assert "vra" not in bench.held()


@pytest.mark.parametrize("name", ["fara", "enda"])
async def test_an_inverter_that_does_not_follow_is_locked_out(name):
    bench = await in_control()
    bench.device(name).ignores = True
    bench.kvar = dict.fromkeys(INVERTERS, -60)
    await bench.run(220)
    assert bench.alarmed("locked_out") == [name]
    assert bench.held() == CONTROLLED - {name}


async def test_an_inverter_whose_command_does_not_read_back_is_locked_out():
    bench = Scripted()
    bench.device("fara")._write = lambda request: None
    await bench.run(600)
    assert bench.alarmed("locked_out") == ["fara"]
    assert bench.device("fara").writes < 30


async def test_an_inverter_that_ramps_slowly_is_not_locked_out():
    bench = await in_control()
    inverter = bench.device("fara")
    point = inverter.point

    def ramp():
        point.setpoint_kvar = point.kvar + np.clip(inverter.asked_kvar - point.kvar, -2, 2)

    inverter._follow, inverter._dims = ramp, True
    for kvar in (90, -90, 90):
        bench.kvar["fara"] = kvar
        await bench.run(400)
    assert abs(point.kvar) > 50
    assert not bench.cycle.status().alarms


async def test_commands_that_miss_their_turn_on_a_slow_gateway_lock_nothing_out():
    bench = await in_control()
    send, slow = bench.fleet.send, {"vra", "fara"}

    async def send_some(writes, wait_s):
        sent = iter(await send([w for w in writes if w.command.device not in slow], wait_s))
        late = partial(Outcome, result="failed", cause="no_turn")
        return [late(w.command) if w.command.device in slow else next(sent) for w in writes]

    bench.fleet.send = send_some
    target, bench.kvar["fara"] = bench.ask("vra", -1), 50
    await bench.run(700)
    assert {(a.kind, a.subject) for a in bench.cycle.status().alarms} == {
        ("handed_back", name) for name in slow
    }
    slow.clear()
    await bench.run(900)
    assert (bench.position("vra"), bench.device("fara").asked_kvar) == (target, 50)
    assert not bench.cycle.status().alarms


async def test_a_local_switch_gets_no_write_and_no_lock_out():
    bench = await in_control()
    tap = bench.device("vra")
    tap.local, writes = True, tap.writes
    bench.ask("vra", -1)
    await bench.run(30)
    await bench.run(280)
    tap.move_unasked(2)
    await bench.run(20)
    assert (bench.alarmed("local_switch"), tap.writes) == (["vra"], writes)
    tap.local, position = False, bench.position("vra")
    await bench.run(60)
    assert (bench.position("vra"), bench.alarmed("moved_by_hand")) == (position, ["vra"])
    await bench.cycle.clear("vra")
    await bench.run(240)
    assert bench.position("vra") == bench.targets["vra"]
    assert not bench.cycle.status().alarms
