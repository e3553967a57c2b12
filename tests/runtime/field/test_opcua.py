"""The OPC UA client against a server that behaves well."""

import asyncio
import logging
import math
import re
from datetime import UTC, datetime, timedelta

import pytest
from asyncua import ua
from asyncua.client.ua_session import UaSession
from asyncua.server.internal_session import InternalSession
from cryptography.hazmat.primitives import serialization

from lgcn_runtime.base.certificates import own_identity
from lgcn_runtime.base.errors import InputError, OperationError
from lgcn_runtime.base.records import Quality, Reading
from lgcn_runtime.cli.commissioning.enrolment import offer_server_certificate
from lgcn_runtime.field.driver import WriteError
from lgcn_runtime.field.sources import POLICIES
from lgcn_runtime.field.writeback import Writeback, parse_writeback
from tests.runtime.field.dcs import MILL, OTHER, PASSWORD
from tests.runtime.field.rig import Reader, asynchronous, source, table, until
from tests.runtime.field.statuses import status

GOOD, UNCERTAIN, BAD = Quality
pytestmark = pytest.mark.usefixtures("no_warm_up")


@asynchronous
async def test_numbers_booleans_and_times_are_read_and_anything_else_is_bad(runner, dcs):
    noon = datetime(2026, 1, 5, 12, tzinfo=UTC)
    async with Reader(source(dcs.url)) as plc:
        fine = [plc.tag((await dcs.add(value))[1]) for value in (1.5, 7, True, noon)]
        assert await plc.values(*fine) == [1.5, 7, 1, noon.timestamp()]
        for value in ("58.2", [1.0, 2.0], math.nan, math.inf, None):
            assert (await plc.read(plc.tag((await dcs.add(value))[1])))[0].quality is BAD
        _, node = await dcs.add(-999.9, ua.VariantType.Float)
        scaled, marked = await plc.read(plc.tag(node, scale=2), plc.tag(node, sentinels=[-999.9]))
    assert (scaled.value, marked.quality) == (pytest.approx(-1999.8), BAD)


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        (ua.StatusCodes.GoodLocalOverride, Reading(5.0)),
        (ua.StatusCodes.UncertainSubNormal, Reading(5.0, UNCERTAIN, "UncertainSubNormal")),
        (ua.StatusCodes.Uncertain | 0x0500, Reading(5.0, UNCERTAIN, "Uncertain")),  # at low limit
        (ua.StatusCodes.BadSensorFailure, Reading(math.nan, BAD, "BadSensorFailure")),
    ],
)
@asynchronous
async def test_status_codes_are_honoured(runner, dcs, code, expected):
    node, place = await dcs.add(1.0)
    await node.write_value(ua.DataValue(ua.Variant(5.0), ua.StatusCode(code)))
    async with Reader(source(dcs.url)) as plc:
        assert repr(await plc.read(plc.tag(place))) == repr([expected])


@pytest.mark.parametrize(
    ("minutes", "keys", "quality"),
    [
        (5, {}, GOOD),
        (15, {}, UNCERTAIN),
        (5, {"max_age": "2m"}, BAD),
        (15, {"max_age": "1h"}, GOOD),
        (15, {"max_age": "off"}, GOOD),
    ],
)
@pytest.mark.parametrize("days_ahead", [0, -1])
@asynchronous
async def test_source_times_are_judged_by_the_servers_clock(
    runner, dcs, minutes, keys, quality, days_ahead
):
    now = datetime.now(UTC) + timedelta(days=days_ahead)
    node, place = await dcs.add(1.0)
    stamp = now - timedelta(minutes=minutes)
    await node.write_value(ua.DataValue(ua.Variant(5.0), SourceTimestamp=stamp))
    with pytest.MonkeyPatch.context() as patch:
        space = dcs.server.iserver.aspace
        clock, read = (
            ua.NodeId(ua.ObjectIds.Server_ServerStatus_CurrentTime),
            space.read_attribute_value,
        )
        patch.setattr(
            space,
            "read_attribute_value",
            lambda node, attribute: ua.DataValue(now) if node == clock else read(node, attribute),
        )
        async with Reader(source(dcs.url)) as plc:
            assert (await plc.read(plc.tag(place, **keys)))[0].quality is quality


@asynchronous
async def test_a_source_time_that_stands_still_ages_even_if_it_lies_ahead(runner, dcs):
    """As after the server's clock was set back, or when it hangs together with its values."""
    node, place = await dcs.add(1.0)
    tomorrow = datetime.now(UTC) + timedelta(days=1)
    await node.write_value(ua.DataValue(ua.Variant(5.0), SourceTimestamp=tomorrow))
    async with Reader(source(dcs.url)) as plc:
        assert await plc.values(tag := plc.tag(place, max_age="100ms")) == [5.0]
        await asyncio.sleep(0.2)
        assert (await plc.read(tag))[0].reason.startswith("stale")
        later = tomorrow + timedelta(seconds=1)
        await node.write_value(ua.DataValue(ua.Variant(5.0), SourceTimestamp=later))
        assert await plc.values(tag) == [5.0]


@pytest.mark.parametrize("session_ends", [False, True])
@pytest.mark.parametrize("by_index", [False, True])
@asynchronous
async def test_renumbered_namespaces_never_give_another_tags_value(
    runner, dcs, session_ends, by_index
):
    ours, place = await dcs.add(1.0)
    theirs, _ = await dcs.add(2.0, name=ours.nodeid.Identifier, uri=OTHER)
    async with Reader(source(dcs.url)) as plc:
        tag = plc.tag(ours.nodeid.to_string() if by_index else place)
        assert await plc.values(tag) == [1.0]
        await dcs.swap_namespaces()
        await ours.write_value(2.0)
        await theirs.write_value(1.0)
        if session_ends:
            dcs.drop_connections()
        assert await plc.values(tag) == [1.0]

        await dcs.swap_namespaces()
        await plc.plant.write(tag, 9.0)
    assert [await ours.read_value(), await theirs.read_value()] == [9.0, 1.0]


@asynchronous
async def test_nodes_that_a_download_brings_are_found_without_a_restart(runner, dcs):
    async with Reader(source(dcs.url)) as plc:
        tags = plc.tag(f"nsu={MILL};s=New"), plc.tag("nsu=urn:test:new;s=New")
        reasons = [reading.reason for reading in await plc.read(*tags)]
        assert reasons == ["BadNodeIdUnknown", "the server has no namespace urn:test:new"]
        before = await dcs.server.get_namespace_array()
        await dcs.server.register_namespace("urn:test:new")
        await dcs.add(1.0, name="New")
        await dcs.add(2.0, name="New", uri="urn:test:new")
        assert await plc.values(*tags) == [1.0, 2.0]
    await dcs.server.nodes.namespace_array.write_value(before)


@pytest.mark.parametrize("declared", [4, 0])
@asynchronous
async def test_reads_are_split_by_the_servers_limit(runner, dcs, monkeypatch, declared):
    limit = dcs.server.get_node(
        ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead
    )
    await limit.write_value(declared, ua.VariantType.UInt32)
    read, refused = InternalSession.read, []

    async def limited(session, params):
        if len(params.NodesToRead) > 4:
            refused.append(params)
            raise ua.UaStatusCodeError(ua.StatusCodes.BadTooManyOperations)
        return await read(session, params)

    monkeypatch.setattr(InternalSession, "read", limited)
    async with Reader(source(dcs.url)) as plc:
        tags = [plc.tag((await dcs.add(float(n)))[1]) for n in range(11)]
        assert await plc.values(*tags) == list(range(11))
    assert bool(refused) == (not declared)


@asynchronous
async def test_there_is_one_short_session_and_each_is_closed(runner, dcs, monkeypatch):
    create, close = InternalSession.create_session, UaSession.close_session
    timeouts, closed = [], []

    def creating(session, params, **options):
        timeouts.append(params.RequestedSessionTimeout)
        return create(session, params, **options)

    async def closing(session, *args):
        await close(session, *args)
        closed.append(session)

    monkeypatch.setattr(InternalSession, "create_session", creating)
    monkeypatch.setattr(UaSession, "close_session", closing)
    _, place = await dcs.add(1.0)
    async with Reader(source(dcs.url)) as plc:
        for _ in range(5):
            await asyncio.gather(plc.values(plc.tag(place)), plc.values(plc.tag(place, scale=2)))
    assert (timeouts, len(closed)) == ([30_000], 1)
    await until(lambda: not dcs.server.bserver.clients)


@asynchronous
async def test_write_back_sends_the_value_alone_in_the_nodes_own_type(runner, dcs, monkeypatch):
    kinds = {"estimate": "Float", "quality": "UInt16", "heartbeat": "Int32"}
    nodes = {key: await dcs.add(0, ua.VariantType[kind]) for key, kind in kinds.items()}
    write = InternalSession.write

    async def strict(session, params):
        values = [item.Value for item in params.NodesToWrite]
        if any(value.SourceTimestamp or value.ServerTimestamp for value in values):
            return [ua.StatusCode(ua.StatusCodes.BadWriteNotSupported)]
        return await write(session, params)

    async def shown():
        return [await node.read_value() for node, _ in nodes.values()]

    monkeypatch.setattr(InternalSession, "write", strict)
    text = "\n".join(f'{k} = {{ source = "plc", node = "{n}" }}' for k, (_, n) in nodes.items())
    async with Reader(source(dcs.url)) as plc:
        writeback = Writeback(parse_writeback(table(text), plc.sources), plc.plant)
        writeback.publish(status(58.25, GOOD))
        await until(writeback._task.done)
        assert await shown() == [58.25, 192, 1]
        await writeback.close()
    assert await shown() == pytest.approx([math.nan, 0, 1], nan_ok=True)


@asynchronous
async def test_a_write_that_cannot_succeed_says_why(runner, dcs):
    locked, place = await dcs.add(1.0)
    await locked.set_writable(False)
    cases = {
        place: "BadUserAccessDenied",
        (await dcs.add("text"))[1]: "must be an integer of 16 bits or more",
        (await dcs.add(0, ua.VariantType.Int16))[1]: "does not fit in int16",
        f"nsu={MILL};s=Absent": "BadNodeIdUnknown",
    }
    async with Reader(source(dcs.url)) as plc:
        for node, message in cases.items():
            with pytest.raises(WriteError, match=message):
                await plc.plant.write(plc.tag(node), 1e6)


@pytest.mark.parametrize(
    ("security", "policy"), [("sign", POLICIES[0]), *(("encrypt", name) for name in POLICIES)]
)
@asynchronous
async def test_a_secured_channel_with_a_password(
    runner, dcs, security, policy, monkeypatch, caplog
):
    caplog.set_level(logging.INFO, "lgcn_runtime")
    monkeypatch.setenv("DCS_PASSWORD", PASSWORD)
    _, place = await dcs.add(1.0)
    login = {"user": "anna", "password_env": "DCS_PASSWORD"}
    async with Reader(config := dcs.secured(security=security, policy=policy, **login)) as plc:
        assert await plc.values(plc.tag(place)) == [1.0]
        channel = dcs.server.bserver.clients[-1].processor._connection.security_policy
    assert channel.URI.replace("_", "").endswith(policy)
    assert channel.Mode.name == {"sign": "Sign", "encrypt": "SignAndEncrypt"}[security]
    assert dcs.logins[-1][0] == "anna"
    assert PASSWORD not in caplog.text + repr(config)


@asynchronous
async def test_a_wrong_password_is_tried_once_and_stays_out_of_the_log(runner, dcs, caplog):
    (dcs.folder / "wrong").write_text("tr0ub4dor\r\n")
    dcs.logins.clear()
    async with Reader(dcs.secured(user="anna", password_file="wrong")) as plc:
        for _ in range(5):
            (reading,) = await plc.read(plc.tag("i=2259"))
    assert reading.reason == "plc: the server refuses the login (BadUserAccessDenied)"
    assert len(dcs.logins) == 1
    assert "tr0ub4dor" not in caplog.text


def test_a_password_that_is_not_text_stops_the_start_and_is_not_quoted(dcs, monkeypatch):
    monkeypatch.setenv("DCS_PASSWORD", "gr\udcfcn")  # Latin-1
    with pytest.raises(InputError, match=r"password_env: that environment variable is not UTF-8"):
        Reader(dcs.secured(user="anna", password_env="DCS_PASSWORD"))


@asynchronous
async def test_login_by_certificate_with_a_locked_key(runner, dcs):
    user = own_identity(dcs.folder / "user.pem", "user")
    locked = serialization.BestAvailableEncryption(PASSWORD.encode())
    key = user.key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, locked
    )
    (dcs.folder / "user.key").write_bytes(key)
    (dcs.folder / "right").write_text(PASSWORD + "\n")
    keys = {"user_certificate": "user.der", "user_private_key": "user.key"}
    with pytest.raises(InputError, match=r"user_private_key: .* its password"):
        Reader(dcs.secured(**keys))
    async with Reader(dcs.secured(**keys, user_private_key_password_file="right")) as plc:
        assert await plc.values(plc.tag("i=2259")) == [0]
    assert dcs.logins[-1] == (None, user.der)


@asynchronous
async def test_a_server_with_another_certificate_gets_no_login(runner, dcs):
    own_identity(dcs.folder / "user.pem", "user")
    dcs.logins.clear()
    async with Reader(dcs.secured(server_certificate="user.der", timeout="100ms")) as plc:
        while True:  # on a loaded machine the first attempts may end with no answer
            (reading,) = await plc.read(plc.tag("i=2259"))
            assert reading.quality is BAD
            if dcs.identity.fingerprint in reading.reason:
                break
    assert reading.reason.endswith("is not the one in server_certificate")
    assert not dcs.logins


@asynchronous
async def test_a_server_that_lacks_our_security_says_what_it_offers(runner, dcs, monkeypatch):
    encrypted = [e for e in dcs.server.iserver.endpoints if e.SecurityMode.name == "SignAndEncrypt"]
    monkeypatch.setattr(dcs.server.iserver, "endpoints", encrypted[:1])
    async with Reader(source(dcs.url)) as plc:
        (reading,) = await plc.read(plc.tag("i=2259"))
    assert reading.reason.endswith("it offers encrypt with Basic256Sha256")


def test_a_certificate_for_another_uri_stops_the_start_naming_both(dcs):
    uri = own_identity(dcs.folder / "client.pem", "client").application_uri
    with pytest.raises(InputError, match=f"'urn:plant:ours' differs from '{re.escape(uri)}'"):
        Reader(dcs.secured(application_uri="urn:plant:ours"))


def test_the_key_of_another_certificate_stops_the_start(dcs):
    own_identity(dcs.folder / "client.pem", "client")
    with pytest.raises(InputError, match="is not the RSA key of"):
        Reader(dcs.secured(private_key="dcs.pem"))


@asynchronous
async def test_check_fetches_the_servers_certificate_but_does_not_trust_it(runner, dcs):
    config = dcs.secured(server_certificate="fetched.der")
    with pytest.raises(OperationError, match=dcs.identity.fingerprint):
        await offer_server_certificate(config, config.channel)
    assert (dcs.folder / "fetched.der.offered").read_bytes() == dcs.identity.der
    with pytest.raises(InputError, match=r"fetched\.der does not exist"):
        Reader(config)
