import math

import numpy as np
import pytest

from lgcn_trainer.cli import main
from lgcn_trainer.report.figures import Score, amount
from lgcn_trainer.report.influence import influences
from lgcn_trainer.report.verdict import verdict
from tests.browser import DESKTOP, PHONE, chromium, overflows, visit
from tests.support import small_model
from tests.trainer.read.rig import stamp

SCRIPT, TARGET = "<script>alert(1)</script>", '"><img src=x onerror=alert(2)>'
BACKTEST = ["backtest", "--train-rows", "300", "--lab-every", "5", "--lab-delay", "1"]


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.mark.parametrize("timed", [True, False])
@pytest.mark.parametrize("command", [["fit"], BACKTEST])
def test_the_report_in_a_browser(browser, tmp_path, monkeypatch, command, timed):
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
    for viewport in (DESKTOP, PHONE):
        with visit(browser, (tmp_path / "r.html").as_uri(), viewport) as page:
            opening, text = page.inner_text("section"), page.inner_text("main")
            assert opening.startswith(f"The sensor estimates {TARGET} with a typical error of 0.")
            assert "less than with holding" in opening or not timed
            assert "linear regression" in opening
            assert page.locator("svg").count() == 4
            assert page.locator("path.lab").first.bounding_box()["width"] > viewport["width"] / 2
            assert page.locator("td").get_by_text(SCRIPT).count() == 1
            assert "=SUM(A1)" in text
            assert "no value in 1 cell: <b>Bad</b>" in text
            assert page.locator("script, img, b").count() == 0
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
        assert "\xa0%." in opening  # the unit stays on the line of its number
        assert "input 'PS copy' is nearly the target" in warning


@pytest.mark.parametrize(
    ("errors", "values", "spread", "headline", "said"),
    [
        (
            (1, 2, 4),
            50,
            3,
            "typical error of 1.00 %",
            "50% less than with linear regression (2.00 %)",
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
    head, text, good = verdict(Score("PS", "%", *errors), values, spread, "linear regression")
    assert headline in head
    assert said in text
    assert good == ("typical error" in headline)


def test_influence_and_lag_of_a_known_model():
    model = small_model(slopes=[0.1, 0.0], history=(60.0,))
    model.beta[4] = -25 * 0.3  # b acts only through its one-minute average
    features = np.random.default_rng(0).normal(50, 10, (1000, 4))
    b, a = influences(model, features, 0)
    assert (a.name, a.direction, a.lag, b.name, b.direction, b.lag) == ("a", 1, 0, "b", -1, 60)
    assert [a.effect, b.effect] == pytest.approx([0.1, 0.3] * features.std(axis=0)[:2])


def test_amounts_keep_three_digits():
    shown = [amount(value) for value in (0.5, 123.4, 12345.6, 1.5e-7, math.nan)]
    assert shown == ["0.500", "123", "12,346", "1.50e-07", "n/a"]
