import math
import re

import numpy as np
import pytest

from lgcn_trainer.cli import main
from lgcn_trainer.report.figures import Score, amount
from lgcn_trainer.report.verdict import verdict
from tests.browser import DESKTOP, PHONE, chromium, overflows, visit
from tests.trainer.read.rig import stamp

SCRIPT, TARGET = "<script>alert(1)</script>", '"><img src=x onerror=alert(2)>'
BACKTEST = ["backtest", "--train-rows", "300", "--lab-every", "5", "--lab-delay", "1"]


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.mark.parametrize("timed", [True, False])
@pytest.mark.parametrize("command", [["fit"], BACKTEST])
def test_the_report_in_a_browser(browser, tmp_path, monkeypatch, capfd, command, timed):
    monkeypatch.chdir(tmp_path)
    a, b, noise = np.random.default_rng(0).normal(size=(3, 400))
    rows = [[stamp(n), a[n], b[n], 58 + 2 * a[n] - b[n] + 0.1 * noise[n]] for n in range(400)]
    rows[7][1] = "<b>Bad</b>"
    lines = [
        ["time", SCRIPT, "=SUM(A1)", '"' + TARGET.replace('"', '""') + '"'],
        ["", "t/h", "A", "%"],
        *rows,
    ]
    (tmp_path / "d.csv").write_text(
        "\n".join(",".join(map(str, line[not timed :])) for line in lines)
    )
    assert main([*command, "d.csv", "--target", TARGET, "--report", "r.html"]) == 0
    (count,) = re.findall(r"on (\d+) (?:held-out )?lab values", capfd.readouterr().out)
    for viewport in (DESKTOP, PHONE):
        with visit(browser, (tmp_path / "r.html").as_uri(), viewport) as page:
            opening, text = page.inner_text("section"), page.inner_text("main")
            assert opening.startswith(f"The sensor estimates {TARGET} with a typical error of 0.")
            assert "less than with holding" in opening or not timed
            assert "linear regression" in opening
            assert f"On {count} lab values" in opening
            assert page.locator("svg").count() == 5
            assert page.locator("path.lab").first.bounding_box()["width"] > viewport["width"] / 2
            assert page.locator("td").get_by_text(f"+1 t/h of {SCRIPT}: +2 points").count() == 1
            assert "=SUM(A1)" in text
            assert "no value in 1 cell: <b>Bad</b>" in text
            assert page.locator("script, img, b").count() == 0
            assert page.locator("section").first.locator("p").last.inner_text().startswith("Next:")
            assert page.locator("section:not(:has(svg, li, td))").count() == 0
            assert not re.search(r"\d\s%", text)  # an error of a percentage is in points
            assert not overflows(page)


def test_an_input_that_gives_the_target_away_is_named_beside_the_verdict(
    browser, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    feed, size = np.random.default_rng(0).normal(58, 2, size=(2, 200))
    rows = [f"{stamp(n)},{feed[n]},{size[n] + 0.01 * feed[n]},{size[n]}" for n in range(200)]
    (tmp_path / "d.csv").write_text("\n".join(["time,feed,PS copy,PS (%)", *rows]))
    assert main(["fit", "d.csv", "--target", "PS", "--report", "r.html"]) == 0
    with visit(browser, (tmp_path / "r.html").as_uri(), PHONE) as page:
        opening, warning = page.locator("section").all_inner_texts()[:2]
        assert "\xa0points." in opening  # the unit stays on the line of its number
        assert "nput 'PS copy' is nearly the target" in warning


@pytest.mark.parametrize(
    ("errors", "values", "spread", "headline", "said"),
    [
        (
            (1, 2, 4),
            50,
            3,
            "typical error of 1.00 points",
            "50% less than with linear regression (2.00 points)",
        ),
        ((1, 1.02, math.nan), 50, 3, "typical error", "about the same as with linear"),
        ((1, 2, 0.5), 50, 3, "does not beat holding", "100% more than with holding"),
        ((1, 0.8, 4), 50, 3, "linear regression does it better", "25% more"),
        ((1, 2, 4), 50, 1, "explains little", "Always giving the average"),
        ((1, 2, 4), 5, 3, "Too few lab values", "On 5 lab values"),
        ((math.nan,) * 3, 0, math.nan, "No verdict", "No lab value"),
    ],
)
def test_the_verdict_tells_losses_as_plainly_as_wins(errors, values, spread, headline, said):
    judged = verdict(Score("PS", "%", *errors, values, spread), replayed=False)
    assert headline in judged.headline
    assert said in judged.figures
    assert judged.good == ("typical error" in headline) == ("init" in judged.next_step)


def test_amounts_keep_three_digits():
    shown = [amount(value) for value in (0.5, 123.4, 12345.6, 1.5e-7, math.nan)]
    assert shown == ["0.500", "123", "12,346", "1.50e-07", "n/a"]
