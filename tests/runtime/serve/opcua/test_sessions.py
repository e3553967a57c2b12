"""Discovery, channels and sessions, against Parts 4 and 6."""

import asyncio
import contextlib
from urllib.parse import urlsplit

import pytest
from asyncua import ua
from asyncua.common.utils import Buffer
from asyncua.ua import ua_binary

from lgcn_runtime.serve.opcua import limits, methods
from lgcn_runtime.serve.opcua.trust import Role
from tests.runtime.serve.opcua.requests import (
    PS,
    Feed,
    ask,
    cut,
    item,
    notifications,
    open_session,
    read_one,
    refused,
    resume,
    subscribe,
)
from tests.runtime.serve.opcua.rig import asynchronous, node, plain, secure, serving, until

SHORT_SECONDS = 1.5


@asynchronous
async def test_discovery_follows_its_filters_and_the_address_that_was_used(tmp_path, caplog):
    async with serving(tmp_path) as rig:
        client = plain(rig.url)
        await client.connect_sessionless()
        outside = "opc.tcp://router.example:14840"
        endpoints = (await ask(client, "GetEndpoints", EndpointUrl=outside)).Endpoints
        assert [each.EndpointUrl for each in endpoints] == [outside] * 4
        assert not (await ask(client, "GetEndpoints", ProfileUris=["urn:https"])).Endpoints
        for odd in (None, "opc.tcp://[", "opc.tcp://" + "x" * 5000):
            answer = await ask(client, "GetEndpoints", EndpointUrl=odd)
            assert answer.Endpoints[0].EndpointUrl == rig.url
        uri = endpoints[0].Server.ApplicationUri
        for wanted, count in (([], 1), ([uri], 1), (["urn"], 0)):
            assert len((await ask(client, "FindServers", ServerUris=wanted)).Servers) == count
        with refused("BadRequestTooLarge"):
            await ask(client, "GetEndpoints", LocaleIds=[""] * 5000)
        await client.disconnect_sessionless()
    assert "'router.example', which its certificate does not name" in caplog.text


@asynchronous
async def test_each_side_gets_chunks_that_fit_its_own_buffer(tmp_path):
    hello = ua.Hello(ReceiveBufferSize=9000, SendBufferSize=20_000, MaxMessageSize=50_000)
    async with serving(tmp_path) as rig:
        reader, writer = await asyncio.open_connection("127.0.0.1", urlsplit(rig.url).port)
        with contextlib.closing(writer):
            writer.write(ua_binary.uatcp_to_binary(ua.MessageType.Hello, hello))
            body = Buffer((await reader.readexactly(28))[8:])
            granted = ua_binary.struct_from_binary(ua.Acknowledge, body)
    assert (granted.ReceiveBufferSize, granted.SendBufferSize) == (20_000, 9000)
    assert granted.MaxMessageSize == limits.MANAGER_REQUEST_BYTES


@pytest.mark.parametrize("said_in", ["Hello", "CreateSession"])
@asynchronous
async def test_an_answer_beyond_the_clients_limit_is_refused_or_split(tmp_path, said_in):
    async with serving(tmp_path) as rig:
        client = plain(rig.url)
        client.max_messagesize = 10_000 * (said_in == "Hello")
        await client.connect_sessionless()
        await client.uaclient.create_session(
            ua.CreateSessionParameters(MaxResponseMessageSize=10_000 * (said_in != "Hello"))
        )
        await client.activate_session()
        with refused("BadResponseTooLarge"):
            await ask(client, "Read", NodesToRead=[ua.ReadValueId(PS, 13)] * 1000)
        feed = await subscribe(client)
        await feed.monitor(*map(item, range(400)))
        assert len(await feed.values() + await feed.values()) == 400
        client.disconnect_socket()


@asynchronous
async def test_a_channel_is_renewed_but_not_issued_twice(tmp_path):
    async with serving(tmp_path) as rig:
        client = await open_session(await secure(rig.url, rig.identity("scada", Role.READ)))
        client.secure_channel_timeout = 0
        await client.open_secure_channel(renew=True)
        client.uaclient.revolve_security_token()
        assert client.secure_channel_timeout == 3_600_000
        assert await node(client).read_value() == 50.0
        with pytest.raises((ua.uaerrors.BadRequestTypeInvalid, ConnectionError)):
            await client.open_secure_channel()
        client.disconnect_socket()


@asynchronous
async def test_a_channel_that_is_not_renewed_is_closed(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "SHORTEST_TOKEN_SECONDS", 0.001, raising=False)
    async with serving(tmp_path) as rig:
        client = await open_session(plain(rig.url))
        client.secure_channel_timeout = 1
        with contextlib.suppress(ua.UaError, ConnectionError):
            await client.open_secure_channel(renew=True)
        await until(lambda: client.uaclient.protocol.transport is None, 20)


@asynchronous
async def test_a_request_needs_the_token_of_an_active_session_on_its_channel(tmp_path):
    async with serving(tmp_path) as rig, plain(rig.url) as other:
        client = await open_session(plain(rig.url))
        protocol = client.uaclient.protocol
        first = protocol.authentication_token
        await client.create_session()
        with refused("BadSessionNotActivated"):
            await read_one(client, PS)
        for token, status in (
            (ua.NodeId(), "BadSessionIdInvalid"),
            (other.uaclient.protocol.authentication_token, "BadSecureChannelIdInvalid"),
        ):
            protocol.authentication_token = token
            for service in ("Read", "CloseSession"):
                with refused(status):
                    await ask(client, service)
        protocol.authentication_token = first  # a second session has not ended it
        assert (await read_one(client, PS)).Value.Value == 50.0
        await ask(client, "CloseSession")
        with refused("BadSessionIdInvalid"):
            await read_one(client, PS)
        client.disconnect_socket()


@asynchronous
async def test_a_secure_session_needs_a_nonce_its_certificate_and_a_signature(tmp_path):
    async with serving(tmp_path) as rig:
        scada, other = rig.identity("scada", Role.READ), rig.identity("engineer")
        client = await secure(rig.url, scada)
        await client.connect_sessionless()
        with refused("BadNonceInvalid"):
            await ask(client, "CreateSession", ClientNonce=bytes(8), ClientCertificate=scada.der)
        with refused("BadSecurityChecksFailed"):
            await ask(client, "CreateSession", ClientNonce=bytes(32), ClientCertificate=other.der)
        await client.create_session()
        with refused("BadApplicationSignatureInvalid"):
            await ask(client, "ActivateSession")
        await client.activate_session()
        assert await node(client).read_value() == 50.0
        client.disconnect_socket()


@pytest.mark.parametrize("catches_up", [True, False])
@asynchronous
async def test_a_session_is_resumed_after_a_cut_with_nothing_lost(
    tmp_path, monkeypatch, catches_up
):
    monkeypatch.setattr(limits, "REPUBLISH_SECONDS", 1000.0 if catches_up else 0.3)
    async with serving(tmp_path) as rig:
        scada = rig.identity("scada", Role.READ)
        former = await open_session(await secure(rig.url, scada))
        feed = await subscribe(former)
        await feed.monitor(item())
        await feed.publish()  # as if this answer had been lost
        await cut(rig, former)
        for value in (51.0, 52.0):
            await rig.publish(value)
        for thief in (plain(rig.url), await secure(rig.url, rig.identity("engineer", Role.MANAGE))):
            with refused("BadSecurityChecksFailed"):
                await resume(thief, former)
            thief.disconnect_socket()
        feed = Feed(await resume(await secure(rig.url, scada), former), feed.granted)
        queued = asyncio.create_task(feed.values())  # asked for too early, as node-opcua may
        await asyncio.sleep(0.2)
        lost = await feed.ask("Republish", RetransmitSequenceNumber=1)
        assert [each.Value.Value.Value for each in notifications(lost.NotificationMessage)] == [50]
        if catches_up:
            with refused("BadMessageNotAvailable"):
                await feed.ask("Republish", RetransmitSequenceNumber=2)
        assert await queued == [(1, 51.0), (1, 52.0)]
        feed.client.disconnect_socket()


class ShortSessions:
    """Tells when a session that was left alone has timed out, so that others would have too."""

    def __init__(self, monkeypatch):
        monkeypatch.setattr(limits, "SESSION_TIMEOUT_SECONDS", SHORT_SECONDS)

    async def one_has_ended(self, rig):
        idle = await open_session(plain(rig.url))
        await asyncio.sleep(SHORT_SECONDS + 1.1)  # on the server's loop, so a sweep has seen it
        with pytest.raises((ua.uaerrors.BadSessionIdInvalid, ua.uaerrors.BadSessionNotActivated)):
            await read_one(idle, PS)
        idle.disconnect_socket()


@asynchronous
async def test_an_upload_that_outlasts_the_timeout_keeps_its_session(tmp_path, monkeypatch):
    sessions = ShortSessions(monkeypatch)
    async with serving(tmp_path) as rig:
        client = await open_session(await secure(rig.url, rig.identity("engineer", Role.MANAGE)))
        transport, held = client.uaclient.protocol.transport, bytearray()
        with monkeypatch.context() as patch:
            patch.setattr(transport, "write", held.extend)
            upload = asyncio.create_task(node(client).write_value(bytes(500_000)))
            await until(lambda: held)
        timeout = asyncio.create_task(sessions.one_has_ended(rig))
        while not timeout.done():
            transport.write(bytes(held[:100]))  # not even one chunk gets through meanwhile
            del held[:100]
            await asyncio.sleep(0.02)
        await timeout
        transport.write(bytes(held))
        with refused("BadNotWritable"):
            await upload
        client.disconnect_socket()


@asynchronous
async def test_a_slow_method_keeps_its_session_and_holds_up_no_read(tmp_path, monkeypatch):
    sessions, finish = ShortSessions(monkeypatch), asyncio.Event()

    async def slow(*_):
        await finish.wait()
        return {"done": True}

    monkeypatch.setitem(methods.OPERATIONS, "Status", slow)
    async with serving(tmp_path) as rig:
        client = await open_session(await secure(rig.url, rig.identity("engineer", Role.MANAGE)))
        device = node(client, "lightgcnet")
        call = asyncio.create_task(device.call_method(methods.method_id("Status")))
        await sessions.one_has_ended(rig)
        assert await asyncio.wait_for(node(client).read_value(), 20) == 50.0
        finish.set()
        assert "done" in await call
        client.disconnect_socket()
