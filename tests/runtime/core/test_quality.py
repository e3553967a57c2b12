from dataclasses import fields
from pathlib import Path

import pytest

from lgcn_runtime.base.records import Quality
from lgcn_runtime.core.quality import ROWS, TABLE, Code, Evidence, judge
from tests.runtime.rig import Bench
from tests.support import small_model

MANUAL = (Path(__file__).parents[3] / "docs/quality.md").read_text(encoding="utf-8")


def test_the_manual_has_the_table_row_for_row():
    lines = [line for line in MANUAL.splitlines() if line[:2] == "| " and line[2].isdigit()]
    written = [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines]
    assert written == [
        [
            str(code),
            row.code.quality.word,
            f"`{row.code.name.lower()}`",
            row.sentence.format("…"),
            row.remedy,
        ]
        for code, row in ROWS.items()
    ]


def test_every_code_and_every_piece_of_evidence_has_one_row():
    assert sorted(ROWS) == sorted(Code)
    assert [row.code.name.lower() for row in TABLE] == [each.name for each in fields(Evidence)]


def test_no_row_hides_a_worse_one():
    qualities = [row.code.quality for row in TABLE]
    assert qualities == sorted(qualities, reverse=True)
    assert Quality.GOOD not in qualities


@pytest.mark.parametrize(
    ("seconds", "said"),
    [(3, "10 seconds"), (55, "1 minute"), (400, "7 minutes"), (7000, "2 hours")],
)
def test_a_reason_that_ends_with_time_says_when(seconds, said):
    reason = judge(Evidence(history_filling=seconds))
    assert reason.text == f"history still filling; Good in about {said}"
    assert not judge(Evidence(history_filling=seconds, drifting=True)).wait


def test_the_time_that_is_given_is_the_time_that_it_takes():
    bench = Bench(small_model(history=(410.0,)))
    reasons = [bench.scan().reason for _ in range(8)]
    assert [text.split("about ")[-1][:1] for text in reasons] == [*"7654321", "a"]
    assert len(bench.said("filling")) == 1


def test_each_target_has_its_own_quality():
    bench = Bench(small_model(targets=("PS", "density")))
    for wild in (95.0, 96.0):
        bench.scan(50.0, 50.0)
        bench.lab(wild, target="density")
    estimate = bench.scan()
    assert [reason.code for reason in estimate.reasons] == [Code.GOOD, Code.LAB_DISAGREES]
    assert (estimate.quality, estimate.code) == (Quality.UNCERTAIN, Code.LAB_DISAGREES)
    assert bench.events[-1].text.startswith("density is Uncertain")
