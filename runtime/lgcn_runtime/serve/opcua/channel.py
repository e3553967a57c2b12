"""One TCP connection and its secure channel (Part 6): bytes in, whole requests out."""

import asyncio
import contextlib
import itertools
import math
import time
from dataclasses import dataclass
from typing import Any

from asyncua import ua
from asyncua.common.connection import MessageChunk, SecureConnection, TransportLimits
from asyncua.common.utils import Buffer, ServiceError
from asyncua.crypto.security_policies import SecurityPolicyFactory, SecurityPolicyNone
from asyncua.ua.ua_binary import (
    header_from_binary,
    struct_from_binary,
    struct_to_binary,
    uatcp_to_binary,
)

from lgcn_runtime.base.certificates import fingerprint
from lgcn_runtime.serve.opcua import limits

_HEADER_BYTES = 8  # a chunk's type and size
_MOST_CHUNKS = 2 * limits.MANAGER_REQUEST_BYTES // limits.SMALLEST_CHUNK_BYTES
_TOKEN_GRACE = 1.25  # the standard's allowance for a renewal that is late
_Type = ua.MessageType
_codes = ua.StatusCodes

_ids = itertools.count(int(time.time()))  # so that a restart does not repeat them


def new_id() -> int:
    """For a channel or a subscription, which need one that is unique in the server."""
    return next(_ids) % (2**32 - 1) + 1


class Channel:
    def __init__(
        self,
        reader: asyncio.StreamReader,
        writer: asyncio.StreamWriter,
        policies: list[SecurityPolicyFactory],
    ) -> None:
        self._reader = reader
        self._writer = writer
        self._policies = policies
        self._sizes = TransportLimits(limits.CHUNK_BYTES, limits.CHUNK_BYTES, _MOST_CHUNKS, 0)
        self._secure = SecureConnection(SecurityPolicyNone(), self._sizes)
        self._secure.set_policy_factories(policies)
        self._hello: ua.Hello | None = None
        self._received = 0  # bytes of the request that is arriving
        self._unsent = 0
        self._expiry = math.inf
        self.peer: str = (writer.get_extra_info("peername") or ["a client"])[0]
        self.local: tuple[str, int] = (writer.get_extra_info("sockname") or ("", 0))[:2]
        self.fingerprint = ""  # of a certificate whose key the client has shown
        self.busy_at = 0.0  # when a long request or answer was last seen under way
        self.cpu: list[limits.Pace] = []  # where the work for an untrusted client is counted

    @property
    def policy(self) -> Any:
        return self._secure.security_policy

    def is_closing(self) -> bool:
        return self._writer.is_closing()

    def has_expired(self) -> bool:
        """Whether its keys are overdue. A renewal may be waiting behind a long request."""
        return time.monotonic() > max(self._expiry, self.busy_at + limits.IDLE_SECONDS)

    def note_sending(self) -> None:
        unsent, self._unsent = self._unsent, self._writer.transport.get_write_buffer_size()
        if self._unsent < unsent:
            self.busy_at = time.monotonic()

    def charge(self, cpu_seconds: float) -> None:
        for pace in self.cpu:
            pace.spend(cpu_seconds)

    def drop(self) -> None:
        self._writer.transport.abort()

    def close(self, why: int | None = None) -> None:
        if why is not None and not self.is_closing():
            status = ua.StatusCode(why)
            with contextlib.suppress(OSError):
                error = ua.ErrorMessage(status, status.doc)
                self._writer.write(uatcp_to_binary(_Type.Error, error))
        if self._writer.transport.get_write_buffer_size():  # it has stopped reading
            self.drop()
        self._writer.close()

    async def read_chunk(self, request_bytes: int) -> bytes:
        """One at a time and after the last answer has left, so that a fast sender waits."""
        await self._writer.drain()
        chunk = await self._reader.readexactly(_HEADER_BYTES)
        size = int.from_bytes(chunk[4:], "little")
        self._received += size
        if size > self._sizes.max_recv_buffer or self._received > request_bytes:
            raise ServiceError(_codes.BadRequestTooLarge)
        if size < _HEADER_BYTES:
            raise ServiceError(_codes.BadTcpMessageTypeInvalid)
        last = chunk[3:4] != ua.ChunkType.Intermediate
        while len(chunk) < size:
            if not (part := await self._reader.read(size - len(chunk))):
                raise EOFError
            chunk += part
            if len(chunk) < size or not last:
                self.busy_at = time.monotonic()
        if last:
            self._received = 0
        return chunk

    def take(self, chunk: bytes) -> tuple[int, Buffer] | None:
        """A request's id and body, once its last chunk is here."""
        body = Buffer(chunk)
        header = header_from_binary(body)
        if header.MessageType in (_Type.SecureMessage, _Type.SecureClose):
            if not self._secure.is_open() or header.ChannelId != self._token.ChannelId:
                raise ServiceError(_codes.BadTcpSecureChannelUnknown)
            message = self._unwrap(header, body)
            if header.MessageType == _Type.SecureClose:
                raise EOFError
            return None if message is None else (message.request_id(), message.body())
        expected = _Type.Hello if self._hello is None else _Type.SecureOpen
        if header.MessageType != expected or header.ChunkType != ua.ChunkType.Single:
            raise ServiceError(_codes.BadTcpMessageTypeInvalid)
        if self._hello is None:
            self._greet(struct_from_binary(ua.Hello, body))
        else:
            self._open(header, body)
        return None

    def largest_response(self) -> float:
        """In bytes, as the client said in its Hello."""
        assert self._hello is not None
        crypto = self.policy.symmetric_cryptography
        per_chunk = MessageChunk.max_body_size(crypto, self._sizes.max_send_buffer)
        sizes = self._hello.MaxMessageSize, self._hello.MaxChunkCount * per_chunk
        return float(min(filter(None, sizes), default=math.inf))

    def send(self, request_id: int, body: bytes, kind: bytes = _Type.SecureMessage) -> None:
        if not self.is_closing():
            self._writer.write(self._secure.message_to_binary(body, kind, request_id))

    def get_new_channel_id(self) -> int:
        """asyncua asks this of whoever opens a channel."""
        return new_id()

    @property
    def _token(self) -> ua.ChannelSecurityToken:
        return self._secure.security_token

    def _greet(self, hello: ua.Hello) -> None:
        if min(hello.ReceiveBufferSize, hello.SendBufferSize) < limits.SMALLEST_CHUNK_BYTES:
            raise ServiceError(_codes.BadTcpNotEnoughResources)
        self._hello = hello
        sizes = self._sizes
        sizes.max_recv_buffer = min(hello.SendBufferSize, limits.CHUNK_BYTES)
        sizes.max_send_buffer = min(hello.ReceiveBufferSize, limits.CHUNK_BYTES)
        answer = ua.Acknowledge(
            ReceiveBufferSize=sizes.max_recv_buffer,
            SendBufferSize=sizes.max_send_buffer,
            MaxMessageSize=limits.MANAGER_REQUEST_BYTES,
            MaxChunkCount=_MOST_CHUNKS,
        )
        self._writer.write(uatcp_to_binary(_Type.Acknowledge, answer))

    def _unwrap(self, header: ua.Header, body: Buffer) -> ua.Message | None:
        try:
            return self._secure.receive_from_header_and_body(header, body)
        except ua.UaStatusCodeError:
            raise
        except Exception:  # a wrong key, signature, token or sequence number
            raise ServiceError(_codes.BadSecurityChecksFailed) from None

    def _open(self, header: ua.Header, body: Buffer) -> None:
        """A plain channel is always opened, since discovery needs one."""
        sealed = body.copy()
        uri = struct_from_binary(ua.AsymmetricAlgorithmHeader, sealed).SecurityPolicyURI
        if uri != SecurityPolicyNone.URI and not any(each.matches(uri) for each in self._policies):
            raise ServiceError(_codes.BadSecurityPolicyRejected)
        if len(sealed) > limits.OPENING_BYTES:
            raise ServiceError(_codes.BadRequestTooLarge)
        message = self._unwrap(header, body)
        assert message is not None
        request = struct_from_binary(ua.OpenSecureChannelRequest, message.body())
        asked, policy = request.Parameters, self.policy
        if (asked.RequestType == ua.SecurityTokenRequestType.Renew) != self._secure.is_open():
            raise ServiceError(_codes.BadRequestTypeInvalid)
        if asked.SecurityMode != policy.Mode:
            raise ServiceError(_codes.BadSecurityModeRejected)
        if policy.Mode == ua.MessageSecurityMode.SignAndEncrypt:
            if len(asked.ClientNonce or b"") != policy.secure_channel_nonce_length:
                raise ServiceError(_codes.BadNonceInvalid)
            self.fingerprint = fingerprint(policy.peer_certificate)
        seconds = asked.RequestedLifetime / 1000 or limits.DEFAULT_TOKEN_SECONDS
        seconds = max(seconds, limits.SHORTEST_TOKEN_SECONDS)
        asked.RequestedLifetime = round(1000 * seconds)
        self._expiry = time.monotonic() + _TOKEN_GRACE * seconds
        response = ua.OpenSecureChannelResponse(Parameters=self._secure.open(asked, self))
        response.ResponseHeader.RequestHandle = request.RequestHeader.RequestHandle
        self.send(message.request_id(), struct_to_binary(response), _Type.SecureOpen)


@dataclass(slots=True)
class Reply:
    """The way back for one request's answer, which may come long after it."""

    channel: Channel
    request_id: int
    handle: int
    deadline: float  # after which the client has stopped waiting
    largest: float  # in bytes

    def send(self, response: Any) -> None:
        response.ResponseHeader.RequestHandle = self.handle
        body = struct_to_binary(response)
        if len(body) > self.largest and not isinstance(response, ua.ServiceFault):
            self.refuse(_codes.BadResponseTooLarge)
        else:
            self.channel.send(self.request_id, body)

    def refuse(self, status: int) -> None:
        fault = ua.ServiceFault()
        fault.ResponseHeader.ServiceResult = ua.StatusCode(status)
        self.send(fault)
