"""The sessions, and how the server's room is shared between them.

A session outlives a cut connection until its timeout, so that its client can resume it and lose
nothing. Meanwhile it gives way to any client that needs its room. Trusted and untrusted clients
draw on separate stocks, so that no reader can shut out a trusted client.
"""

import math
import secrets
import time
import uuid
from dataclasses import astuple, dataclass
from typing import Generic, TypeVar

from asyncua import ua
from asyncua.common.utils import ServiceError

from lgcn_runtime.serve.opcua import limits
from lgcn_runtime.serve.opcua.channel import Channel
from lgcn_runtime.serve.opcua.history import Cursor
from lgcn_runtime.serve.opcua.publishing import Publisher
from lgcn_runtime.serve.opcua.trust import TrustedClient, TrustList

_State = TypeVar("_State")
_codes = ua.StatusCodes


class ContinuationPoints(Generic[_State]):
    """Where a session's unfinished answers go on. The oldest make room, as the standard says."""

    def __init__(self) -> None:
        self._states: dict[bytes | None, _State] = {}

    def keep(self, state: _State) -> bytes:
        if len(self._states) >= limits.CONTINUATION_POINTS:
            del self._states[next(iter(self._states))]
        point = secrets.token_bytes(16)
        self._states[point] = state
        return point

    def take(self, point: bytes | None) -> _State:
        if point not in self._states:
            raise ServiceError(_codes.BadContinuationPointInvalid)
        return self._states.pop(point)


class Session:
    def __init__(self, channel: Channel, timeout: float, *, trusted: bool) -> None:
        self.id = ua.NodeId(uuid.uuid4(), 1)
        self.token = ua.NodeId(secrets.token_bytes(32))
        self.nonce = b""
        self.channel: Channel | None = channel
        self.fingerprint = channel.fingerprint
        self.trusted = trusted
        self.timeout = timeout  # in seconds
        self.used_at = time.monotonic()
        self.largest_response = math.inf
        self.activated = False
        self.closed = False  # and kept only for subscriptions that may yet be transferred
        self.publisher = Publisher(timeout)
        # What was asked, the most references to give at once, and how many were given.
        self.browses: ContinuationPoints[tuple[ua.BrowseDescription, int, int]] = (
            ContinuationPoints()
        )
        self.history_reads: ContinuationPoints[tuple[ua.NodeId, Cursor]] = ContinuationPoints()

    def room(self) -> "Room":
        """What its own limits leave it."""
        most = limits.SUBSCRIPTIONS_PER_SESSION, limits.ITEMS_PER_SESSION, limits.QUEUED_PER_SESSION
        return _left([self], Room(*most))

    def has_timed_out(self) -> bool:
        if self.channel:
            self.used_at = max(self.used_at, self.channel.busy_at)
        return time.monotonic() - self.used_at > self.timeout


@dataclass(slots=True)
class Room:
    """An amount of what subscribers take up."""

    subscriptions: int = 0
    items: int = 0
    queued: int = 0  # places in queues, beyond each item's first

    def within(self, other: "Room") -> "Room":
        return Room(*map(min, astuple(self), astuple(other)))

    def holds(self, other: "Room") -> bool:
        return other.within(self) == other


class Sessions:
    def __init__(self, trust: TrustList, *, anonymous_read: bool) -> None:
        self._trust = trust
        self.anonymous_read = anonymous_read
        self._by_token: dict[ua.NodeId, Session] = {}

    def client(self, fingerprint: str) -> TrustedClient | None:
        return self._trust.find(fingerprint) if fingerprint else None

    def all(self) -> list[Session]:
        return list(self._by_token.values())

    def on(self, channel: Channel) -> list[Session]:
        return [each for each in self._by_token.values() if each.channel is channel]

    def find(self, token: ua.NodeId) -> Session:
        session = self._by_token.get(token)
        if session is None or session.closed:
            raise ServiceError(_codes.BadSessionIdInvalid)
        return session

    def create(self, channel: Channel, timeout: float) -> Session | None:
        """None if there is no room."""
        trusted = self.client(channel.fingerprint) is not None
        present = self.all()
        untrusted = [each for each in present if not each.trusted]
        if len(present) >= limits.SESSIONS or (
            not trusted and len(untrusted) >= limits.UNTRUSTED_SESSIONS
        ):
            rivals = present if trusted else untrusted
            unused = [each for each in rivals if not (each.channel and each.activated)]
            if not unused:
                return None
            self.end(min(unused, key=lambda each: (each.trusted, bool(each.channel), each.used_at)))
        session = Session(channel, timeout, trusted=trusted)
        self._by_token[session.token] = session
        return session

    def room(self, session: Session, wanted: Room) -> Room:
        """What is left for `session`, after the disconnected have given way to what it wants."""
        own = session.room()
        while True:
            peers = [each for each in self.all() if each.trusted == session.trusted]
            shared = _left(peers, Room(limits.SUBSCRIPTIONS, limits.ITEMS, limits.QUEUED))
            absent = [each for each in peers if not each.channel and each.publisher.subscriptions]
            if not absent or shared.holds(wanted.within(own)):
                return own.within(shared)
            self.end(min(absent, key=lambda each: each.used_at))

    def detach(self, channel: Channel) -> None:
        for session in self.on(channel):
            session.used_at = max(session.used_at, channel.busy_at)
            session.channel = None
            session.publisher.refuse_waiting(_codes.BadSecureChannelClosed)
            if not session.activated:
                self.end(session)

    def close(self, session: Session) -> None:
        """Its subscriptions live out their lifetime, if a certificate can claim them."""
        session.publisher.refuse_waiting(_codes.BadSessionClosed)
        session.closed, session.channel = True, None
        if not (session.fingerprint and session.publisher.subscriptions):
            self.end(session)

    def end(self, session: Session) -> None:
        session.publisher.refuse_waiting(_codes.BadSessionClosed)
        for subscription in list(session.publisher.subscriptions.values()):
            subscription.delete()
        self._by_token.pop(session.token, None)

    def end_all(self) -> None:
        for session in self.all():
            self.end(session)

    def sweep(self) -> None:
        for session in self.all():
            session.publisher.refuse_overdue()
            trusted = self.client(session.fingerprint) is not None
            if session.trusted and not trusted:
                self.end(session)
                if session.channel:
                    session.channel.drop()
            elif session.closed or session.has_timed_out():
                self.close(session)
            session.trusted = trusted


def _left(sessions: list[Session], room: Room) -> Room:
    for session in sessions:
        for subscription in session.publisher.subscriptions.values():
            room.subscriptions -= 1
            room.items -= len(subscription.items)
            room.queued -= subscription.queued
    return room
