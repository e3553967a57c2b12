"""Sample times and values, as people type them."""

import time
from argparse import ArgumentTypeError
from datetime import UTC, datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lgcn_runtime.cli.admin.options import number_option, time_option

NOW = datetime(2025, 7, 1, 22, 10, tzinfo=UTC)  # ten past midnight in the zone below


@pytest.fixture
def central_europe(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(time, "time", NOW.timestamp)
        patch.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
        time.tzset()
        yield
    time.tzset()


@pytest.mark.parametrize(
    ("text", "utc"),
    [
        ("now", "2025-07-01 22:10"),
        ("1h30m ago", "2025-07-01 20:40"),
        ("0:05", "2025-07-01 22:05"),
        ("23:50", "2025-07-01 21:50"),
        ("2025-01-15 14:30", "2025-01-15 13:30"),
        ("2025-01-15T14:30:00Z", "2025-01-15 14:30"),
        ("2025-10-26T02:30+01:00", "2025-10-26 01:30"),
    ],
)
def test_a_sample_time_is_local_unless_it_says_otherwise(central_europe, text, utc):
    assert time_option(text) == datetime.fromisoformat(utc + "Z")


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("2025-10-26 02:30", "clocks changed"),
        ("2025-03-30 02:30", "clocks changed"),
        ("2025-01-15", "not a time"),
        ("01/02/2025 14:30", "write it like"),
        ("25:00", "not a time"),
        ("999999999999d ago", "too far"),
    ],
)
def test_a_time_that_is_not_plain_is_refused(central_europe, text, complaint):
    with pytest.raises(ArgumentTypeError, match=complaint):
        time_option(text)


DATES = st.builds("{}{}".format, st.datetimes(), st.sampled_from(["", "Z", "+14:00", "-12:00"]))


@given(DATES | st.text("0123456789:-T hmago", max_size=20))
def test_any_text_gives_a_time_or_a_refusal(text):
    try:
        moment = time_option(text)
    except ArgumentTypeError:
        return
    assert moment.tzinfo is UTC


@pytest.mark.parametrize("text", ["nan", "inf", "58,2", "5_8", ""])
def test_a_lab_value_must_be_a_plain_number(text):
    with pytest.raises(ArgumentTypeError, match=r"like 58\.2"):
        number_option(text)
