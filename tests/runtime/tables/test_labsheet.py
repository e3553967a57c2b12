import contextlib
import time
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lgcn_runtime.base.errors import InputError
from lgcn_runtime.base.records import LabResult
from lgcn_runtime.tables.labsheet import LabStyle, check_for_device, parse_time, read_lab_text

FIRST = datetime(2025, 8, 13, 22, 30, tzinfo=UTC).timestamp()
BOTH = [LabResult("PS", FIRST, 58.2), LabResult("PS", FIRST + 7200, 57.0)]


def parse(text, targets=("PS",), day_first=None, timezone=UTC, encoding="utf-8"):
    sheet = read_lab_text(text.encode(encoding), targets, LabStyle(day_first, timezone))
    check_for_device(sheet, dict.fromkeys(targets, ""))
    return sheet.results, sheet.problems


@pytest.mark.parametrize(
    "text",
    [
        "time,PS\n2025-08-13 22:30,58.2\n2025-08-14 00:30,57",
        "2025-08-13T22:30:00Z,58.2\n2025-08-14T02:30:00+02:00,57.0\n",
        "Labor\r\n\r\nDatum;Uhrzeit; ps \r\n;;%\r\n13.08.2025;22:30;58,2\r\n"
        "14.08.2025;00:30;57\r\nSumme;;115,2\r\n",
        "Date,Time,PS (%)\n8/13/2025,10:30 PM,58.2 %\n,12:30 AM,57\n",
        "PS\tReported\tSampled\n58.2\t2025-08-13 23:30\t2025-08-13 22:30\n"
        "57\t2025-08-14 01:00\t2025-08-14 00:30\n",
        "time,value\n45882.9375,58.2\n45883.0208333,57\n",
        "time,Test,Result\n2025-08-13 22:30,PS,58.2\n2025-08-13 22:30,Cu,1.1\n"
        "2025-08-14 00:30,ps,57\n",
        "Sampled (UTC-2),PS\n2025-08-13 20:30,58.2\n2025-08-13 22:30,57\n",
        "time PS\n2025-08-13 22:30 58.2\n2025-08-14 00:30 57\n",
        "Date,Time sampled,Time reported,PS\n2025-08-13,22:30,23:10,58.2\n"
        "2025-08-14,00:30,01:20,57\n",
        "Date,Time,PS\n8/13/2025,2230,58.2\n8/14/2025,0030,57\n",
        "Date,Time,PS\n45882,0.9375,58.2\n45883,0.0208333,57\n",
        'time,PS\n="2025-08-13 22:30",="58.2"\n="2025-08-14 00:30",="57"\n',
        "SAMPLE_NUMBER,SAMPLED_DATE,NAME,FORMATTED_ENTRY,STATUS\n"
        "1001,2025-08-13 22:30,PS,58.2,A\n1002,2025-08-14 00:30,PS,57,A\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_everyday_sheets_give_the_same_results(text, encoding):
    assert parse(text, encoding=encoding) == (BOTH, [])


@pytest.mark.parametrize(
    ("title", "stands", "withdrawn"),
    [("Status", "freigegeben", "ungültig"), ("Status", "A", "X"), ("Valid", "TRUE", "FALSE"),
     ("Rejected", "N", "Y"), ("Quality", "192", "0"), ("Qualifier", "", "<")],
)  # fmt: skip
def test_a_result_that_its_row_withdraws_is_left_out(title, stands, withdrawn):
    results, problems = parse(
        f"time;PS;{title}\n2025-08-13 22:30;58.2;{stands}\n2025-08-13 23:30;50;{withdrawn}\n"
        f"2025-08-14 00:30;57;{stands}\n"
    )
    assert (results, problems) == (BOTH, [f"line 3: the result is marked {withdrawn!r}"])


@pytest.mark.parametrize(
    ("rows", "hours"),
    [
        (["2025-08-14,02:30", ",00:30", "2025-08-13,22:30", ",20:30"], [4, 2, 0, -2]),
        (["2025-08-14,04:30", ",02:30", ",00:30", ",22:30", ",20:30"], [6, 4, 2, 0, -2]),
        (["2025-08-14,00:30", ",02:30", "2025-08-13,20:30", ",22:30"], [2, 4, -2, 0]),
        (["2025-08-13,20:30", ",20:00", ",22:30", ",00:30"], [-2, -2.5, 0, 2]),
        (["2025-08-13,22", "2025-08-14,0"], [-0.5, 1.5]),
    ],
)
def test_dates_and_clocks_apart_in_any_order(rows, hours):
    results, _ = parse("Date,Time,PS\n" + "".join(f"{row},58.2\n" for row in rows))
    assert [(result.time - FIRST) / 3600 for result in results] == hours


def test_one_result_is_a_sheet():
    assert parse("time,PS\n2025-08-13 22:30,58.2\n") == (BOTH[:1], [])
    assert parse("13.08.2025 22:30;58,2") == (BOTH[:1], [])


def test_several_targets_and_empty_cells():
    text = "time,Cu,PS\n2025-08-13 22:30,,58.2\n2025-08-14 00:30,1.5,57\n"
    assert parse(text, ("PS", "Cu")) == ([*BOTH, LabResult("Cu", FIRST + 7200, 1.5)], [])


@pytest.mark.parametrize(
    ("row", "problem"),
    [
        ("2025-08-13 23:00,no sample,", "not a number"),
        ("2025-08-13 23:00,<50,", "not a number"),
        ("2025-02-30 23:00,58,", "not a date"),
        ("2025-08-13,58,", "not a date with a time of day"),
        (",58,", "not a date"),
        ("2025-08-13 23:00,58,Rejected", "marked 'Rejected'"),
        ("2025-08-13 23:00,58,2,ok", "do not match"),
        ("2025-08-13 23:00,58,2", "58,2 may be one number"),
        ("2025-08-13 23:00,75 µm,", "is in µm, not %"),
    ],
)
def test_a_faulty_row_is_named_and_the_others_are_used(row, problem):
    text = f"time,PS (%),status\n2025-08-13 22:30,58.2,ok\n{row}\n2025-08-14 00:30,57,ok\n"
    results, (reported,) = parse(text)
    assert results == BOTH
    assert reported.startswith("line 3: ")
    assert problem in reported


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "is empty"),
        ("time,PS\n", "no rows"),
        ("time,PS\n2025-08-13 22:30,\n", "no row with both a time and a result"),
        ("time,PS\n03/04/2025 08:00,58\n", "3 April or 4 March.*day_first"),
        ("time,PSD\n2025-08-13 22:30,58\n", "did you mean 'PSD'"),
        ("time,Cu\n2025-08-13 22:30,1.2\n", "no results for 'PS'"),
        ("time,Test,Result\n2025-08-13 22:30,Cu,1.2\n", "no results for 'PS'"),
        ("time,PS,PS\n2025-08-13 22:30,58,59\n", "2 columns named"),
        ("date,PS\n2025-08-13,58\n", "no times of day"),
        ("id,PS\n1,58\n", "no column with the date"),
        ("a,b,PS\n2025-08-13 22:30,2025-08-13 23:30,58\n", "may be 'a' or 'b'"),
        ("time,Mill,PS\n2025-08-13 22:30,1,58\n2025-08-13 22:30,2,51\n", "several sampling points"),
        ("time,where,PS\n2025-08-13 22:30,feed,18\n2025-08-13 22:30,overflow,58\n"
         "2025-08-13 23:30,feed,19\n2025-08-13 23:30,overflow,57\n", "several sampling points"),
        ("time,PS\n2025-08-13 22:30,58,2\n2025-08-14 00:30,57,1\n", "decimal comma"),
    ],
)  # fmt: skip
def test_an_unclear_sheet_is_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        parse(text)


def test_day_order_and_zone_come_from_the_config():
    text = "time,PS\n03/04/2025 08:00,58\n"
    (result,), _ = parse(text, day_first=True, timezone=ZoneInfo("Europe/Berlin"))
    assert result.time == datetime(2025, 4, 3, 6, tzinfo=UTC).timestamp()
    (result,), _ = parse(text, day_first=False, timezone=None)
    assert result.time == datetime(2025, 3, 4, 8).timestamp()


def test_a_sample_in_the_repeated_hour_needs_its_offset():
    text = "time,PS\n2025-10-26 02:30,58\n2025-10-26 02:30+01:00,57\n"
    (result,), (problem,) = parse(text, timezone=ZoneInfo("Europe/Berlin"))
    assert result.time == datetime(2025, 10, 26, 1, 30, tzinfo=UTC).timestamp()
    assert "came twice" in problem


_CELLS = [
    "time",
    "PS",
    "",
    "58.2",
    "1,234",
    "2025-08-13 22:30",
    "22:30",
    "13.08.25",
    '"',
    "Total",
    "%",
]


@given(
    st.lists(st.lists(st.sampled_from(_CELLS), max_size=4), max_size=6), st.sampled_from(",; \t")
)
def test_any_jumble_is_read_or_refused(rows, separator):
    with contextlib.suppress(InputError):
        results, _ = parse("\n".join(separator.join(row) for row in rows))
        assert all(result.time > 0 for result in results)


def test_a_time_for_the_command_line():
    assert parse_time("2025-08-14 00:30", ZoneInfo("Europe/Berlin")) == FIRST
    assert parse_time("2025-08-13T22:30Z") == FIRST
    minute = time.time() // 60 * 60
    for hours, meant in ((-1, -1), (1, 1), (5, -19)):
        clock = datetime.fromtimestamp(minute + 3600 * hours, UTC).strftime("%H:%M")
        assert parse_time(clock, UTC) == minute + 3600 * meant
    for text in ("soon", "2025-08-13", "03/04/2025 08:00", "2025-02-30 08:00"):
        with pytest.raises(InputError):
            parse_time(text)


def test_a_sheet_in_another_unit_than_the_models_is_refused():
    sheet = read_lab_text(b"time,PS (um)\n2025-08-13 22:10,58.2\n", ["PS"], LabStyle(None, None))
    check_for_device(sheet, {"PS": "um"})
    with pytest.raises(InputError, match="gives PS in um, but the model has it in %"):
        check_for_device(sheet, {"PS": "%"})
