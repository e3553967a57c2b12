import math
import re
import time
from dataclasses import replace

import pytest
from playwright.sync_api import expect

from lgcn_runtime.base.records import (
    Drift,
    Estimate,
    LabResult,
    Proposal,
    Quality,
    Reading,
    Trend,
    Variable,
)
from tests.browser import DESKTOP, PHONE, chromium, overflows, visit
from tests.runtime.serve.web.rig import ShownDevice, bad, serving, status, two_targets

expect.set_options(timeout=60_000)
SCRIPT = "<script>alert(1)</script>"


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


def strong_colours(page):
    return page.locator("body .Uncertain, body .Bad, .outside, .banner:visible").count()


@pytest.mark.parametrize("viewport", [DESKTOP, PHONE])
def test_a_good_sensor_is_shown_quietly(browser, viewport):
    with serving(ShownDevice()) as config, visit(browser, config.url, viewport) as page:
        expect(page.locator(".value")).to_have_text("58.2 %")
        expect(page.locator("#estimates")).to_contain_text("90% interval 56.9 to 59.6")
        expect(page.locator("#quality")).to_have_text("Good")
        expect(page.locator("#events")).to_contain_text("new model for PS")
        expect(page.locator(".input").first).to_contain_text("feed70.1 t/h6080")
        marks = {"line": 2, "band": 2, "lab": 1, "aside": 1, "model": 1, "bad": 1, "uncertain": 0}
        drawn = {name: page.get_attribute(f"path.{name}", "d").count("M") for name in marks}
        assert drawn == marks
        assert strong_colours(page) == 0
        assert not overflows(page)


def test_a_long_name_and_its_reading_share_one_line_on_a_phone(browser):
    device = ShownDevice(status(inputs=("overflow_concentration", "feed")))
    with serving(device) as config, visit(browser, config.url, PHONE) as page:
        expect(page.locator(".input")).to_have_count(2)
        heights = page.evaluate("[...document.querySelectorAll('.input')].map(n => n.offsetHeight)")
        assert heights[0] == heights[1]


def test_what_is_abnormal_stands_out_with_its_reason(browser):
    device = ShownDevice()
    with serving(device) as config, visit(browser, config.url) as page:
        expect(page.locator("#quality")).to_have_text("Good")
        readings = (Reading(85.0), Reading(0.0, Quality.BAD, "plc: no answer"))
        device.sensors = [
            status(
                estimate=bad("current: no answer"),
                readings=readings,
                drift=Drift.DRIFTING,
                store_problem="the disk is full",
            )
        ]
        expect(page.locator("#quality.Bad")).to_have_text("Bad")
        expect(page.locator("#reason")).to_have_text("current: no answer")
        expect(page.locator(".number")).to_have_text("—")
        expect(page.locator(".input .badge")).to_have_text(
            ["outside the training range", "Bad: plc: no answer"]
        )
        expect(page.locator("#facts .Uncertain")).to_contain_text("drifting")
        expect(page.locator("#problem")).to_have_text("the disk is full")


def test_lost_contact_is_obvious_and_ends_by_itself(browser):
    device = ShownDevice()
    first = serving(device)
    config = first.__enter__()
    with visit(browser, config.url) as page:
        try:
            expect(page.locator("#quality")).to_have_text("Good")
        finally:
            first.__exit__(None, None, None)
        expect(page.locator("#lost")).to_contain_text("No contact with the device")
        expect(page.locator("#quality")).to_have_text("Unknown")
        expect(page.locator(".number")).to_have_text("—")
        assert page.title() == "No contact"
        with serving(device, config.port):
            expect(page.locator("#lost")).to_be_hidden()
            expect(page.locator(".number")).to_have_text("58.2")


def test_names_stay_text_and_sensors_and_spans_can_be_chosen(browser):
    hostile = status(SCRIPT, target="<img src=x onerror=alert(2)>", inputs=(SCRIPT * 4, "=SUM(A1)"))
    device = ShownDevice(hostile, status("Mill 2&#", estimate=bad("stopped")))
    with serving(device) as config, visit(browser, config.url, PHONE) as page:
        expect(page.locator("h1")).to_have_text(SCRIPT)
        expect(page.locator(".input > :first-child")).to_have_text([SCRIPT * 4, "=SUM(A1)"])
        expect(page.locator("#events")).to_contain_text("<img src=x")
        assert page.locator("body script, img").count() == 0
        assert not overflows(page)
        page.get_by_role("link", name="Mill 2&#: Bad").click()
        expect(page.locator("#reason")).to_have_text("stopped")
        with page.expect_response("**/trend.json*span=7d"):
            page.get_by_role("button", name="7d").click()
        assert ("Mill 2&#", 7 * 86400) in device.trends_asked


def test_a_sensor_with_no_model(browser):
    nothing = Estimate(time.time(), (), (), (), Quality.BAD, "no model")
    inputs = (Variable("feed", "", math.nan, math.nan),) * 2
    sensor = status(targets=(), estimate=nothing, model_version=0, recent_errors=(), last_labs=())
    device = ShownDevice(replace(sensor, inputs=inputs))
    device.past = Trend([nothing], [], [])
    with serving(device) as config, visit(browser, config.url) as page:
        expect(page.locator("#reason")).to_have_text("no model")
        expect(page.locator(".reading").first).to_have_text("70.1")
        expect(page.locator("#events")).to_contain_text("None in the last 8h")


def test_each_target_a_loss_and_a_proposal_are_shown(browser):
    device = ShownDevice(two_targets(proposal=Proposal("PS", 30, 1.31, 0.84)))
    with serving(device) as config, visit(browser, config.url, PHONE) as page:
        expect(page.locator(".own .badge")).to_have_text(["Good", "Uncertain"])
        expect(page.locator("#reason")).to_contain_text("(code 110)")
        expect(page.locator("#remedy")).to_contain_text("fresh start with forget")
        expect(page.locator("#problem")).to_have_text("Mill1: the state database was damaged.")
        expect(page.locator("#facts")).to_contain_text("0.84 against the live model's 1.31")
        assert not overflows(page)


def test_an_old_result_that_was_set_aside_does_not_squeeze_the_trend(browser):
    device = ShownDevice()
    device.past.labs.append((LabResult("PS", time.time() - 7 * 3600, 58.0), "no inputs"))
    with serving(device) as config, visit(browser, config.url) as page:
        expect(page.locator("path.line")).to_have_attribute("d", re.compile(r"^M0\.0 "))
        assert page.get_attribute("path.aside", "d").count("M") == 1
