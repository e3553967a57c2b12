"""Accepts connections, and decides at every request what its sender may do.

A client is trusted only on a signed and encrypted channel, because only there has it shown that
it holds its certificate's key. What a session says about itself counts for nothing: asyncua
opens plain channels whichever endpoints it offers, and believes any certificate sent over them.
"""

import asyncio
import contextlib
import logging
import time
from typing import Any

from asyncua import ua
from asyncua.common.connection import TransportLimits
from asyncua.common.utils import Buffer, ServiceError
from asyncua.crypto.security_policies import SecurityPolicyFactory
from asyncua.server.uaprocessor import UaProcessor
from asyncua.ua.ua_binary import header_from_binary, uatcp_to_binary

from lgcn_runtime.base.certificates import fingerprint
from lgcn_runtime.serve.opcua import limits
from lgcn_runtime.serve.opcua.sessions import Core, Session
from lgcn_runtime.serve.opcua.trust import Role, TrustedClient, TrustList

_log = logging.getLogger(__name__)


def _requests(names: str) -> frozenset[ua.NodeId]:
    ids = (getattr(ua.ObjectIds, f"{name}Request_Encoding_DefaultBinary") for name in names.split())
    return frozenset(map(ua.NodeId, ids))


_FOR_ANYONE = _requests("GetEndpoints FindServers CloseSession CloseSecureChannel")
_CREATE_SESSION = _requests("CreateSession")
# Write and Call are here to be answered node by node; the session refuses them as it must.
_FOR_READERS = _CREATE_SESSION | _requests(
    "ActivateSession Read Write Call Browse TranslateBrowsePathsToNodeIds HistoryRead "
    "RegisterNodes UnregisterNodes CreateSubscription ModifySubscription DeleteSubscriptions "
    "TransferSubscriptions SetPublishingMode Publish Republish CreateMonitoredItems "
    "ModifyMonitoredItems DeleteMonitoredItems SetMonitoringMode"
)

_HEADER_BYTES = 8  # a chunk's type and size
_LOGGED_REFUSALS = 20  # different ones in each period, so that nobody can fill the log
_LOG_PERIOD_SECONDS = 3600.0
_TRANSPORT = TransportLimits(
    max_recv_buffer=limits.CHUNK_BYTES,
    max_send_buffer=limits.CHUNK_BYTES,
    max_chunk_count=2 * limits.MANAGER_REQUEST_BYTES // limits.SMALLEST_CHUNK_BYTES,
    max_message_size=limits.MANAGER_REQUEST_BYTES,
)


class Connections:
    def __init__(
        self,
        core: Core,
        policies: list[SecurityPolicyFactory],
        trust: TrustList,
        *,
        anonymous_read: bool,
    ) -> None:
        self.core = core
        self.policies = policies
        self.trust = trust
        self.anonymous_read = anonymous_read
        self.untrusted_pace = limits.Pace(limits.UNTRUSTED_CPU_SHARE)
        self._connections: dict[_Connection, asyncio.Task[None]] = {}
        self._refusals: set[str] = set()
        self._refusals_since = time.monotonic()

    def accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        present = [each for each in self._connections if not each.is_closing()]
        if len(present) >= limits.CONNECTIONS:
            # There are fewer sessions than connections, so one of these has none.
            next(each for each in present if not each.has_session()).drop()
        connection = _Connection(self, reader, writer)
        task = self._connections[connection] = asyncio.create_task(connection.serve())
        task.add_done_callback(lambda _: self._connections.pop(connection))

    def check_room(self, newcomer: "_Connection") -> None:
        others = [each for each in self._connections if each is not newcomer and each.has_session()]
        untrusted = sum(each.client is None for each in others)
        if len(others) >= limits.SESSIONS or (
            newcomer.client is None and untrusted >= limits.UNTRUSTED_SESSIONS
        ):
            self.log_refusal("a session, because there are too many")
            raise ServiceError(ua.StatusCodes.BadTooManySessions)

    def sweep(self) -> None:
        """Drop the idle, and the subscribers whose trust was withdrawn."""
        for connection in self._connections:
            connection.drop_if_unwelcome()

    async def flush(self) -> bool:
        """Send subscribers what is queued for them. True once nothing is left."""
        sessions = [each.session for each in self._connections if not each.is_closing()]
        return all([await each.subscriptions.flush() for each in sessions if each])

    async def close(self) -> None:
        tasks = list(self._connections.values())
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    def log_refusal(self, what: str) -> None:
        if time.monotonic() - self._refusals_since > _LOG_PERIOD_SECONDS:
            self._refusals, self._refusals_since = set(), time.monotonic()
        if what not in self._refusals and len(self._refusals) < _LOGGED_REFUSALS:
            self._refusals.add(what)
            _log.warning("OPC UA: refused %s", what)


class _Connection(UaProcessor):
    session: Session | None

    def __init__(
        self, owner: Connections, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        super().__init__(owner.core, writer.transport, _TRANSPORT)
        self.set_policies(owner.policies)
        self._owner = owner
        self._reader = reader
        self._writer = writer
        self._pace = limits.Pace(limits.REQUESTS_PER_SECOND)
        self._last_in_session = time.monotonic()
        self._fingerprint = ""  # of a certificate whose key the client has shown
        self.client: TrustedClient | None = None

    def has_session(self) -> bool:
        return self.session is not None and not self._closing and not self.is_closing()

    def is_closing(self) -> bool:
        return self._writer.is_closing()

    def drop(self) -> None:
        self._writer.transport.abort()

    def drop_if_unwelcome(self) -> None:
        if self.session and self.session.is_activated():
            self._last_in_session = time.monotonic()
            if not self._may_read():
                self.drop()
        elif time.monotonic() - self._last_in_session > limits.IDLE_SECONDS:
            self.drop()

    async def serve(self) -> None:
        """Take one chunk at a time, so that a fast sender waits instead of filling a queue."""
        try:
            while await self._take_chunk():
                await self._writer.drain()
        except (OSError, EOFError):
            pass
        except Exception as error:  # whatever asyncua raises on bytes that it cannot use
            self._say_why(getattr(error, "code", ua.StatusCodes.BadTcpMessageTypeInvalid))
        finally:
            if self._writer.transport.get_write_buffer_size():  # it has stopped reading
                self.drop()
            self._writer.close()
            await self.close()

    async def _take_chunk(self) -> bool:
        head = await self._reader.readexactly(_HEADER_BYTES)
        size = int.from_bytes(head[4:], "little")
        manager = self.client is not None and self.client.role >= Role.MANAGE
        allowed = limits.MANAGER_REQUEST_BYTES if manager else limits.REQUEST_BYTES
        if size > limits.CHUNK_BYTES or self._connection._incoming_size + size > allowed:
            raise ServiceError(ua.StatusCodes.BadRequestTooLarge)
        body = Buffer(head + await self._reader.readexactly(size - _HEADER_BYTES))
        header = header_from_binary(body)
        if header.MessageType == ua.MessageType.SecureMessage and not self._connection.is_open():
            raise ServiceError(ua.StatusCodes.BadTcpSecureChannelUnknown)
        self._pace.spend()
        await self._pace.wait()
        if self.client is None:
            await self._owner.untrusted_pace.wait()
        if self.is_closing():
            return False
        started = time.thread_time()
        go_on = await self.process(header, body)
        if self.client is None:
            self._owner.untrusted_pace.spend(time.thread_time() - started)
        if self._limits.max_send_buffer < limits.SMALLEST_CHUNK_BYTES:
            raise ServiceError(ua.StatusCodes.BadTcpNotEnoughResources)
        return bool(go_on)

    def _say_why(self, code: int) -> None:
        status = ua.StatusCode(code)
        with contextlib.suppress(OSError):
            error = ua.ErrorMessage(status, status.doc)
            self._writer.write(uatcp_to_binary(ua.MessageType.Error, error))

    def open_secure_channel(self, algohdr: Any, seqhdr: Any, body: Any) -> None:
        """Reached only once the request's signature has been checked."""
        super().open_secure_channel(algohdr, seqhdr, body)
        policy = self._connection.security_policy
        if policy.Mode == ua.MessageSecurityMode.SignAndEncrypt:
            self._fingerprint = fingerprint(policy.peer_certificate)

    def _caller(self) -> TrustedClient | None:
        self.client = self._owner.trust.find(self._fingerprint) if self._fingerprint else None
        return self.client

    def _may_read(self) -> bool:
        return self._caller() is not None or self._owner.anonymous_read

    async def _process_message(self, typeid: Any, requesthdr: Any, seqhdr: Any, body: Any) -> Any:
        if typeid not in _FOR_ANYONE:
            self._admit(typeid)
        if typeid in _CREATE_SESSION:
            self._owner.check_room(self)
            await self.close()  # a connection has one session, and asyncua would leak the last
            self._closing = False
        if self.session:
            self.session.caller = self._caller
        return await super()._process_message(typeid, requesthdr, seqhdr, body)

    def _admit(self, request: ua.NodeId) -> None:
        if not self._may_read():
            peer = self.name[0] if self.name else "a client"
            if self._fingerprint:
                self._owner.log_refusal(
                    f"{peer}, whose certificate {self._fingerprint} is not trusted; "
                    "see lgcn-runtime trust add --help"
                )
                raise ServiceError(ua.StatusCodes.BadCertificateUntrusted)
            self._owner.log_refusal(f"{peer}, which uses no security, as anonymous_read is off")
            raise ServiceError(ua.StatusCodes.BadSecurityModeInsufficient)
        if request not in _FOR_READERS:
            raise ServiceError(ua.StatusCodes.BadServiceUnsupported)

    def _should_close_session_on_transport_loss(self) -> bool:
        return True
