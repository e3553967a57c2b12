from zoneinfo import ZoneInfo

import numpy as np
import pytest

from lgcn_runtime.base.errors import InputError
from lgcn_trainer.read.files import ReadOptions
from lgcn_trainer.read.findings import findings
from lgcn_trainer.read.selection import select, split_names
from tests.trainer.read.rig import listed, stamp


def wide(**columns):
    rows = enumerate(zip(*columns.values(), strict=True))
    lines = [",".join([stamp(minute), *map(str, row)]) for minute, row in rows]
    return "\n".join([",".join(["time", *columns]), *lines])


def long(**tags):
    lines = [f"{tag},{stamp(at)},{value}" for tag, log in tags.items() for at, value in log.items()]
    return "\n".join(["tag,time,value", *lines])


def held(table, **options):
    chosen = select(table, ["y"], ["a"], options=ReadOptions(**options))
    minutes = (chosen.dataset.times - table.times[0]) / 60
    return dict(zip(minutes.tolist(), listed(chosen.dataset.inputs[:, 0]), strict=True))


def test_a_tag_logged_on_change_is_held_but_never_taken_from_the_future(read):
    table = read(long(a={1: 10, 3: 30, 5: "Bad", 7: 70}, y={n: n for n in range(9)}))
    assert list(held(table).values()) == [None, 10, 10, 30, 30, None, None, 70, 70]


def test_nothing_is_held_once_a_tag_has_gone_quiet(read):
    table = read(long(a={0: 1, 2: 2, 4: 3}, y={n: n for n in range(60)}))
    assert (held(table)[14], held(table)[15]) == (3, None)
    assert (held(table, max_gap=1800)[34], held(table, max_gap=1800)[35]) == (3, None)


def test_nothing_is_held_across_an_outage_of_the_logger(read):
    minutes = [*range(200), *range(300, 320)]
    rows = held(read(long(a={0: 1, 60: 2, 120: 3, 180: 4, 310: 5}, y={n: n for n in minutes})))
    assert (rows[199], rows[300], rows[310]) == (4, None, 5)


def test_tags_stamped_moments_apart_make_one_row(read):
    tags = {tag: {n + i / 30: n for n in range(20)} for i, tag in enumerate("abc")}
    data = select(read(long(**tags, y={5.5: 1, 9.5: 2})), ["y"]).dataset
    assert (len(data.times), np.median(np.diff(data.times))) == (20, 60)
    assert data.inputs.tolist() == [[n] * 3 for n in range(20)]


def test_an_empty_cell_in_a_full_column_stays_missing(read):
    assert held(read(wide(a=[1, 2, "", 4, 5], y=range(5))))[2] is None


def test_a_lab_row_between_logged_rows_takes_the_row_before(read):
    rows = held(read(wide(a=range(10, 16), y=[""] * 6) + f"\n{stamp(2.5)},,58"))
    assert rows[2.5] == 12


def test_a_held_lab_value_counts_once(read):
    values = np.repeat([57.0, 60.6, 54.1, 58.6], 5)
    chosen = select(read(wide(a=np.sin(range(20)), y=values)), ["y"])
    assert np.flatnonzero(~np.isnan(chosen.dataset.targets)).tolist() == [0, 5, 10, 15]
    assert "20 values count as 4" in chosen.notes[0]


def test_an_instrument_that_reads_in_steps_is_not_taken_for_a_held_value(read):
    values = (50 + np.sin(np.arange(300) / 40)).round(1)
    assert not np.isnan(
        select(read(wide(a=np.cos(range(300)), y=values)), ["y"]).dataset.targets
    ).any()


@pytest.fixture
def with_lab(read, tmp_path):
    def with_lab(*rows, header="time,PS", **options):
        path = tmp_path / "lab.csv"
        path.write_text("\n".join([header, *rows]))
        table = read(wide(a=np.sin(range(10))), **options)
        return select(table, ["PS"], lab=path, options=ReadOptions(**options))

    return with_lab


def test_a_lab_result_joins_the_last_row_before_its_sample(with_lab):
    rows = [
        f"{stamp(at)},{value}" for at, value in ((2.9, 582), (5, 57), (2.9, 58.2), (60, 1), (-1, 2))
    ]
    chosen = with_lab(*rows, f"{stamp(7)},lost")
    assert listed(chosen.dataset.targets[:, 0]) == [None, None, 58.2, None, None, 57, *[None] * 4]
    notes = " ".join(chosen.notes)
    assert "line 7: PS is 'lost'" in notes
    assert "Left out 2 lab results" in notes


def test_lab_and_history_must_share_a_clock(with_lab):
    row = "2025-08-13T20:03:00Z,58"
    with pytest.raises(InputError, match="give --timezone"):
        with_lab(row)
    assert with_lab(row, timezone=ZoneInfo("Europe/Berlin")).dataset.targets[3, 0] == 58
    with pytest.raises(InputError, match="no lab result falls within the data"):
        with_lab("2024-01-01 10:00,58")
    with pytest.raises(InputError, match="no times of day"):
        with_lab("2025-08-13,58")


def test_names_match_loosely_and_a_wrong_one_gets_a_suggestion(read):
    table = read("Feed Rate , current,PS (%),who\n1,2,3,x\n2,1,4,y\n")
    data = select(table, ["ps"], ["feed_rate", " CURRENT"]).dataset
    assert (data.input_names, data.target_names) == (("Feed Rate", "current"), ("PS (%)",))
    for inputs, cause in (
        (["curent"], "did you mean 'current'"),
        (["who"], "no numbers"),
        (["PS"], "twice"),
    ):
        with pytest.raises(InputError, match=cause):
            select(table, ["PS"], inputs)


def test_a_list_of_names_splits_except_within_a_name():
    known = ["c1", "c2", "T", "Inverter 1, KW"]
    assert split_names(["c1,c2, T", "inverter 1, kw,c1"], known) == [
        "c1",
        "c2",
        "T",
        "inverter 1, kw",
        "c1",
    ]


def test_counters_text_and_mostly_missing_columns_are_not_default_inputs(read):
    table = read("n,a,dead,who,y\n1,5,Bad,x,1\n2,3,Bad,y,5\n3,4,1.5,z,2\n")
    chosen = select(table, ["y"])
    assert chosen.dataset.input_names == ("a",)
    assert all(any(repr(name) in note for note in chosen.notes) for name in ("n", "dead", "who"))


def test_an_input_that_is_the_target_gets_a_warning(read):
    a, y = np.random.default_rng(0).normal(size=(2, 50))
    notes = select(read(wide(a=a + y, copy=100 - 2 * y, y=y)), ["y"]).notes
    assert [note.split()[2] for note in notes if note.startswith("Warning")] == ["'copy'"]


@pytest.mark.parametrize(
    ("rows", "value", "said"),
    [
        (slice(0), 0, None),
        (slice(5, 8), -200, "--missing=-200"),
        (slice(5, 6), -9999, "--missing=-9999"),
        (slice(5, 6), 701, "1 spike, as far as 701"),
        (slice(50, 80), 0, None),
        (slice(5, 7), "I/O Timeout", "no value in 2 cells: I/O Timeout (2)"),
    ],
)
def test_findings_point_out_and_change_nothing(read, rows, value, said):
    feed = np.random.default_rng(0).normal(70, 2, 200).astype(object)
    feed[rows] = value
    table = read(wide(feed=feed))
    found = findings(table, table.columns)
    assert [said in finding for finding in found] == [True] * bool(said)
    assert listed(table.columns[0].values) == [None if isinstance(x, str) else x for x in feed]


def test_missing_values_are_named_by_the_option(read):
    table = read(wide(a=[1, -200, "-200.0", "3.4028235E+38"]), missing=("-200", "3.40282e38"))
    assert listed(table.columns[0].values) == [1, None, None, None]


def pulled(results, minutes=range(100, 160)):
    """As a device writes it."""
    rows = (
        f"{stamp(at, '%Y-%m-%dT%H:%M:%S.000Z')},{np.sin(at):.3f},{results.get(at, '')}\n"
        for at in minutes
    )
    return "time,a,PS\n" + "".join(rows)


@pytest.fixture
def with_files(read, tmp_path):
    def with_files(*files, results, **options):
        path, options = tmp_path / "lab.csv", options | {"timezone": ZoneInfo("UTC")}
        path.write_text("time,PS\n" + "".join(f"{stamp(at)},{v}\n" for at, v in results.items()))
        chosen = select(read(*files, **options), ["PS"], lab=path, options=ReadOptions(**options))
        truth = chosen.dataset.targets
        assert len(chosen.lab.results) == np.count_nonzero(~np.isnan(truth))
        return truth[~np.isnan(truth)].tolist(), chosen

    return with_files


@pytest.mark.parametrize("column", [{}, {"PS": [40] * 30 + [41] * 30}])
def test_a_devices_results_join_the_sheets_and_count_once(with_files, column):
    history = wide(a=np.sin(range(60)), **column)
    device = pulled({111: 56.0, 130: 60.5, 150: 59.0})
    values, chosen = with_files(history, device, results={10: 57, 40: 58, 110.8: 56.5})
    assert values == [57, 58, 56.5, 60.5, 59]
    assert "file1.csv adds 2 results of 'PS'" in " ".join(chosen.notes)


def test_a_devices_file_alone_and_saved_again(with_files):
    device = pulled({130: 60.5})
    assert with_files(device, results={105: 57})[0] == [57, 60.5]
    saved = device.replace(".000Z", "")
    assert with_files(wide(a=np.sin(range(60))), saved, results={5: 57})[0] == [57, 60.5]


def test_a_historians_own_column_gives_way_to_the_sheet(with_files):
    history = wide(a=np.sin(range(60)), PS=[57.5 if row == 50 else "" for row in range(60)])
    values, chosen = with_files(history, results={5: 57})
    assert values == [57]
    assert "its column in the data is not used" in " ".join(chosen.notes)


def test_the_labs_clock_can_be_shifted(with_files):
    _, chosen = with_files(wide(a=np.sin(range(60))), results={65: 57}, lab_offset=-3600)
    assert chosen.dataset.targets[5, 0] == 57
