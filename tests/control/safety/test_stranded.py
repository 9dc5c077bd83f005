"""Tap changers with no steps left, while the load falls away and their voltage rises."""

from tests.control.support import alarms_of, day_of, steps_in, variant, with_entries
from vvcd_sim.study.bench import Bench


async def stranded(tmp_path, **budget):
    """Under `shi-baran`, which never hands back by choice, only the limiter can free them."""
    site = variant(tmp_path, "BatchEdit PVSystem..* enabled=no", strategy="shi-baran")
    day = day_of((0, 0.7, 0), (600, 0.7, 0), (660, 0.1, 0))
    bench = Bench(with_entries(site, "tap_changer", **budget), day)
    await bench.run(1200)
    assert bench.plant.state.v_max_pu > 1.06
    assert not free(bench)
    return bench


def free(bench):
    return {e.name for e in bench.site.tap_changer if not bench.plant.points[e.name].held}


async def test_with_the_days_steps_spent_a_high_tap_gets_its_own_control_back(tmp_path):
    bench = await stranded(tmp_path, steps_per_day=1)
    events = await bench.run(1200)
    assert not steps_in(events)
    assert bench.plant.state.v_max_pu < 1.06
    assert free(bench) == {alarm.subject for alarm in alarms_of(bench, "handed_back")} != set()
    assert not alarms_of(bench, "locked_out")

    bench.time_s += 86_400
    await bench.run(120)
    assert not free(bench)
    assert not alarms_of(bench, "handed_back")


async def test_with_only_the_hours_steps_spent_it_gets_it_back_too(tmp_path):
    bench = await stranded(tmp_path, steps_per_hour=1)
    await bench.run(1200)
    assert bench.plant.state.v_max_pu < 1.06
    assert free(bench) == {alarm.subject for alarm in alarms_of(bench, "handed_back")} != set()
