import pytest
from hypothesis import given
from hypothesis import strategies as st

from lgcn_runtime.base.errors import InputError
from lgcn_runtime.tables.numbers import decimal_marks, spelling


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        ("58,2", 58.2), (" 58.2 ", 58.2), ("+.5", 0.5), ("2.68e-001", 0.268), ("1,5E3", 1500),
        ("1.0D+02", 100), ("1.234,5", 1234.5), ("1,234.5", 1234.5), ("1\xa0234,5", 1234.5),
        ("1'234.5", 1234.5), ("1,234,567", 1234567), ("12,34,567.5", 1234567.5), ("0,123", 0.123),
        ("−3.5", -3.5), ("(3.5)", -3.5), ("3.5-", -3.5), ("７０．１", 70.1), ("58.2 %", 58.2),
        ("70 t/h", 70), ("-$4.50", -4.5), ("'58.2", 58.2),
    ],
)  # fmt: skip
def test_a_cell_that_shows_its_own_mark_reads_alike_in_any_file(cell, value):
    assert spelling(cell).value(".") == spelling(cell).value(",") == value


@pytest.mark.parametrize(
    "cell",
    ["", "NaN", "inf", "1e999", "<0.5", "ca. 58", "57-58", "1/2", "1.2.3", "58 59", "10³", "1_000",
     "13.08.2025", "22:30", "3 Bad", "--5", "0x10", "1,23,4", "[-11059] No Good Data"],
)  # fmt: skip
def test_what_is_not_plainly_one_number_is_none(cell):
    assert spelling(cell) is None


@given(st.floats(-1e12, 1e12), st.sampled_from([",.", ".,", " ,", "'."]), st.integers(0, 6))
def test_any_grouped_number_reads_back(number, marks, decimals):
    text = f"{number:,.{decimals}f}"
    written = text.translate(str.maketrans(",.", marks))
    assert spelling(written).value(marks[1]) == float(text.replace(",", ""))


@given(st.text("0123456789.,-+eE ()'%²٣"))
def test_a_cell_that_python_reads_too_has_the_same_value(cell):
    number = spelling(cell)
    try:
        plain = float(cell)
    except ValueError:
        return
    assert number is None or number.with_point == plain


@pytest.mark.parametrize(
    ("columns", "separator", "marks"),
    [
        ([["1.234", "70,1"]], ";", [","]),
        ([["1.234", "987"], ["70,1"]], ";", [",", ","]),
        ([["1,234", "987"], ["70.1"]], ",", [".", "."]),
        ([["70,123"]], ";", [","]),
        ([["70.123", "71.456"]], ";", ["."]),
        ([["1.234", "987"]], ",", ["."]),
    ],
)
def test_the_rest_of_the_file_settles_three_digits_after_a_mark(columns, separator, marks):
    assert decimal_marks(columns, separator, "") == marks


@pytest.mark.parametrize(("cells", "separator"), [(["1,234"], "\t"), (["1.234", "987"], ";")])
def test_with_nothing_to_settle_it_the_file_is_refused(cells, separator):
    with pytest.raises(InputError, match=r"may be 1.234 or 1234; say which"):
        decimal_marks([cells], separator, "say which")
