"""HistoryRead, against Part 11."""

import itertools

from asyncua import ua
from hypothesis import given
from hypothesis import strategies as st

from lgcn_runtime.serve.opcua import history
from tests.runtime.serve.opcua.requests import PS, UNKNOWN, Stamps, ask, moment, refused
from tests.runtime.serve.opcua.rig import START, asynchronous, plain, scan, serving

SCANS = (10, 20, 30, 40)


def raw(start, end, count=0, *, bounds=False):
    times = (ua.get_win_epoch() if each is None else moment(each) for each in (start, end))
    return ua.ReadRawModifiedDetails(False, *times, count, bounds)


async def page(client, details, point=None, *, node=PS, release=False, stamps=Stamps.Both, **more):
    answer = await ask(
        client,
        "HistoryRead",
        HistoryReadDetails=details,
        TimestampsToReturn=stamps,
        ReleaseContinuationPoints=release,
        NodesToRead=[ua.HistoryReadValueId(node, ContinuationPoint=point, **more)],
    )
    return answer.Results[0]


def shown(values):
    """Each value's time; as text where it is a bound that was not found."""
    times = ((round(each.SourceTimestamp.timestamp() - START), each) for each in values)
    return [str(at) if each.StatusCode.name == "BadBoundNotFound" else at for at, each in times]


async def whole(client, details):
    values, point = [], None
    while True:
        result = await page(client, details, point)
        assert len(result.HistoryData.DataValues) <= (details.NumValuesPerNode or 99)
        values += result.HistoryData.DataValues
        if not (point := result.ContinuationPoint):
            return shown(values)


async def filled(rig):
    for at in SCANS[1:]:
        await rig.publish(at, at=START + at)


@asynchronous
async def test_a_window_holds_its_start_and_not_its_end(tmp_path):
    cases = {
        (10, 30): [10, 20],
        (30, 50): [30, 40],
        (30, 10): [30, 20],
        (20, 20): [20],
        (25, 25): [],
        (20, None): [20, 30, 40],
        (None, 30): [30, 20, 10],
        (None, None): [40, 30, 20, 10],
    }
    async with serving(tmp_path, scan(at=START + 10)) as rig, plain(rig.url) as client:
        await filled(rig)
        for (window, expected), count in itertools.product(cases.items(), (0, 1, 3)):
            assert await whole(client, raw(*window, count)) == expected
        assert (await page(client, raw(25, 26))).StatusCode.name == "GoodNoData"


@asynchronous
async def test_bounds_are_the_values_at_or_beyond_each_edge(tmp_path):
    cases = {
        (15, 35): [10, 20, 30, 40],
        (20, 30): [20, 30],
        (35, 15): [40, 30, 20, 10],
        (5, 45): ["5", 10, 20, 30, 40, "45"],
        (45, 5): ["45", 40, 30, 20, 10, "5"],
        (20, 20): [20, 30],
        (25, 25): [20, 30],
        (1, 2): ["1", 10],
        (45, None): [40, "41"],
        (None, 15): [20, 10, "9"],
        (None, None): [40, 30, 20, 10],
    }
    async with serving(tmp_path, scan(at=START + 10)) as rig, plain(rig.url) as client:
        await filled(rig)
        for (window, expected), count in itertools.product(cases.items(), (0, 1, 3)):
            assert await whole(client, raw(*window, count, bounds=True)) == expected


@asynchronous
async def test_a_continuation_point_serves_once_and_only_its_own_read(tmp_path):
    async with serving(tmp_path, scan(at=START + 10)) as rig, plain(rig.url) as client:
        await filled(rig)
        details = raw(0, 99, 1)
        used, released, others = [(await page(client, details)).ContinuationPoint for _ in "123"]
        assert shown((await page(client, details, used)).HistoryData.DataValues) == [20]
        assert (await page(client, details, released, release=True)).StatusCode.is_good()
        async with plain(rig.url) as other:
            for asker, point in (client, used), (client, released), (client, b"x"), (other, others):
                result = await page(asker, details, point)
                assert result.StatusCode.name == "BadContinuationPointInvalid"


@asynchronous
async def test_other_reads_of_history_are_refused_with_their_own_status(tmp_path):
    everything = raw(-1, 99)
    cases = [
        (everything, {"node": UNKNOWN}, "BadNodeIdUnknown"),
        (everything, {"node": ua.NodeId("Mill1.Drift", 2)}, "BadHistoryOperationUnsupported"),
        (everything, {"IndexRange": "0"}, "BadIndexRangeNoData"),
        (everything, {"DataEncoding": ua.QualifiedName("Default XML")}, "BadDataEncodingInvalid"),
        (ua.ReadRawModifiedDetails(True), {}, "BadHistoryOperationUnsupported"),
        (ua.ReadProcessedDetails(), {}, "BadHistoryOperationUnsupported"),
        (None, {}, "BadHistoryOperationInvalid"),
    ]
    async with serving(tmp_path) as rig, plain(rig.url) as client:
        for details, more, status in cases:
            assert (await page(client, details, **more)).StatusCode.name == status
        with refused("BadTimestampsToReturnInvalid"):
            await page(client, everything, stamps=Stamps.Neither)
        (value,) = (await page(client, everything, stamps=Stamps.Source)).HistoryData.DataValues
        assert (value.SourceTimestamp, value.ServerTimestamp) == (moment(0), None)


@given(
    st.lists(st.integers(0, 12), max_size=15),
    st.sets(st.integers(0, 12), max_size=4),
    st.integers(0, 4),
    st.booleans(),
)
def test_adjoining_windows_hold_each_value_once_whatever_the_clock_did(times, cuts, count, back):
    recent = history.Recent()
    for number, time in enumerate(times):
        recent.add(moment(time), number, ua.StatusCodes.Good)
    found = []
    for window in itertools.pairwise(sorted({-1, 13, *cuts}, reverse=back)):
        cursor = history.Cursor.of(raw(*window, count))
        while cursor:
            values, cursor = recent.read(cursor)
            found += [each.Value.Value for each in values]
    assert found == sorted(range(len(times)), key=times.__getitem__)[:: -1 if back else 1]
