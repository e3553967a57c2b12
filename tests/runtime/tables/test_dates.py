import contextlib
from datetime import UTC, datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lgcn_runtime.base.errors import InputError
from lgcn_runtime.tables.dates import AmbiguousDates, read_dates, split_stamp
from lgcn_runtime.tables.zones import parse_zone


def seconds(*cells, day_first=None):
    stamps = [split_stamp(cell) for cell in cells]
    days = read_dates([stamp.date for stamp in stamps], day_first)[0]
    return [days[s.date] + (s.clock or 0) - (s.offset or 0) for s in stamps]


def utc(*fields):
    return datetime(*fields, tzinfo=UTC).timestamp()


@pytest.mark.parametrize(
    "cell",
    [
        "2025-08-13T22:30:00Z", "2025-08-14T00:30:00+02:00", "2025-08-13 17:30 -0500",
        "2025/8/13 22:30", "13.08.25 22.30.00", "13.08.2025, 22:30 Uhr", "8/13/2025 10:30:00 PM",
        "13/08/2025 10:30 p. m.", "13-Aug-25 22:30:00", "13AUG2025:22:30:00", "20250813T223000",
        "Wednesday, August 13th, 2025 10:30 pm", "13 août 2025 à 22h30",
        "13 de agosto de 2025 22:30",
        "13 августа 2025 г. 22:30", "2025年8月13日 22:30", "2025. 8. 13. 오후 10:30:00",
        "2025-08-13-22.30.00.000000", "14.08.2025 00:30:00 CEST", "Mi 13.08.2025 22:30",
    ],
)  # fmt: skip
def test_spellings_of_one_moment(cell):
    assert seconds(cell) == [utc(2025, 8, 13, 22, 30)]


def test_the_ends_of_a_day():
    assert seconds("8/13/2025 12:00 AM", "8/13/2025 12:00 PM", "8/13/2025 24:00") == [
        utc(2025, 8, 13), utc(2025, 8, 13, 12), utc(2025, 8, 14),
    ]  # fmt: skip


@pytest.mark.parametrize(
    "cell",
    ["58.2", "31-00:00", "2025-08-13 25:00", "2025-08-13 10:00 CST", "13 jui 2025", "30:15.2"],
)
def test_what_is_not_clearly_a_time_is_none(cell):
    assert split_stamp(cell) is None


@given(
    st.datetimes(datetime(1970, 1, 1), datetime(2068, 1, 1)),
    st.sampled_from(
        ["%d/%m/%Y %H:%M:%S", "%m/%d/%y %I:%M:%S %p", "%d %B %Y %H.%M.%S", "%Y%m%d%H%M%S"]
    ),
)
def test_any_moment_reads_back(moment, form):
    read = seconds(moment.strftime(form), day_first=form.startswith("%d"))
    assert read == [utc(*moment.timetuple()[:6])]


@given(st.text("0123456789-/.: TZ+apmAug²٣年"))
def test_no_text_breaks_the_reader(cell):
    if stamp := split_stamp(cell):
        assert stamp.clock is None or 0 <= stamp.clock < 86402
        with contextlib.suppress(InputError):
            assert all(day % 86400 == 0 for day in read_dates([stamp.date], None)[0].values())


def test_one_date_settles_the_order_for_all():
    assert seconds("03/04/2025", "13/04/2025")[0] == utc(2025, 4, 3)
    assert seconds("03/04/2025", "03/13/2025")[0] == utc(2025, 3, 4)
    assert seconds("03.04.2025") == [utc(2025, 4, 3)]
    with pytest.raises(AmbiguousDates, match="3 April or 4 March"):
        seconds("03/04/2025", "04/04/2025")
    with pytest.raises(InputError, match="use one order"):
        seconds("13/04/2025", "04/13/2025")
    with pytest.raises(InputError, match="cannot have the day first"):
        seconds("04/13/2025", day_first=True)


def test_a_short_year_may_come_first():
    assert seconds("25/08/13", "25/08/14") == [utc(2025, 8, 13), utc(2025, 8, 14)]
    assert seconds("31/12/24", "01/01/25") == [utc(2024, 12, 31), utc(2025, 1, 1)]


def test_zones_by_name_or_offset():
    summer = datetime(2025, 7, 1)
    hours = [
        parse_zone(n).utcoffset(summer).total_seconds() / 3600
        for n in ("Europe/Berlin", "utc", "-03:30")
    ]
    assert hours == [2, 0, -3.5]
    for name in ("Berlin", "../etc", ""):
        with pytest.raises(InputError, match="like Europe/Berlin"):
            parse_zone(name)
