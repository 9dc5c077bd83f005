"""Curves, on the simulated inverter."""

import pytest

from tests.field.bench import LEASE_S
from tests.field.sunspec.support import KINDS, NEXT, OURS, OWN, UNTIMED, Site, kinds, same
from vvcd.control.ledger.observing import NO_CURVES_S
from vvcd.controls import ADOPT_S
from vvcd_sim.devices.device import Fault
from vvcd_sim.devices.inverter import Build


@kinds(KINDS, UNTIMED)
async def test_a_curve_reads_back_and_a_release_leaves_all_as_found(kind):
    site = Site(*kind)
    before = await site.look()
    assert (before.why_no_curves, before.nominal_v) == ("", pytest.approx(240))
    assert same(before.own_curve, OWN) if kind[1] else before.own_curve is None
    for curve in (OURS, NEXT):
        reading = await site.place(curve)
        assert same(reading.curve, curve) and same(site.point.curve, curve)
        assert reading.held and not reading.adopting
        assert reading.own_curve == before.own_curve
    await site.release()
    assert site.left_alone() and site.settings() == site.found and site.pv.adoptions == 3
    assert await site.look() == before


async def test_no_command_waits_for_an_adoption_and_none_is_asked_for_twice():
    site = Site()
    await site.tell("curve", curve=OURS)
    reading = await site.look(0)
    assert reading.adopting and reading.held and reading.curve is None
    assert (await site.order("curve", curve=OURS)).cause == "adopting"
    await site.look()
    await site.tell("curve", curve=OURS)
    for _ in range(2):
        assert (await site.order("release")).cause == "adopting"
        assert (await site.look(0)).held
    assert site.pv.adoptions == 2


@kinds(KINDS, {"126 on enable": (Build(series=100, timer="on_enable"), None, {})})
async def test_a_hold_renews_only_the_timer_and_a_kill_ends_in_the_owners_behaviour(kind):
    site = Site(*kind)
    await site.place()
    written = set()
    site.pv.on_write = lambda request: written.add(request.address)
    for _ in range(3):
        assert (await site.look(LEASE_S - 20)).curve
        await site.tell("hold")
    at = site.pv.volt_var.at
    assert written <= {site.pv.address(at.model, offset) for offset in (at.timer, at.enable)}
    site.wait(LEASE_S)
    assert site.left_alone() and (await site.look()).curve is None


@kinds(KINDS, UNTIMED)
@pytest.mark.parametrize("down_s", [0, 10, LEASE_S + 10])
@pytest.mark.parametrize("journal", ["kept", "lost"])
async def test_after_a_crash_our_curve_is_never_taken_for_the_owners(kind, down_s, journal):
    site = Site(*kind)
    await site.tell("curve", curve=OURS)
    site.crash(journal)
    reading = await site.look(down_s)
    assert reading.curve is None
    assert reading.held or site.left_alone() or kind in UNTIMED.values()
    await site.place(NEXT) if journal == "kept" else None
    await site.release()
    if journal == "kept" or (kind[1] and kind[0].timer != "absent"):
        assert site.left_alone() and site.settings() == site.found
    else:  # the owner's curve went with the journal, so volt-var is off
        assert not site.pv.volt_var.enabled


@pytest.mark.parametrize("crash", [False, True])
@pytest.mark.parametrize("own", [OWN, None])
async def test_a_curve_that_the_owner_chose_after_our_timer_ended_is_theirs(crash, own):
    site = Site(own=own)
    await site.place()
    site.wait(LEASE_S)
    theirs = site.owner_adopts_another()
    site.crash() if crash else None
    reading = await site.look()
    assert not reading.held and same(reading.own_curve, theirs)
    await site.place(NEXT)
    await site.release()
    site.wait(LEASE_S)
    assert site.point.curve == theirs


async def test_the_owners_timer_and_reversion_curve_are_put_back():
    site = Site()
    site.pv.put(705, 7, "I", 86_400)
    site.pv.put(705, 11, "H", 2)
    site.pv.put(705, 43, "H", 9100)
    found = site.settings()
    await site.place()
    site.crash()
    await site.release()
    assert (site.settings(), site.pv.get(705, 43)) == (found, 9100)


@pytest.mark.parametrize("writes", range(6))
async def test_a_release_that_is_cut_short_leaves_no_timer_to_bring_in_another_curve(writes):
    site, count = Site(), iter(range(1000))
    site.pv.put(705, 61, "H", 9100)  # the owner keeps another curve in the slot of our timer
    own = (await site.look()).own_curve
    await site.place()
    site.pv.interfere = lambda pdu: (
        Fault("lost_request") if pdu[0] != 3 and next(count) >= writes else None
    )
    for _ in range(3):
        await site.order("release")
        await site.look(ADOPT_S)
    site.wait(LEASE_S)
    assert (await site.look()).own_curve == own and site.point.curve is None


@kinds(KINDS)
async def test_fixed_vars_from_before_a_crash_do_not_displace_a_new_curve(kind):
    site = Site(*kind)
    await site.look()
    await site.tell("vars", 10)
    site.crash()
    await site.look()
    await site.tell("curve", curve=OURS)
    assert same((await site.look()).curve, OURS)
    await site.keep()
    assert site.point.setpoint_kvar is None
    await site.release()
    assert site.left_alone() and site.settings() == site.found


@kinds(KINDS)
async def test_vars_and_a_curve_displace_each_other_with_no_gap(kind):
    site = Site(*kind)
    await site.look()
    await site.tell("vars", 10)
    await site.tell("curve", curve=OURS)
    assert kind[0].one_mode or site.point.setpoint_kvar == pytest.approx(10, abs=0.01)
    site.wait(10)
    await site.keep()
    assert site.point.setpoint_kvar is None and same(site.point.curve, OURS)
    await site.tell("vars", 5)
    await site.keep()
    reading = await site.look()
    assert reading.curve is None and reading.setpoint_kvar == pytest.approx(5, abs=0.01)
    if not kind[0].one_mode:
        assert site.point.curve is None
    await site.release()
    assert site.left_alone() and site.settings() == site.found


@pytest.mark.parametrize("own", [OWN, None])
async def test_an_inverter_that_refuses_a_curve_gets_none_for_a_while(own):
    site = Site(own=own)
    site.pv.volt_var.refuses = True
    for _ in range(2):
        await site.tell("curve", curve=OURS)
        reading = await site.look()
        assert not reading.adopting and reading.curve is None and reading.own_curve == (own and OWN)
        assert reading.curve_refused and "refused a curve" in reading.why_no_curves
        assert (await site.order("curve", curve=OURS)).result == "failed"
        await site.release()
        assert site.left_alone() and site.settings() == site.found
        reading = await site.look(NO_CURVES_S)
        assert not (reading.curve_refused or reading.why_no_curves)


@pytest.mark.parametrize("own", [OWN, None])
@pytest.mark.parametrize("offset", [43, 7, 3])
@pytest.mark.parametrize(("code", "refused"), [(3, True), (6, False)])
async def test_a_write_that_is_refused_for_its_value_is_a_refused_curve(own, offset, code, refused):
    site = Site(own=own)
    await site.place()
    address = site.pv.address(705, offset).to_bytes(2)
    site.pv.interfere = lambda pdu: (
        Fault("exception", code) if pdu[0] != 3 and pdu[1:3] == address else None
    )
    assert (await site.order("curve", curve=NEXT)).result != "done"
    site.pv.interfere = None
    reading = await site.look(0 if refused else ADOPT_S)
    assert reading.curve_refused == bool(reading.why_no_curves) == refused and not reading.adopting
    await site.release()
    assert site.left_alone() and site.settings() == site.found


async def test_a_stored_curve_that_a_refusal_left_running_is_switched_off_after_a_crash():
    site = Site(Build(category="A"), own=None)
    await site.look()
    await site.tell("curve", curve=OURS)
    site.crash()
    assert (await site.look()).held and not site.left_alone()
    await site.release()
    assert site.left_alone() and site.settings() == site.found


async def test_an_old_refusal_is_not_taken_for_a_new_one():
    site = Site()
    site.pv.put(705, 4, "H", 2)
    site.pv.interfere = lambda _: site.pv.put(705, 4, "H", 2)  # it never shows IN_PROGRESS
    await site.tell("curve", curve=OURS)
    assert (await site.look(0)).adopting
    site.pv.interfere = None
    reading = await site.look()
    assert same(reading.curve, OURS) and not reading.curve_refused


async def test_three_curves_that_never_read_back_count_as_a_refusal():
    site = Site()
    site.pv.volt_var._adopt = lambda _: True
    for refused in (False, False, True):
        await site.tell("curve", curve=OURS)
        assert (await site.look(ADOPT_S)).curve_refused == refused


async def test_a_curve_whose_timer_never_runs_is_taken_back():
    site = Site(Build(timer="dead"))
    await site.tell("curve", curve=OURS)
    site.wait(10)
    assert [outcome.cause for outcome in await site.keep()] == ["no_timer"]
    assert "timer" in (await site.look()).why_no_curves
    assert site.left_alone()


@pytest.mark.parametrize(
    ("site", "why"),
    [
        (lambda: Site(Build(curves=False)), "no volt-var model"),
        (lambda: Site(Build(timer="absent")), "no timer"),
        (lambda: Site(Build(series=100)), "model 126 has no timer"),
        (lambda: Site(own=None, own_power_factor=-0.95), "another var mode"),
    ],
)
async def test_it_says_why_it_takes_no_curve(site, why):
    site = site()
    assert why in (await site.look()).why_no_curves
    assert (await site.order("curve", curve=OURS)).result == "failed" and not site.pv.writes


@pytest.mark.parametrize("series", [700, 100])
@pytest.mark.parametrize("factor", [-0.95, 0.9, 1])
async def test_the_owners_power_factor_is_shown(series, factor):
    reading = await Site(Build(series), own=None, own_power_factor=factor).look()
    assert reading.own_power_factor == pytest.approx(factor)
    assert bool(reading.why_no_curves) == (factor != 1)


@pytest.mark.parametrize("own", [OWN, None])
@pytest.mark.parametrize("owners", [False, True])
@pytest.mark.parametrize("asked", [False, True])
async def test_vars_come_first_only_if_the_owner_or_the_command_says_so(own, owners, asked):
    site = Site(Build(watts_first=not owners), own)
    reading = await site.place(vars_first=asked)
    assert (reading.own_vars_first, reading.vars_first) == (owners, owners or asked)
    assert site.point.vars_first == site.pv.get(705, 17) == (owners or asked)
    site.crash()
    assert (await site.look()).own_vars_first == owners
    for first in (asked, not asked):
        await site.tell("vars", 5, vars_first=first)
        reading = await site.look()
        assert site.point.vars_first == reading.vars_first == (owners or first)
        assert (reading.own_vars_first, site.pv.get(704, 37)) == (owners, owners or first)
    await site.release()
    assert site.settings() == site.found


@pytest.mark.parametrize(
    ("build", "curve", "fixed", "owners", "written"),
    [
        (Build(), 0xFFFF, 0xFFFF, True, 0xFFFF),
        (Build(), 1, 0, True, 1),
        (Build(watts_first=True), 0, 1, False, 1),
        (Build(curves=False), None, 0xFFFF, True, 0xFFFF),
        (Build(curves=False), None, 2, True, 2),
        (Build(curves=False, watts_first=True), None, 0, False, 0),
    ],
)
async def test_fixed_vars_never_put_watts_first_against_the_owner(
    build, curve, fixed, owners, written
):
    site = Site(build, own=None)
    site.pv.put(704, 37, "H", fixed)
    for at in (17, 35, 53) if build.curves else ():
        site.pv.put(705, at, "H", curve)
    assert (await site.look()).own_vars_first == owners
    await site.tell("vars", 5)
    assert site.pv.get(704, 37) == written
    assert (await site.look()).vars_first == site.point.vars_first == (written != 0)


async def test_the_older_models_put_watts_first():
    site = Site(Build(series=100), own=None)
    reading = await site.place()
    assert reading.takes_deadband and not (reading.own_vars_first or reading.vars_first)
    await site.tell("vars", 5)
    assert not ((await site.look()).vars_first or site.point.vars_first)


async def test_category_a_takes_a_curve_with_no_deadband_and_its_timer_ends_it():
    site, curve = Site(Build(category="A"), own=None), OURS._replace(volts_pu=(0.93, 1, 1, 1.06))
    reading = await site.place(curve)
    assert not reading.takes_deadband and same(site.point.curve, curve)
    site.wait(LEASE_S)
    assert site.left_alone()


@pytest.mark.parametrize(
    ("category", "change"),
    [
        ("A", {}),
        ("B", {"volts_pu": (0.93, 1.01, 1.03, 1.06)}),
        ("B", {"volts_pu": (0.93, 0.97, 0.99, 1.06)}),
        ("B", {"volts_pu": (0.93, 0.96, 1.02, 1.06)}),
        ("B", {"volts_pu": (0.93, 0.99, 1.04, 1.07)}),
        ("B", {"volts_pu": (0.81, 0.99, 1.03, 1.06)}),
        ("B", {"volts_pu": (0.93, 0.99, 1.03, 1.04)}),
        ("B", {"kvar": (-2, -4, -4, -22)}),
        ("B", {"response_s": 91}),
    ],
)
async def test_a_curve_outside_the_standards_ranges_is_not_adopted(category, change):
    site = Site(Build(category=category))
    await site.tell("curve", curve=OURS._replace(**change))
    assert (await site.look()).curve is None and site.left_alone() and site.pv.get(705, 4) == 2


async def test_the_owners_vref_shifts_their_curve_and_not_ours():
    site = Site()
    for v_ref, result in ((10_600, 2), (10_200, 1)):
        site.owner_writes(705, 36, v_ref)
        site.owner_writes(705, 3, 2)
        site.wait(2)
        assert site.pv.get(705, 4) == result
    shifted = OWN._replace(volts_pu=(0.94, 1, 1.04, 1.1))
    assert same(site.point.curve, shifted) and same((await site.look()).own_curve, shifted)
    await site.place()
    assert same(site.point.curve, OURS) and site.pv.get(705, 18) == 10_000
    await site.release()
    assert same(site.point.curve, shifted)


def test_with_one_mode_each_that_is_enabled_switches_the_others_off():
    site, switches = Site(Build(one_mode=True)), [(704, 35), (704, 2), (705, 2)]
    for switch in switches:
        site.owner_writes(*switch, 1)
        assert [at for at in switches if site.pv.get(*at)] == [switch]


@kinds(KINDS)
async def test_a_steady_poll_is_one_request(kind):
    site = Site(*kind)
    await site.place()
    site.point.kvar, requests = -4, []
    site.pv.interfere = requests.append
    site.now_s += 10
    assert (await site.read("pv")).curve and len(requests) == 1


@pytest.mark.parametrize("own", [OWN, None])
@pytest.mark.parametrize("fault", ["lost_request", "lost_reply"])
async def test_a_fault_at_any_request_leaves_the_owners_settings_within_reach(own, fault):
    for spoilt in range(1, 32):
        site, count = Site(own=own), iter(range(1, 1000))
        await site.look()
        site.pv.interfere = lambda _, c=count, at=spoilt: Fault(fault) if next(c) == at else None
        for command, curve in (("curve", OURS), ("hold", None), ("release", None)):
            await site.order(command, curve=curve)
            site.wait(2)
            await site.poll()
        site.pv.interfere = None
        site.wait(LEASE_S)
        assert site.left_alone()
        await site.release()
        assert site.settings() == site.found


@pytest.mark.parametrize("series", [100, 700])
async def test_a_passing_refusal_in_the_scan_hides_no_control_from_a_release(series):
    for spoilt in range(1, 24):
        site, count = Site(Build(series=series), own=None), iter(range(1, 1000))
        await site.look()
        await site.tell("vars", 10)
        site.crash()

        def refuse(pdu, count=count, first=spoilt):
            # A refused header is asked for again in halves, so refuse that too.
            number = next(count)
            halves = pdu[3:5] == b"\0\1" and number == first + 1
            return Fault("exception", 2) if number == first or halves else None

        site.pv.interfere = refuse
        await site.release()
        assert site.left_alone(), spoilt


@pytest.mark.parametrize("command", ["vars", "curve"])
async def test_a_write_that_arrives_after_the_release_still_lapses(command):
    for late in range(8):
        site, count = Site(), iter(range(1000))
        site.pv.interfere = lambda pdu, c=count, at=late: (
            Fault("late_action", delay_s=60) if pdu[0] != 3 and next(c) == at else None
        )
        await site.order(command, 5, curve=OURS)
        site.pv.interfere = None
        await site.look(ADOPT_S)
        await site.release()
        for seconds in (60, 1, LEASE_S):
            site.wait(seconds)
        assert site.left_alone()


@pytest.mark.parametrize("command", [("vars", 5), ("hold",), ("limit", 30)])
async def test_nothing_is_renewed_once_the_switch_is_at_local(command):
    site = Site(Build(local_switch=True))
    await site.place()
    await site.tell(*command)
    site.pv.local, writes = True, site.pv.writes
    assert "local switch" in (await site.order(*command)).detail and site.pv.writes == writes
