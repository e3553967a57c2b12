"""Made-up exports in the manner of particular historians, databases and locales."""

from datetime import UTC, timedelta

import pytest

from tests.trainer.read.rig import START, contents, times

MOMENTS = [START + timedelta(hours=hour) for hour in range(4)]
SECONDS = [moment.replace(tzinfo=UTC).timestamp() for moment in MOMENTS]
FEED, POWER = [70.1, 70.5, 69.8, 71.2], [1068.5, 1067.2, 998.0, 1069.1]


def wide(header, row):
    rows = zip(MOMENTS, SECONDS, FEED, POWER, strict=True)
    return header + "".join(
        "\n" + row.format(t=t, ms=int(s * 1000), a=a, b=b) for t, s, a, b in rows
    )


def long(header, row, good="", bad=""):
    """Tags 1 and 2; the second reading of tag 1 is marked `bad`."""
    return header + "".join(
        "\n" + row.format(t=t, tag=tag, value=value, mark=bad if value == FEED[1] else good)
        for t, *values in zip(MOMENTS, FEED, POWER, strict=True)
        for tag, value in enumerate(values, 1)
    )


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("feed,,power,\nNumber of Values:,4,Number of Values:,4", "{t},{a},{t},{b}"),
        ('"#NAMES"\nt_stamp,feed,power\n"#TYPES"\ndate,D,D\n"#ROWS","4"', "{t},{a},{b}"),
        ("t_stamp,feed,power", "{ms},{a},{b}"),
        ("Exported,Time,feed,power", "2025-09-01 08:00:00,{t},{a},{b}"),
        ("time,feed,power", '="{t}",="{a}",="{b}"'),
    ],
)
def test_wide_exports(read, header, row):
    table = read(wide(header, row))
    assert (table.times.tolist(), contents(table)) == (SECONDS, {"feed": FEED, "power": POWER})


@pytest.mark.parametrize("rows", [4, 1500])
@pytest.mark.parametrize(
    "form",
    [
        "%a %b %d %H:%M:%S UTC %Y",
        "%a %b %d %H:%M:%S %Y",
        "%a %b %d %Y %H:%M:%S GMT+0000 (Coordinated Universal Time)",
        "%H:%M:%S %d/%m/%Y",
        "DT#%Y-%m-%d-%H:%M:%S",
        "%d/%m/%Y %I:%M:%S {half}",
    ],
)
def test_times_as_programs_print_them(read, form, rows):
    moments = [START + timedelta(hours=hour) for hour in range(rows)]
    cells = [t.strftime(form).format(half="μμ" if t.hour >= 12 else "πμ") for t in moments]
    table = read("time;feed\n" + "".join(f"{cell};70.1\n" for cell in cells))
    assert table.times.tolist() == [SECONDS[0] + 3600 * hour for hour in range(rows)]


@pytest.mark.parametrize(
    ("header", "row", "good", "bad"),
    [
        ("Name,Timestamp,Value,Good,Substituted", "{tag},{t},{value},{mark},False", True, False),
        ("tag,time,value,status,questionable", "{tag},{t},{value},0,{mark}", False, True),
        ("ValueID;Timestamp;RealValue;Quality;Flags", "{tag};{t};{value};{mark};8392704", 128, 0),
        ("Tag;Time;Process value;Quality code", "{tag};{t};{value};{mark}", "0x80", "0x4C"),
        ("tagid,intvalue,floatvalue,dataintegrity,t_stamp",
         "{tag},NULL,{value},{mark},{t}", 192, 0),
        ("Tagname,Timestamp,Value,Confidence", "{tag},{t},{value},{mark}", 100, -1),
        ("time,MeterID,flow,status", "{t},{tag},{value},{mark}", "Good", "Bad"),
    ],
)  # fmt: skip
def test_long_exports_with_their_marks(read, header, row, good, bad):
    table = read(long(header, row, good, bad))
    assert table.times.tolist() == SECONDS
    assert contents(table) == {"1": [70.1, None, 69.8, 71.2], "2": POWER}


def test_the_query_s_own_times_and_names_are_passed_over(read):
    header = "table,_start,_time,_value,_measurement,_field"
    table = read(long(header, "{tag},2025-08-01 00:00:00,{t},{value},mill,f{tag}"))
    assert (table.times.tolist(), contents(table)) == (SECONDS, {"f1": FEED, "f2": POWER})


def test_one_tag_of_several_mills_is_not_taken_for_a_faster_one(read):
    table = read(long("time,Mill,Tag,Value", "{t},M{tag},feed,{value}"))
    assert contents(table) == {"M1 feed": FEED, "M2 feed": POWER}


def test_newest_first_with_the_date_written_once_a_day(read):
    table = read(
        "Date,Time,feed\n2025-08-14,04:00,5\n,02:00,4\n,00:00,3\n2025-08-13,22:00,2\n,20:00,1"
    )
    assert (times(table)[0], times(table)[-1]) == ("2025-08-13T20:00:00", "2025-08-14T04:00:00")
    assert contents(table) == {"feed": [1, 2, 3, 4, 5]}


def test_a_date_on_a_row_of_its_own(read):
    table = read("Date,Time,feed\n2025-08-13,20:00,1\n,22:00,2\n2025-08-14,,\n,02:00,3\n")
    assert times(table)[1:] == ["2025-08-13T22:00:00", "2025-08-14T02:00:00"]


def test_a_lone_percent_sign_over_counted_times_is_a_unit(read):
    table = read("time,PS\n,%\n45882.75,58.3\n45882.875,58.1\n")
    assert (table.column("PS").unit, contents(table)) == ("%", {"PS": [58.3, 58.1]})
