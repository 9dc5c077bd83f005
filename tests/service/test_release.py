"""Hand-back against devices that are busy, slow, silent or not yet read, in virtual time."""

import pytest

from tests.faults.small import CONTROLLED, STEPPERS, small_site
from tests.service.scripted import ECOTAP, in_control
from vvcd.field.modbus.link import BUSY
from vvcd.service.release import LONGEST_S, Patience, keep_trying, unsure_after
from vvcd.values import Outcome
from vvcd_sim.devices.device import Fault


def patience(bench, seconds=45):
    async def pause(pause_s):
        bench.time_s += pause_s

    return Patience(seconds, pause)


def make_busy(bench, names, seconds):
    end_s = bench.time_s + seconds
    for name in names:
        bench.device(name).interfere = lambda _: (
            Fault("exception", BUSY) if bench.time_s < end_s else None
        )


@pytest.mark.parametrize("crashed", [False, True])
@pytest.mark.parametrize("how", ["stop", "mode", "release"])
async def test_a_busy_spell_is_waited_out(how, crashed):
    bench = await in_control()
    if crashed:
        bench.restart()
    make_busy(bench, [*CONTROLLED, "cluster"], 8)
    if how == "stop":
        events = await bench.cycle.hand_back(patience(bench))
    elif how == "mode":
        events = await bench.cycle.set_mode("off", patience(bench))
    else:
        events = await bench.release(patience(bench))
    assert (unsure_after(events), bench.held()) == ({}, set())


async def test_what_stays_held_is_named_with_the_truth_about_its_timer():
    bench = await in_control(small_site(vra=ECOTAP | {"allow_no_timer": True}))
    bench.device("vra").dead = bench.device("vrb").dead = True
    unsure = unsure_after(await bench.cycle.hand_back(patience(bench)))
    assert set(unsure) == bench.held() == {"vra", "vrb"}
    assert "no timer" in unsure["vra"]
    assert "until its timer ends" in unsure["vrb"]

    bench.restart()
    for events in (await bench.cycle.hand_back(), await bench.release()):
        assert set(unsure_after(events)) == {"vra", "vrb"}
        assert "not known" in unsure_after(events)["vra"]


@pytest.mark.parametrize(
    ("entry", "left"), [({}, set()), (ECOTAP | {"allow_no_timer": True}, {"vra"})]
)
async def test_a_long_dead_device_is_waited_for_only_if_it_has_no_timer(entry, left):
    bench = await in_control(small_site(vra=entry))
    bench.device("vra").dead = True
    await bench.run(900)
    began_s = bench.time_s
    assert set(unsure_after(await bench.cycle.hand_back(patience(bench)))) == left
    assert (bench.time_s > began_s) == bool(left)


async def test_leaving_auto_is_finished_when_the_device_answers_and_then_nothing_is_written():
    bench = await in_control(small_site(vra=ECOTAP | {"allow_no_timer": True}))
    bench.device("vra").dead = True
    assert set(unsure_after(await bench.cycle.set_mode("advisory"))) == {"vra"}
    await bench.run(100)
    bench.device("vra").dead = False
    await bench.run(60)
    assert not bench.held()
    bench.plant.points["vra"].held = True  # by somebody else
    writes = bench.writes()
    await bench.run(100)
    await bench.cycle.hand_back()
    assert bench.writes() == writes


async def test_a_release_is_not_fooled_by_a_busy_spell_at_any_point_of_a_scan():
    bench = await in_control()
    inverter = bench.device("fara")
    for first in range(14):
        bench.restart("auto")
        await bench.run(20)
        assert "fara" in bench.held()
        bench.restart()
        faults = iter([None] * first + [Fault("exception", BUSY)] * 6)
        inverter.interfere = lambda _, faults=faults: next(faults, None)
        await bench.release(patience(bench, 200))
        assert not bench.held()
        inverter.interfere = None


class SlowGateway:
    """One link, on which a release takes `release_s`, whether or not its unit answers."""

    def __init__(self, monkeypatch, release_s, silent=()):
        self.now_s, self.released = 0, []
        self._release_s, self._silent = release_s, silent
        monkeypatch.setattr("vvcd.service.release.time", self)

    def monotonic(self):
        return self.now_s

    async def pause(self, pause_s):
        self.now_s += pause_s

    async def send(self, commands, wait_s):
        end_s = self.now_s + wait_s
        return [Outcome(command, *self._carry(command.device, end_s)) for command in commands]

    def _carry(self, name, end_s):
        if self.now_s >= end_s:
            return "failed", "", "no_turn"
        self.now_s += self._release_s
        if name in self._silent:
            return "failed", "no reply"
        self.released.append(name)
        return "done", ""

    async def hand_back(self, names):
        last = await keep_trying(names, self.send, Patience(45, self.pause), first=STEPPERS)
        return [name for name, outcome in last.items() if outcome.result != "done"]


async def test_steppers_go_first_and_silent_units_starve_no_other(monkeypatch):
    inverters = [f"pv{n}" for n in range(40)]
    gateway = SlowGateway(monkeypatch, 2, silent=inverters[:8])
    assert list(await gateway.hand_back([*inverters, "ltc"])) == inverters[:8]
    assert gateway.released == ["ltc", *inverters[8:]]


async def test_even_a_hand_back_that_gets_on_ends_within_the_units_time_out(monkeypatch):
    gateway = SlowGateway(monkeypatch, 2)
    assert await gateway.hand_back([f"pv{n}" for n in range(400)])
    assert LONGEST_S - 2 < gateway.now_s < 300
