"""Far out of band: taps that take their lease and refuse every pulse, and what is journalled."""

import pytest

from tests.control.support import alarms_of, day_of
from tests.faults.small import TAPS, small_site
from vvcd.field.modbus.link import ILLEGAL_ADDRESS
from vvcd_sim.devices.device import Fault
from vvcd_sim.study.bench import Bench

LEASE_REGISTER = 5


def refuse_pulses(pdu):
    pulse = pdu[0] == 5 or (pdu[0] > 5 and int.from_bytes(pdu[1:3]) != LEASE_REGISTER)
    return Fault("exception", ILLEGAL_ADDRESS) if pulse else None


@pytest.mark.parametrize("strategy", ["adaptive", "shi-baran"])
async def test_it_is_handed_back_within_15_minutes_with_an_alarm(strategy):
    day = day_of((0, 1.3, 0), (600, 1.3, 0), (610, 0.05, 0))
    bench = Bench(small_site(control={"strategy": strategy, "v_max_pu": 1.035}), day)
    await bench.run(600)
    for name in TAPS:
        bench.rack.device(name).interfere = refuse_pulses
    await bench.run(60)
    assert bench.plant.state.v_max_pu > 1.045
    await bench.run(840)
    free = {name for name in TAPS if not bench.plant.points[name].held}
    assert free == {alarm.subject for alarm in alarms_of(bench, "handed_back")} != set()
    assert bench.plant.state.v_max_pu < 1.036
    assert not alarms_of(bench, "locked_out")


@pytest.mark.parametrize("strategy", ["adaptive", "shi-baran"])
async def test_an_escalation_names_the_side_that_is_worse(strategy):
    control = {"strategy": strategy, "v_min_pu": 1.0, "v_max_pu": 1.012}
    bench = Bench(small_site(control=control), day_of((0, 1.2, 0), (590, 1.2, 0), (600, 2.6, 0)))
    await bench.run(600)
    for _ in range(40):
        events, state = await bench.step(), bench.plant.state
        if escalations := [e for e in events if e.kind == "decision" and e.data["escalated"]]:
            break
    assert 1.0 - state.v_min_pu > state.v_max_pu - 1.012 > 0
    assert escalations[0].data["reason"] == "undervoltage"
    assert "against a low voltage" in escalations[0].message
