"""Accepts connections, paces them, and decides at every request what its sender may do.

A client is trusted only on a signed and encrypted channel, because only there has it shown that
it holds its certificate's key. What a session says about itself counts for nothing.
"""

import asyncio
import inspect
import logging
import math
import time
from collections import Counter
from collections.abc import Awaitable
from typing import Any

from asyncua import ua
from asyncua.common.utils import Buffer, ServiceError
from asyncua.ua.ua_binary import nodeid_from_binary, struct_from_binary

from lgcn_runtime.serve.opcua import limits
from lgcn_runtime.serve.opcua.channel import Channel, Reply
from lgcn_runtime.serve.opcua.services.request import Core, Request
from lgcn_runtime.serve.opcua.services.table import SERVICES, Needs, Service
from lgcn_runtime.serve.opcua.trust import Role

_log = logging.getLogger(__name__)


class Connections:
    def __init__(self, core: Core) -> None:
        self.core = core
        self._untrusted_cpu = limits.Pace(limits.UNTRUSTED_CPU_SHARE)
        self._stranger_cpu = limits.Pace(limits.STRANGER_CPU_SHARE)
        self._address_cpu: dict[str, limits.Pace] = {}
        self._connections: dict[_Connection, asyncio.Task[None]] = {}

    def accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        present = [each for each in self._connections if not each.channel.is_closing()]
        if len(present) >= limits.CONNECTIONS:
            self._least_deserving(present).channel.drop()
        connection = _Connection(self, Channel(reader, writer, self.core.endpoints.policies))
        task = self._connections[connection] = asyncio.create_task(connection.serve())
        task.add_done_callback(lambda _: self._connections.pop(connection))

    def cpu_for(self, peer: str, *, in_session: bool) -> list[limits.Pace]:
        """The shares of the processor that an untrusted client draws on."""
        if in_session:
            return [self._untrusted_cpu]
        own = self._address_cpu.setdefault(peer, limits.Pace(limits.ADDRESS_CPU_SHARE))
        return [own, self._stranger_cpu]

    def sweep(self) -> None:
        for connection in self._connections:
            connection.sweep()
        present = {each.channel.peer for each in self._connections}
        for peer, pace in list(self._address_cpu.items()):
            if peer not in present and pace.is_rested():
                del self._address_cpu[peer]
        self.core.sessions.sweep()

    async def close(self) -> None:
        tasks = list(self._connections.values())
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        self.core.sessions.end_all()

    def _least_deserving(self, present: list["_Connection"]) -> "_Connection":
        """The oldest stranger from the address that has most, so that a flood displaces itself."""
        # There are fewer sessions than connections, so one of these has none.
        spare = [each for each in present if not self.core.sessions.on(each.channel)]
        crowds = Counter(each.channel.peer for each in spare)
        return min(spare, key=lambda each: (each.role is not None, -crowds[each.channel.peer]))


class _Connection:
    def __init__(self, owner: Connections, channel: Channel) -> None:
        self._owner = owner
        self._core = owner.core
        self.channel = channel
        self.role: Role | None = None
        self._pace = limits.Pace(limits.REQUESTS_PER_SECOND)
        self._last_in_session = time.monotonic()
        self._waiting = False  # for its turn, with a request in hand
        self._call: asyncio.Task[None] | None = None

    def sweep(self) -> None:
        now, channel = time.monotonic(), self.channel
        channel.note_sending()
        if self._waiting or (self._call and not self._call.done()):
            channel.busy_at = now
        if self._is_in_session():
            self._last_in_session = now
        elif now - self._last_in_session > limits.IDLE_SECONDS:
            channel.drop()
        if channel.has_expired():
            channel.close(ua.StatusCodes.BadSecureChannelTokenUnknown)

    async def serve(self) -> None:
        why = None
        try:
            while not self.channel.is_closing():
                await self._take_chunk()
        except (OSError, EOFError):
            pass
        except asyncio.CancelledError:
            if self._call:
                self._call.cancel()
            raise
        except Exception as error:  # whatever asyncua raises on bytes that it cannot use
            why = getattr(error, "code", ua.StatusCodes.BadTcpMessageTypeInvalid)
        finally:
            self.channel.close(why)
            self._core.sessions.detach(self.channel)
            if self._call:  # a change to the device is not cut short
                await self._call

    def _is_in_session(self) -> bool:
        return any(each.activated for each in self._core.sessions.on(self.channel))

    async def _take_chunk(self) -> None:
        channel, owner = self.channel, self._owner
        manager = self.role is Role.MANAGE
        chunk = await channel.read_chunk(
            limits.MANAGER_REQUEST_BYTES if manager else limits.REQUEST_BYTES
        )
        self._waiting = True
        self._pace.spend()
        await self._pace.wait()
        trusted = self.role is not None
        channel.cpu = (
            [] if trusted else owner.cpu_for(channel.peer, in_session=self._is_in_session())
        )
        for share in channel.cpu:
            await share.wait()
        self._waiting = False
        if channel.is_closing():
            return
        started = time.thread_time()
        try:
            message = channel.take(chunk)
            client = self._core.sessions.client(channel.fingerprint)
            self.role = client.role if client else None
            if message:
                await self._answer(*message)
        finally:
            channel.charge(time.thread_time() - started)

    async def _answer(self, request_id: int, body: Buffer) -> None:
        head = body.copy()
        service = SERVICES.get(nodeid_from_binary(head))
        header = struct_from_binary(ua.RequestHeader, head)
        deadline = time.monotonic() + (header.TimeoutHint / 1000 or math.inf)
        largest = self.channel.largest_response()
        reply = Reply(self.channel, request_id, header.RequestHandle, deadline, largest)
        if service is None:
            reply.refuse(ua.StatusCodes.BadServiceUnsupported)
            return
        request = Request(self._core, reply, header.AuthenticationToken)
        if service.is_slow and self.role is not None:
            # Reads and Publish go on meanwhile, or the client would take the device for dead.
            if self._call:
                await self._call
            self._call = asyncio.create_task(self._run(service, request, body))
            await asyncio.sleep(0)  # it is admitted before the next request is
        else:
            await self._run(service, request, body)

    async def _run(self, service: Service, request: Request, body: Buffer) -> None:
        reply = request.reply
        try:
            if service.needs >= Needs.READER:
                self._admit()
            if service.needs >= Needs.SESSION:
                reply.largest = min(reply.largest, request.session.largest_response)
            elif len(body) > limits.SESSIONLESS_BYTES:
                raise ServiceError(ua.StatusCodes.BadRequestTooLarge)
            response: Awaitable[Any] | Any = service.answer(request, _decode(service, body))
            if inspect.isawaitable(response):
                response = await response
            if response is not None:
                reply.send(response)
        except ServiceError as error:
            reply.refuse(error.code)
        except Exception:
            if self._core.log.admits(service.name):
                _log.exception("the OPC UA service %s failed", service.name)
            reply.refuse(ua.StatusCodes.BadInternalError)

    def _admit(self) -> None:
        if self.role is not None or self._core.sessions.anonymous_read:
            return
        peer, log = self.channel.peer, self._core.log
        if self.channel.fingerprint:
            log.warn(
                f"refused {peer}, whose certificate {self.channel.fingerprint} is not trusted; "
                "see lgcn-runtime trust add --help"
            )
            raise ServiceError(ua.StatusCodes.BadCertificateUntrusted)
        log.warn(f"refused {peer}, which uses no security, as anonymous_read is off")
        raise ServiceError(ua.StatusCodes.BadSecurityModeInsufficient)


def _decode(service: Service, body: Buffer) -> Any:
    try:
        request = struct_from_binary(service.request_type, body)
    except Exception:  # whatever asyncua raises on bytes that it cannot use
        raise ServiceError(ua.StatusCodes.BadDecodingError) from None
    return getattr(request, "Parameters", request)
