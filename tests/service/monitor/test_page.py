import json
import time
from dataclasses import replace

import pytest
from playwright.sync_api import expect

from tests.browser import DESKTOP, PHONE, PIXELS, browser_page, pixels
from tests.processes import Substation, fetch
from tests.service.reports import MARKUP, report, served, stalled
from vvcd.values import Curve


@pytest.fixture
def page():
    with browser_page() as page:
        yield page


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
        expect(page.locator("#lost")).to_be_hidden()
        daemon.stop()
        expect(page.locator("#lost")).to_contain_text("Lost contact with the daemon")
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
        page.select_option("#chosen", index=1200)
        expect(page.locator("#curve-facts")).to_contain_text("<img src=x")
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
