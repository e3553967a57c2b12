"""The installed Chromium, driven by Playwright."""

import contextlib

from playwright.sync_api import sync_playwright

from tests.peers.required import program

DESKTOP, PHONE = {"width": 1200, "height": 800}, {"width": 360, "height": 740}
_OFFLINE = ["--disable-gpu", "--disable-quic", "--disable-background-networking"]


@contextlib.contextmanager
def chromium():
    path = program("chromium")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=_OFFLINE)
        yield browser
        browser.close()


@contextlib.contextmanager
def visit(browser, url, viewport=DESKTOP):
    """A page that must load nothing from elsewhere, and raise no error or dialog."""
    page = browser.new_page(viewport=viewport)
    page.set_default_timeout(60_000)
    faults, requests = [], []
    page.on("pageerror", faults.append)
    page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
    page.on("console", lambda m: "Failed to load" in m.text or faults.append(m.text))
    page.on("request", lambda request: requests.append(request.url))
    page.goto(url)
    try:
        yield page
    finally:
        page.close()
    assert faults == []
    assert [other for other in requests if not other.startswith(url)] == []


def overflows(page):
    return page.evaluate("document.documentElement.scrollWidth > innerWidth")
