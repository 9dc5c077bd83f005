import pytest

from tests.field.bench import LEASE_S, Bench, site_of
from vvcd_sim.devices.device import Fault


@pytest.fixture(params=["generic-regulator", "generic-ltc"])
def bench(request):
    return Bench(site_of(tap_changer=[{"name": "tap", "profile": request.param}]))


async def test_a_step_takes_time_and_shows_in_position_and_counter(bench):
    await bench.do("tap", "hold")
    await bench.do("tap", "step", -1, 3)
    bench.wait(2)
    assert (await bench.read("tap"))[:5] == (3, (pytest.approx(121.37),), 0, True, False)
    assert (await bench.send("tap", "step", -1, 3)).detail == "it is not ready"
    bench.wait(3)
    reading = await bench.read("tap")
    assert (reading.position, reading.operations, reading.ready) == (2, 1, True)


@pytest.mark.parametrize(
    ("held", "local", "value", "origin", "why"),
    [
        (False, False, 1, 3, "its own control"),
        (True, True, 1, 3, "local switch"),
        (True, False, 1, 2, "position 3, not 2"),
        (True, False, 2, 3, "+1 or -1"),
        (True, False, 1, None, "known position"),
    ],
)
async def test_no_pulse_goes_out_unless_all_is_as_expected(bench, held, local, value, origin, why):
    await bench.do("tap", "hold" if held else "release")
    bench.device("tap").local = local
    writes = bench.device("tap").writes
    outcome = await bench.send("tap", "step", value, origin)
    assert outcome.result == "failed" and why in outcome.detail
    assert bench.device("tap").writes == writes


@pytest.mark.parametrize(
    ("fault", "result", "position"),
    [
        (Fault("lost_request"), "unknown", 3),
        (Fault("lost_reply"), "unknown", 4),
        (Fault("late_reply"), "unknown", 4),
        (Fault("late_action"), "unknown", 4),
        (Fault("junk_reply"), "unknown", 4),
        (Fault("hang_up"), "unknown", 4),
        (Fault("exception", 11), "unknown", 4),
        (Fault("exception", 6), "failed", 3),
        (Fault("exception", 2), "failed", 3),
    ],
)
async def test_a_spoilt_pulse_moves_the_tap_at_most_once(bench, fault, result, position):
    await bench.do("tap", "hold")
    bench.device("tap").inject(fault, on="write")
    assert (await bench.send("tap", "step", 1, 3)).result == result
    for _ in range(4):
        bench.wait(10)
        await bench.poll()
    assert (await bench.read("tap")).position == position
    assert bench.device("tap").pulses == position - 3


async def test_a_lease_runs_out_unless_it_is_renewed(bench):
    for _ in range(3):
        await bench.do("tap", "hold")
        bench.wait(LEASE_S - 1)
        assert bench.points["tap"].held
    bench.wait(1)
    assert not bench.points["tap"].held and not (await bench.read("tap")).held


async def test_what_a_crash_left_is_released(bench):
    await bench.do("tap", "hold")
    bench.crash()
    await bench.do("tap", "release")
    assert not bench.points["tap"].held


async def test_a_local_switch_gets_no_write(bench):
    bench.device("tap").local = True
    assert (await bench.send("tap", "hold")).result == "failed"
    await bench.do("tap", "release")
    assert bench.device("tap").writes == 0


async def test_a_pulse_uses_the_write_function_that_the_lease_found(bench):
    bench.device("tap").refuses_function = 16
    await bench.do("tap", "hold")
    await bench.do("tap", "step", 1, 3)
    assert bench.device("tap").pulses == 1


@pytest.mark.parametrize(("fault", "position"), [("stuck", 3), ("reversed", 2)])
async def test_a_faulty_mechanism_acknowledges_all_the_same(bench, fault, position):
    setattr(bench.device("tap"), fault, True)
    await bench.do("tap", "hold")
    await bench.do("tap", "step", 1, 3)
    bench.wait(10)
    assert (await bench.read("tap")).position == position


async def test_frozen_and_wrong_voltages_and_unasked_moves_reach_the_reading(bench):
    device = bench.device("tap")
    device.gain = 1.1
    before = await bench.read("tap")
    device.frozen, bench.points["tap"].volts = True, 100
    device.move_unasked(+2)
    bench.wait(10)
    after = await bench.read("tap")
    assert after.volts == before.volts == pytest.approx((133.51,))
    assert after.position == 5


async def test_a_capacitor_discharges_before_it_closes_again():
    bench = Bench(site_of(capacitor=[{"name": "cap", "profile": "generic-capacitor"}]))
    await bench.do("cap", "hold")
    await bench.do("cap", "step", -1, 1)
    bench.wait(10)
    bench.wait(290)
    assert (await bench.send("cap", "step", 1, 0)).result == "failed"
    bench.wait(10)
    await bench.do("cap", "step", 1, 0)
    bench.wait(10)
    assert (await bench.read("cap")).position == 1


async def test_a_release_is_sent_even_if_the_hold_before_it_does_not_show_yet(bench):
    bench.device("tap").inject(Fault("late_action", delay_s=1), on="write", times=2)
    await bench.send("tap", "hold")
    await bench.send("tap", "release")
    bench.wait(2)
    assert bench.device("tap").writes == 2 and not bench.points["tap"].held
