"""Subscriptions (Part 4, 5.13): when a message is due, and which Publish request carries it."""

import asyncio
import itertools
import struct
import time
from collections import deque
from datetime import UTC, datetime

from asyncua import ua
from asyncua.ua.ua_binary import struct_to_binary

from lgcn_runtime.serve.opcua import limits
from lgcn_runtime.serve.opcua.channel import Reply, new_id
from lgcn_runtime.serve.opcua.monitored_items import MonitoredItem, Settings
from lgcn_runtime.serve.opcua.values import stamped

_DATA_CHANGE = ua.NodeId(ua.ObjectIds.DataChangeNotification_Encoding_DefaultBinary)
_ENVELOPE_BYTES = 128 + 4 * limits.UNACKNOWLEDGED_MESSAGES  # of a response, around its values
_Mode = ua.MonitoringMode
_codes = ua.StatusCodes


class Subscription:
    def __init__(self, publisher: "Publisher", *, enabled: bool) -> None:
        self.id = new_id()
        self.publisher = publisher
        publisher.subscriptions[self.id] = self
        self.enabled = enabled
        self.interval_ms = limits.SHORTEST_PUBLISHING_MS
        self.keep_alive = self.lifetime = 1  # in intervals
        self.most_values = self.priority = 0
        self.items: dict[int, MonitoredItem] = {}
        self.queued = 0  # places in the items' queues, beyond the first of each
        self.links: dict[MonitoredItem, set[MonitoredItem]] = {}  # to those that each triggers
        self.is_due = False
        self.served_at = 0.0
        self._item_ids = itertools.count(1)
        self._ready: dict[MonitoredItem, None] = {}  # those with values to report, in turn
        self._sequence = 1  # of the next message
        self._quiet: int | None = None  # intervals since the last message; None before the first
        self._unattended = 0  # intervals with no sign of the client
        self._timer: asyncio.TimerHandle | None = None

    def configure(
        self, asked: ua.CreateSubscriptionParameters | ua.ModifySubscriptionParameters
    ) -> None:
        """Keep-alives are what makes a quiet client send, so they must outpace its session."""
        longest = self.publisher.longest_silence_ms
        wanted = asked.RequestedPublishingInterval
        self.interval_ms = (
            min(wanted, longest)
            if wanted > limits.SHORTEST_PUBLISHING_MS  # false for NaN too
            else limits.SHORTEST_PUBLISHING_MS
        )
        self.keep_alive = max(
            1, min(asked.RequestedMaxKeepAliveCount, int(longest / self.interval_ms))
        )
        self.lifetime = max(
            3 * self.keep_alive,
            min(asked.RequestedLifetimeCount, int(limits.LONGEST_LIFETIME_MS / self.interval_ms)),
        )
        self.most_values, self.priority = asked.MaxNotificationsPerPublish, asked.Priority
        self._schedule(asyncio.get_running_loop().time())

    def attend(self) -> None:
        self._unattended = 0

    def delete(self) -> None:
        if self._timer:
            self._timer.cancel()
        for item in self.items.values():
            item.set_mode(_Mode.Disabled)
        self.items.clear()
        self.publisher.remove(self)

    def add(self, item: MonitoredItem, mode: ua.MonitoringMode) -> int:
        item_id = next(self._item_ids)
        self.items[item_id] = item
        self.queued += item.settings.queue_size - 1
        item.set_mode(mode)
        return item_id

    def change(self, item: MonitoredItem, settings: Settings) -> None:
        self.queued += settings.queue_size - item.settings.queue_size
        item.change(settings)

    def remove(self, item_id: int) -> None:
        item = self.items.pop(item_id)
        self.queued -= item.settings.queue_size - 1
        self.set_mode(item, _Mode.Disabled)
        self.links.pop(item, None)
        for triggered in self.links.values():
            triggered.discard(item)

    def set_mode(self, item: MonitoredItem, mode: ua.MonitoringMode) -> None:
        item.set_mode(mode)
        if mode != _Mode.Reporting:
            self._ready.pop(item, None)
        elif item.queue:
            self._ready[item] = None

    def on_queued(self, item: MonitoredItem) -> None:
        if item.mode == _Mode.Reporting:
            self._ready[item] = None
        for triggered in self.links.get(item, ()):
            if triggered.queue:
                self._ready[triggered] = None

    def repeat_values(self) -> None:
        for item in self.items.values():
            item.repeat()

    def has_values(self) -> bool:
        return self.enabled and bool(self._ready)

    def next_message(self, room: float) -> ua.NotificationMessage:
        """Values in `room` bytes, or a keep-alive, which only announces the next number."""
        message = ua.NotificationMessage(self._sequence, datetime.now(UTC), [])
        if self.has_values():
            message.NotificationData.append(self._take_values(room))
            self._sequence = self._sequence % (2**32 - 1) + 1
        self._quiet, self.served_at = 0, time.monotonic()
        self.is_due = self.has_values()
        return message

    def farewell(self, status: int) -> ua.PublishResult:
        notice = ua.StatusChangeNotification(Status=ua.StatusCode(status))
        message = ua.NotificationMessage(self._sequence, datetime.now(UTC), [notice])
        return ua.PublishResult(self.id, [], False, message)

    def _take_values(self, room: float) -> ua.ExtensionObject:
        """Encoded here, to learn its size and to be kept small until it is acknowledged."""
        parts: list[bytes] = []
        while self._ready and len(parts) != (self.most_values or -1):
            item = next(iter(self._ready))
            value = stamped(item.queue[0], item.settings.timestamps)
            part = struct.pack("<I", item.settings.handle) + struct_to_binary(value)
            room -= len(part)
            if room < 0 and parts:
                break
            parts.append(part)
            del item.queue[0]
            if not item.queue:
                del self._ready[item]
        no_diagnostics = struct.pack("<i", 0)
        body = b"".join([struct.pack("<i", len(parts)), *parts, no_diagnostics])
        return ua.ExtensionObject(TypeId=_DATA_CHANGE, Body=body)

    def _schedule(self, after: float) -> None:
        if self._timer:
            self._timer.cancel()
        loop, interval = asyncio.get_running_loop(), self.interval_ms / 1000
        at = after + interval
        if at < loop.time():  # the intervals that a stall swallowed are not made up for
            at = loop.time() + interval
        self._timer = loop.call_at(at, self._tick, at)

    def _tick(self, at: float) -> None:
        self._schedule(at)
        publisher = self.publisher
        self._unattended = 0 if publisher.has_request() else self._unattended + 1
        if self._unattended >= self.lifetime:
            publisher.announce(self.farewell(_codes.BadTimeout))
            self.delete()
            return
        self._quiet = self.keep_alive if self._quiet is None else self._quiet + 1
        # After a transfer, the session may be a less patient one than it was revised for.
        keep_alive = min(self.keep_alive, publisher.longest_silence_ms // self.interval_ms)
        if self.has_values() or self._quiet >= keep_alive:
            self.is_due = True
            publisher.serve_unasked()


class Publisher:
    """A session's subscriptions, its waiting Publish requests, and what is not acknowledged."""

    def __init__(self, session_timeout: float) -> None:
        self.longest_silence_ms = min(limits.LONGEST_PUBLISHING_MS, 1000 * session_timeout / 2)
        self.subscriptions: dict[int, Subscription] = {}
        self._waiting: deque[tuple[Reply, list[ua.StatusCode]]] = deque()
        self._notices: deque[ua.PublishResult] = deque(maxlen=limits.SUBSCRIPTIONS_PER_SESSION)
        self._sent: dict[tuple[int, int], ua.NotificationMessage] = {}  # by subscription, number
        self._held: set[int] = set()  # subscriptions
        self._hold_timer: asyncio.TimerHandle | None = None

    def has_request(self) -> bool:
        return bool(self._waiting)

    def publish(self, reply: Reply, acknowledgements: list[ua.SubscriptionAcknowledgement]) -> None:
        for subscription in self.subscriptions.values():
            subscription.attend()
        self._waiting.append((reply, [self._acknowledge(each) for each in acknowledgements]))
        self._serve()
        if len(self._waiting) > limits.PUBLISH_REQUESTS:
            self._waiting.popleft()[0].refuse(_codes.BadTooManyPublishRequests)

    def hold(self) -> None:
        """Send nothing new while a client that has come back asks for what it lost. One that asks
        for both at once, as node-opcua does, would skip or repeat messages."""
        if self._hold_timer:
            self._hold_timer.cancel()
        self._held, loop = set(self.subscriptions), asyncio.get_running_loop()
        self._hold_timer = loop.call_later(limits.REPUBLISH_SECONDS, self._release, *self._held)

    def _release(self, *subscription_ids: int) -> None:
        self._held.difference_update(subscription_ids)
        self._serve()

    def serve_unasked(self) -> None:
        """Serve from a timer, and count the work as the client's."""
        if self._waiting:
            channel, started = self._waiting[0][0].channel, time.thread_time()
            self._serve()
            channel.charge(time.thread_time() - started)

    def flush(self) -> bool:
        """Send what is queued without waiting for any interval. True once nothing is left."""
        self._held.clear()
        for subscription in self.subscriptions.values():
            for item in subscription.items.values():
                item.hurry()
            subscription.is_due |= subscription.has_values()
        self._serve()
        return not any(each.has_values() for each in self.subscriptions.values())

    def announce(self, notice: ua.PublishResult) -> None:
        self._notices.append(notice)
        self._serve()

    def remove(self, subscription: Subscription) -> None:
        del self.subscriptions[subscription.id]
        self._sent = {key: each for key, each in self._sent.items() if key[0] != subscription.id}
        if not self.subscriptions:
            self._serve()

    def take_over(self, subscription: Subscription) -> None:
        former, number = subscription.publisher, subscription.id
        for sequence in former.available(number):
            self._retain(number, former._sent[number, sequence])
        former._notices.append(subscription.farewell(_codes.GoodSubscriptionTransferred))
        former.remove(subscription)
        former._serve()
        subscription.publisher, self.subscriptions[number] = self, subscription

    def available(self, subscription_id: int) -> list[int]:
        return [sequence for owner, sequence in self._sent if owner == subscription_id]

    def republish(self, subscription_id: int, sequence: int) -> ua.NotificationMessage | None:
        message = self._sent.get((subscription_id, sequence))
        if message is None:  # the client has caught up
            self._release(subscription_id)
        return message

    def cancel(self, handle: int) -> int:
        found = [reply for reply, _ in self._waiting if reply.handle == handle]
        self._refuse(found, _codes.BadRequestCancelledByClient)
        return len(found)

    def refuse_waiting(self, status: int) -> None:
        self._refuse([reply for reply, _ in self._waiting], status)

    def refuse_overdue(self) -> None:
        now = time.monotonic()
        self._refuse([each for each, _ in self._waiting if each.deadline < now], _codes.BadTimeout)

    def _refuse(self, replies: list[Reply], status: int) -> None:
        for reply in replies:
            self._waiting = deque(each for each in self._waiting if each[0] is not reply)
            reply.refuse(status)

    def _acknowledge(self, asked: ua.SubscriptionAcknowledgement) -> ua.StatusCode:
        if asked.SubscriptionId not in self.subscriptions:
            return ua.StatusCode(_codes.BadSubscriptionIdInvalid)
        known = self._sent.pop((asked.SubscriptionId, asked.SequenceNumber), None)
        return ua.StatusCode(_codes.Good if known else _codes.BadSequenceNumberUnknown)

    def _serve(self) -> None:
        self.refuse_overdue()
        while self._waiting:
            due = [s for s in self.subscriptions.values() if s.is_due and s.id not in self._held]
            if not (due or self._notices):
                break
            reply, results = self._waiting.popleft()
            if self._notices:
                result = self._notices.popleft()
            else:
                first = min(due, key=lambda each: (-each.priority, each.served_at))
                result = self._result(first, reply.largest - _ENVELOPE_BYTES - 4 * len(results))
            result.Results = results
            reply.send(ua.PublishResponse(Parameters=result))
        if not self.subscriptions:
            self.refuse_waiting(_codes.BadNoSubscription)

    def _result(self, subscription: Subscription, room: float) -> ua.PublishResult:
        message = subscription.next_message(min(room, limits.MESSAGE_BYTES))
        if message.NotificationData:
            self._retain(subscription.id, message)
        available = self.available(subscription.id)
        return ua.PublishResult(subscription.id, available, subscription.is_due, message)

    def _retain(self, subscription_id: int, message: ua.NotificationMessage) -> None:
        sent = self._sent
        sent[subscription_id, message.SequenceNumber] = message
        size = sum(len(each.NotificationData[0].Body) for each in sent.values())
        while len(sent) > limits.UNACKNOWLEDGED_MESSAGES or size > limits.UNACKNOWLEDGED_BYTES:
            size -= len(sent.pop(next(iter(sent))).NotificationData[0].Body)
