"""Cells that look like something else: clocks like day numbers, counters like garbage or times."""

from datetime import datetime, timedelta

import numpy as np
import pytest

from lgcn_runtime.base.errors import InputError
from lgcn_trainer.cli import main
from tests.trainer.read.rig import contents, lab, moments, noise, text, workbook

MORNINGS = moments(9, datetime(2025, 3, 13, 6, 30), days=1)


@pytest.mark.parametrize("count", [1, 9])
@pytest.mark.parametrize("file", [text, workbook])
def test_a_morning_clock_is_no_day_number(both, count, file):
    times, values = MORNINGS[:count], noise(count)
    rows = [[time.date(), 63000, value] for time, value in zip(times, values, strict=True)]
    both(file(["Date", "Time", "PS"], *rows), times, values)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Probendatum;Probenzeit;PS", "{0:%Y%m%d};{0:%H%M};{1}"),
        ("Day;Clock;PS", "{0:%Y%m%d};{0:%H%M%S};{1}"),
        ("Date;PS;Time", "{0:%d.%m.%Y};{1};{0:%H%M%S}"),
        ("time;PS", "{0:%d.%m.%Y %H%M%S};{1}"),
        ("time;PS", "{0:%Y-%m-%d %H%M};{1}"),
        ("time;PS", "{0:%d}-MÃ¤r-{0:%y %H:%M};{1}"),
        ("time;PS", "{0:%d}-Mï¿½r-{0:%y %H:%M};{1}"),
        ("time;PS", "{0:%d}-Mr-{0:%y %H:%M};{1}"),
        ("Chargenbeginn;PS;Chargenende", "{0};{1};{0:%Y-%m-%d} 20:00"),
        ("开始时间;PS;结束时间", "{0};{1};{0:%Y-%m-%d} 20:00"),
        ("time;from;to;PS", "{0};{0:%Y-%m-%d} 06:00;{0:%Y-%m-%d} 14:00;{1}"),
        ("changed;updated;PS", "{0};{0};{1}"),
        ("time;Mill;PS", "{0};{1};{1}"),
    ],
)
def test_history_and_lab_sheet_agree(both, header, row):
    values = noise(9)
    both("\n".join([header, *map(row.format, MORNINGS, values)]), MORNINGS, values)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("result;table;_time;_value;_field", ";0;{0};{1};PS"),
        ("state_id;entity_id;state;time", "{0:%d};PS;{1};{0}"),
    ],
)
def test_a_lab_sheets_results_stand_beside_other_numbers(header, row):
    data = "\n".join([header, *map(row.format, MORNINGS, noise(9))])
    assert [result.value for result in lab(data).results] == noise(9)


def test_a_lab_sheet_says_what_it_cannot_tell():
    with pytest.raises(InputError, match="has rows for 'PS', but no one column of results"):
        lab(text(["time", "what", "x", "y"], *([time, "PS", 58.2, 1.5] for time in MORNINGS)))
    sheet = lab(text(["kind", "time", "PS"], ["Grab", MORNINGS[0], 58], ["Mean", MORNINGS[1], 59]))
    assert sheet.problems == ["line 3: it is marked 'Mean', as a summary is"]
    dates = workbook(["time", "PS"], *([time.date(), 58.2] for time in MORNINGS))
    assert "Every sample time is midnight" in lab(dates).notes[0]


def test_a_start_that_a_few_rows_share_is_not_their_time(both):
    times, values = moments(20), noise(20)
    starts = [times[row - (row % 4 == 1)] for row in range(20)]
    both(text(["start", "time", "PS"], *zip(starts, times, values, strict=True)), times, values)


def test_numbered_times_that_keep_together_name_both_readings(read):
    rows = ([time, 70.5, time + timedelta(hours=2), 58.5] for time in MORNINGS)
    assert "If a row is one record" in read(text(["t0", "feed", "t1", "PS"], *rows)).notes[0]


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("Run time", list(range(40000, 40240, 8))),
        ("Operating time (h)", [40000 + 7.5 * row for row in range(30)]),
        ("cycle time", noise(30, 5e8)),
        ("meter", [*range(4 * 10**9, 4 * 10**9 + 18_000, 1000), *range(12)]),
        ("count", [0.0] * 10 + noise(20, 2e21)),
        ("count", np.logspace(12, 22, 30).tolist()),
    ],
)
def test_large_numbers_are_neither_times_nor_garbage(read, name, values):
    table = read(text(["PS", name], *zip(noise(30), values, strict=True)))
    assert contents(table) == {"PS": noise(30), name: values}


@pytest.mark.parametrize("kind", [np.int32, np.float32])
def test_an_era_of_random_bits_is_left_out(both, kind):
    times, values = moments(400), noise(400)
    wild = np.frombuffer(np.random.default_rng(1).bytes(800), kind)
    cells = values[:100] + wild[np.isfinite(wild)].tolist()[:150] + values[250:]
    data = text(["time", "PS"], *zip(times, cells, strict=True))
    both(data, times[:100] + times[250:], values[:100] + values[250:])


@pytest.mark.parametrize("form", ["%d-%H", "%d_%H%M", "%d日%H时", "%H:%M %d", "%j-%H:%M"])
def test_terse_labels_count_the_hours(read, form):
    labels = [time.strftime(form) for time in moments(90, datetime(2024, 12, 30), hours=1)]
    table = read(text(["Obs", "PS"], *zip(labels, noise(90), strict=True)))
    assert table.times.tolist() == [3600 * row for row in range(90)]


@pytest.mark.parametrize(
    "labels",
    [
        [
            f"{row % 28 + 1}-{row * 5 % 24:02}:00"
            for row in np.random.default_rng(0).permutation(60)
        ],
        ["A 1:10", "B 1:20", "A 2:15"] * 20,
        ["soak 12h"] * 30 + ["dry 4h"] * 30,
        [f"{batch}-{sample:02}" for batch in range(1, 13) for sample in range(1, 6)],
    ],
)
def test_labels_that_are_no_clock_leave_the_rows_as_they_are(read, labels):
    table = read(text(["Obs", "PS"], *zip(labels, noise(60), strict=True)))
    assert (table.times, contents(table)) == (None, {"PS": noise(60)})


def test_files_with_no_year_are_stacked(read):
    data = text(["Obs", "PS"], *zip((f"{t:%d-%H:%M}" for t in moments(30)), noise(30), strict=True))
    table = read(data, data)
    assert contents(table) == {"PS": noise(30) * 2}
    assert "cannot put several files in order" in table.notes[0]


def test_dates_of_an_unknown_form_are_pointed_out(read):
    table = read(text(["Date", "PS"], *([f"{time:%d%m%Y}", 58.2] for time in MORNINGS)))
    assert "'Date' holds no known form of date" in table.notes[0]


def test_an_index_is_left_out_unless_it_is_asked_for(read):
    order = np.random.default_rng(0).permutation(90)[:40].tolist()
    data = text(["", "Unnamed: 0", "PS"], *zip(order, order, noise(40), strict=True))
    assert read(data).names == ["PS"]
    assert contents(read(data, wanted=("c1",))) == {"c1": order, "PS": noise(40)}


def test_a_column_that_is_asked_for_is_not_split_by_a_label(read):
    values = [value + 30 * (row % 2) for row, value in enumerate(noise(40))]
    graded = text(["time", "grade", "PS"], *zip(moments(40), "AB" * 20, values, strict=True))
    untimed = text(["item", "PS"], *zip("AB" * 20, values, strict=True))
    for data in (graded, untimed):
        assert contents(read(data, wanted=("PS",))) == {"PS": values}


@pytest.mark.parametrize(
    ("form", "wanted"), [("line=1,signal={}", ("line=1,signal=a",)), ("mill{{signal={}}}", ())]
)
def test_series_keep_their_whole_labels(read, form, wanted):
    tags = [form.format(tag) for tag in "ab"]
    rows = ([time, tag, 1.5] for time in MORNINGS for tag in tags)
    assert read(text(["time", "tag", "value"], *rows), wanted=wanted).names == tags


def test_fit_asks_for_its_inputs(tmp_path):
    path = tmp_path / "history.csv"
    path.write_text(
        text(["", "feed", "PS"], *zip(range(0, 80, 2), noise(40, 70, 1), noise(40), strict=True))
    )
    out = str(tmp_path / "model.msgpack")
    assert main(["fit", str(path), "--target", "PS", "--inputs", "c1,feed", "--out", out]) == 0


def test_sieve_sizes_under_a_group(read):
    rows = ([time, 1.5, 2.5, 58.2] for time in MORNINGS)
    table = read(workbook(["time", "Sieve", None, "PS"], [None, 45, 90, None], *rows))
    assert table.names == ["Sieve 45", "Sieve 90", "PS"]


def test_a_block_of_statistics_below_a_short_table(both):
    rows = [["s", time, value] for time, value in zip(MORNINGS, noise(9), strict=True)]
    rows += [[word, "", 1.5] for word in ("Number", "Average", "Maximum", "Range", "RSD")]
    both(text(["sample", "time", "PS"], *rows), MORNINGS, noise(9))


def test_a_row_that_is_too_long_does_not_hide_those_above_it(read):
    rows = [[a, b] for a, b in zip(noise(30, 70), noise(30), strict=True)]
    table = read(text(["feed", "PS"], *rows[:20], [1.5] * 4, *rows[20:]))
    assert contents(table) == {"feed": noise(30, 70), "PS": noise(30)}


def test_a_negative_number_in_print_is_no_offset(read):
    rows = (["PS", f"{time:%d.%m.%Y}", f"{time:%H:%M:%S}", "-11,25"] for time in MORNINGS)
    table = read(text(["tag", "date", "time", "value"], *rows, separator="   "))
    assert contents(table) == {"PS": [-11.25] * 9}
