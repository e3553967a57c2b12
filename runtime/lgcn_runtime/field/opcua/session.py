"""One session with an OPC UA server: opened on demand, closed properly, never resumed."""

import asyncio
import logging
from collections.abc import Awaitable, Sequence
from contextlib import suppress
from typing import Any

from asyncua import Client, ua
from asyncua.client.ua_client import UaClient, UaClientState

from lgcn_runtime.field.driver import SourceError, connection_problem
from lgcn_runtime.field.opcua.security import Credentials
from lgcn_runtime.field.sources import OpcUaSource

logging.getLogger("asyncua.client").setLevel(logging.CRITICAL + 1)  # it reports each failed attempt

# A PLC has few sessions, and one that a broken cable left behind lasts until it times out.
_SESSION_TIMEOUT = 30.0  # s
_KEEP_SESSION_EVERY = 10.0  # s
_HANDSHAKE_TIMEOUTS, _SLOWEST_HANDSHAKE = 5, 5.0  # a PLC's processor needs seconds for RSA
_REFUSED_LOGIN_REST = 30.0  # s; quicker attempts could get the account locked
_MOST_NODES = 1000  # in one read, whatever the server allows
_READ_LIMIT = ua.NodeId(ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead)
_LOGIN_REFUSED = ("BadUserAccessDenied", "BadIdentityTokenRejected", "BadIdentityTokenInvalid")
_NOT_TRUSTED = ("BadSecurityChecksFailed", "BadCertificateUntrusted")


class Session:
    """Raises `SourceError` when it cannot be opened, and asyncua's errors once it is open."""

    def __init__(self, source: OpcUaSource) -> None:
        self._source = source
        self._credentials = Credentials(source)
        self._client: Client | None = None
        self._usable = False
        self._read_limit = _MOST_NODES
        timeout = source.timeout
        self._patience = max(timeout, min(_HANDSHAKE_TIMEOUTS * timeout, _SLOWEST_HANDSHAKE))

    @property
    def is_open(self) -> bool:
        return bool(self._usable and self._client and self._client.state is UaClientState.CONNECTED)

    async def open(self) -> None:
        await self.close()
        client = self._client = Client(self._source.url, self._patience, _KEEP_SESSION_EVERY)
        client.name = client.description = "lightgcnet"
        client.product_uri = "urn:lightgcnet"
        client.session_timeout = round(1000 * _SESSION_TIMEOUT)
        self._credentials.apply(client)
        try:
            await client.connect(auto_reconnect=False)  # it would keep old namespace indexes
        except AssertionError:  # asyncua's reaction to a fault in reply to OpenSecureChannel
            raise await self._refusal(ConnectionError()) from None
        except ua.UaError as error:
            raise await self._refusal(error) from None
        except OSError as error:
            # Silence can be a refusal too: a server cannot read what was meant for another's key.
            if error.errno or (isinstance(error, TimeoutError) and not self._source.channel):
                raise SourceError(connection_problem(error)) from None
            raise await self._refusal(error) from None
        self._read_limit = _MOST_NODES
        limit = contents((await self.read([(_READ_LIMIT, ua.AttributeIds.Value)]))[0])
        if isinstance(limit, int) and limit > 0:
            self._read_limit = min(limit, _MOST_NODES)
        self._usable = True

    def abandon(self) -> None:
        """The next `open` closes it, so that the failure is reported without that delay."""
        self._usable = False

    async def close(self) -> None:
        client, self._client, self._usable = self._client, None, False
        if client:
            protocol = client.uaclient.protocol
            try:
                with suppress(TimeoutError):
                    async with asyncio.timeout(self._source.timeout):
                        await client.disconnect()
            finally:
                if protocol and protocol.transport:  # asyncua leaves it open after some failures
                    protocol.transport.abort()

    @property
    def services(self) -> UaClient:
        assert self._client
        return self._client.uaclient

    async def call(self, service: Awaitable[Any]) -> Any:
        """For one that sets something up, which a PLC's processor may be slow to do."""
        async with asyncio.timeout(self._patience):
            return await service

    async def read(self, items: Sequence[tuple[ua.NodeId, ua.AttributeIds]]) -> list[ua.DataValue]:
        assert self._client
        values: list[ua.DataValue] = []
        while some := items[len(values) : len(values) + self._read_limit]:
            request = ua.ReadParameters(
                TimestampsToReturn=ua.TimestampsToReturn.Source,
                NodesToRead=[ua.ReadValueId(node, attribute) for node, attribute in some],
            )
            try:
                async with asyncio.timeout(self._source.timeout):
                    answer = await self._client.uaclient.read(request)
            except ua.UaStatusCodeError as error:
                if error.code != ua.StatusCodes.BadTooManyOperations or len(some) == 1:
                    raise
                self._read_limit = len(some) // 2  # it has a limit that it does not declare
                continue
            if len(answer or ()) != len(some):
                raise ua.UaError("the reply has the wrong length")
            values += answer
        return values

    async def write(self, node: ua.NodeId, value: ua.Variant) -> ua.StatusCode:
        """The value alone: many servers refuse a write that carries a status or a timestamp."""
        assert self._client
        item = ua.WriteValue(node, ua.AttributeIds.Value, Value=ua.DataValue(value, None))
        async with asyncio.timeout(self._source.timeout):
            (status,) = await self._client.uaclient.write(ua.WriteParameters([item]))
        return status

    async def _refusal(self, error: Exception) -> SourceError:
        """Servers say little when they refuse; their list of endpoints often says more."""
        problem = session_problem(error)
        if problem in _LOGIN_REFUSED:
            return SourceError(f"the server refuses the login ({problem})", _REFUSED_LOGIN_REST)
        with suppress(OSError, ua.UaError):
            offered = await fetch_endpoints(self._source)
            if mismatch := self._credentials.mismatch(offered):
                return SourceError(mismatch)
            if self._source.channel and (
                problem in _NOT_TRUSTED or isinstance(error, ConnectionError)
            ):
                return SourceError(f"the server may not trust our certificate yet ({problem})")
        return SourceError(problem)


async def fetch_endpoints(source: OpcUaSource) -> list[ua.EndpointDescription]:
    """What the server says it offers. The answer is not authenticated."""
    return list(await Client(source.url, source.timeout).connect_and_get_server_endpoints())


def session_problem(error: Exception) -> str:
    if isinstance(error, ua.UaStatusCodeError):
        return status_name(error.code)
    if isinstance(error, TimeoutError | ConnectionRefusedError):
        return connection_problem(error)
    return "the connection was closed" if isinstance(error, OSError) else "the reply is not valid"


def status_name(code: int) -> str:
    return str(ua.StatusCode(ua.UInt32(code & 0xFFFF0000)).name)  # the low half holds flags


def status_code(value: ua.DataValue) -> int:
    return int(value.StatusCode.value) if value.StatusCode else 0


def contents(value: ua.DataValue) -> object:
    return value.Value.Value if value.Value else None
