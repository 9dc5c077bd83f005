import asyncio
import time
from contextlib import closing
from datetime import datetime, timedelta

import pytest

from vvcd.service.schedule import Schedule

PERIODS_S = {"poll": 10, "var": 30, "tap": 90}
SPEED = 200


async def woken(schedule, wake):
    """The loops that a job wakes us for."""
    await asyncio.wait_for(wake.wait(), 30)
    wake.clear()
    return schedule.take()


async def test_all_loops_are_due_at_once_and_slow_loops_share_a_polls_cycle():
    wake = asyncio.Event()
    with closing(Schedule(PERIODS_S, SPEED, wake)) as schedule:
        assert schedule.take() == {"poll", "var", "tap"}
        seen = [await woken(schedule, wake)]
        while "tap" not in seen[-1]:
            seen.append(await woken(schedule, wake))
    assert all(due in ({"poll"}, {"poll", "var"}, {"poll", "var", "tap"}) for due in seen)


@pytest.mark.parametrize("blocking", [False, True])
async def test_a_loop_that_falls_due_during_a_slow_cycle_is_kept(blocking):
    with closing(Schedule(PERIODS_S, SPEED, asyncio.Event())) as schedule:
        schedule.take()
        time.sleep(0.5) if blocking else await asyncio.sleep(0.5)
        assert schedule.take() == {"poll", "var", "tap"}


@pytest.mark.parametrize("step", [timedelta(hours=-1), timedelta(days=50 * 365)])
async def test_a_step_of_the_wall_clock_neither_stalls_nor_bursts(monkeypatch, step):
    class Stepped(datetime):
        @classmethod
        def now(cls, tz=None):
            return datetime.now(tz) + step

    wake = asyncio.Event()
    began_s = time.monotonic()
    with closing(Schedule({"poll": 10, "tap": 10**6}, SPEED, wake)) as schedule:
        schedule.take()
        await woken(schedule, wake)
        monkeypatch.setattr("apscheduler.schedulers.base.datetime", Stepped)
        await asyncio.sleep(0.2)
        wake.clear()
        seen = [schedule.take()] + [await woken(schedule, wake) for _ in range(5)]
    assert seen == [{"poll"}] * 6
    assert len(seen) <= (time.monotonic() - began_s) * SPEED / 10
