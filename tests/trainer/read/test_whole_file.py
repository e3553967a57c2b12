"""What only all the rows together can show: in other sizes and languages, and in lab sheets."""

from datetime import datetime, timedelta

import numpy as np
import pytest

from lgcn_runtime.base.errors import InputError
from lgcn_trainer.cli import main
from lgcn_trainer.read.selection import select, split_names
from tests.trainer.read.rig import START, contents, lab, moments, noise, seconds, text, workbook


@pytest.mark.parametrize("count", [3, 1200])
def test_an_unnamed_time_and_an_unnamed_index(both, count):
    times, values = moments(count), noise(count)
    both(text(["", "PS"], *zip(times, values, strict=True)), times, values)
    rows = zip(range(5, 9999, 2), times, values, strict=False)
    assert both(text(['""', "Zeit", "PS"], *rows), times, values)[0].names == ["PS"]


@pytest.mark.parametrize(
    ("month", "word"),
    [(3, "M\ufffdr"), (3, "M\ufffd\ufffdrz"), (1, "J\ufffdn"), (12, "d?c."), (2, "\ufffdubat")],
)
def test_a_month_that_has_lost_its_accent(both, month, word):
    times, values = moments(20, datetime(2024, month, 3)), noise(20)
    cells = [time.strftime(f"%d {word} %Y %H:%M") for time in times]
    both(text(["Datum", "PS"], *zip(cells, values, strict=True)), times, values)


def test_a_month_that_has_lost_every_letter_is_refused(read):
    with pytest.raises(InputError, match="not a known way to write a time"):
        read(text(["time", "PS"], ["13 \ufffd\ufffd\ufffd 2025 10:00", 58]))


def test_lost_accents_hide_neither_a_name_nor_a_refusal():
    rows = [START, 58, "g\ufffdltig"], [START + timedelta(1), 50, "ung\ufffdltig"]
    sheet = lab(text(["Zeit", "R\ufffdckstand", "Status"], *rows), "Rückstand")
    assert [result.value for result in sheet.results] == [58]


@pytest.mark.parametrize("titles", [("Beginn", "Ende"), ("Charged", "Tapped")])
@pytest.mark.parametrize("count", [4, 500])
def test_a_row_per_batch(read, titles, count):
    times, values = moments(count), noise(count)
    ends = [time + timedelta(minutes=100 + 37 * row % 90) for row, time in enumerate(times)]
    rows = zip(times, noise(count, 70), ends, values, strict=True)
    data = text([titles[0], "feed", titles[1], "PS"], *rows)
    table = read(data)
    assert (table.times.tolist(), contents(table)["PS"]) == (seconds(times), values)
    assert "--time" in table.notes[0]
    assert len(read(data, time=",".join(titles))) == 2 * count
    if titles[0] == "Beginn":
        assert [result.time for result in lab(data).results] == seconds(times)
    else:
        with pytest.raises(InputError, match="may be 'Charged' or 'Tapped'"):
            lab(data)


def test_lab_results_beside_the_history_keep_their_own_times(read):
    times, sampled = moments(30, hours=1), moments(6, START + timedelta(minutes=20))
    rows = zip(times, noise(30), [*sampled, *[""] * 24], [*noise(6), *[""] * 24], strict=True)
    table = read(text(["Zeit", "feed", "Probe", "PS"], *rows))
    assert table.times[~np.isnan(table.column("PS").values)].tolist() == seconds(sampled)


@pytest.mark.parametrize(
    "order", [(0, 1, 2, 3, 4), (1, 2, 0, 3, 4), (1, 3, 0, 2, 4), (2, 4, 3, 1, 0)]
)
@pytest.mark.parametrize("names", [("Inicio", "Fin"), ("opened", "closed")])
def test_a_rows_time_beside_those_of_its_shift(both, order, names):
    times, values = moments(48, hours=1), noise(48)
    shifts = [times[row // 8 * 8] for row in range(48)]
    rows = [["Fecha", *names, "feed", "PS"]] + [
        [time, shift, shift + timedelta(hours=7, minutes=59), feed, value]
        for time, shift, feed, value in zip(times, shifts, noise(48, 70), values, strict=True)
    ]
    table, _ = both(text(*([row[i] for i in order] for row in rows)), times, values)
    assert len(table) == 48


@pytest.mark.parametrize("empty", [299, 20_000])
@pytest.mark.parametrize("kind", ["separators", "quotes", "times alone"])
def test_many_rows_with_no_values_come_first(both, empty, kind):
    times, values = moments(empty + 12, minutes=1), noise(12)
    filler = {"separators": ["", ""], "quotes": ['""', '""']}.get(kind)
    rows = [filler or [time, ""] for time in times[:empty]]
    rows += zip(times[empty:], values, strict=True)
    table, _ = both(text(["Zeit", "PS"], ["", "%"], *rows, separator="\t"), times[empty:], values)
    assert table.column("PS").unit == "%"


@pytest.mark.parametrize(
    ("header", "names"),
    [
        ([["Zeit", "Mühle 1", None, "Mühle 2", None, "PS"], [None, "a", "b", "a", "b", None]],
         ["Mühle 1 a", "Mühle 1 b", "Mühle 2 a", "Mühle 2 b", "PS"]),
        ([["time", "Mill", "Mill", "water", "air", "PS"], [None, "a", "b", None, None, None]],
         ["a", "b", "water", "air", "PS"]),
        ([["time", "Mill", None, "water", "air", "PS"], [None, "a", "b", "m3/h", "bar", "%"]],
         ["a", "b", "water", "air", "PS"]),
        ([["time", "Mill", None, None, None, "PS"], [None, "a", "b", "c", "pH", "%"]],
         ["a", "b", "c", "pH", "PS"]),
        ([["Fecha", "agua", "aire", "pH", "Lab", None], [None, None, None, None, "Cu", "PS"]],
         ["agua", "aire", "pH", "Cu", "PS"]),
        ([["time", "feed", None, "water", "air", "PS"], [None, "min", "max", None, None, None]],
         ["feed min", "feed max", "water", "air", "PS"]),
        ([["time", "Plant", None, None, "air", "PS"], [None, "Mill", None, "water", None, None],
          [None, "a", "b", None, None, None]], ["a", "b", "water", "air", "PS"]),
    ],
)  # fmt: skip
def test_group_names_above_the_real_ones(both, header, names):
    times, values = moments(5), noise(5)
    rows = ([time, 1.5, 2.5, 3.5, 4.5, value] for time, value in zip(times, values, strict=True))
    assert both(workbook(*header, *rows), times, values)[0].names == names


@pytest.mark.parametrize("first", ["Invalid Date", "31.02.2025 25:00", "", "Probe fehlt", "#WERT!"])
@pytest.mark.parametrize("header", [[], [["Zeit", "PS"]]])
def test_a_first_row_with_no_readable_time_is_counted(both, first, header):
    times, values = moments(400), noise(400)
    data = text(*header, [first, 58.31], *zip(times, values, strict=True))
    table, sheet = both(data, times, values, "PS" if header else "c2")
    assert "Left out 1 row" in table.notes[0]
    assert len(sheet.problems) == 1


def test_a_comma_within_a_name_may_be_typed_with_or_without_its_space():
    assert split_names(["Cu,Влага,%"], ["Влага, %"]) == ["Cu", "Влага, %"]


@pytest.mark.parametrize(
    ("titles", "cells"),
    [
        (["Дата", "Время"], "{t:%d.%m.%Y};{t:%H%M%S}"),
        (["Datum", "Tijd"], "{t:%Y%m%d};{t.hour}{t:%M%S}"),
        (["Time", "Date"], "{t:%H%M%S};{t:%Y-%m-%d}"),
        (["date", "MST"], "{t:%Y-%m-%d};{t:%H%M}"),
        (["Fecha", "Hora de muestreo"], "{t:%d.%m.%Y};{t.hour},{t:%M}"),
        (["Date", "Hour", "Minute"], "{t:%Y-%m-%d};{t.hour};{t.minute}"),
        (["Jahr", "Monat", "Tag", "Uhrzeit"], "{t:%Y;%m;%d;%H:%M}"),
        (["Year", "DOY", "Time"], "{t:%Y;%j;%H%M}"),
        (["time"], "{t:%Y%m%d:%H%M}"),
        (["period"], "{t:%Y-%m-%dT%H:%M:%S}/PT20M"),
        (["time"], '\ufeff"{t}"'),
    ],
)
def test_times_of_day_in_few_letters(both, titles, cells):
    times, values = moments(40, minutes=20), noise(40)
    rows = ([cells.format(t=time), value] for time, value in zip(times, values, strict=True))
    both(text([*titles, "PS"], *rows), times, values)


def test_an_offset_in_minutes_and_an_unnamed_unix_time(both):
    times, values = moments(20), noise(20)
    shown = [time + timedelta(hours=2) for time in times]
    both(text(["Time (GMT 120 mins)", "PS"], *zip(shown, values, strict=True)), times, values)
    both(text(['""', "PS"], *zip(map(int, seconds(times)), values, strict=True)), times, values)


def test_a_totalizer_is_no_time_and_a_count_no_clock(read):
    total = 1.5e9 + np.cumsum(noise(30))
    assert read(text(*zip(total, noise(30), strict=True))).times is None
    days = [time.date() for time in moments(30, days=1)]
    assert read(text(["date", "lot"], *zip(days, range(101, 131), strict=True))).names == ["lot"]


@pytest.mark.parametrize(
    ("form", "start"),
    [
        ("{t.day} {t:%H:%M}", datetime(2025, 2, 26)),
        ("{t:%d/%H:%M:%S}", datetime(2025, 4, 20)),
        ("{t:%d.%m. %H:%M}", datetime(2025, 12, 28)),
        ("{t:%m-%d %H:%M}", datetime(2024, 2, 27)),
        ("{t:%m/%d %H:%M}", datetime(2025, 3, 1)),
        ("{t:%b %d %H:%M:%S}", datetime(2025, 8, 30)),
        ("{t:%a %H:%M}", START),
        ("Day {t:%j %H}h", START),
    ],
)
@pytest.mark.parametrize("way", [1, -1])
def test_times_with_no_year_give_order_and_spacing(read, form, start, way):
    times, values = moments(120, start, hours=2), noise(120)
    rows = [[form.format(t=time), value] for time, value in zip(times, values, strict=True)]
    data = text(["Obs", "PS"], *rows[::way])
    table = read(data)
    assert (set(np.diff(table.times)), table.dated, contents(table)) == (
        {7200},
        False,
        {"PS": values},
    )
    with pytest.raises(InputError, match="no column with the date"):
        lab(data)


def half_converted(time, form):
    """What a spreadsheet that expects the other order makes of a date."""
    return time.strftime(form) if time.day > 12 else time.replace(month=time.day, day=time.month)


@pytest.mark.parametrize("form", ["%d/%m/%Y %H:%M", "%m/%d/%y %H:%M"])
@pytest.mark.parametrize(
    "times",
    [
        moments(40, datetime(2025, 12, 1, 6), hours=17),
        moments(4, datetime(2025, 3, 11, 6), days=1),
        moments(1500, datetime(2024, 11, 20), hours=3)[::-1],
    ],
)
@pytest.mark.parametrize("save", [workbook, text])
def test_dates_that_a_spreadsheet_has_half_swapped(both, form, times, save):
    values = noise(len(times))
    rows = [[half_converted(time, form), value] for time, value in zip(times, values, strict=True)]
    in_order = map(list, zip(*sorted(zip(times, values, strict=True)), strict=True))
    table, sheet = both(save(["time", "PS"], *rows), *in_order)
    assert "swapped back" in table.notes[0]
    assert "swapped back" in sheet.notes[0]


def test_dates_that_may_all_be_swapped_need_the_option(read):
    times = moments(30, datetime(2025, 3, 1))
    data = text(["time", "PS"], *([half_converted(time, ""), 58] for time in times))
    with pytest.raises(InputError, match=r"2025-01-03 may mean 2025-03-01.*--day-first"):
        read(data)
    assert read(data, day_first=True).times.tolist() == seconds(times)
    assert read(data, day_first=False).times[0] == seconds([datetime(2025, 1, 3)])[0]


@pytest.mark.parametrize(
    "times",
    [
        [datetime(2025, month, 3, 8) for month in range(1, 13)],
        [datetime(2025, month, 1, hour) for month in range(1, 9) for hour in (6, 14)],
        [*moments(9, datetime(2025, 3, 13)), *moments(6, datetime(2025, 11, 3))],
        [datetime(2025, 1, 3, 8), datetime(2025, 2, 3, 8), datetime(2025, 3, 13, 8)],
    ],
)
def test_samples_that_are_really_months_apart_stay_so(both, times):
    values = noise(len(times))
    assert not both(text(["time", "PS"], *zip(times, values, strict=True)), times, values)[0].notes


@pytest.mark.parametrize("rows", [slice(40, 41), slice(30, 90), slice(0, 150)])
@pytest.mark.parametrize("powers", [(28, 30), (12, 13), (-30, 38)])
def test_garbage_is_left_out_and_counted(both, rows, powers):
    times, values = moments(200), np.array(noise(200))
    count = len(values[rows])
    values[rows] = 10 ** np.random.default_rng(1).uniform(*powers, count) * (-1) ** np.arange(count)
    values[rows.start] = values[rows.stop - 1] = 10.0 ** powers[1]
    data = text(["time", "PS"], *zip(times, values.tolist(), strict=True))
    del times[rows]
    table, sheet = both(data, times, np.delete(values, rows).tolist())
    assert table.column("PS").unusable.total() == len(sheet.problems) == count


@pytest.mark.parametrize(
    "values",
    [
        [0, 0, -9999, *range(5 * 10**9, 5 * 10**9 + 40)],
        np.logspace(1, 11, 43).tolist(),
        [3e22] * 43,
    ],
)
def test_numbers_that_are_really_large_stay(read, values):
    assert contents(read(text(["time", "n"], *zip(moments(43), values, strict=True)))) == {
        "n": values
    }


@pytest.mark.parametrize("lengths", [{0: 30}, {20: 8, 70: 200}, dict.fromkeys(range(0, 90, 4), 4)])
def test_each_held_run_counts_once_among_single_results(read, lengths):
    results = noise(90)
    values = np.repeat(results, [lengths.get(index, 1) for index in range(90)]).tolist()
    rows = zip(moments(len(values)), noise(len(values), 70, 1), values, strict=True)
    data = text(["time", "feed", "PS"], *rows)
    targets = select(read(data), ["PS"]).dataset.targets
    assert targets[~np.isnan(targets)].tolist() == results
    assert [result.value for result in lab(data).results] == results


def test_results_that_agree_by_chance_or_rest_at_zero_all_count():
    rounded = np.round(noise(300)).tolist()
    for values in (rounded, [*noise(50), *[0.0] * 30, *noise(50)]):
        data = text(["time", "PS"], *zip(moments(len(values)), values, strict=True))
        assert [result.value for result in lab(data).results] == values


def test_a_stop_needs_the_other_tags_to_show_it(tmp_path, capsys):
    tags = {name: np.array(noise(200, 50, seed)) for seed, name in enumerate("abcde")}
    tags["a"][20:60] = tags["b"][20:60] = 0  # two reagents that are dosed together
    for name, share in zip("acde", (0, 0, 0.3, 0.5), strict=True):
        tags[name][100:110] *= share
    path = tmp_path / "history.csv"
    path.write_text(text(["time", *tags], *zip(moments(200), *tags.values(), strict=True)))
    assert main(["inspect", str(path)]) == 0
    assert "looks stopped in 10 rows, first at 2025-08-30T14:00:00" in capsys.readouterr().out


def series(label, skew, by_tag=False, count=30, means=(120, 1000, 58)):
    rows = [
        [label.format(tag), time + timedelta(seconds=skew * place), value]
        for place, tag in enumerate(("feed", "power", "PS"))
        for time, value in zip(moments(count), noise(count, means[place], place), strict=True)
    ]
    return rows if by_tag else sorted(rows, key=lambda row: row[1])


@pytest.mark.parametrize(
    ("rows", "skew"),
    [
        (series("{}", 0), 0),
        (series("{}", 1, means=(58, 58, 58)), 1),
        (series("{}", 4000), 4000),
        (series("{}", 1, by_tag=True, count=7000), 1),
        (series("plant=N,kanal={}", 2), 2),
    ],
    ids=["at once", "moments apart", "far apart", "tag by tag", "pairs"],
)
def test_a_tag_column_of_any_name(both, rows, skew):
    own = [row for row in rows if row[0].endswith("PS")]
    data = text(["Anlage", "Kennung", "Zeit", "Zustand"], *(["Mühle", *row] for row in rows))
    table, _ = both(data, [row[1] for row in own], [row[2] for row in own])
    assert table.names == ["feed", "power", "PS"]


@pytest.mark.parametrize("header", [["kanal", "Ort", "Messung"], ["signal", "line", "value"]])
@pytest.mark.parametrize("places", ["12", "NS"])
def test_tags_told_apart_by_numbers_or_by_two_columns(read, header, places):
    rows = [[t, tag, place, 1.5] for t in moments(9) for tag in (101, 102) for place in places]
    table = read(text(["ts", *header], *rows))
    assert (len(table), table.names) == (9, [f"{tag} {at}" for tag in (101, 102) for at in places])


@pytest.mark.parametrize("labels", ["AAAAAAAABBBBBBBB", "AB", "ABACB"])
def test_a_shift_or_an_analyst_is_no_tag(read, labels):
    rows = zip(moments(96), labels * 48, noise(96), strict=False)
    data = text(["time", "crew", "PS"], *rows)
    assert contents(read(data)) == {"PS": noise(96)}
    assert read(data, tag="crew").names[:2] == ["A", "B"]


def test_rows_grouped_by_a_label_name_both_readings(read):
    rows = series("{}", 4000, by_tag=True, means=(58, 58, 58))
    data = text(["line", "time", "x"], *rows)
    assert "give --tag 'line'" in read(data).notes[0]
    assert read(text(["tag", "time", "x"], *rows), tag="none").names == ["x"]


def test_a_lims_export_with_compact_times_and_limits(both):
    times, values = moments(9), noise(9)
    rows = [
        [f"{time:%Y%m%d%H%M%S}", f"{time:%Y%m%d%H%M%S}", test, "<" * (time == START), value]
        for time, value in zip(times, values, strict=True)
        for test in ("Cu", "PS")
    ]
    header = ["COLLECTION_START", "COLLECTION_END", "PARAMETER", "LETTER", "RESULT"]
    both(text(header, *rows), times[1:], values[1:])


def test_tags_with_no_times_are_refused(read):
    data = text(["tag", "x"], *(row[::2] for row in series("{}", 0)))
    with pytest.raises(InputError, match="no times to join them by"):
        read(data)


def test_a_shifts_start_as_a_day_number_is_no_input(read):
    rows = ([45882 + row / 24, 45882 + row // 8 / 3, value] for row, value in enumerate(noise(24)))
    assert contents(read(text(["time", "shift_start", "PS"], *rows))) == {"PS": noise(24)}


def test_words_and_details_of_loggers(read):
    rows = [[time, "1.#QNAN", "#-1", "450  ml"] for time in moments(30)]
    rows[7][1:3] = 5, 6
    remarks = [[f"#{line}.\tVersion 1, made in 2025"] for line in range(50)]
    table = read(text(*remarks, ["site", "-", "-", -7], ["time", "a", "b", "c"], *rows))
    found = [(c.name, c.unit, np.isfinite(c.readings).sum()) for c in table.columns]
    assert found == [("a", "", 1), ("b", "", 1), ("c", "ml", 30)]
