"""Each stated limit holds, and the server goes on serving."""

import asyncio
import contextlib
import logging
import math
import struct
import sys
from urllib.parse import urlsplit

import pytest
from asyncua import ua
from asyncua.common.utils import Buffer
from asyncua.ua import ua_binary
from hypothesis import given
from hypothesis import strategies as st

from lgcn_runtime.serve.opcua import limits
from lgcn_runtime.serve.opcua.decoding import bound_decoding
from lgcn_runtime.serve.opcua.methods import method_id
from lgcn_runtime.serve.opcua.trust import Role
from tests.runtime.serve.opcua.requests import cut, item, open_session, subscribe
from tests.runtime.serve.opcua.rig import asynchronous, node, plain, secure, serving, until, watch


@contextlib.asynccontextmanager
async def raw(url, **options):
    reader, writer = await asyncio.open_connection("127.0.0.1", urlsplit(url).port, **options)
    try:
        yield reader, writer
    finally:
        writer.close()


async def rest_of(reader):
    """What the server says until it closes the connection."""
    with contextlib.suppress(ConnectionResetError):
        return await reader.read()
    return b""


@asynchronous
async def test_readers_cannot_take_the_sessions_of_the_trusted(tmp_path):
    async with serving(tmp_path) as rig, contextlib.AsyncExitStack() as clients:
        for _ in range(limits.UNTRUSTED_SESSIONS):
            await clients.enter_async_context(plain(rig.url))
        with pytest.raises(ua.uaerrors.BadTooManySessions):
            await plain(rig.url).connect()
        engineer = rig.identity("engineer", Role.MANAGE)
        for _ in range(limits.SESSIONS - limits.UNTRUSTED_SESSIONS):
            last = await clients.enter_async_context(await secure(rig.url, engineer))
        with pytest.raises(ua.uaerrors.BadTooManySessions):
            await (await secure(rig.url, engineer)).connect()
        assert await node(last).read_value() == 50.0


@asynchronous
async def test_silent_connections_give_way_and_time_out(tmp_path, monkeypatch):
    async with serving(tmp_path) as rig, contextlib.AsyncExitStack() as stack:
        subscriber = await stack.enter_async_context(plain(rig.url))
        silent = [await stack.enter_async_context(raw(rig.url)) for _ in range(limits.CONNECTIONS)]
        assert await rest_of(silent[0][0]) == b""
        async with plain(rig.url) as newcomer:
            assert await node(newcomer).read_value() == 50.0
        monkeypatch.setattr(limits, "IDLE_SECONDS", 0.0)
        assert await rest_of(silent[-1][0]) == b""
        assert await node(subscriber).read_value() == 50.0


@asynchronous
async def test_bytes_that_are_no_request_end_only_their_connection(tmp_path, caplog):
    tiny_buffers = ua.Hello(ReceiveBufferSize=64, SendBufferSize=64)
    cases = {
        b"HELF" + struct.pack("<I", 2**31): "BadRequestTooLarge",
        b"GET / HTTP/1.1\r\n\r\n": "BadRequestTooLarge",
        b"HELF" + struct.pack("<I", 3): "BadTcpMessageTypeInvalid",
        b"XYZF" + struct.pack("<I", 12) + bytes(4): "BadTcpMessageTypeInvalid",
        b"MSGF" + struct.pack("<I", 32) + bytes(24): "BadTcpSecureChannelUnknown",
        ua_binary.uatcp_to_binary(ua.MessageType.Hello, tiny_buffers): "BadTcpNotEnoughResources",
    }
    async with serving(tmp_path) as rig:
        for data, expected in cases.items():
            async with raw(rig.url) as (reader, writer):
                writer.write(data)
                error = (await rest_of(reader)).partition(b"ERRF")[2]
                assert ua.StatusCode(int.from_bytes(error[4:8], "little")).name == expected
        assert not [record for record in caplog.records if record.levelno >= logging.WARNING]
        async with plain(rig.url) as client:
            assert await node(client).read_value() == 50.0


@asynchronous
async def test_only_a_manager_may_send_a_large_request(tmp_path):
    async with serving(tmp_path) as rig:
        client = await secure(rig.url, rig.identity("lab", Role.LAB))
        await client.connect()
        with pytest.raises((ua.uaerrors.BadRequestTooLarge, ConnectionError)):
            await node(client).write_value(bytes(limits.REQUEST_BYTES))
        await client.disconnect()
        async with await secure(rig.url, rig.identity("engineer", Role.MANAGE)) as client:
            with pytest.raises(ua.uaerrors.BadNotWritable):
                await node(client).write_value(bytes(limits.REQUEST_BYTES))


@asynchronous
async def test_the_operations_in_a_request_are_limited_as_advertised(tmp_path):
    async with serving(tmp_path) as rig, plain(rig.url) as client:
        advertised = ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead
        limit = await client.get_node(advertised).read_value()
        assert await client.read_values([node(client)] * limit) == [50.0] * limit
        with pytest.raises(ua.uaerrors.BadTooManyOperations):
            await client.read_values([node(client)] * (limit + 1))
        with pytest.raises(ua.uaerrors.BadTooManyOperations):
            await client.browse_nodes([node(client)] * (limits.NODES_PER_BROWSE + 1))


@asynchronous
async def test_no_value_is_so_large_that_a_read_of_many_would_take_the_memory(tmp_path):
    largest = ua.ObjectIds.OpcUa_XmlSchema, ua.ObjectIds.OpcUa_BinarySchema
    async with serving(tmp_path) as rig, plain(rig.url) as client:
        for value in await client.read_values(map(client.get_node, largest)):
            assert len(value or b"") <= 4096


@asynchronous
async def test_subscriptions_and_their_items_are_limited(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "ITEMS_PER_SESSION", 3)
    monkeypatch.setattr(limits, "ITEMS", 5)
    async with serving(tmp_path) as rig, plain(rig.url) as one, plain(rig.url) as other:
        for client, room in ((one, 2), (other, 1)):
            watcher = await watch(client)
            handles = await watcher.subscription.subscribe_data_change([node(client)] * 3)
            refused = [handle.name for handle in handles if isinstance(handle, ua.StatusCode)]
            assert refused == ["BadTooManyMonitoredItems"] * (3 - room)
        for interval in (0, 1e-9, -1, math.nan):
            asked = ua.CreateSubscriptionParameters(RequestedPublishingInterval=interval)
            granted = await one.uaclient.create_subscription(asked, lambda result: None)
            assert granted.RevisedPublishingInterval == limits.SHORTEST_PUBLISHING_MS
        for _ in range(limits.SUBSCRIPTIONS_PER_SESSION - 5):
            await one.create_subscription(1000, watcher)
        with pytest.raises(ua.uaerrors.BadTooManySubscriptions):
            await one.create_subscription(1000, watcher)


@asynchronous
async def test_queues_are_granted_as_far_as_the_sessions_share_goes(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "QUEUED_PER_SESSION", 12)
    async with serving(tmp_path) as rig, plain(rig.url) as client:
        feed = await subscribe(client)
        granted = await feed.monitor(*[item(handle, queue=10) for handle in range(3)])
        assert [each.RevisedQueueSize for each in granted] == [10, 4, 1]
        for value in range(100):
            await rig.publish(value)
        assert await feed.values() == [
            *((0, value) for value in range(90, 100)),
            *((1, value) for value in range(96, 100)),
            (2, 99),
        ]


@pytest.mark.parametrize("stock", ["ITEMS", "SUBSCRIPTIONS", "QUEUED"])
@asynchronous
async def test_readers_cannot_use_up_what_the_trusted_need(tmp_path, monkeypatch, stock):
    async def take_all(client):
        with contextlib.suppress(ua.uaerrors.BadTooManySubscriptions):
            for _ in range(5):
                await (await subscribe(client)).monitor(item(queue=3))

    monkeypatch.setattr(limits, stock, 4)
    async with serving(tmp_path) as rig, plain(rig.url) as reader:
        await take_all(reader)
        async with await secure(rig.url, rig.identity("scada", Role.READ)) as scada:
            feed = await subscribe(scada)
            (granted,) = await feed.monitor(item(queue=3))
            assert (granted.StatusCode.name, granted.RevisedQueueSize) == ("Good", 3)
            assert await feed.values() == [(1, 50.0)]


@pytest.mark.skipif(sys.platform != "linux", reason="needs a second loopback address")
@asynchronous
async def test_a_flood_of_connections_displaces_only_itself(tmp_path):
    async with serving(tmp_path) as rig, contextlib.AsyncExitStack() as stack:
        scada = await secure(rig.url, rig.identity("scada", Role.READ))
        await scada.connect_socket()  # and nothing says yet who it is
        flood = [
            await stack.enter_async_context(raw(rig.url, local_addr=("127.0.0.2", 0)))
            for _ in range(limits.CONNECTIONS + 1)
        ]
        assert await rest_of(flood[0][0]) == b""
        await scada.send_hello()
        await scada.open_secure_channel()
        crowd = [await stack.enter_async_context(raw(rig.url)) for _ in range(limits.CONNECTIONS)]
        assert await rest_of(crowd[0][0]) == b""
        await scada.create_session()
        await scada.activate_session()
        assert await node(scada).read_value() == 50.0
        await scada.disconnect()


@asynchronous
async def test_readers_that_have_spent_their_time_delay_no_trusted_client(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "UNTRUSTED_CPU_SHARE", 1e-9)  # one request costs days
    async with serving(tmp_path) as rig:
        reader = plain(rig.url)
        await asyncio.wait_for(reader.connect(), 20)
        await node(reader).read_value()
        held = asyncio.create_task(node(reader).read_value())
        async with await secure(rig.url, rig.identity("scada", Role.READ)) as scada:
            assert await node(scada).read_value() == 50.0
        assert not held.done()
        held.cancel()
        reader.disconnect_socket()


@pytest.mark.parametrize("stock", ["UNTRUSTED_SESSIONS", "SUBSCRIPTIONS", "ITEMS", "QUEUED"])
@asynchronous
async def test_sessions_that_lost_their_connection_give_way(tmp_path, monkeypatch, stock):
    monkeypatch.setattr(limits, stock, 1)
    async with serving(tmp_path) as rig:
        for _ in range(2):
            client = await open_session(plain(rig.url))
            (granted,) = await (await subscribe(client)).monitor(item(queue=2))
            assert (granted.StatusCode.name, granted.RevisedQueueSize) == ("Good", 2)
            await cut(rig, client)


@asynchronous
async def test_a_client_cannot_end_the_subscription_of_another(tmp_path):
    async with serving(tmp_path) as rig, plain(rig.url) as one, plain(rig.url) as other:
        watcher = await watch(one)
        request = ua.DeleteSubscriptionsRequest()
        request.Parameters.SubscriptionIds = [watcher.subscription.subscription_id]
        answer = await other.uaclient.protocol.send_request(request)
        results = ua_binary.struct_from_binary(ua.DeleteSubscriptionsResponse, answer).Results
        assert [result.name for result in results] == ["BadSubscriptionIdInvalid"]
        await rig.publish(51.0)
        await watcher.until(51.0)


@asynchronous
async def test_calls_beyond_the_rate_are_made_to_wait(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "CALLS_PER_SECOND", 1e-3)
    monkeypatch.setattr(limits, "BURST_SECONDS", 2500.0)  # two calls, then minutes
    async with serving(tmp_path) as rig:
        eager = await secure(rig.url, rig.identity("eager", Role.READ))
        await eager.connect()
        for _ in range(2):
            await node(eager, "lightgcnet").call_method(method_id("Status"))
        third = asyncio.create_task(node(eager, "lightgcnet").call_method(method_id("Status")))
        async with await secure(rig.url, rig.identity("other", Role.READ)) as other:
            assert "Mill1" in await node(other, "lightgcnet").call_method(method_id("Status"))
        assert not third.done()
        third.cancel()
        eager.disconnect_socket()


def test_a_pace_allows_a_burst_and_then_its_rate(monkeypatch):
    monkeypatch.setattr(limits.time, "monotonic", lambda: 1000.0)
    pace = limits.Pace(5.0)
    pace.spend(5.0 * limits.BURST_SECONDS)
    assert pace.delay() == 0
    pace.spend(10)
    assert pace.delay() == 2.0


def cells(value):
    return 1 + sum(map(cells, value)) if isinstance(value, list) else 1


@given(st.integers(-1, 2**31 - 1), st.lists(st.integers(-2, 1000), max_size=12))
def test_decoding_builds_no_more_than_it_was_sent(count, dimensions):
    bound_decoding()
    shape = struct.pack(f"<{len(dimensions) + 1}i", len(dimensions), *dimensions)
    for array in (struct.pack("<Bi", 0xC0, count), struct.pack("<Bi6B", 0xC3, 6, *range(6))):
        variant = ua_binary.variant_from_binary(Buffer(array + shape))
        assert cells(variant.Value) < 64


def test_a_whole_matrix_is_still_decoded():
    bound_decoding()
    matrix = ua.Variant([[1, 2, 3], [4, 5, 6]], ua.VariantType.Int32)
    assert ua_binary.variant_from_binary(Buffer(ua_binary.variant_to_binary(matrix))) == matrix


@asynchronous
async def test_clients_that_come_and_go_leave_nothing_behind(tmp_path):
    async with serving(tmp_path) as rig, plain(rig.url) as steady:
        core = rig.server._running[1].core
        for _ in range(5):
            client = await open_session(plain(rig.url))
            await (await subscribe(client)).monitor(item())
            await cut(rig, client)
        for session in core.sessions.all()[1:]:
            session.timeout = 0.0
        await until(lambda: len(core.sessions.all()) == 1)
        assert not core.space._watchers
        assert await node(steady).read_value() == 50.0
