import json
import re
import time
from dataclasses import replace

import pytest
from playwright.sync_api import expect

from tests.browser import DESKTOP, PHONE, PIXELS, chromium, page_in, pixels
from tests.processes import Substation, fetch
from tests.service.monitor.scenes import operated, switched
from tests.service.reports import MARKUP, report, served, stalled
from vvcd.values import Curve, Suspect

NOON_S = 1_800_014_400


@pytest.fixture(scope="module")
def browser():
    operated(), switched()  # they need an event loop of their own
    with chromium() as browser:
        yield browser


@pytest.fixture
def page(browser):
    with page_in(browser) as page:
        yield page


@pytest.fixture
def show(page):
    """Opens the page on a report, and gives the server."""
    history = {}
    with served(report(), history=lambda: history) as web:

        def show(report, minutes=()):
            now_s = time.monotonic()
            web.report = replace(report, cycle_at_s=now_s, progress_at_s=now_s)
            history.update(now_s=NOON_S, minutes=minutes)
            page.goto(web.url)
            page.wait_for_selector("#devices tr")
            return web

        yield show


def with_status(report, **changes):
    return replace(report, status=replace(report.status, **changes))


def headline(page):
    return page.get_attribute("#verdict", "class"), page.inner_text("#headline")


def row(page, table, name):
    """Its cells."""
    return page.locator(f"#{table} tr", has=page.get_by_text(name, exact=True)).locator("td")


def fact(page, name):
    return page.locator(f"#facts dt:text-is('{name}') + dd")


def fits(page):
    return page.evaluate("document.documentElement.scrollWidth <= innerWidth")


def test_the_page_follows_a_real_daemon_and_says_when_it_is_lost(page, tmp_path):
    with Substation(tmp_path) as substation:
        substation.start_devices()
        daemon = substation.start_daemon()
        page.goto(f"http://127.0.0.1:{substation.port}/")
        expect(page.locator("#headline")).to_contain_text("vvcd is in control")
        expect(page.locator("#devices tr")).to_have_count(len(substation.site.devices))
        expect(page.locator("#taps tr")).to_have_count(len(substation.site.tap_changer))
        expect(page.locator("#latest time").first).to_be_visible()
        for viewport in (PHONE, DESKTOP):
            page.set_viewport_size(viewport)
            assert fits(page)

        substation.await_polls(15)  # the history looks once a minute
        substation.vvcd("mode", "advisory")
        expect(page.locator("#mode")).to_have_text("advisory")
        expect(page.locator("#latest")).to_contain_text("Mode advisory")
        expect(page.locator("#lost")).to_be_hidden()
        daemon.stop()
        expect(page.locator("#lost")).to_contain_text("Lost contact with the daemon")
        undated = page.inner_text("main").replace(page.inner_text("#latest"), "")
        assert not re.search("in control|in band|own control\n|advisory", undated)
        stopped_s = time.time()
        substation.start_daemon()
        expect(page.locator("#lost")).to_be_hidden()
        page.reload()
        expect(page.locator("#history-note")).not_to_be_empty()
        assert pixels(page, "history", "held") > 0  # only the first daemon was in control
        minutes = json.loads(fetch(substation.port, "/history.json").text)["minutes"]
        assert minutes[0]["unix_s"] < stopped_s < minutes[-1]["unix_s"]


def test_a_large_site_with_markup_in_its_names(page):
    with served(report(inverters=1200, name=MARKUP)) as web:
        page.set_viewport_size(PHONE)
        page.goto(web.url)
        rows = page.locator("#devices tr")
        expect(rows).to_have_count(50)
        expect(rows.first).to_contain_text("<img src=x")  # the device in trouble comes first
        expect(page.locator("img")).to_have_count(0)
        assert fits(page)
        page.fill("#filter", "pv1199")
        expect(rows).to_have_count(1)

        rows.locator("a").click()
        expect(page.locator("#chosen")).to_have_value("pv1199")
        page.select_option("#chosen", index=1201)
        expect(page.locator("#facts")).to_contain_text("<img src=x")
        expect(page.locator("img")).to_have_count(0)
        assert fits(page)

        web.report = stalled(web.report)
        expect(page.locator("#headline")).to_have_text("The control loop has stalled")


def test_the_charts_show_the_voltages_and_a_curve(page):
    shown = report()
    curve = Curve((0.94, 0.97, 1.03, 1.06), (4, -1, -1, -4), 5)
    inverter = replace(shown.status.devices[1], curve=curve, curve_voltage_pu=1.0)
    shown = replace(shown, status=replace(shown.status, devices=(inverter,)))
    with served(shown) as web:
        page.goto(web.url)
        expect(page.locator("#curve-keys")).to_have_text("curve from vvcd")
        assert pixels(page, "curve", "a") > 300
        assert pixels(page, "curve", "sun") > 30

        assert pixels(page, "profile", "a") > 100
        page.uncheck("#phases .a input")
        assert pixels(page, "profile", "a") == 0
        page.hover("#profile")
        expect(page.locator("#profile-note")).to_contain_text("km from the source")

        page.hover("#map", position={"x": 0, "y": 150})
        expect(page.locator("#map-note")).to_contain_text("source")
        web.report = replace(shown, profile=replace(shown.profile, v_pu=shown.profile.v_pu * 0 + 1))
        page.wait_for_function(
            f"() => ({PIXELS})(['map', 'v4']) > 2000 && !({PIXELS})(['map', 'v7'])"
        )
        assert pixels(page, "map", "over") == 0
        web.report = replace(shown, profile=replace(shown.profile, v_pu=shown.profile.v_pu + 0.2))
        page.wait_for_function(f"() => ({PIXELS})(['map', 'over']) > 2000")


def test_an_outage_is_the_gravest_state_and_a_guess_at_its_end_is_called_one(page, show):
    normal, dead, _, _, back, _ = switched()
    show(normal)
    assert headline(page) == ("good", "The feeder is in band, and vvcd is in control")
    expect(page.locator("#switches tr")).to_have_count(2)
    expect(page.locator("#configuration")).to_be_empty()
    assert pixels(page, "map", "warn") == 0
    dark = pixels(page, "map", "dead")

    show(dead)
    assert headline(page) == ("bad", "Part of the feeder is dead, and the rest in band")
    text = "The feeder is switched: spur is open. 6 nodes are dead."
    expect(page.locator("#configuration")).to_have_text(text)
    expect(page.locator("#devices tr").first).to_contain_text("its line is dead")
    assert pixels(page, "map", "dead") > dark + 100
    assert pixels(page, "map", "warn") > 0

    show(back)
    expect(page.locator("#configuration")).to_contain_text("assumes that spur closed again")


def test_advice_and_steps_on_own_control_show_for_each_device(page, show):
    scenes = operated()
    ltc, vra, *rest = scenes.own_steps.status.devices
    vra = replace(vra, advised_position=vra.position - 2)
    show(with_status(scenes.own_steps, devices=(ltc, vra, *rest)))
    steps = scenes.plant_moves[1][1] - scenes.plant_moves[0][1]
    assert steps > 1
    assert row(page, "taps", "vra").all_inner_texts()[2:] == [str(steps), "0 of 12", "0 of 288"]
    moved = f"to +{vra.position - 2}"
    assert page.inner_text("#advice") == f"vvcd would move vra {moved} and steer 8 inverters."
    now, would = row(page, "devices", "vra").all_inner_texts()[-2:]
    assert (now, would) == (f"tap +{vra.position}", f"move it {moved}")
    near = next(device for device in rest if device.name == "near")
    kvar = near.advised_curve.kvar_at(near.curve_voltage_pu)
    expect(row(page, "devices", "near").last).to_contain_text(f"a curve, {kvar:+.1f} kvar")
    page.set_viewport_size(PHONE)
    expect(row(page, "devices", "near").last).to_be_visible()
    assert fits(page)


def test_spent_curves_orders_suspects_and_an_off_day(page, show):
    scenes = operated()
    show(scenes.control)
    text = "The feeder is in band, and vvcd cannot steer 8 inverters · 1 alarm"
    assert headline(page) == ("warn", text)
    expect(page.locator("#model")).to_be_hidden()

    show(scenes.orders)
    expect(page.locator("#alarms")).to_contain_text(re.compile("vra: tagged by ann.*<b>oil"))
    expect(page.locator("#configuration")).to_contain_text("2.5%, by order of bob")
    expect(page.locator("#taps tr").first).to_contain_text("set to 123.0 V")

    suspects = (Suspect("capacitor.bank", "size", MARKUP),)
    minutes = [minute(60 * n) | {"in_control": False, "off_day": True} for n in range(-9, 0)]
    show(with_status(scenes.off_day, alarms=(), suspects=suspects), minutes)
    assert pixels(page, "history", "planned") > 1000
    assert headline(page) == ("good", "The feeder is in band, and today is a planned off day")
    page.click("#to-suspects")
    expect(page.locator("#suspects li")).to_contain_text("capacitor.bank: <img src=x")


def test_the_map_marks_the_extremes_and_a_regulator_can_be_picked(page, show):
    show(operated().orders)
    assert min(pixels(page, "map", "highest"), pixels(page, "map", "lowest")) > 60
    page.focus("#map")
    notes = []
    for _ in range(15):
        page.keyboard.press("ArrowRight")
        notes.append(page.inner_text("#map-note"))
        if "tap changer vrb" in notes[-1] and notes[-1] not in notes[:-1]:
            page.keyboard.press("Enter")
            page.keyboard.press("Enter")  # the second of the three at that bus
    for which in ("highest", "lowest"):
        bus = getattr(operated().orders.status.estimate, which).node.partition(".")[0]
        assert {note.partition(":")[0] for note in notes if which in note} == {bus}

    vrb = operated().orders.status.devices[2]
    expect(page.locator("#chosen")).to_have_value("vrb")
    expect(fact(page, "Position")).to_have_text(f"{vrb.position:+}")
    expect(fact(page, "Run by")).to_contain_text("vvcd")
    steps = vrb.steps_last_day + vrb.own_steps_last_day
    expect(fact(page, "Steps in 24 h")).to_contain_text(f"{steps} ({vrb.steps_last_day} for vvcd")
    expect(fact(page, "Why")).to_contain_text(re.compile("for the voltage reduction.*vrb from"))
    page.select_option("#topic", "moves")
    assert all("moves" in line for line in page.locator("#latest li").all_inner_texts())


def minute(at_s, lasts_s=50):
    entry = {"in_control": True, "out_of_band": False, "alarms": {}, "switched": []}
    entry |= {"positions": {}, "lowest_pu": 0.98, "highest_pu": 1.02}
    return entry | {"unix_s": NOON_S + at_s, "until_unix_s": lasts_s and NOON_S + at_s + lasts_s}


def test_a_stop_shows_in_a_day_of_history_however_short(page, show):
    day = [minute(60 * n) for n in range(-1400, -2)]
    older = [minute(60 * n, None) for n in range(-1400, -2)]
    for minutes, is_broken in (
        (day, False),
        (older, False),
        ([*day[:700], minute(-60 * 699 + 15, 35), *day[702:]], True),  # for 75 s
        ([*day[:700], minute(-60 * 700, 20), minute(-60 * 700 + 31, 19), *day[701:]], True),
    ):
        show(report(), minutes)
        assert (pixels(page, "history", "stopped") > 40) == is_broken


def test_the_keyboard_keeps_its_place_and_reads_the_charts(page, show):
    web = show(report(), [minute(-120), minute(-60)])
    page.focus("#history")
    page.keyboard.press("End")
    page.keyboard.press("ArrowLeft")
    expect(page.locator("#history-note")).to_contain_text("11:58: 0.980 to 1.020 pu · in control")
    page.focus("#profile")
    page.keyboard.press("Home")
    expect(page.locator("#profile-note")).to_contain_text("0.00 km from the source")

    row(page, "devices", "pv2").locator("a").focus()
    ltc, *inverters, lost = web.report.status.devices
    inverters[-1] = replace(inverters[-1], locked_out=True)  # which takes it to the top
    web.report = with_status(web.report, devices=(ltc, *inverters, lost))
    expect(page.locator("#devices tr").first).to_contain_text("locked out")
    page.keyboard.press("Enter")
    expect(page.locator("#chosen")).to_have_value("pv2")
