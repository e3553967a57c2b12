"""Whoever may not change the device changes nothing, and the service keeps running."""

import asyncio
import contextlib
from dataclasses import replace
from datetime import UTC, datetime

import pytest
from asyncua import ua
from asyncua.crypto.security_policies import SecurityPolicyBasic256Sha256, SecurityPolicyNone

from lgcn_runtime.base.certificates import own_identity
from lgcn_runtime.base.records import Variable
from lgcn_runtime.network.modelfile import MAX_FILE_BYTES, encode_model
from lgcn_runtime.serve.opcua.address_space import node_id
from lgcn_runtime.serve.opcua.methods import method_id
from tests.deploy.rig import Gateway, runtime
from tests.runtime.serve.opcua.rig import node, plain, read, secure, until, watch
from tests.support import small_model

MODEL = encode_model(small_model(bias=50.2))
REFUSED = (ua.UaError, OSError)


class Site:
    def __init__(self, mill, anonymous_read):
        self.mill, self.url, self.anonymous_read = mill, mill.url, anonymous_read
        self.certificate = (mill.state / "opcua" / "server.der").read_bytes()

    def identity(self, name, role=None):
        identity = own_identity(self.mill.folder / f"{name}.pem", name)
        if role:
            file = self.mill.folder / f"{name}.der"
            assert self.trust("add", file, "--name", name, "--role", role).code == 0
        return identity

    def trust(self, verb, *args):
        return runtime("trust", verb, self.mill.config, *args)

    def check_unchanged(self):
        sensor = self.mill.wait_for(50.0)
        assert (sensor["model_version"], sensor["targets"]["PS"]["last_lab"]) == (1, None)
        assert len(self.mill.history()["versions"]) == 1
        assert self.mill.process.poll() is None
        assert "Traceback" not in self.mill.log.read_text()


@pytest.fixture(scope="module", params=[True, False], ids=["open to readers", "closed"])
def site(request, tmp_path_factory, plant):
    setting = f"anonymous_read = {str(request.param).lower()}"
    mill = Gateway(tmp_path_factory.mktemp("mill"), plant, opcua=setting)
    try:
        site = Site(mill.start(), request.param)
        site.manager = site.identity("manager", "manage")
        yield site
    finally:
        mill.stop()


async def call(client, name, *values):
    arguments = [each if isinstance(each, ua.Variant) else ua.Variant(each) for each in values]
    request = ua.CallMethodRequest(node_id("lightgcnet"), method_id(name), arguments)
    return (await client.uaclient.call([request]))[0].StatusCode.check()


def changes(client):
    now = datetime.now(UTC)
    return {
        "push": lambda: call(client, "Push", "", MODEL, True, False),
        "rollback": lambda: call(client, "Rollback", "", ua.Variant(1, ua.VariantType.UInt32)),
        "forget": lambda: call(client, "Forget", "", ua.get_win_epoch()),
        "approve": lambda: call(client, "Approve", ""),
        "lab": lambda: call(client, "EnterLabResult", "", "", 50.4, now),
        "write": lambda: node(client).write_value(99.0),
        "make writable": lambda: node(client).write_attribute(
            ua.AttributeIds.AccessLevel, ua.DataValue(ua.Variant(3, ua.VariantType.Byte))
        ),
        "add a node": lambda: client.nodes.objects.add_variable(2, "PS", 99.0),
        "delete a node": lambda: client.uaclient.delete_nodes(
            ua.DeleteNodesParameters([ua.DeleteNodesItem(node_id("Mill1.PS"), True)])
        ),
    }


async def achieved(attempts):
    done = set()
    for name, attempt in attempts.items():
        with contextlib.suppress(*REFUSED):
            await attempt()
            done.add(name)
    return done


async def try_everything(client):
    """With low-level calls and past every refusal: the ordinary client gives up by itself."""
    session = ua.CreateSessionParameters(
        ClientNonce=bytes(32), ClientCertificate=client.security_policy.host_certificate or None
    )
    steps = {
        "connect": client.connect_socket,
        "hello": client.send_hello,
        "channel": client.open_secure_channel,
        "create": lambda: client.uaclient.create_session(session),
    }
    with contextlib.suppress(*REFUSED):
        for step in steps.values():
            result = await step()
        client._server_nonce = result.ServerNonce
        await client.activate_session(username=client._username, password=client._password)
    reading = {
        "read": lambda: read(client),  # `read_value` would also raise on an Uncertain scan
        "browse": client.nodes.objects.get_children,
        "history": node(client).read_raw_history,
        "subscribe": lambda: watch(client),
        "pull": lambda: call(client, "PullModel", ""),
    }
    try:
        return await achieved(reading | changes(client))
    finally:
        await client.disconnect()


READING = {"read", "browse", "history", "subscribe"}


async def anonymous(site):
    return plain(site.url)


async def admin(site):
    client = plain(site.url)
    client.set_user("admin")
    client.set_password("admin")
    return client


async def unknown_certificate(site):
    return await secure(site.url, site.identity("stranger"))


async def withdrawn_certificate(site):
    identity = await asyncio.to_thread(site.identity, "former", "manage")
    assert (await asyncio.to_thread(site.trust, "remove", "former")).code == 0
    return await secure(site.url, identity)


async def plain_with_a_trusted_certificate(site):
    client = plain(site.url)
    client.security_policy = policy = SecurityPolicyNone(host_cert=site.manager.certificate)
    client.uaclient.set_security(policy)
    # asyncua leaves the certificate out of the channel's header in mode None, and the request
    # takes its mode from the client's own copy.
    client.security_policy = SecurityPolicyNone(host_cert=site.manager.certificate)
    policy.Mode = ua.MessageSecurityMode.SignAndEncrypt
    return client


async def trusted_certificate_with_another_key(site):
    forged = replace(site.manager, key=site.identity("stranger").key)
    return await secure(site.url, forged)


async def signed_but_not_encrypted(site):
    mode = ua.MessageSecurityMode.Sign
    policy = SecurityPolicyBasic256Sha256
    return await secure(
        site.url, site.manager, policy, mode=mode, server_certificate=site.certificate
    )


@pytest.mark.parametrize(
    ("intruder", "reads_where_open"),
    [
        (anonymous, True),
        (admin, False),
        (unknown_certificate, True),
        (withdrawn_certificate, True),
        (plain_with_a_trusted_certificate, True),
        (trusted_certificate_with_another_key, False),
        (signed_but_not_encrypted, False),
    ],
)
def test_the_untrusted_change_nothing_and_read_only_where_allowed(site, intruder, reads_where_open):
    async def attempt():
        return await try_everything(await intruder(site))

    assert asyncio.run(attempt()) == (
        READING if site.anonymous_read and reads_where_open else set()
    )
    site.check_unchanged()


def test_a_role_too_low_changes_nothing(site):
    reader, lab = site.identity("reader", "read"), site.identity("lab", "lab")

    async def attempt():
        assert await try_everything(await secure(site.url, reader)) == READING | {"pull"}
        async with await secure(site.url, lab) as client:
            for name in ("push", "rollback", "forget", "approve"):
                with pytest.raises(ua.uaerrors.BadUserAccessDenied):
                    await changes(client)[name]()
            with pytest.raises(ua.uaerrors.BadInvalidArgument):  # let in, and then found wanting
                await call(client, "EnterLabResult", "", "no such target", 50.0, datetime.now(UTC))

    asyncio.run(attempt())
    site.check_unchanged()


def test_withdrawing_trust_reaches_a_session_that_is_open(site):
    identity = site.identity("leaver", "manage")

    async def attempt():
        client = await secure(site.url, identity)
        await client.connect()
        await watch(client)
        await call(client, "Status")
        await asyncio.to_thread(site.trust, "remove", identity.fingerprint)
        assert await achieved(changes(client)) == set()
        if not site.anonymous_read:
            await until(lambda: client.uaclient.protocol.transport is None)
        await client.disconnect()

    asyncio.run(attempt())
    site.check_unchanged()


def test_a_session_cannot_be_taken_over_by_its_token(site):
    async def attempt():
        async with await secure(site.url, site.manager) as manager:
            thief = plain(site.url)
            await thief.connect_sessionless()
            thief.uaclient.session.restore_authentication_token(
                manager.uaclient.session.authentication_token
            )
            attempts = {"activate": thief.activate_session, "read": lambda: read(thief)}
            assert await achieved(attempts | changes(thief)) == set()
            thief.disconnect_socket()
            await call(manager, "Status")

    asyncio.run(attempt())
    site.check_unchanged()


def test_a_corrupt_oversized_or_mismatched_model_changes_nothing_even_if_forced(site):
    flipped = bytearray(MODEL)
    flipped[len(MODEL) // 2] ^= 1
    in_other_units = replace(
        small_model(), inputs=(Variable("a", "kg/s", 0.0, 100.0), Variable("b", "", 0.0, 100.0))
    )
    models = [b"", MODEL[:-9], bytes(flipped), b"\x91" * 10_000, bytes(MAX_FILE_BYTES + 1)]
    models += map(
        encode_model, [small_model(("a", "x")), small_model(targets=("P80",)), in_other_units]
    )

    async def attempt():
        client = await secure(site.url, site.manager)
        await client.connect()
        for model in models:
            with pytest.raises(ua.uaerrors.BadInvalidArgument):
                await call(client, "Push", "", model, True, False)
        for arguments in [("", "text", True, False), ("x" * 5000, MODEL, True, False), ("",), ()]:
            with pytest.raises((ua.uaerrors.BadInvalidArgument, ua.uaerrors.BadArgumentsMissing)):
                await call(client, "Push", *arguments)
        with pytest.raises(REFUSED):
            await call(client, "Push", "", bytes(2 * MAX_FILE_BYTES), True, False)
        await client.disconnect()

    asyncio.run(attempt())
    site.check_unchanged()
