"""What the limiter lets through to inverters, whatever a strategy asks."""

import asyncio
import json
from dataclasses import replace
from math import inf, nan

import numpy as np
import pytest

from tests.control.support import day_of, seen_again
from tests.faults.small import INVERTERS, small_site
from vvcd.control.ledger.ledger import Ledger
from vvcd.control.ledger.record import Row
from vvcd.control.plan import Plan
from vvcd.control.safety.limiter import Limiter
from vvcd.values import Command, Curve, Outcome
from vvcd_sim.study.bench import Bench

SOUND = Curve((0.93, 0.98, 1.02, 1.07), (90, 0, 0, -90), 30)
NAME = "fara"


class Gate:
    """A limiter that sees the same poll again and again, at the times that a test chooses."""

    def __init__(self, view, **control):
        self._snapshot, self._state = view[:2]
        station = self._snapshot.station
        site = small_site(control={"dispatch": "curve"} | control, fara={"curves_per_day": 10})
        self._station, self.i = replace(station, site=site), station.inverters[NAME]
        self.ledger, self.now_s = Ledger(site), 0
        self.limiter = Limiter(self._station, self.ledger)
        self.reads = {}  # what NAME shows, where it differs from the poll

    def restart(self):
        stored = json.dumps({"devices": self.ledger.stored(self.now_s)})
        self.ledger, self.now_s = Ledger(self._station.site), self.now_s - 10**6
        self.ledger.restore(json.loads(stored), self.now_s)
        self.limiter = Limiter(self._station, self.ledger)

    def ask(self, plan=None, result="done", cause="", after_s=10, names=(NAME,)):
        self.now_s += after_s
        limiter = self.limiter
        seen = seen_again(self._snapshot, self.now_s, {NAME: self.reads})
        limiter.observe(seen)
        authority = limiter.authority(seen, self._state, acting=True)
        commands = limiter.limit(plan or Plan(), authority, seen, self._state)
        commands = [command for command in commands if command.device in names]
        limiter.settle([Outcome(c, result, "", cause) for c in commands], self.now_s, self.now_s)
        return commands

    def takes(self, curve=SOUND, **options):
        return "curve" in actions(self.ask(Plan(curves={self.i: curve}), **options))


def actions(commands):
    return [command.action for command in commands]


def each(value):
    return np.full(len(INVERTERS), value)


@pytest.fixture(scope="module")
def view():
    bench = Bench(small_site(), day_of((0, 0.5, 0.5)), mode="advisory")
    asyncio.run(bench.run(30))
    return bench.cycle._controller.view


def test_six_curves_an_hour_and_the_days_share_hold_through_restarts(view):
    gate, minutes = Gate(view), []
    for minute in range(0, 1500, 5):
        gate.restart()
        minutes += [minute] * gate.takes(after_s=300)
    assert minutes[:10] == [0, 5, 10, 15, 20, 25, 60, 65, 70, 75]
    assert minutes[10] == 1440


@pytest.mark.parametrize(("result", "left"), [("failed", 6), ("unknown", 5), ("done", 5)])
def test_a_curve_counts_unless_it_surely_was_not_written(view, result, left):
    gate = Gate(view)
    assert gate.takes(result=result)
    assert gate.ledger[NAME].budget.left(gate.now_s) == left


@pytest.mark.parametrize(
    "change",
    [
        {"kvar": (500, 0, 0, -90)},
        {"kvar": (-90, 0, 0, 90)},
        {"kvar": (90, nan, nan, -90)},
        {"volts_pu": (0.9, 0.95, 1.05, 1.1)},
        {"volts_pu": (0.979, 0.98, 1.02, 1.07)},
        {"volts_pu": (0.9, 1, 1.1), "kvar": (90, 0, -90)},
        {"response_s": 500},
        {"volts_pu": (0.958, 0.98, 1.02, 1.042), "response_s": 2},  # in range, but it would hunt
    ],
)
def test_a_curve_out_of_range_or_too_quick_is_not_sent(view, change):
    gate = Gate(view)
    assert not gate.takes(SOUND._replace(**change))
    assert gate.takes()


def test_no_curve_goes_during_an_adoption_or_to_a_site_with_set_points(view):
    assert not Gate(view, dispatch="setpoint").takes()
    gate = Gate(view)
    gate.reads = {"adopting": True}
    assert not gate.takes()


def test_one_that_needs_a_curve_and_may_have_none_is_released(view):
    gate = Gate(view)
    gate.reads = {"held": True, "curve": SOUND}
    assert all(gate.takes() for _ in range(6))
    assert not gate.ask()
    gate.restart()
    gate.reads, gate.ledger[NAME].rows = {"held": True}, {"curve.on": Row((0,))}
    assert actions(gate.ask()) == ["release"]


def test_one_that_is_barred_while_held_is_released(view):
    gate = Gate(view, dispatch="setpoint")
    gate.reads = {"held": True, "settable": False, "why_no_vars": "its timer is dead"}
    assert not gate.ask(), "vvcd has never written to it"
    gate.ledger[NAME].rows = {"vars.on": Row((0,))}
    assert actions(gate.ask()) == ["release"]


@pytest.mark.parametrize("curtail", [False, True])
def test_watts_give_way_only_where_the_site_allows_it(view, curtail):
    gate = Gate(view, dispatch="setpoint", curtail=curtail)
    commands = gate.ask(Plan(each(-20.0), vars_first=each(True), limit_kw=each(50.0)))
    assert actions(commands) == ["vars", "limit"][: 1 + curtail]
    assert commands[0].vars_first == curtail
    assert not gate.ask(Plan(limit_kw=each(inf))), "it shows no limit to lift"


def test_what_missed_its_turn_goes_in_the_next_cycle_unless_there_is_newer(view):
    gate = Gate(view, dispatch="setpoint", curtail=True)
    missed = {"result": "failed", "cause": "no_turn"}
    first = gate.ask(Plan(each(-20.0), vars_first=each(True), limit_kw=each(50.0)), **missed)
    assert [gate.ask(**missed) for _ in range(5)] == [first] * 5
    assert not gate.limiter.failures.lasting()
    assert [c.value for c in gate.ask(Plan(each(30.0)))] == [30, 50]
    assert not gate.ask()


def test_a_curve_that_missed_its_turn_is_paid_for_once_and_not_kept_for_long(view):
    gate = Gate(view)
    assert gate.takes(result="failed", cause="no_turn")
    assert [command.curve for command in gate.ask()] == [SOUND]
    assert gate.ledger[NAME].budget.left(gate.now_s) == 5
    assert gate.takes(result="failed", cause="no_turn")
    gate.limiter.observe(view.snapshot)  # a cycle that sends nothing, as outside auto
    assert not gate.ask()


def test_on_a_line_with_room_for_two_commands_every_inverter_gets_its_turn(view):
    failures, served = Gate(view).limiter.failures, []
    for now_s in range(len(INVERTERS) // 2):
        commands = failures.in_turn([Command(name, "vars") for name in INVERTERS])
        served += [command.device for command in commands[:2]]
        for command in commands[:2]:
            failures.note(Outcome(command, "done"), now_s)
        for command in commands[2:]:
            failures.note(Outcome(command, "failed", "", "no_turn"), now_s)
    assert served == INVERTERS
