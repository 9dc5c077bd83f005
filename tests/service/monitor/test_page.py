import pytest
from playwright.sync_api import expect, sync_playwright

from tests.processes import Substation, tool
from tests.service.reports import MARKUP, report, served, stalled

expect.set_options(timeout=60_000)
DESKTOP, PHONE = {"width": 1280, "height": 900}, {"width": 375, "height": 740}

# Phase A is the only strong blue in the chart.
BLUE_PIXELS = """() => {
    const canvas = document.querySelector('canvas');
    const { data } = canvas.getContext('2d').getImageData(0, 0, canvas.width, canvas.height);
    const blue = (b, i) => i % 4 === 2 && b > data[i - 2] + 130 && data[i + 1] > 200;
    return data.filter(blue).length;
}"""


@pytest.fixture
def page():
    """It fails the test on any script error, refused resource or request to elsewhere."""
    chromium = tool("chromium")
    faults, origins = [], set()
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=chromium,
            args=["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"],
        )
        page = browser.new_page(viewport=DESKTOP)
        page.on("pageerror", faults.append)
        page.on("console", lambda m: "Content Security" in m.text and faults.append(m.text))
        page.on("request", lambda request: origins.add(request.url.split("/")[2]))
        yield page
        browser.close()
    assert not faults
    assert len(origins) == 1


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

        substation.vvcd("mode", "advisory")
        expect(page.locator("#mode")).to_have_text("advisory")
        expect(page.locator("#lost")).to_be_hidden()
        daemon.stop()
        expect(page.locator("#lost")).to_contain_text("Lost contact with the daemon")
        substation.start_daemon()
        expect(page.locator("#lost")).to_be_hidden()


def test_a_large_site_with_markup_in_its_names(page):
    with served(report(nodes=8500, inverters=1200, name=MARKUP)) as web:
        page.set_viewport_size(PHONE)
        page.goto(web.url)
        rows = page.locator("#devices tr")
        expect(rows).to_have_count(50)
        expect(rows.first).to_contain_text("<img src=x")  # the device in trouble comes first
        expect(page.locator("img")).to_have_count(0)
        assert fits(page)
        page.fill("#filter", "pv1199")
        expect(rows).to_have_count(1)

        assert page.evaluate(BLUE_PIXELS) > 100
        page.uncheck("#phases .a input")
        assert page.evaluate(BLUE_PIXELS) == 0

        web.report = stalled(web.report)
        expect(page.locator("#headline")).to_have_text("The control loop has stalled")
