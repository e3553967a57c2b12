"""The subscription services, against Part 4."""

import asyncio

from asyncua import ua

from lgcn_runtime.serve.opcua import limits
from lgcn_runtime.serve.opcua.trust import Role
from tests.runtime.serve.opcua.requests import (
    Feed,
    ask,
    item,
    names,
    notifications,
    open_session,
    received,
    refused,
    send,
    standard,
    subscribe,
)
from tests.runtime.serve.opcua.rig import asynchronous, plain, secure, serving


@asynchronous
async def test_republish_gives_what_was_sent_and_is_not_acknowledged(tmp_path):
    async with serving(tmp_path) as rig, plain(rig.url) as client:
        feed = await subscribe(client)
        await feed.monitor(item())
        first = await feed.publish()
        assert first.AvailableSequenceNumbers == [first.NotificationMessage.SequenceNumber] == [1]
        again = await feed.ask("Republish", RetransmitSequenceNumber=1)
        assert again.NotificationMessage == first.NotificationMessage
        with refused("BadMessageNotAvailable"):
            await feed.ask("Republish", RetransmitSequenceNumber=2)
        quiet = await feed.publish(1, 7)
        assert names(quiet.Results) == ["Good", "BadSequenceNumberUnknown"]
        assert (quiet.NotificationMessage.SequenceNumber, quiet.AvailableSequenceNumbers) == (2, [])
        with refused("BadMessageNotAvailable"):
            await feed.ask("Republish", RetransmitSequenceNumber=1)
        with refused("BadSubscriptionIdInvalid"):
            await ask(client, "Republish", SubscriptionId=feed.id + 1, RetransmitSequenceNumber=1)


@asynchronous
async def test_a_keep_alive_is_granted_only_well_within_the_sessions_timeout(tmp_path):
    async with serving(tmp_path) as rig:
        client = plain(rig.url)
        client.session_timeout = 20_000
        async with client:
            for interval, count in ((1000, 1000), (60_000, 1), (50, 2**32 - 1), (1000, 0)):
                feed = await subscribe(client, interval, count, lifetime=1)
                changed = await feed.ask(
                    "ModifySubscription",
                    RequestedPublishingInterval=interval,
                    RequestedMaxKeepAliveCount=count,
                )
                for granted in (feed.granted, changed):
                    count = granted.RevisedMaxKeepAliveCount
                    assert 0 < granted.RevisedPublishingInterval * count <= 10_000
                    assert granted.RevisedLifetimeCount >= 3 * count


@asynchronous
async def test_a_changed_interval_takes_effect_at_once(tmp_path):
    async with serving(tmp_path) as rig, plain(rig.url) as client:
        slowed, hurried = await subscribe(client, 50), await subscribe(client, 60_000)
        await slowed.publish()
        for feed, interval in ((hurried, 60), (slowed, 50_000)):
            granted = await feed.ask("ModifySubscription", RequestedPublishingInterval=interval)
            assert granted.RevisedPublishingInterval == interval
        senders = [(await hurried.publish()).SubscriptionId for _ in range(6)]
        assert senders[2:] == [hurried.id] * 4  # one may have been due before the change


@asynchronous
async def test_a_message_holds_no_more_than_was_asked_and_says_that_more_wait(tmp_path):
    async with serving(tmp_path) as rig, plain(rig.url) as client:
        feed = await subscribe(client, MaxNotificationsPerPublish=2)
        await feed.monitor(*map(item, range(5)))
        answers = [await feed.publish() for _ in range(3)]
        assert [len(notifications(each.NotificationMessage)) for each in answers] == [2, 2, 1]
        assert [each.MoreNotifications for each in answers] == [True, True, False]


@asynchronous
async def test_many_values_are_spread_over_messages_and_few_are_kept(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MESSAGE_BYTES", 345)  # ten values
    monkeypatch.setattr(limits, "UNACKNOWLEDGED_BYTES", 700)
    async with serving(tmp_path) as rig, plain(rig.url) as client:
        feed = await subscribe(client)
        await feed.monitor(item())
        for value in range(39):
            await rig.publish(value)
        values = [value for _ in range(4) for _, value in await feed.values()]
        assert values == [50, *range(39)]
        assert (await feed.publish()).AvailableSequenceNumbers == [3, 4]


@asynchronous
async def test_the_higher_priority_is_served_first_and_equals_in_turn(tmp_path):
    async with serving(tmp_path) as rig, plain(rig.url) as client:
        feeds = [
            await subscribe(client, Priority=priority, MaxNotificationsPerPublish=1, keep_alive=900)
            for priority in (1, 1, 200)
        ]
        for feed in feeds:
            await feed.monitor(item(1), item(2))
        await asyncio.sleep(0.1)  # on the server's own loop, so each has had an interval
        senders = [(await feeds[0].publish()).SubscriptionId for _ in range(6)]
        assert senders == [feeds[at].id for at in (2, 2, 0, 1, 0, 1)]


@asynchronous
async def test_with_publishing_off_values_wait_and_keep_alives_come(tmp_path):
    async with serving(tmp_path) as rig, plain(rig.url) as client:
        feed = await subscribe(client, PublishingEnabled=False)
        await feed.monitor(item())
        await rig.publish(51.0)
        assert await feed.values() == []
        answer = await ask(
            client, "SetPublishingMode", PublishingEnabled=True, SubscriptionIds=[feed.id, 0]
        )
        assert names(answer.Results) == ["Good", "BadSubscriptionIdInvalid"]
        assert await feed.values() == [(1, 50.0), (1, 51.0)]


@asynchronous
async def test_a_subscription_that_nobody_fetches_from_ends_and_says_so(tmp_path):
    async with serving(tmp_path) as rig, plain(rig.url) as client:
        feed = await subscribe(client, lifetime=3)
        async with plain(rig.url) as other:
            clock = await subscribe(other)
            for _ in range(6):
                await clock.publish()
        (notice,) = (await feed.publish()).NotificationMessage.NotificationData
        assert notice.Status.name == "BadTimeout"
        with refused("BadNoSubscription"):
            await asyncio.wait_for(feed.publish(), 20)


@asynchronous
async def test_a_waiting_publish_request_is_always_answered(tmp_path):
    async with serving(tmp_path) as rig:
        client = await open_session(plain(rig.url))

        async def answered(status, future):
            with refused(status):
                await asyncio.wait_for(received(client, "Publish", future), 20)

        await answered("BadNoSubscription", send(client, "Publish"))
        feed = await subscribe(client, 60_000)
        await answered("BadTimeout", send(client, "Publish", hint=0.001))
        waiting = [send(client, "Publish") for _ in range(limits.PUBLISH_REQUESTS + 1)]
        newest = client.uaclient.protocol._request_handle
        await answered("BadTooManyPublishRequests", waiting[0])
        assert (await ask(client, "Cancel", RequestHandle=newest)).CancelCount == 1
        await answered("BadRequestCancelledByClient", waiting[-1])
        assert (await ask(client, "Cancel", RequestHandle=newest)).CancelCount == 0
        await ask(client, "DeleteSubscriptions", SubscriptionIds=[feed.id])
        for future in waiting[1:-1]:
            await answered("BadNoSubscription", future)
        await subscribe(client, 60_000)
        last = send(client, "Publish")
        await ask(client, "CloseSession")
        await answered("BadSessionClosed", last)
        client.disconnect_socket()


async def transfer(client, feed, *, repeat=False):
    answer = await ask(
        client, "TransferSubscriptions", SubscriptionIds=[feed.id], SendInitialValues=repeat
    )
    return answer.Results[0]


@asynchronous
async def test_a_subscription_moves_only_between_sessions_of_one_certificate(tmp_path):
    async with serving(tmp_path) as rig:
        scada = rig.identity("scada", Role.READ)
        async with (
            await secure(rig.url, scada) as first,
            await secure(rig.url, scada) as standby,
            await secure(rig.url, rig.identity("engineer", Role.MANAGE)) as engineer,
            plain(rig.url) as reader,
            plain(rig.url) as other_reader,
        ):
            feed = await subscribe(first)
            await feed.monitor(item())
            assert await feed.values() == [(1, 50.0)]
            for thief, loot in (
                (engineer, feed),
                (reader, feed),
                (reader, await subscribe(other_reader)),
            ):
                assert (await transfer(thief, loot)).StatusCode.name == "BadUserAccessDenied"
            moved = await transfer(standby, feed, repeat=True)
            assert (moved.StatusCode.name, moved.AvailableSequenceNumbers) == ("Good", [1])
            (notice,) = (await feed.publish()).NotificationMessage.NotificationData
            assert notice.Status.name == "GoodSubscriptionTransferred"
            assert await Feed(standby, feed.granted).values() == [(1, 50.0)]


@asynchronous
async def test_a_closed_session_leaves_its_subscriptions_if_it_asks_to(tmp_path):
    async with serving(tmp_path) as rig:
        scada = rig.identity("scada", Role.READ)
        async with await secure(rig.url, scada) as heir:
            for delete, status in ((True, "BadSubscriptionIdInvalid"), (False, "Good")):
                client = await open_session(await secure(rig.url, scada))
                feed = await subscribe(client)
                await feed.monitor(item())
                await ask(client, "CloseSession", DeleteSubscriptions=delete)
                client.disconnect_socket()
                assert (await transfer(heir, feed)).StatusCode.name == status
            await rig.publish(51.0)
            assert await Feed(heir, feed.granted).values() == [(1, 50.0), (1, 51.0)]


@asynchronous
async def test_the_server_objects_methods_list_and_repeat_a_subscriptions_items(tmp_path):
    async with serving(tmp_path) as rig, plain(rig.url) as client:
        feed = await subscribe(client)
        await feed.monitor(item(7))
        await feed.values()
        server, number = client.nodes.server, ua.Variant(feed.id, ua.VariantType.UInt32)
        listed = await server.call_method(standard("Server_GetMonitoredItems"), number)
        assert listed == [feed.ids, [7]]
        await server.call_method(standard("Server_ResendData"), number)
        assert await feed.values() == [(7, 50.0)]
        with refused("BadArgumentsMissing"):
            await server.call_method(standard("Server_ResendData"))
        with refused("BadInvalidArgument"):
            await server.call_method(standard("Server_ResendData"), "text")
