"""Properties of the limiter, for any wishes, timing and restarts."""

import asyncio
import json
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.control.support import day_of, seen_again
from tests.faults.small import small_site
from vvcd.control.budget import Budget, Budgets
from vvcd.control.ledger.inhibits import because
from vvcd.control.ledger.ledger import Ledger
from vvcd.control.ledger.record import Row
from vvcd.control.plan import Move, Plan
from vvcd.control.safety.limiter import Limiter
from vvcd.control.safety.stepper_guard import StepperGuard
from vvcd.site import TapChanger
from vvcd.values import StepperReading
from vvcd_sim.study.bench import Bench


@pytest.fixture(scope="module")
def seen():
    """The station, with a snapshot and an estimate taken while every device is held."""
    bench = Bench(small_site(), day_of((0, 0.5, 0.95)))
    asyncio.run(bench.run(400))
    return bench.station, *bench.cycle._controller.view[:2]


entries = st.builds(
    TapChanger,
    name=st.just("tap"),
    profile=st.just("generic-ltc"),
    steps_per_hour=st.integers(0, 5),
    steps_per_day=st.integers(0, 12),
    dwell_s=st.sampled_from([0, 5, 45.5]),
    reverse_dwell_s=st.sampled_from([0, 60, 300]),
    tap_min=st.integers(-3, 0),
    tap_max=st.integers(0, 3),
)
waits = st.floats(1, 30) | st.sampled_from([10, 59.9, 600, 3599.9, 40_000])
new_origins = st.none() | st.none() | st.floats(-1e7, 1e7)  # of the clock, after a restart
polls = st.lists(st.tuples(waits, st.sampled_from([1, -1]), new_origins), min_size=20, max_size=80)


@given(entry=entries, polls=polls)
def test_no_wishes_or_restarts_get_a_tap_past_its_limits(seen, entry, polls):
    stepper = seen[0].feeder.steppers[0]
    budget = Budget(entry.steps_per_hour, entry.steps_per_day)
    guard, true_s, origin_s, position, pulses = StepperGuard(entry, stepper, budget), 0, 0, 0, []
    for wait_s, wish, new_origin_s in polls:
        if new_origin_s is not None:
            ages_s = budget.stored(origin_s + true_s)
            stored, origin_s = json.dumps(guard.stored(origin_s + true_s)), new_origin_s
            guard = StepperGuard(entry, stepper, budget)
            budget.restore(ages_s, origin_s + true_s)
            guard.restore(json.loads(stored), origin_s + true_s)
        true_s += wait_s
        now_s = origin_s + true_s
        reading = StepperReading(position, (7200,), len(pulses), True, True, True, True)
        assert guard.observe(reading, now_s, leased=True) is None
        lowest, highest = guard.span(position, now_s)
        if guard.rested(now_s) and lowest <= position + wish <= highest:
            guard.intend(position, wish, now_s)
            guard.sent(now_s, acknowledged=True)
            pulses.append((true_s, wish))
            position += wish
            assert entry.tap_min <= position <= entry.tap_max
    rounding_s = 1e-6
    for (then_s, before), (at_s, wish) in pairwise(pulses):
        assert at_s - then_s + rounding_s >= entry.dwell_s
        assert wish == before or at_s - then_s + rounding_s >= entry.reverse_dwell_s
    for most, window_s in ((entry.steps_per_hour, 3600), (entry.steps_per_day, 86_400)):
        for (first_s, _), (last_s, _) in zip(pulses, pulses[most:], strict=False):
            assert last_s - first_s + rounding_s >= window_s


@given(data=st.data())
def test_no_plan_gets_more_than_one_step_or_the_vars_that_are_left(seen, data):
    station, snapshot, state = seen

    def each(strategy, like):
        return np.array(data.draw(st.lists(strategy, min_size=len(like), max_size=len(like))))

    some = st.sets(st.sampled_from([*station.steppers, *station.inverters]), max_size=4)
    locked, lost, v_pu = data.draw(some), data.draw(some), data.draw(st.floats(0.9, 1.1))
    snapshot = seen_again(snapshot, snapshot.now_s, lost=lost)
    trusted = snapshot.trusted
    state = replace(state, v_pu=np.full_like(state.v_pu, v_pu))
    target = each(st.integers(-99, 99), state.point.positions)
    plan = Plan(each(st.floats(), state.kw), Move(target, target == target, "loss", False, 0))
    limiter = Limiter(station, ledger := Ledger(station.site))
    for name in locked:
        ledger.inhibit(name, "locked_out", because("counted_unasked"))
    for name in trusted.keys() & ledger.keys():
        ledger[name].rows, ledger[name].leases = {"hold.on": Row((0,))}, {"hold": snapshot.now_s}
    limiter.observe(snapshot)

    commands = limiter.limit(plan, limiter.authority(snapshot, state, True), snapshot, state)
    assert len({command[:2] for command in commands}) == len(commands)
    for name, action, value, origin, *_ in commands:
        assert name not in lost
        assert (action == "release") == (name in locked)
        if action == "step":
            assert origin == trusted[name].position
            assert value == np.sign(target[station.steppers[name]] - origin)
            assert v_pu < 1.05 if value > 0 else v_pu > 0.95
        elif action == "vars":
            it = trusted[name]
            assert np.hypot(it.kw, value) <= it.rating_kva + 1e-6
            assert -it.absorb_kvar <= value <= it.inject_kvar


@given(
    st.lists(st.tuples(st.integers(0, 3), st.integers(0, 9), st.lists(st.integers(0, 86_399)))),
    st.integers(0, 90_000),
)
def test_many_budgets_at_once_are_as_used_as_each_alone(spent, now_s):
    budgets, together = [Budget(*limits) for *limits, _ in spent], Budgets()
    together.share_used(budgets, 0)
    for budget, (*_, ages_s) in zip(budgets, spent, strict=True):
        budget.restore(sorted(ages_s, reverse=True), 0)
    assert together.share_used(budgets, now_s).tolist() == [it.share_used(now_s) for it in budgets]


def test_a_step_the_wrong_way_across_a_restart_is_not_reversed_at_once(seen):
    entry, stepper = seen[0].site.tap_changer[0], seen[0].feeder.steppers[0]
    before, after = (StepperGuard(entry, stepper, Budget(9, 9)) for _ in range(2))
    before.intend(0, -1, 0)
    after.restore(before.stored(0), 20)
    after.observe(StepperReading(1, (), None, True, True, True, held=False), 20, leased=False)
    assert after.span(1, 20)[0] == 1 > after.span(1, 20 + entry.reverse_dwell_s)[0]
