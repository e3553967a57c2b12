"""The monitored item services, against Part 4."""

from dataclasses import replace

import pytest
from asyncua import ua

from lgcn_runtime.base.records import Quality
from tests.runtime.serve.opcua import rig as scripted
from tests.runtime.serve.opcua.requests import (
    UNKNOWN,
    Mode,
    Stamps,
    item,
    moment,
    names,
    refused,
    standard,
    subscribe,
)
from tests.runtime.serve.opcua.rig import START, asynchronous, plain, serving

REASON, LOW = ua.NodeId("Mill1.Reason", 2), ua.NodeId("Mill1.PS.Low", 2)
OVERFLOW, SEMANTICS_CHANGED = 0x480, 0x4000


def rule(kind=0, width=0.0, trigger=1):
    return ua.DataChangeFilter(trigger, kind, width)


def with_codes(changes):
    return [(each.Value.Value.Value, each.Value.StatusCode.value) for each in changes]


@asynchronous
async def test_every_parameter_of_an_item_can_be_modified(tmp_path):
    async with serving(tmp_path) as rig, plain(rig.url) as client:
        feed = await subscribe(client)
        await feed.monitor(item(1, sampling=3_600_000), stamps=Stamps.Source)
        (first,) = await feed.changes()
        assert (first.Value.SourceTimestamp, first.Value.ServerTimestamp) == (moment(0), None)
        granted = await feed.modify(handle=2, queue=2, rule=rule(1, 5.0), stamps=Stamps.Server)
        assert (granted.RevisedSamplingInterval, granted.RevisedQueueSize) == (0, 2)
        for value in (60.0, 70.0, 80.0, 81.0):
            await rig.publish(value)
        changes = await feed.changes()
        assert with_codes(changes) == [(70.0, OVERFLOW), (80.0, 0)]
        assert {(each.ClientHandle, each.Value.SourceTimestamp) for each in changes} == {(2, None)}
        assert all(each.Value.ServerTimestamp for each in changes)


@asynchronous
async def test_an_item_that_samples_is_reported_only_when_told_to(tmp_path):
    async with serving(tmp_path) as rig, plain(rig.url) as client:
        feed = await subscribe(client)
        await feed.monitor(item(mode=Mode.Sampling))
        await rig.publish(51.0)
        assert await feed.values() == []
        await feed.set_mode(Mode.Reporting)
        assert await feed.values() == [(1, 50.0), (1, 51.0)]
        await rig.publish(52.0)
        await feed.set_mode(Mode.Disabled)
        await rig.publish(53.0)
        await rig.publish(54.0)
        assert await feed.values() == []
        await feed.set_mode(Mode.Reporting)
        assert await feed.values() == [(1, 54.0)]


@asynchronous
async def test_a_sampling_interval_is_never_shortened(tmp_path):
    clock = standard("Server_ServerStatus_CurrentTime")
    async with serving(tmp_path) as rig, plain(rig.url) as client:
        feed = await subscribe(client, 100)
        wishes = [item(sampling=each) for each in (5000, 0, -1, float("nan"))]
        granted = await feed.monitor(*wishes, item(node=clock, sampling=10))
        assert [each.RevisedSamplingInterval for each in granted] == [5000, 0, 100, 100, 1000]


@asynchronous
async def test_between_samples_only_a_change_of_status_is_taken(tmp_path):
    async with serving(tmp_path) as rig, plain(rig.url) as client:
        feed = await subscribe(client)
        await feed.monitor(item(sampling=3_600_000))
        for value in (51.0, 52.0):
            await rig.publish(value)
        assert await feed.values() == [(1, 50.0)]
        for value in (53.0, 54.0, 55.0):
            await rig.publish(value, Quality.UNCERTAIN)
        assert await feed.values() == [(1, 53.0)]


@asynchronous
async def test_the_newest_value_follows_when_the_sampling_interval_is_over(tmp_path):
    async with serving(tmp_path) as rig, plain(rig.url) as client:
        feed = await subscribe(client, keep_alive=1000)
        await feed.monitor(item(sampling=200))
        for value in range(1, 10):
            await rig.publish(value)
        seen = []
        while (1, 9.0) not in seen:
            seen += await feed.values()
        assert len(seen) <= 3  # the first, the last, and one more if this process was held up


@pytest.mark.parametrize(
    ("queue", "discard_oldest", "expected"),
    [
        (3, True, [(3, OVERFLOW), (4, 0), (5, 0)]),
        (3, False, [(50, 0), (1, 0), (5, OVERFLOW)]),
        (1, False, [(5, 0)]),
        (0, True, [(5, 0)]),
    ],
)
@asynchronous
async def test_a_full_queue_drops_the_end_that_was_named(tmp_path, queue, discard_oldest, expected):
    async with serving(tmp_path) as rig, plain(rig.url) as client:
        feed = await subscribe(client)
        await feed.monitor(item(queue=queue, discard_oldest=discard_oldest))
        for value in range(1, 6):
            await rig.publish(value)
        assert with_codes(await feed.changes()) == expected


@asynchronous
async def test_each_trigger_reports_its_own_kind_of_change(tmp_path):
    async with serving(tmp_path) as rig, plain(rig.url) as client:
        feed = await subscribe(client)
        await feed.monitor(*[item(trigger, rule=rule(trigger=trigger)) for trigger in range(3)])
        await feed.values()
        await rig.publish(50.0, at=START + 1)
        await rig.publish(51.0, at=START + 2)
        assert sorted(await feed.values()) == [(1, 51.0), (2, 50.0), (2, 51.0)]


@asynchronous
async def test_a_triggering_item_reports_those_linked_to_it(tmp_path):
    async with serving(tmp_path) as rig, plain(rig.url) as client:
        feed = await subscribe(client)
        await feed.monitor(item(1, REASON), item(2, mode=Mode.Sampling, queue=1))
        trigger, linked = feed.ids
        answer = await feed.ask("SetTriggering", TriggeringItemId=trigger, LinksToAdd=[linked, 99])
        assert names(answer.AddResults) == ["Good", "BadMonitoredItemIdInvalid"]
        await rig.publish(51.0)
        assert await feed.values() == [(1, "")]
        await rig.publish(51.0, reason="new")
        assert await feed.values() == [(1, "new"), (2, 51.0)]
        answer = await feed.ask(
            "SetTriggering", TriggeringItemId=trigger, LinksToRemove=[linked] * 2
        )
        assert names(answer.RemoveResults) == ["Good", "BadMonitoredItemIdInvalid"]
        await rig.publish(52.0)
        await rig.publish(52.0, reason="newer")
        assert await feed.values() == [(1, ""), (1, "newer")]


@asynchronous
async def test_a_new_range_is_flagged_on_the_next_value(tmp_path):
    async with serving(tmp_path) as rig, plain(rig.url) as client:
        feed = await subscribe(client)
        await feed.monitor(item())
        for value in (50.0, 51.0):
            await rig.publish(value, targets=(replace(scripted.PS, high=70.0),))
        assert with_codes(await feed.changes()) == [(50, 0), (50, SEMANTICS_CHANGED), (51, 0)]


@asynchronous
async def test_a_part_of_a_value_or_another_attribute_can_be_monitored(tmp_path):
    async with serving(tmp_path) as rig, plain(rig.url) as client:
        await rig.publish(reason="abcdef")
        feed = await subscribe(client)
        await feed.monitor(
            item(1, REASON, index="1:2"), item(2, attribute=ua.AttributeIds.Historizing)
        )
        await rig.publish(51.0, reason="xbcxxx")
        await rig.publish(52.0, reason="xyz")
        assert await feed.values() == [(1, "bc"), (1, "yz"), (2, True)]


@asynchronous
async def test_a_deleted_item_sends_nothing_more(tmp_path):
    async with serving(tmp_path) as rig, plain(rig.url) as client:
        feed = await subscribe(client)
        await feed.monitor(item())
        answer = await feed.ask("DeleteMonitoredItems", MonitoredItemIds=feed.ids * 2)
        assert names(answer.Results) == ["Good", "BadMonitoredItemIdInvalid"]
        await rig.publish(51.0)
        assert await feed.values() == []
        assert (await feed.modify()).StatusCode.name == "BadMonitoredItemIdInvalid"


@asynchronous
async def test_what_cannot_be_monitored_is_refused_with_its_own_status(tmp_path):
    cases = [
        (item(node=UNKNOWN), "BadNodeIdUnknown"),
        (item(attribute=99), "BadAttributeIdInvalid"),
        (item(index="2:1"), "BadIndexRangeInvalid"),
        (item(mode=3), "BadMonitoringModeInvalid"),
        (item(node=REASON, rule=rule(1, 1.0)), "BadFilterNotAllowed"),
        (item(attribute=ua.AttributeIds.DisplayName, rule=rule()), "BadFilterNotAllowed"),
        (item(rule=ua.EventFilter()), "BadFilterNotAllowed"),
        (item(rule=ua.AggregateFilter()), "BadMonitoredItemFilterUnsupported"),
        (item(rule=rule(trigger=3)), "BadMonitoredItemFilterInvalid"),
        (item(rule=rule(1, -1.0)), "BadDeadbandFilterInvalid"),
        (item(rule=rule(2, 101.0)), "BadDeadbandFilterInvalid"),
        (item(node=LOW, rule=rule(2, 1.0)), "BadDeadbandFilterInvalid"),
        (item(node=standard("Server"), attribute=12, rule=ua.EventFilter()), "BadNotSupported"),
    ]
    async with serving(tmp_path) as rig, plain(rig.url) as client:
        feed = await subscribe(client)
        assert names(await feed.monitor(*[wish for wish, _ in cases])) == [s for _, s in cases]
        with refused("BadTimestampsToReturnInvalid"):
            await feed.monitor(item(), stamps=4)
        with refused("BadMonitoringModeInvalid"):
            await feed.set_mode(3)
        for service in ["CreateMonitoredItems", "ModifyMonitoredItems", "DeleteMonitoredItems"]:
            with refused("BadNothingToDo"):
                await feed.ask(service)
