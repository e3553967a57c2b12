import contextlib
import io
import json
from datetime import datetime
from pathlib import Path

import numpy as np
import openpyxl
import polars as pl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from lgcn_runtime.base.errors import InputError
from lgcn_trainer.cli import main
from lgcn_trainer.read import formats, table
from lgcn_trainer.read.files import read_table
from tests.trainer.read.rig import START, contents, stamp, times

EXPORTS = Path(__file__).with_name("exports")
EXPECTED = json.loads((EXPORTS / "expected.json").read_text())
PUBLIC_ROWS = {
    "winequality-red.csv": (1599, 12), "ANACALT.dat": (4052, 8), "delta_ailerons.arff": (7129, 6),
    "plastic.dat": (1650, 3), "cpu_act.arff": (8192, 22), "gt_*.csv": (36733, 11),
    "AirQualityUCI.csv": (9357, 13), "debutanizer_data.txt": (2394, 8),
    "distillation-tower.csv": (253, 27), "kamyr-digester.csv": (301, 22),
    "pv_das_multirow_header.csv": (1440, 19),
}  # fmt: skip
A, B = stamp(0), stamp(30)
TWO_ROWS = {"feed": [70.1, 70.9], "PS": [57.0, 60.6]}
shares_folder = settings(suppress_health_check=list(HealthCheck))


@pytest.mark.parametrize("name", EXPECTED)
def test_exports_give_their_expected_values(name, capsys):
    assert main(["inspect", str(EXPORTS / name), "--json"]) == 0
    found, expected = json.loads(capsys.readouterr().out), EXPECTED[name]
    assert [found[key] for key in ("rows", "start", "end")] == [
        expected[key] for key in ("rows", "start", "end")
    ]
    assert list(found["columns"]) == list(expected["columns"])
    for column, figures in expected["columns"].items():
        assert {key: found["columns"][column][key] for key in figures} == pytest.approx(figures)


def test_ambiguous_dates_are_refused_until_an_option_settles_them(capsys):
    command = ["inspect", str(EXPORTS / "ambiguous_dates.csv"), "--json"]
    assert main(command) == 2
    assert "--day-first or --month-first" in capsys.readouterr().err
    for option, day in (("--day-first", "2025-04-03"), ("--month-first", "2025-03-04")):
        assert main([*command, option]) == 0
        assert json.loads(capsys.readouterr().out)["start"] == f"{day}T08:00:00"


@pytest.mark.parametrize("pattern", PUBLIC_ROWS)
def test_public_data_read_as_they_are(data_dir, pattern):
    assert read_table(sorted(data_dir.glob(pattern))).array().shape == PUBLIC_ROWS[pattern]


@pytest.mark.parametrize(
    "text",
    [
        f"sep=;\ntime;feed;PS\n{A};70.1;57\n{B};70.9;60.6",
        f"Exported,{A}\nRows,2\nPlant,North\n\ntime,feed,PS\n{A},70.1,57\n{B},70.9,60.6\n"
        f"End of report",
        f",Mill,\ntime,feed,PS\n,Fresh ore feed,Particle size\n,t/h,%\n{A},70.1,57\n{B},70.9,60.6",
        f"Tag,feed,PS\nSpan low,0,0\nSpan high,100,100\n{A},70.1,57\n{B},70.9,60.6",
        f"TOA5,Mill,CR1000,1234\nTIMESTAMP,feed,PS\nTS,t/h,%\n,Avg,Smp\n{A},70.1,57\n{B},70.9,60.6",
        f"time,feed,PS\n{A},70.1,57\ntime,feed,PS\n{B},70.9,60.6\n",
        f'time,feed,PS,note\n{A},"70,1","57,0","two\nlines"\n{B},"70,9","60,6",5" pipe\n',
        f"time|feed|PS\n{A}| 70.1 | 57\n{B}| 70.9 | 60.6\n",
        f"time feed PS\n{A} 70.1 57\n{B} 70.9 60.6\n",
        f"sample time          feed    PS\n{A}  70,1    57\n{B}  70,9    60,6\n",
        f"feed,PS,time\n70.1,57,{A}\n70.9,60.6,{B}\n",
        "Date,Time,feed,PS\n13/08/2025,22:00,70.1,57\n,22:30,70.9,60.6\n",
        "date,time,feed,PS\n20250813,2200,70.1,57\n20250813,2230,70.9,60.6\n",
        "Date,Time,feed,PS\n45882,0.91666667,70.1,57\n45882,0.9375,70.9,60.6\n",
        "year,month,day,hour,minute,feed,PS\n2025,8,13,22,0,70.1,57\n2025,8,13,22,30,70.9,60.6\n",
        f"time,feed,feed Quality,PS,PS_status\n{A},70.1,192,57,Good\n{B},70.9,192,60.6,Good\n",
        f"feed,{A},70.1\nfeed,{B},70.9\nPS,{A},57\nPS,{B},60.6\n",
        f"time,what,x\n{A},feed,70.1\n{A},PS,57\n{B},feed,70.9\n{B},PS,60.6\n",
        f"feed,,PS,\nTime,Value,Time,Value\n{A},70.1,{A},57\n{B},70.9,{B},60.6\n",
        f"feed,,PS,\n{A},70.1,{A},57\n{B},70.9,{B},60.6\n",
        f"@relation r\n@attribute time date\n@attribute 'feed' real\n@attribute PS real\n"
        f"@data\n'{A}',70.1,57\n% note\n'{B}',70.9,60.6\n",
    ],
)
def test_layouts_of_one_table(read, text):
    found = read(text)
    assert contents(found) == TWO_ROWS
    assert times(found) == ["2025-08-13T22:00:00", "2025-08-13T22:30:00"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1,2\n3,4\n", {"c1": [1, 3], "c2": [2, 4]}),
        ("NaN,2\n3,4\n5,6\n", {"c1": [None, 3, 5], "c2": [2, 4, 6]}),
        ("a,b\nBad Input,Bad Input\n3,4\n", {"a": [None, 3], "b": [None, 4]}),
        ("a,b\nComm Fail,Comm Fail\n3,4\n", {"a": [None, 3], "b": [None, 4]}),
        ("a,b\n1,\n3,4\n\n# end\nTotal,4\n", {"a": [1, 3], "b": [None, 4]}),
        ("A,V,T\n1,2,3\n", {"A": [1], "V": [2], "T": [3]}),
        ("A,V,T\namps,kV,°C\n1,2,3\n", {"A": [1], "V": [2], "T": [3]}),
        ("Date,TS,VS\n2025-08-13,12.30,8\n2025-08-14,11.45,9\n",
         {"TS": [12.3, 11.45], "VS": [8, 9]}),
        (f"time,a,Status\n{A},1,No error\n{B},2,Error\n", {"a": [1, None]}),
        (f"tag,time,Value,Quality,OPCQuality\na,{A},1,0,192\na,{B},2,1,0\n", {"a": [1, None]}),
        ("y\n1.5\n2.5\n", {"y": [1.5, 2.5]}),
        ("a,a\n1,2\n", {"a #1": [1], "a #2": [2]}),
        ("pump,y\nON,1\nOff,2\n", {"pump": [1, 0], "y": [1, 2]}),
        ("min,max,y\n1,2,3\n4,5,6\n", {"min": [1, 4], "max": [2, 5], "y": [3, 6]}),
        ("a;b\n1.234;1,5\n987;2,5\n", {"a": [1234, 987], "b": [1.5, 2.5]}),
        (f"time,101,102\n{A},1.5,2\n{B},3,4\n", {"101": [1.5, 3], "102": [2, 4]}),
        (f"time,quality,pump status\n{A},5,1\n{B},6,0\n",
         {"quality": [5, 6], "pump status": [1, 0]}),
        (f"time,residence time,y\n{A},40000,1\n{B},41000,2\n",
         {"residence time": [40000, 41000], "y": [1, 2]}),
        (f"time,a,b,Status\n{A},1,2,OK\n{B},0,0,Bad\n", {"a": [1, None], "b": [2, None]}),
        (f"time,mill,a,b\n{A},N,1,2\n{A},S,3,4\n{B},N,5,6\n{B},S,7,8\n",
         {"N a": [1, 5], "N b": [2, 6], "S a": [3, 7], "S b": [4, 8]}),
        (f"time,TagId,Value\n{A},7,1.5\n{A},8,2.5\n{B},7,3.5\n",
         {"7": [1.5, 3.5], "8": [2.5, None]}),
    ],
)  # fmt: skip
def test_tables_that_invite_a_misreading(read, text, expected):
    assert contents(read(text)) == expected


def test_units_come_from_a_row_a_name_a_column_or_the_cells(read):
    def units(text):
        return [column.unit for column in read(text).columns]

    assert units(f"time,feed,PS\n,[t/h],%\n{A},1,2\n") == ["t/h", "%"]
    assert units(f"time,feed,PS\n,Nm3/d,% -200#\n{A},1,2\n") == ["Nm3/d", "% -200#"]
    assert units(f"time,feed (m³/h),CO(GT),PS\n{A},1,2,3 %\n") == ["m³/h", "", "%"]
    assert units(f"tag,time,value,unit\nfeed,{A},1,t/h\nPS,{A},2,%\n") == ["t/h", "%"]


@pytest.mark.parametrize(
    ("name", "good", "bad"),
    [("Quality", "Good (Clamped)", "Uncertain"), ("Quality", "192", "0"), ("Validity", "1", "2"),
     ("StatusCode", "0", "0x80000000"), ("Status", "", "U")],
)  # fmt: skip
def test_quality_marks(read, name, good, bad):
    (column,) = read(f"tag,time,value,{name}\na,{A},1,{good}\na,{B},2,{bad}\n").columns
    assert column.values[0] == 1
    assert np.isnan(column.values[1])
    assert column.unusable == {f"{name} {bad}": 1}


def test_unknown_quality_codes_need_the_option(read):
    text = f"tag,time,value,quality\na,{A},1,0\na,{B},2,1\n"
    with pytest.raises(InputError, match="--good"):
        read(text)
    assert contents(read(text, good=("1",))) == {"a": [None, 2]}


@pytest.mark.parametrize(("row", "note"), [("1,5,2.5,3", "more cells"), ("2.5,3", "fewer cells")])
def test_a_row_whose_cells_have_shifted_is_left_out(read, row, note):
    found = read(f"a,b,c\n1,2,3\n{row}\n4,5,6\n7,8,9\n")
    assert contents(found)["a"] == [1, 4, 7]
    assert note in found.notes[0]
    assert "line 3" in found.notes[0]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ("", "is empty"),
        ("time,a\n", "no rows of numbers"),
        (f"time,a,b\n{A},1,5,2,5\n{B},3,5,4,5\n", "decimal comma"),
        ("a\tb\n1,234\t2\n", "--decimal"),
        ("a,b\n1,2\nb,a\n3,4\n", "second table"),
        ('a,b,c\n1,2,"x\n3,4,y\n5,6,z"\n7,8,w\n', "quote"),
        ("time,a\nweek 1,5\nweek 2,6\n", "not a known way to write a time"),
        ("mill feed PS\n1 2\n3 4\n", "3 names over 2 columns"),
        ("<html><table>", "export it as CSV"),
        (b"PK\x03\x04 cut off", "not a workbook"),
        (b"PAR1\0\0 cut off", "damaged Parquet"),
        (b"\x1f\x8b\x08", "unpack it"),
        ("1," * 3000 + "1\n", "limit of 2000 columns"),
        ("1" * 2**22, "line longer than"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals_name_the_file_and_the_cause(read, data, cause):
    with pytest.raises(InputError, match=f"file0.csv: .*{cause}"):
        read(data)


def test_the_limits_of_size_hold(read, monkeypatch):
    monkeypatch.setattr(table, "MAX_CELLS", 5)
    with pytest.raises(InputError, match="limit of 5 cells"):
        read("1,2\n3,4\n5,6\n")
    monkeypatch.setattr(formats, "MAX_FILE_BYTES", 5)
    with pytest.raises(InputError, match="export it in parts"):
        read("1,2\n3,4\n")


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


def test_a_workbook_keeps_every_digit_and_its_sheets_apart(read):
    rows = [["time", "a", "b"], [START, 1.234, "1,5"], [datetime(2025, 8, 14), 1.5e-12, "2,5"]]
    expected = {"a": [1.234, 1.5e-12], "b": [1.5, 2.5]}
    assert contents(read(workbook(Notes=[["by the night shift"]], Data=rows))) == expected
    two = workbook(July=rows[:2], August=rows)
    with pytest.raises(InputError, match="'July', 'August'; choose one with --sheet"):
        read(two)
    assert contents(read(two, sheet="august")) == expected


def test_parquet_keeps_its_types_and_zone(read):
    frame = pl.DataFrame({"ts": [START], "a": [1.234], "on": [True], "b": [7], "who": ["x"]})
    file = io.BytesIO()
    frame.with_columns(pl.col("ts").dt.replace_time_zone("Europe/Berlin")).write_parquet(file)
    found = read(file.getvalue())
    assert contents(found) == {"a": [1.234], "on": [1], "b": [7]}
    assert times(found) == ["2025-08-13T20:00:00+00:00"]


ODD_CELLS = {
    "Bad Input": None,
    "": None,
    "NaN": None,
    "#N/A": None,
    "12 345": 12345,
    "7 ": 7,
    "−2": -2,
}


@settings(shares_folder, max_examples=25)
@given(
    rows=st.sampled_from([12, 1200]),
    style=st.sampled_from([(",", "."), (";", ","), ("\t", "."), ("\t", ",")]),
    form=st.sampled_from(["%Y-%m-%dT%H:%M", "%d.%m.%Y %H:%M:%S", "%m/%d/%y %I:%M:%S.000 %p"]),
    odd=st.dictionaries(
        st.tuples(st.integers(0, 11), st.integers(0, 2)),
        st.sampled_from(list(ODD_CELLS)),
        max_size=6,
    ),
    quote=st.sampled_from(["", '"']),
    newest_first=st.booleans(),
)
def test_short_and_long_files_read_back_exactly(read, rows, style, form, odd, quote, newest_first):
    separator, mark = style
    values = np.random.default_rng(0).normal(50, 30, (rows, 3)).round(2).tolist()
    cells = [[str(value).replace(".", mark) for value in row] for row in values]
    for (row, column), cell in odd.items():
        cells[row * (rows // 12)][column], values[row * (rows // 12)][column] = (
            cell,
            ODD_CELLS[cell],
        )
    body = [[stamp(row, form), *cells[row]] for row in range(rows)][:: -1 if newest_first else 1]
    lines = [["Report"], ["time", "a", "b", "c"], *body, [""], ["Total", "1", "2", "3"]]
    found = read("\r\n".join(separator.join(quote + c + quote for c in line) for line in lines))
    assert contents(found) == dict(zip("abc", map(list, zip(*values, strict=True)), strict=True))
    assert times(found) == [stamp(row, "%Y-%m-%dT%H:%M:%S") for row in range(rows)]
    words = sum(column.unusable.total() for column in found.columns)
    assert words == sum(cell in ("Bad Input", "NaN", "#N/A") for cell in odd.values())


def test_grouped_thousands_far_down_a_file_with_decimal_commas(read):
    found = read("a;b\n" + "1;999,5\n" * 400 + "2;1.002\n")
    assert found.column("b").values[-1] == 1002


_JUMBLE = [
    "time",
    "tag",
    "value",
    "Quality",
    "",
    "58.2",
    "7",
    "1,234",
    A,
    B,
    "22:30",
    "13.08.25",
    '"',
    "Bad",
    "%",
    *(
        "Date",
        "year",
        "month",
        "day",
        "hour",
        "Start",
        "End time",
        "1-04:00",
        "2025-01-03",
        "45882",
    ),
    *("223000", "0.5", "1e30", "-1", "a=1,b=2", "<", "2025-12-03 10:00", "20250813"),
]


@settings(shares_folder, max_examples=200)
@given(
    st.lists(st.lists(st.sampled_from(_JUMBLE), max_size=5), max_size=6), st.sampled_from(",; \t")
)
def test_any_jumble_is_read_or_refused(read, rows, separator):
    with contextlib.suppress(InputError):
        found = read("\n".join(separator.join(row) for row in rows))
        assert np.isfinite(found.array()).any()
        assert found.times is None or (np.diff(found.times) > 0).all()
