"""A page in Chromium, which can reach nothing but loopback."""

import shutil
from contextlib import closing, contextmanager

from playwright.sync_api import expect, sync_playwright

from tests.processes import tool

DESKTOP, PHONE = {"width": 1280, "height": 900}, {"width": 375, "height": 740}

expect.set_options(timeout=60_000)

PIXELS = """([id, name]) => {
    const canvas = document.getElementById(id);
    const { data } = canvas.getContext('2d').getImageData(0, 0, canvas.width, canvas.height);
    const hex = getComputedStyle(canvas).getPropertyValue(`--${name}`);
    const colour = [...hex.match(/\\w\\w/g).map((part) => parseInt(part, 16)), 255];
    const matches = (i) => colour.every((part, j) => Math.abs(data[i + j] - part) < 8);
    let count = 0;
    for (let i = 0; i < data.length; i += 4) count += data[i + 3] > 0 && matches(i);
    return count;
}"""


@contextmanager
def chromium():
    """While it is open, this thread can run no other event loop."""
    program = shutil.which("chromium-headless-shell") or tool("chromium")  # the first is lighter
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=program,
            args=["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--disable-lcd-text"],
        )
        yield browser
        browser.close()


@contextmanager
def page_in(browser):
    """It fails on any script error, refused resource or request to elsewhere."""
    faults, origins = [], set()
    with closing(browser.new_page(viewport=DESKTOP, timezone_id="UTC")) as page:
        page.on("pageerror", faults.append)
        page.on("console", lambda m: "Content Security" in m.text and faults.append(m.text))
        page.on("request", lambda request: origins.add(request.url.split("/")[2]))
        yield page
    assert not faults
    assert len(origins) == 1


@contextmanager
def browser_page():
    with chromium() as browser, page_in(browser) as page:
        yield page


def pixels(page, canvas, colour):
    """How many pixels of a canvas have a colour that page.css names."""
    return page.evaluate(PIXELS, [canvas, colour])
