import math

import pytest

from tests.field.bench import LEASE_S, Bench, site_of
from vvcd.values import Curve
from vvcd_sim.devices.device import Fault
from vvcd_sim.devices.inverter import Build
from vvcd_sim.plant.points import InverterPoint

BUILDS = [
    Build(),
    Build(percent_only=True, base=0),
    Build(timer="on_enable", tail="nothing"),
    Build(series=100, base=50000, tail="lone_zero"),
    Build(series=110),
]


def bench_of(build=None, **entry):
    return Bench(site_of(inverter=[{"name": "pv", **entry}]), {"pv": build})


@pytest.mark.parametrize("build", BUILDS)
async def test_a_set_point_lasts_while_it_is_renewed_and_one_lease_more(build):
    bench = bench_of(build)
    for _ in range(5):
        await bench.do("pv", "vars", -20)
        bench.wait(LEASE_S - 10)
        reading = await bench.read("pv")
        assert reading.held and reading.kvar == pytest.approx(-20, abs=0.01)
        assert reading.setpoint_kvar == pytest.approx(-20, abs=0.01)
    bench.wait(10)
    reading = await bench.read("pv")
    assert bench.points["pv"].setpoint_kvar is None
    assert reading.setpoint_kvar is None and not reading.held


@pytest.mark.parametrize("build", BUILDS)
@pytest.mark.parametrize(("asked", "sent"), [(500, 44), (-500, -25)])
async def test_no_set_point_beyond_the_ratings_reaches_the_device(build, asked, sent):
    bench = bench_of(build)
    await bench.do("pv", "vars", asked)
    assert bench.device("pv").asked_kvar == pytest.approx(sent)


@pytest.mark.parametrize("value", [math.nan, math.inf])
async def test_a_set_point_that_is_no_number_is_not_written(value):
    bench = bench_of()
    assert (await bench.send("pv", "vars", value)).result == "failed"
    assert bench.device("pv").writes == 0


async def test_polls_never_write_and_a_renewal_is_one_write():
    bench = bench_of()
    await bench.read("pv")
    assert bench.device("pv").writes == 0
    await bench.do("pv", "vars", 5)
    before = bench.device("pv").writes
    bench.wait(200)
    await bench.do("pv", "vars", 5)
    assert bench.device("pv").writes == before + 1


@pytest.mark.parametrize("build", BUILDS)
async def test_what_a_crash_left_is_seen_and_released(build):
    bench = bench_of(build)
    await bench.do("pv", "vars", 10)
    bench.crash()
    reading = await bench.read("pv")
    assert reading.held and reading.setpoint_kvar is None
    bench.crash()
    await bench.do("pv", "release")
    assert bench.points["pv"].setpoint_kvar is None


async def test_the_end_of_anothers_command_shows_at_the_next_poll():
    bench = bench_of()
    await bench.do("pv", "vars", 10)
    bench.crash()
    bench.wait(LEASE_S - 5)
    assert (await bench.read("pv")).held
    bench.wait(10)
    assert not (await bench.read("pv")).held


async def test_signs_and_ratio_come_from_the_entry():
    bench = bench_of(invert_kvar_read=True, invert_kvar_write=True, pt_ratio=2)
    await bench.do("pv", "vars", 10)
    bench.wait(10)
    reading = await bench.read("pv")
    assert bench.device("pv").get(704, 38, "i") == -10_000
    assert bench.device("pv").get(701, 12, "h") < 0
    assert (reading.kvar, reading.setpoint_kvar, *reading.volts) == pytest.approx(
        (10, 10, 243.21), abs=0.02
    )


async def test_volt_var_comes_back_on_release():
    point = InverterPoint(100, 80, 44, 25, 240, False, own_curve=Curve((0.9, 1.1), (9, -9), 5))
    bench = Bench(site_of(inverter=[{"name": "pv"}]), {"pv": Build(one_mode=True)}, {"pv": point})
    await bench.do("pv", "vars", 10)
    bench.wait(LEASE_S)
    await bench.do("pv", "vars", 12)
    assert bench.device("pv").get(705, 2) == 0
    await bench.do("pv", "release")
    assert bench.device("pv").get(705, 2) == 1


@pytest.mark.parametrize("allowed", [False, True])
async def test_a_timer_that_never_runs_counts_as_none(allowed):
    bench = bench_of(Build(timer="dead"), allow_no_timer=allowed)
    assert ((await bench.send("pv", "vars", 10)).result == "done") == allowed
    assert bench.points["pv"].setpoint_kvar == (10 if allowed else None)
    assert not (await bench.read("pv")).has_timer


async def test_a_restart_shows_at_the_next_poll_and_is_mended_by_the_next_command():
    bench = bench_of()
    await bench.read("pv")
    await bench.do("pv", "vars", 20)
    bench.device("pv").restart()
    bench.wait(10)
    assert (await bench.read("pv")).setpoint_kvar is None
    await bench.do("pv", "vars", 20)
    bench.device("pv").restart()
    await bench.do("pv", "vars", 21)
    assert bench.points["pv"].setpoint_kvar == 21


async def test_one_that_does_not_follow_still_shows_what_it_acknowledged():
    bench = bench_of()
    bench.device("pv").ignores = True
    await bench.do("pv", "vars", 20)
    bench.wait(10)
    reading = await bench.read("pv")
    assert (reading.setpoint_kvar, reading.kvar) == (20, 0)


async def test_a_local_switch_is_respected():
    bench = bench_of(Build(local_switch=True))
    bench.device("pv").local = True
    assert not (await bench.read("pv")).settable
    assert (await bench.send("pv", "vars", 5)).result == "failed"
    assert bench.device("pv").writes == 0


async def test_low_output_gives_fewer_vars_and_night_gives_none():
    bench = bench_of(no_vars_below_kw=5, full_vars_above_kw=20)
    await bench.do("pv", "vars", 44)
    for kw, kvar, running in ((60, 44, True), (10, 22, True), (4, 0, True), (0, 0, False)):
        bench.points["pv"].kw = kw
        bench.wait(10)
        reading = await bench.read("pv")
        assert (reading.kvar, reading.running) == (pytest.approx(kvar), running)


@pytest.mark.parametrize("build", BUILDS)
@pytest.mark.parametrize("kind", ["lost_request", "lost_reply", "junk_reply", "hang_up"])
async def test_a_fault_at_any_request_leaves_no_command_without_its_timer(build, kind):
    for spoilt in range(1, 40):
        bench, count = bench_of(build), iter(range(1, 1000))
        device = bench.device("pv")
        device.interfere = lambda _, c=count, at=spoilt: Fault(kind) if next(c) == at else None
        outcome = await bench.send("pv", "vars", 10)
        if outcome.result != "unknown":
            assert (device.asked_kvar is not None) == (outcome.result == "done")
        device.interfere = None
        bench.wait(LEASE_S)
        assert device.asked_kvar is None
        await bench.do("pv", "vars", 10)
