"""Watt limits, on the simulated inverter."""

import math

import pytest

from tests.field.bench import LEASE_S
from tests.field.sunspec.support import Site
from vvcd_sim.devices.inverter import Build


@pytest.mark.parametrize("series", [700, 100])
async def test_a_limit_is_leased_and_lifted(series):
    site = Site(Build(series), own=None)
    assert (await site.look()).takes_limit
    for kw in (40, 30):
        await site.tell("limit", kw)
        assert site.point.limit_kw == (await site.look(LEASE_S - 20)).limit_kw == kw
    reading = await site.look(20)
    assert site.left_alone() and reading.limit_kw is None and not reading.held
    await site.tell("limit", 40)
    await site.tell("limit", math.inf)
    assert site.left_alone() and site.settings() == site.found


@pytest.mark.parametrize("end", ["timer", "lift", "release", "crash", "higher"])
async def test_the_owners_limit_is_never_raised(end):
    site = Site()
    site.owner_writes(704, 14, 1, 5000)
    reading = await site.look()
    assert reading.takes_limit and not reading.held
    await site.tell("limit", 20)
    assert site.point.limit_kw == 20
    if end == "crash":
        site.crash("lost")
        assert (await site.look()).held
    if end == "timer":
        site.wait(LEASE_S)
    elif end in ("lift", "higher"):
        await site.tell("limit", math.inf if end == "lift" else 70)
    else:
        await site.release()
    assert site.point.limit_kw == 40 and not (await site.look()).held


@pytest.mark.parametrize("next_command", [("limit", 60), ("release",), ("vars", 5)])
async def test_a_limit_that_the_owner_sets_over_ours_is_theirs(next_command):
    site = Site()
    await site.tell("limit", 60)
    site.owner_writes(704, 15, 2500)
    await site.look(300)
    await site.tell(*next_command)
    await site.keep()
    site.wait(LEASE_S)
    assert site.point.limit_kw == 20


async def test_model_123_could_not_bring_the_owners_limit_back_so_it_gets_none():
    site = Site(Build(series=100))
    site.owner_writes(123, 5, 5000, 0, 0, 0, 1)
    assert not (await site.look()).takes_limit
    assert (await site.order("limit", 20)).result == "failed"
