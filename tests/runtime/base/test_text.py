import pytest
from hypothesis import given
from hypothesis import strategies as st

from lgcn_runtime.base.durations import format_duration, parse_duration
from lgcn_runtime.base.errors import InputError
from lgcn_runtime.base.text import as_cell, from_cell, one_line


@given(st.text("=+-@\t' a\r"))
def test_a_cell_is_never_a_formula_and_reads_back(text):
    assert not as_cell(text).lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r"))
    assert from_cell(as_cell(text)) == text


@given(st.text())
def test_a_log_line_has_no_control_characters(text):
    assert one_line(text).isprintable()


@pytest.mark.parametrize(
    ("text", "seconds"), [("500ms", 0.5), ("14s", 14), ("1h30m", 5400), (" 2 D", 172800)]
)
def test_durations(text, seconds):
    assert parse_duration(text) == seconds


@pytest.mark.parametrize("text", ["", "14", "-1s", "1,5h", "1e3s", "h", "1hour", "nan s"])
def test_what_is_no_duration_is_refused(text):
    with pytest.raises(InputError, match="not a duration"):
        parse_duration(text)


@given(st.floats(0.1, 1e8))
def test_a_written_duration_reads_back_nearly(seconds):
    assert parse_duration(format_duration(seconds)) == pytest.approx(seconds, rel=0.006)
