"""The habits of real OPC UA servers, each in several forms."""

import asyncio
import contextlib
import time
from datetime import UTC, datetime, timedelta

import pytest
from asyncua import ua
from asyncua.server.internal_session import InternalSession

from lgcn_runtime.base.errors import InputError
from lgcn_runtime.base.records import Quality
from lgcn_runtime.base.section import Section
from lgcn_runtime.field.config import parse_tag
from lgcn_runtime.field.driver import WriteError, Written
from lgcn_runtime.field.tags import meaning
from lgcn_runtime.field.writeback import Writeback, parse_writeback
from tests.runtime.field.rig import Reader, asynchronous, source, table, until
from tests.runtime.field.statuses import status

GOOD, UNCERTAIN, BAD = Quality
IDS = ua.ObjectIds


def show(dcs, monkeypatch, node_id, value):
    """From now on a Read of the node gives `value()`."""
    space = dcs.server.iserver.aspace
    read = space.read_attribute_value

    def reading(node, attribute):
        is_shown = (node, attribute) == (node_id, ua.AttributeIds.Value)
        return ua.DataValue(value()) if is_shown else read(node, attribute)

    monkeypatch.setattr(space, "read_attribute_value", reading)


@contextlib.asynccontextmanager
async def lazy_node(dcs):
    """Its copy is refreshed only while it is monitored. Gives its id, and the plant's value."""
    node, place = await dcs.add(42.0)
    attribute, truth = dcs.server.iserver.aspace[node.nodeid].attributes[13], [68.0]

    async def refresh():
        while True:
            await asyncio.sleep(0.05)
            if attribute.datachange_callbacks:
                await node.write_value(truth[0])

    task = asyncio.create_task(refresh())
    yield place, truth
    task.cancel()


async def follows(plc, tag, value):
    deadline = time.monotonic() + 60
    while (await plc.until(GOOD, tag))[0].value != value:
        assert time.monotonic() < deadline
        await asyncio.sleep(0.02)


@asynchronous
async def test_a_server_that_refreshes_only_what_is_monitored(runner, dcs, monkeypatch):
    async with lazy_node(dcs) as (place, truth), Reader(source(dcs.url, timeout="1s")) as plc:
        tag = plc.tag(place)
        assert (await plc.until(GOOD, tag))[0].value == 68

        dcs.drop_connections()
        await asyncio.sleep(0.1)
        truth[0] = 69.0
        await follows(plc, tag, 69)


@asynchronous
async def test_a_subscription_that_ends_unannounced_is_made_anew(runner, dcs, monkeypatch):
    monkeypatch.setattr("lgcn_runtime.field.opcua.monitor._PUBLISHING", 0.05)
    async with lazy_node(dcs) as (place, truth), Reader(source(dcs.url, timeout="200ms")) as plc:
        await follows(plc, tag := plc.tag(place), 68)
        await until(lambda: plc.plant.driver("plc")._monitor._heard < float("inf"))
        service = dcs.server.iserver.subscription_service
        await service.delete_subscriptions(list(service.subscriptions))
        truth[0] = 69.0
        await follows(plc, tag, 69)


@pytest.mark.parametrize(
    ("code", "quality"), [("BadServiceUnsupported", GOOD), ("BadTooManySubscriptions", UNCERTAIN)]
)
@asynchronous
async def test_a_node_that_cannot_be_monitored_must_be_seen_to_move(
    runner, dcs, monkeypatch, code, quality
):
    """Unless the server has no subscriptions at all, and so cannot be waiting for one."""

    async def refuse(*args, **keys):
        raise ua.UaStatusCodeError(getattr(ua.StatusCodes, code))

    monkeypatch.setattr(InternalSession, "create_subscription", refuse)
    node, place = await dcs.add(1.0)
    earlier = datetime.now(UTC) - timedelta(seconds=30)
    await node.write_value(ua.DataValue(ua.Variant(42.0), SourceTimestamp=earlier))
    async with Reader(source(dcs.url)) as plc:
        assert (await plc.read(plc.tag(place)))[0].quality is quality
        assert await plc.values(plc.tag(place, max_age="off")) == [42]
        await node.write_value(43.0)
        assert await plc.values(plc.tag(place)) == [43]


@pytest.mark.parametrize(
    ("node", "value", "said"),
    [
        *((IDS.Server_ServerStatus_State, s, s.name) for s in list(ua.ServerState)[1:]),
        (IDS.Server_ServiceLevel, 0, "ServiceLevel is 0"),
        (IDS.Server_ServiceLevel, 1, "ServiceLevel is 1"),
    ],
)
@asynchronous
async def test_a_server_that_is_not_running(runner, dcs, no_warm_up, node, value, said):
    _, place = await dcs.add(1.0)
    async with Reader(source(dcs.url, timeout="2s")) as plc:
        await plc.until(GOOD, tag := plc.tag(place))
        with pytest.MonkeyPatch.context() as patch:
            show(dcs, patch, ua.NodeId(node), lambda: ua.Variant(int(value), ua.VariantType.Int32))
            (reading,) = await plc.read(tag)
        assert (reading.quality, said in reading.reason) == (BAD, True)
        await plc.until(GOOD, tag)


@pytest.mark.parametrize(("level", "keys"), [(100, {}), (0, {"ignore_service_level": True})])
@asynchronous
async def test_a_service_level_that_says_nothing_of_the_values(
    runner, dcs, no_warm_up, monkeypatch, level, keys
):
    show(dcs, monkeypatch, ua.NodeId(IDS.Server_ServiceLevel), lambda: level)
    async with Reader(source(dcs.url, **keys)) as plc:
        assert await plc.values(plc.tag((await dcs.add(1.0))[1])) == [1]


@pytest.mark.parametrize("ahead", [-1200, 45, 86400])
@pytest.mark.parametrize("as_number", [False, True])
@asynchronous
async def test_a_sample_time_is_taken_against_the_servers_clock(
    runner, dcs, no_warm_up, monkeypatch, ahead, as_number
):
    offset = [timedelta(seconds=ahead)]
    clock = ua.NodeId(IDS.Server_ServerStatus_CurrentTime)
    show(dcs, monkeypatch, clock, lambda: datetime.now(UTC) + offset[0])
    sampled = datetime.now(UTC) - timedelta(minutes=30)
    given = sampled + offset[0]
    _, place = await dcs.add(given.timestamp() if as_number else given)
    async with Reader(source(dcs.url)) as plc:
        keys = {"is_time": True} if as_number else {}
        tag = parse_tag(Section({"source": "plc", "node": place}), plc.sources, steady=True, **keys)
        first = (await plc.until(GOOD, tag))[0].value
        assert first == pytest.approx(sampled.timestamp(), abs=3)
        assert ("behind" if ahead < 0 else "ahead") in plc.plant.driver("plc").notes[0]
        offset[0] = timedelta()  # someone sets its clock, and the sample stays the same one
        assert await plc.values(tag) == [first]
        assert not plc.plant.driver("plc").notes


@asynchronous
async def test_a_clock_that_has_stopped_corrects_nothing(runner, dcs, no_warm_up, monkeypatch):
    monkeypatch.setattr("lgcn_runtime.field.opcua.clock._STOPPED_AFTER", 0.05)
    sampled, stopped = datetime.now(UTC), datetime.now(UTC) - timedelta(hours=1)
    show(dcs, monkeypatch, ua.NodeId(IDS.Server_ServerStatus_CurrentTime), lambda: stopped)
    async with Reader(source(dcs.url)) as plc:
        (reading,) = await plc.until(GOOD, plc.tag((await dcs.add(sampled))[1]))
    assert reading.value == sampled.timestamp()


@asynchronous
async def test_a_server_that_hangs_up_on_a_subscription_is_still_read(runner, dcs, monkeypatch):
    async def hang_up(*args, **keys):
        dcs.drop_connections()
        raise ua.UaStatusCodeError(ua.StatusCodes.BadInternalError)

    monkeypatch.setattr(InternalSession, "create_subscription", hang_up)
    async with Reader(source(dcs.url, timeout="500ms")) as plc:
        await follows(plc, plc.tag((await dcs.add(1.0))[1], max_age="1h"), 1)


@pytest.mark.parametrize(
    ("code", "kept", "word"),
    [
        ("GoodClamped", 60.0, 0),
        ("Good", 60.0, 0),
        ("GoodCompletesAsynchronously", 60.0, 0),
        ("Good", 75.04, 192),  # rounded
    ],
)
@asynchronous
async def test_a_write_that_is_not_taken_as_sent(runner, dcs, monkeypatch, code, kept, word):
    nodes = {key: await dcs.add(0.0) for key in ("estimate", "quality", "heartbeat")}
    write, words = InternalSession.write, []

    async def clamping(session, params):
        (item,) = params.NodesToWrite
        if item.NodeId == nodes["quality"][0].nodeid:
            words.append(item.Value.Value.Value)
        if item.Value.Value.Value != 75:
            return await write(session, params)
        item.Value = ua.DataValue(ua.Variant(kept))
        await write(session, params)
        return [ua.StatusCode(getattr(ua.StatusCodes, code))]

    text = "\n".join(f'{k} = {{ source = "plc", node = "{n}" }}' for k, (_, n) in nodes.items())
    async with Reader(source(dcs.url, timeout="500ms")) as plc:
        monkeypatch.setattr(InternalSession, "write", clamping)
        writeback = Writeback(parse_writeback(table(text), plc.sources), plc.plant)
        while word not in words and len(words) < 3:
            writeback.publish(status(75.0, GOOD))
            await until(writeback._task.done)
    assert max(words) == word


@asynchronous
async def test_a_server_that_shows_a_write_late_is_trusted_again_after_losing_one(
    runner, dcs, monkeypatch
):
    monkeypatch.setattr("lgcn_runtime.field.opcua.driver._LIMIT_KEPT", 0.0)
    (node, estimate), (_, quality) = await dcs.add(0.0), await dcs.add(0.0)
    async with Reader(source(dcs.url, timeout="500ms")) as plc:
        written, word, shown = Written(plc.tag(estimate), 75.0, 0.1), plc.tag(quality), [-9999.0]
        show(dcs, monkeypatch, node.nodeid, lambda: shown.pop(0) if shown[1:] else shown[0])
        with pytest.raises(WriteError, match="kept another value"):
            await plc.plant.write(word, 192, [written])
        shown[:] = [-9999.0, -9999.0, -9999.0, 75.0]
        await plc.plant.write(word, 192, [written])


@asynchronous
async def test_a_write_that_the_server_says_it_has_ignored(runner, dcs, monkeypatch):
    async def ignoring(session, params):
        return [ua.StatusCode(ua.StatusCodes.GoodDataIgnored)]

    _, place = await dcs.add(0.0)
    monkeypatch.setattr(InternalSession, "write", ignoring)
    async with Reader(source(dcs.url)) as plc:
        with pytest.raises(WriteError, match="GoodDataIgnored"):
            await plc.plant.write(plc.tag(place), 75.0)


@asynchronous
async def test_the_elements_of_an_array(runner, dcs, no_warm_up):
    (_, array), (_, single) = await dcs.add([2.0, 7.0, float("nan")]), await dcs.add(1.0)
    async with Reader(source(dcs.url)) as plc:
        tags = [plc.tag(array, index=0), plc.tag(array, index=1, scale=10)]
        assert await plc.values(*tags) == [2, 70]
        wrong = [plc.tag(array, index=2), plc.tag(array, index=3), plc.tag(single, index=0)]
        readings = await plc.read(*wrong, plc.tag(array))
        with pytest.raises(InputError, match="index"):
            plc.tag(array, index=-1)
    assert {reading.quality for reading in readings} == {BAD}
    assert "give an index" in readings[-1].reason


def test_a_tags_meaning_is_as_it_was_stored_and_tells_elements_apart():
    plc = Reader(source("opc.tcp://127.0.0.1"), source("modbus-tcp://127.0.0.1", "bus"))
    assert meaning(plc.tag("nsu=urn:a;s=T", scale=2)) == "nsu=urn:a;s=T * 2.0 + 0.0"
    assert meaning(plc.tag("40001", source="bus", bit=3)) == "hr:0 bit 3 uint16 ABCD * 1.0 + 0.0"
    tags = [plc.tag("s=T"), plc.tag("s=T index 0"), *(plc.tag("s=T", index=i) for i in (0, 1))]
    assert len(set(map(meaning, tags))) == 4
