"""The OPC UA connection to one device, with its failures put in the user's words."""

import contextlib
import json
import logging
import os
import sys
from collections.abc import AsyncIterator, Iterator
from dataclasses import replace
from typing import Any

from asyncua import Client, ua
from asyncua.crypto.security_policies import SecurityPolicyAes256Sha256RsaPss

from lgcn_deploy.devices import KnownDevice, home, load_devices, save_devices
from lgcn_runtime.base.certificates import Identity, fingerprint, own_identity, same_key
from lgcn_runtime.base.errors import InputError, OperationError
from lgcn_runtime.cli.admin.actions import Call
from lgcn_runtime.serve.opcua.address_space import NAMESPACE, node_id
from lgcn_runtime.serve.opcua.decoding import bound_decoding
from lgcn_runtime.serve.opcua.methods import DEVICE_OBJECT, METHODS, method_id

_POLICY = SecurityPolicyAes256Sha256RsaPss
_CONNECT_SECONDS = 15.0
_ANSWER_SECONDS = 300.0  # 8 MiB over a slow line, or a push that waits for a scan
_BROKEN = (OSError, ua.UaError)  # TimeoutError is an OSError


class NotTrusted(OperationError):
    """The device does not trust this computer's certificate."""


def identity() -> Identity:
    return own_identity(home() / "client.pem", "lgcn-deploy")


async def device_certificate(url: str) -> bytes:
    """The certificate that whoever answers at `url` offers. It proves nothing by itself."""
    with _reaching(url):
        endpoints = await _client(url).connect_and_get_server_endpoints()
    for endpoint in endpoints:
        if endpoint.Server.ProductUri == NAMESPACE and endpoint.SecurityPolicyUri == _POLICY.URI:
            return bytes(endpoint.ServerCertificate)
    raise OperationError(
        f"{url} is an OPC UA server, but not lgcn-runtime; give the endpoint in its [opcua] table"
    )


@contextlib.asynccontextmanager
async def connected(device: KnownDevice) -> AsyncIterator[Call]:
    own = identity()
    # The channel would fail with another certificate anyway; asking first tells the user why.
    offered = await device_certificate(device.url)
    if not same_key(offered, device.certificate):
        raise changed_certificate(device, offered)
    client = _client(device.url)
    client.application_uri = own.application_uri
    with _reaching(device.url):
        await client.set_security(_POLICY, own.der, own.key_der, server_certificate=offered)
        try:
            await client.connect()
        except ua.uaerrors.BadCertificateUntrusted:
            raise _not_trusted(own) from None
    client.uaclient.protocol.timeout = _ANSWER_SECONDS
    if offered != device.certificate:
        _follow(device, offered)

    async def call(name: str, *values: object) -> Any:
        return await _call(client, own, name, values)

    try:
        yield call
    except BaseException:
        client.disconnect_socket()  # a farewell would wait behind the call that was cut short
        raise
    else:
        await client.disconnect()


def changed_certificate(device: KnownDevice, offered: bytes) -> OperationError:
    return OperationError(
        f"{device.url} now shows the fingerprint {fingerprint(offered)}, not "
        f"{fingerprint(device.certificate)}; nothing was sent. If lgcn-runtime trust list on the "
        f"device shows the new one, run lgcn-deploy remove {device.name} and add it again"
    )


def _follow(device: KnownDevice, offered: bytes) -> None:
    """The device has a new certificate, and has just shown that it holds the key that we know."""
    print(
        f"{device.name} has renewed its certificate with the same key; "
        f"its fingerprint is now {fingerprint(offered)}",
        file=sys.stderr,
    )
    with contextlib.suppress(OSError):  # then the next command says it again
        if (known := load_devices()).get(device.name) == device:
            save_devices(known | {device.name: replace(device, certificate=offered)})


def _client(url: str) -> Client:
    logging.getLogger("asyncua").setLevel(logging.CRITICAL)  # each failure is reported once, by us
    bound_decoding()
    # asyncua's watchdog would give up on a device that is busy with our own call.
    client = Client(url, timeout=_CONNECT_SECONDS, watchdog_intervall=2 * _ANSWER_SECONDS)
    client.name = client.description = "lgcn-deploy"
    return client


@contextlib.contextmanager
def _reaching(url: str) -> Iterator[None]:
    try:
        yield
    except _BROKEN as error:
        raise OperationError(
            f"cannot reach {url}: {_cause(error)}; check that lgcn-runtime is running there, "
            "and that its [opcua] endpoint is not a loopback address if it is another computer"
        ) from None


async def _call(client: Client, own: Identity, name: str, values: tuple[object, ...]) -> Any:
    method = METHODS[name]
    arguments = [
        ua.Variant(value, wanted.type) for value, wanted in zip(values, method.inputs, strict=True)
    ]
    request = ua.CallMethodRequest(node_id(DEVICE_OBJECT), method_id(name), arguments)
    try:
        (result,) = await client.uaclient.call([request])
    except _BROKEN as error:
        raise OperationError(
            f"the device gave no answer: {_cause(error)}. It has done all of the request or none "
            "of it; lgcn-deploy history shows which"
        ) from None
    if result.StatusCode.is_good():
        output = result.OutputArguments[0].Value
        return json.loads(output) if isinstance(output, str) else output
    if result.StatusCode.value == ua.StatusCodes.BadCertificateUntrusted:
        raise _not_trusted(own)
    said = [each.AdditionalInfo for each in result.InputArgumentDiagnosticInfos]
    message = said[0] if said and said[0] else result.StatusCode.name
    bad_input = result.StatusCode.value == ua.StatusCodes.BadInvalidArgument
    raise InputError(message) if bad_input else OperationError(message)


def _not_trusted(own: Identity) -> NotTrusted:
    return NotTrusted(
        "the device does not trust this computer; on the device run: "
        f"lgcn-runtime trust add CONFIG {own.fingerprint} --name NAME --role manage"
    )


def _cause(error: Exception) -> str:
    if isinstance(error, TimeoutError):
        return "it timed out"
    if isinstance(error, OSError) and error.errno and error.errno > 0 and os.name == "posix":
        return os.strerror(error.errno)
    return str(error) or type(error).__name__
