"""Whatever vvcd changes, it puts back: through kills, edits of the site, reboots and owners."""

import pytest

from tests.control.support import alarms_of, day_of, run_away
from tests.faults.owner import Owner
from tests.faults.small import INVERTERS, STEPPERS, small_site
from vvcd.control.plan import Plan
from vvcd.field.fleet import Fleet
from vvcd.service.binding import load_station
from vvcd.service.cycle import Cycle
from vvcd.service.journal import Journal
from vvcd.service.release import Patience, release_all, unsure_after
from vvcd.values import Command
from vvcd_sim.devices.inverter import Build
from vvcd_sim.study.bench import Bench


def site_with(lease_s=780, dispatch="curve", without=(), **entries):
    control = {"dispatch": dispatch, "lease_s": lease_s, "curtail": True}
    site = small_site(control=control, group=[], **entries)
    return site.model_copy(update={"inverter": [e for e in site.inverter if e.name not in without]})


class Running(Bench):
    """Every inverter has a curve of its own, and its owner watches its registers."""

    def __init__(self, builds=None, serials=True, **options):
        day = day_of((0, 0.5, 0.5), (20_000, 0.55, 0.55))
        super().__init__(site_with(**options), day, volt_var=True, builds=builds)
        self.device = self.rack.device
        self.owners = {name: Owner(self.device(name)) for name in INVERTERS}
        for number, (name, owner) in enumerate(self.owners.items()):
            owner.adopt_curve(2, 1500 + number)
            self.device(name).put(1, 50, "32s", name.encode() * serials)

    def edit(self, **options):
        """Kill the daemon, and start it on another site file."""
        self.site = site_with(**options)
        self.station = load_station(self.site)
        self.restart()

    def patience(self):
        async def pause(seconds):
            self.time_s += seconds

        return Patience(45, pause)

    async def stop(self):
        """Gives what it names."""
        unsure = unsure_after(await self.cycle.hand_back(self.patience()))
        self.crash()
        return set(unsure)

    def changed(self):
        """The devices that are not as their owners last set them."""
        held = {name for name in STEPPERS if self.plant.points[name].held}
        return held | {name for name, owner in self.owners.items() if owner.differences()}

    def alarms(self):
        return {(alarm.kind, alarm.subject) for alarm in self.cycle.status().alarms}


async def in_control(**options):
    bench = Running(**options)
    await bench.run(60)
    assert bench.changed() >= {*STEPPERS, "fara", "farb", "enda"}
    return bench


@pytest.mark.parametrize("slot", [2, 3])
@pytest.mark.parametrize("after_s", [0, 10, 400])
@pytest.mark.parametrize("careful", [True, False])
async def test_a_curve_that_the_owner_adopts_while_it_is_held_is_live_after_a_stop(
    slot, after_s, careful
):
    bench = await in_control()
    owner = bench.owners["fara"]
    if careful:
        owner.adopt_curve(slot, 999)
    else:  # they leave vvcd's timer running, and the adoption is under way
        owner._write(705, owner._slot_at(slot) + 11, (999).to_bytes(2))
        owner._write(705, 3, slot.to_bytes(2))
        owner.has["curve"][1] = owner.has[f"slot {slot}"][1] = owner._slot(slot)
    await bench.run(after_s)
    assert (await bench.stop(), bench.changed()) == (set(), set())
    await bench.run(900)
    assert owner.device.get(705, 26) == 999


async def test_a_limit_is_lifted_after_a_kill_and_a_change_of_lease():
    bench = await in_control()
    await bench.cycle.books.carry_out([Command("fara", "limit", 50)], 1)
    assert bench.plant.points["fara"].limit_kw == 50
    bench.edit(lease_s=600)
    [report] = await release_all(bench.cycle.books, bench.patience())
    assert not (report.data["unsure"] or bench.changed())
    assert "fara" in report.data["devices"]


@pytest.mark.parametrize("dispatch", ["curve", "setpoint"])
@pytest.mark.parametrize("down_s", [0, 900])
@pytest.mark.parametrize("serials", [True, False])
@pytest.mark.parametrize(
    "edit",
    [
        {"lease_s": 600},
        {"lease_s": 600, "fara": {"name": "roof", "element": "fara"}},
        {"fara": {"unit": 3}, "farb": {"unit": 2}},
        {"without": ["fara"]},
    ],
    ids=["lease", "lease and name", "swapped units", "removed"],
)
async def test_an_edit_after_a_kill_loses_no_owners_settings(edit, serials, down_s, dispatch):
    bench = await in_control(serials=serials, dispatch=dispatch)
    bench.crash()
    await bench.run(down_s)
    bench.edit(dispatch=dispatch, **edit)
    await bench.run(60)
    assert (await bench.stop(), bench.changed()) == (set(), set())


async def test_inverters_that_are_given_each_others_units_keep_their_own_records():
    bench = await in_control()
    await bench.cycle.books.record([])
    bench.crash()
    units = bench.rack.gateway("fara").units
    units[2], units[3] = units[3], units[2]
    bench.edit(fara={"unit": 3}, farb={"unit": 2})
    await bench.run(60)
    assert (await bench.stop(), bench.changed()) == (set(), set())


async def test_one_that_has_left_the_site_and_is_silent_is_named_until_it_is_written_off():
    bench = await in_control()
    bench.device("fara").dead = True
    for _ in range(2):
        bench.edit(without=["fara"])
        await bench.run(100)
        assert bench.alarms() == {("left_held", "fara")}
        assert await bench.stop() == bench.changed() == {"fara"}
    bench.restart()
    assert "written off, by order of ann" in (await bench.cycle.clear("fara", "ann"))[0].message
    assert not await bench.stop()


async def test_an_inverter_that_another_has_replaced_is_named_and_the_new_one_left_as_found():
    bench = await in_control()
    bench.crash()
    await bench.run(900)
    owner = bench.owners["fara"]
    owner.adopt_curve(3, 777)
    owner.has = owner.shown()
    owner.device.put(1, 50, "32s", b"another")
    bench.restart()
    await bench.run(60)
    assert (await bench.stop(), bench.changed()) == ({"former fara"}, set())


@pytest.mark.parametrize("edit", [{"name": "LTC"}, {"name": "t1", "element": "ltc"}, {"unit": 9}])
async def test_a_lock_out_and_a_budget_stay_with_a_tap_changer(edit):
    bench = await in_control()
    bench.cycle.books.ledger["ltc"].budget.spend(bench.clock())
    steps = bench.cycle.status().devices[0].steps_last_day
    await run_away(bench, "ltc")
    await bench.run(30)
    bench.rack.gateway("ltc").units[9] = bench.device("ltc")
    bench.edit(ltc=edit)
    await bench.run(30)
    assert bench.alarms() == {("locked_out", edit.get("name", "ltc"))}
    assert bench.cycle.status().devices[0].steps_last_day == steps > 0


async def test_an_inverter_that_reboots_with_its_curve_gets_its_timer_again():
    bench = await in_control()
    bench.cycle._controller._switching.decide = lambda *_: Plan()
    inverter = bench.device("fara")
    curve, adoptions = inverter.asked_curve, inverter.adoptions
    bench.owners["fara"].reboot()
    await bench.run(280)
    assert (inverter.asked_curve, inverter.adoptions, bench.alarms()) == (curve, adoptions, set())
    bench.crash()
    await bench.run(800)
    assert not bench.owners["fara"].overridden()


@pytest.mark.parametrize("accepted", [False, True])
async def test_fixed_vars_that_end_the_owners_volt_var_come_with_a_warning(accepted):
    builds, entry = {"fara": Build(one_mode=True)}, {"allow_no_timer": accepted}
    bench = await in_control(builds=builds, dispatch="setpoint", fara=entry)
    assert bench.owners["fara"].mode_is_off()
    assert bench.alarms() == (set() if accepted else {("no_timer", "fara")})
    bench.crash()
    await bench.run(900)
    bench.restart()
    assert (await bench.stop(), bench.changed()) == (set(), set())


@pytest.mark.parametrize("dispatch", ["curve", "setpoint"])
@pytest.mark.parametrize("accepted", [False, True])
async def test_the_owners_fixed_vars_are_on_as_before(dispatch, accepted):
    bench = Running(dispatch=dispatch, fara={"allow_no_timer": accepted})
    bench.owners["fara"].set_vars(-20_000)
    writes = bench.device("fara").writes
    await bench.run(60)
    assert (bench.device("fara").writes > writes) == accepted
    assert bench.alarms() == (set() if accepted else {("no_var_control", "fara")})
    if accepted:
        assert bench.device("fara").asked_kvar != -20
    assert (await bench.stop(), bench.changed()) == (set(), set())
    assert bench.device("fara").asked_kvar == -20


@pytest.mark.parametrize("dispatch", ["curve", "setpoint"])
@pytest.mark.parametrize("journal", ["new", "copied"])
async def test_of_two_daemons_on_the_same_devices_one_stands_down(journal, dispatch):
    bench = await in_control(dispatch=dispatch)
    copy = Journal(None)
    copy.record([], bench.journal.state() if journal == "copied" else {})
    fleet = Fleet(bench.site, bench.clock, bench.connect)
    cycles = [bench.cycle, Cycle(bench.station, fleet, copy, bench.clock, mode="auto")]

    async def commands_of_each(seconds):
        counts = [0, 0]
        for _ in range(seconds // 10):
            for i, events in enumerate([await bench.step(), await cycles[1].run(["poll"])]):
                counts[i] += sum(event.kind == "command" for event in events)
        return counts

    await commands_of_each(60)
    counts = await commands_of_each(1500)
    down = int(journal == "new")
    assert counts[down] == 0 < counts[1 - down]
    assert [[a.kind for a in cycles[i].status().alarms] for i in (down, 1 - down)] == [
        ["other_master"],
        [],
    ]
    await cycles[1 - down].hand_back(bench.patience())
    await cycles[down].hand_back(bench.patience())
    assert not bench.changed()


async def test_a_daemon_that_has_lost_its_journal_waits_to_see_that_no_other_renews():
    bench = await in_control()
    bench.journal = Journal(None)
    bench.restart()
    await bench.run(60)
    assert alarms_of(bench, "other_master") and await bench.stop() == bench.changed()
    bench.restart()
    await bench.run(400)
    assert bench.cycle.status().in_control and not await bench.stop()
    assert not any(owner.overridden() for owner in bench.owners.values())


async def test_a_copy_that_has_seen_the_other_renew_stops_quietly():
    bench = await in_control()
    fleet = Fleet(bench.site, bench.clock, bench.connect)
    copy = Cycle(bench.station, fleet, Journal(None), bench.clock, mode="auto")
    for _ in range(30):
        await bench.step()
        await copy.run(["poll"])
    assert not unsure_after(await copy.hand_back())
    assert bench.changed() >= set(STEPPERS)


@pytest.mark.parametrize("series", [700, 100])
async def test_a_mode_that_the_owner_ends_just_before_vvcd_would_have_stays_off(series):
    bench = Running(builds={"fara": Build(series=series, one_mode=True)}, dispatch="setpoint")
    await bench.cycle.set_mode("advisory")
    await bench.run(30)
    bench.owners["fara"].switch_curve_off()
    await bench.cycle.set_mode("auto")
    await bench.run(60)
    assert "fara" in bench.changed() and not bench.alarms()
    assert (await bench.stop(), bench.changed()) == (set(), set())


async def test_a_slot_that_carried_the_owners_curve_back_is_put_back_in_its_turn():
    bench = Running()
    bench.owners["fara"].adopt_curve(3, 999)
    bench.owners["fara"].switch_curve_off()
    await bench.run(60)
    assert "fara" in bench.changed()
    assert (await bench.stop(), bench.changed()) == (set(), set())
