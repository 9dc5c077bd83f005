from collections import Counter

import pytest

from tests.control.support import day_of
from tests.faults.small import small_site
from vvcd.evidence.calendar import is_off_day, local_calendar
from vvcd_sim.study.bench import Bench

DAY_S = 86_400


def test_in_any_two_weeks_each_weekday_is_off_once():
    for first in range(20_000, 20_014):
        days = range(first, first + 14)
        off = Counter(day % 7 for day in days if is_off_day(day * DAY_S + 3600))
        assert off == dict.fromkeys(range(7), 1)


def test_the_calendar_runs_at_the_daemons_speed():
    now = [1e9]
    calendar = local_calendar(30, lambda: now[0])
    before_s, now[0] = calendar(), 1e9 + 10
    assert calendar() - before_s == 300


@pytest.fixture
async def after_midnight():
    """In control at first, and now 20 s into an off day."""
    site = small_site(control={"on_off_days": True, "dispatch": "curve"})
    bench = Bench(site, day_of((0, 0.6, 0.3), (2000, 0.61, 0.3)))
    bench.calendar = lambda: DAY_S - 95 + bench.clock()
    bench.restart()
    await bench.run(90)
    assert bench.cycle.status().in_control and "Tomorrow" in bench.cycle.status().summary
    assert "planned off day" in next(e for e in await bench.run(30) if e.kind == "mode").message
    return bench


def held(bench):
    return [device.name for device in bench.cycle.status().devices if device.controlled]


async def test_an_off_day_hands_back_says_so_and_raises_no_alarm(after_midnight):
    bench = after_midnight
    events = await bench.run(400)
    bench.restart(None)
    events += await bench.run(30)
    status = bench.cycle.status()
    assert (status.mode, status.off_day, status.in_control) == ("auto", True, False)
    assert "planned off day" in status.summary and not held(bench)
    assert {event.kind for event in events} == {"decision", "mode"}

    bench.calendar = lambda: 2 * DAY_S
    bench.restart(None)
    await bench.run(30)
    assert bench.cycle.status().in_control


async def test_a_voltage_reduction_is_obeyed_on_an_off_day(after_midnight):
    bench = after_midnight
    await bench.cycle.reduce(1, 60)
    await bench.run(40)
    assert held(bench) and not bench.cycle.status().off_day
    await bench.run(400)
    assert bench.cycle.status().off_day and not held(bench)
