from zoneinfo import ZoneInfo

import numpy as np
import pytest

from lgcn_runtime.base.errors import InputError
from tests.trainer.read.rig import contents, stamp, times

BERLIN = ZoneInfo("Europe/Berlin")
AUTUMN = ["01:30", "02:00", "02:30", "02:00", "02:30", "03:00"]


def table(*rows):
    return "time,a\n" + "".join(f"{time},{value}\n" for time, value in rows)


@pytest.mark.parametrize("order", [[0, 1, 2, 3, 4, 5], [5, 4, 3, 2, 1, 0], [0, 1, 3, 2, 4, 5]])
def test_the_repeated_hour_needs_the_zone_and_then_keeps_every_row(read, order):
    text = table(*((f"2025-10-26 {AUTUMN[row]}", row) for row in order))
    with pytest.raises(InputError, match=r"comes twice.*--timezone"):
        read(text)
    found = read(text, timezone=BERLIN)
    assert contents(found) == {"a": [0, 1, 2, 3, 4, 5]}
    assert np.diff(found.times).tolist() == [1800] * 5
    assert times(found)[2:4] == ["2025-10-26T02:30:00+02:00", "2025-10-26T02:00:00+01:00"]


def test_a_time_that_never_came_shows_a_wrong_zone(read):
    with pytest.raises(InputError, match="never came in Europe/Berlin"):
        read(table(("2025-03-30 02:30", 1)), timezone=BERLIN)


def test_stated_offsets_and_unix_times_are_utc(read):
    stated = table(("2025-10-26T02:30:00+02:00", 1), ("2025-10-26T02:30:00+01:00", 2))
    expected = ["2025-10-26T00:30:00+00:00", "2025-10-26T01:30:00+00:00"]
    assert times(read(stated)) == expected
    assert times(read(table((1761438600000, 1), (1761442200000, 2)))) == expected
    named = read("Time (UTC+1),a\n2025-10-26 01:30,1\n", timezone=BERLIN)
    assert times(named) == ["2025-10-26T02:30:00+02:00"]
    with pytest.raises(InputError, match="give --timezone"):
        read(stated + "2025-10-26 05:00:00,3\n")


def test_repeats_count_once_and_a_later_row_corrects(read):
    rows = [(stamp(minute), minute) for minute in (3, 0, 1, 1, 2, 4, 5, 6)]
    found = read(table(*rows, (stamp(2), 9), (stamp(4), "Bad")))
    assert contents(found) == {"a": [0, 1, 9, 3, 4, 5, 6]}
    assert "1 time came with different values" in found.notes[-1]


def test_rows_finer_than_their_times_are_spread(read):
    found = read(table(*((stamp(row // 3), row) for row in range(9))))
    assert contents(found) == {"a": list(range(9))}
    assert np.diff(found.times).tolist() == [20] * 8


def test_a_twelve_hour_clock_with_no_half_of_day_is_refused(read):
    with pytest.raises(InputError, match="24-hour clock"):
        read(table(*((stamp(120 + 60 * hour, "%Y-%m-%d %I:%M"), hour) for hour in range(48))))


def test_a_mistyped_time_is_reported_and_many_are_refused(read):
    good = [(stamp(minute), 1) for minute in range(9)]
    assert "line 11: '2025-13-45 10:00'" in read(table(*good, ("2025-13-45 10:00", 2))).notes[0]
    with pytest.raises(InputError, match="not times that can be read"):
        read(table(*good, *[("2025-13-45 10:00", 2)] * 5))


def test_times_with_no_date(read):
    clocks = read(table(("23:30", 1), ("00:00", 2), ("00:30", 3)))
    elapsed = read("Time (min),a\n0,1\n30,2\n60,3\n")
    stepped = read("a\n1\n2\n3\n", period=1800)
    for found in (clocks, elapsed, stepped):
        assert (np.diff(found.times).tolist(), found.dated) == ([1800, 1800], False)
        assert contents(found) == {"a": [1, 2, 3]}


def test_the_time_column_can_be_chosen(read):
    text = f"start,end,a\n{stamp(0)},{stamp(30)},1\n"
    assert "'start' is used" in read(text).notes[0]
    assert times(read(text, time="End")) == ["2025-08-13T22:30:00"]
    with pytest.raises(InputError, match="did you mean 'end'"):
        read(text, time="ned")


def test_files_are_joined_by_time_and_name(read):
    found = read(
        f"time,b,A\n{stamp(1)},20,2\n{stamp(2)},30,3\n",
        f"time,a,b\n{stamp(0)},1,10\n{stamp(1)},2,20\n",
        f"time,c\n{stamp(1)},5\n",
    )
    assert contents(found) == {"b": [10, 20, 30], "A": [1, 2, 3], "c": [None, 5, None]}
    assert contents(read("a,b\n1,2\n", "b,a\n4,3\n")) == {"a": [1, 3], "b": [2, 4]}


def test_one_file_settles_the_day_order_of_another(read):
    found = read(table(("03/04/2025 08:00", 1)), table(("13/04/2025 08:00", 2)))
    assert times(found)[0] == "2025-04-03T08:00:00"


@pytest.mark.parametrize(
    ("one", "other", "cause"),
    [
        ("a,b\n1,2\n", "a,c\n1,2\n", "the same columns"),
        (table((stamp(0), 1)), "a\n2\n", "has dates"),
        (table((stamp(0), 1)), table((stamp(1) + "Z", 2)), "give --timezone"),
        (table((stamp(0), "1 t/h")), table((stamp(1), "2 kg/h")), "t/h in one file"),
        (
            *(table(*((stamp(n), n + shift) for n in range(9))) for shift in (0, 1)),
            "different values",
        ),
    ],
)
def test_files_that_do_not_belong_together_are_refused(read, one, other, cause):
    with pytest.raises(InputError, match=cause):
        read(one, other)
