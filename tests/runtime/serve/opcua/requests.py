"""Single requests over a real connection, with every parameter in the test's hands."""

from dataclasses import dataclass, field
from datetime import UTC, datetime

import pytest
from asyncua import ua
from asyncua.ua.ua_binary import struct_from_binary

from tests.runtime.serve.opcua.rig import START, until

PS = ua.NodeId("Mill1.PS", 2)
UNKNOWN = ua.NodeId("no such node", 2)
Mode = ua.MonitoringMode
Stamps = ua.TimestampsToReturn


def moment(seconds):
    return datetime.fromtimestamp(START + seconds, UTC)


def standard(name):
    return ua.NodeId(getattr(ua.ObjectIds, name))


def names(results):
    return [getattr(each, "StatusCode", each).name for each in results]


def refused(status):
    return pytest.raises(getattr(ua.uaerrors, status))


def send(client, service, hint=60, **parameters):
    """Sent at once. The future gives the answer's bytes, for `received`."""
    request = getattr(ua, f"{service}Request")()
    for name, value in parameters.items():
        setattr(getattr(request, "Parameters", request), name, value)
    return client.uaclient.protocol._send_request(request, hint)


async def received(client, service, future):
    data = await future
    client.uaclient.protocol.check_answer(data, "")
    response = struct_from_binary(getattr(ua, f"{service}Response"), data)
    return getattr(response, "Parameters", response)


async def ask(client, service, **parameters):
    return await received(client, service, send(client, service, **parameters))


async def read_one(client, node, attribute=ua.AttributeIds.Value, stamps=Stamps.Both, **more):
    wanted = ua.ReadValueId(node, attribute, **more)
    return (await ask(client, "Read", NodesToRead=[wanted], TimestampsToReturn=stamps)).Results[0]


async def open_session(client):
    """A session with none of the client's own background requests."""
    await client.connect_sessionless()
    await client.create_session()
    await client.activate_session()
    return client


async def cut(rig, client):
    """End a connection with no farewell, and wait until the server has seen that."""
    connections = set(rig.server._running[1]._connections)
    client.disconnect_socket()
    await until(lambda: connections - set(rig.server._running[1]._connections))


async def resume(client, former):
    """Take up the session of `former` on a new connection."""
    await client.connect_sessionless()
    client.uaclient.session.restore_authentication_token(
        former.uaclient.session.authentication_token
    )
    client._server_nonce = former._server_nonce
    await client.activate_session()
    return client


def parameters(handle=1, *, sampling=0, queue=100, rule=None, discard_oldest=True):
    return ua.MonitoringParameters(handle, sampling, rule, queue, discard_oldest)


def item(handle=1, node=PS, *, mode=Mode.Reporting, attribute=13, index=None, **settings):
    wanted = ua.ReadValueId(node, attribute, index)
    return ua.MonitoredItemCreateRequest(wanted, mode, parameters(handle, **settings))


def notifications(message):
    return [each for data in message.NotificationData for each in data.MonitoredItems]


@dataclass
class Feed:
    """A subscription that is fetched from only when the test says so."""

    client: object
    granted: ua.CreateSubscriptionResult
    ids: list = field(default_factory=list)

    @property
    def id(self):
        return self.granted.SubscriptionId

    async def ask(self, service, **parameters):
        return await ask(self.client, service, SubscriptionId=self.id, **parameters)

    async def monitor(self, *items, stamps=Stamps.Both):
        answer = await self.ask(
            "CreateMonitoredItems", ItemsToCreate=list(items), TimestampsToReturn=stamps
        )
        self.ids += [each.MonitoredItemId for each in answer.Results]
        return answer.Results

    async def modify(self, at=0, stamps=Stamps.Both, **settings):
        change = ua.MonitoredItemModifyRequest(self.ids[at], parameters(**settings))
        answer = await self.ask(
            "ModifyMonitoredItems", ItemsToModify=[change], TimestampsToReturn=stamps
        )
        return answer.Results[0]

    async def set_mode(self, mode):
        await self.ask("SetMonitoringMode", MonitoringMode=mode, MonitoredItemIds=self.ids)

    async def publish(self, *acknowledged):
        acks = [ua.SubscriptionAcknowledgement(self.id, number) for number in acknowledged]
        return await ask(self.client, "Publish", SubscriptionAcknowledgements=acks)

    async def changes(self):
        """The next message's notifications; none if it is a keep-alive."""
        return notifications((await self.publish()).NotificationMessage)

    async def values(self):
        return [(each.ClientHandle, each.Value.Value.Value) for each in await self.changes()]


async def subscribe(client, interval=50, keep_alive=1, lifetime=10_000, **more):
    granted = await ask(
        client,
        "CreateSubscription",
        RequestedPublishingInterval=interval,
        RequestedMaxKeepAliveCount=keep_alive,
        RequestedLifetimeCount=lifetime,
        **more,
    )
    return Feed(client, granted)
