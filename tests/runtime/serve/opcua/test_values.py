"""What clients read, browse and subscribe to."""

import math
import socket
from dataclasses import replace
from datetime import UTC, datetime

import pytest
from asyncua import ua

from lgcn_runtime.base.errors import OperationError
from lgcn_runtime.base.records import Drift, LabResult, Quality, Reason, Variable
from lgcn_runtime.serve.opcua import limits, nodes
from lgcn_runtime.serve.opcua.config import OpcUaConfig
from lgcn_runtime.serve.opcua.server import OpcUaServer
from tests.runtime.serve.opcua.rig import (
    PS,
    START,
    Scripted,
    asynchronous,
    node,
    plain,
    read,
    scan,
    seed_shelf,
    serving,
    watch,
)


def moment(seconds):
    return datetime.fromtimestamp(START + seconds, UTC)


def deadband(kind, width):
    return ua.DataChangeFilter(ua.DataChangeTrigger.StatusValue, kind, width)


@asynchronous
async def test_the_estimate_carries_its_quality_and_the_time_of_its_scan(tmp_path):
    cases = [
        (51.5, Quality.GOOD, 51.5, "Good"),
        (52.5, Quality.UNCERTAIN, 52.5, "Uncertain"),
        (53.5, Quality.BAD, None, "Bad"),
        (math.nan, Quality.GOOD, None, "Bad"),
        (math.inf, Quality.UNCERTAIN, None, "Bad"),
        (54, Quality.GOOD, 54.0, "Good"),  # an int, which asyncua would silently drop
    ]
    async with serving(tmp_path) as rig, plain(rig.url) as client:
        assert await client.get_namespace_index("urn:lightgcnet") == 2
        for at, (value, quality, shown, status) in enumerate(cases):
            await rig.publish(value, quality, f"reason {at}", at=START + at)
            data = await read(client)
            assert (data.Value.Value, data.StatusCode.name) == (shown, status)
            assert data.SourceTimestamp == moment(at)
            assert (await read(client, "Mill1.PS.Low")).StatusCode.name == status
            assert await node(client, "Mill1.Reason").read_value() == f"reason {at}"


@asynchronous
async def test_each_target_has_its_own_quality_reason_and_code(tmp_path):
    async def shown(name):
        status = (await read(client, name)).StatusCode.name if name != "Mill1" else None
        why = [
            await node(client, f"{name}.{part}").read_value() for part in ("ReasonCode", "Reason")
        ]
        return status, *why

    both = scan(50.0, Quality.UNCERTAIN, "P80: far off", targets=(PS, replace(PS, name="P80")))
    reasons = Reason(Quality.GOOD, 0, "sound"), Reason(Quality.UNCERTAIN, 120, "far off")
    both = replace(both, estimate=replace(both.estimate, code=120, reasons=reasons))
    async with serving(tmp_path, both) as rig, plain(rig.url) as client:
        assert await shown("Mill1.PS") == ("Good", 0, "sound")
        assert await shown("Mill1.P80") == ("Uncertain", 120, "far off")
        assert await shown("Mill1") == (None, 120, "P80: far off")
        assert (await read(client, "Mill1.PS.Low")).StatusCode.name == "Good"
        assert (await read(client, "Mill1.P80.Low")).StatusCode.name == "Uncertain"


@asynchronous
async def test_nodes_show_version_drift_error_lab_result_and_interval(tmp_path):
    async with serving(tmp_path) as rig, plain(rig.url) as client:
        for name in ("RecentError", "LastLab", "LastLabTime"):
            data = await read(client, f"Mill1.PS.{name}")
            assert data.StatusCode.name == "BadWaitingForInitialData"
        lab = LabResult("PS", START - 600, 58.2)
        await rig.publish(
            57.0, model_version=3, drift=Drift.RETRAINING, recent_errors=(0.7,), last_labs=(lab,)
        )
        expected = {
            "ModelVersion": 3,
            "Drift": "retraining",
            "PS.Low": 56.0,
            "PS.High": 58.0,
            "PS.RecentError": 0.7,
            "PS.LastLab": 58.2,
            "PS.LastLabTime": moment(-600),
        }
        assert {name: await node(client, f"Mill1.{name}").read_value() for name in expected} == (
            expected
        )
        await rig.publish(last_labs=(replace(lab, time=START),))
        assert (await read(client, "Mill1.PS.LastLab")).SourceTimestamp == moment(0)


@asynchronous
async def test_browsing_leads_to_an_analog_item_with_unit_and_range(tmp_path):
    async with serving(tmp_path) as rig, plain(rig.url) as client:
        names = [
            (await n.read_browse_name()).Name for n in await client.nodes.objects.get_children()
        ]
        assert {"Server", "Mill1", "lightgcnet"} <= set(names)
        item = await client.nodes.objects.get_child(["2:Mill1", "2:PS"])
        assert item.nodeid == ua.NodeId("Mill1.PS", 2)
        assert await item.read_type_definition() == ua.NodeId(ua.ObjectIds.AnalogItemType)
        assert await (await item.get_child("0:EURange")).read_value() == ua.Range(40.0, 60.0)
        unit = await (await item.get_child("0:EngineeringUnits")).read_value()
        assert (unit.DisplayName.Text, unit.UnitId) == ("%", 20529)


@asynchronous
async def test_targets_may_appear_change_and_go_with_the_model(tmp_path):
    no_model = scan(math.nan, Quality.BAD, "no model", targets=(), model_version=0)
    async with serving(tmp_path, no_model) as rig, plain(rig.url) as client:
        assert (await read(client)).StatusCode.name == "BadNodeIdUnknown"
        await rig.publish(50.0)
        watcher = await watch(client)
        await rig.publish(51.0, targets=(replace(PS, high=70.0),))
        assert await node(client, "Mill1.PS.EURange").read_value() == ua.Range(40.0, 70.0)
        await rig.publish(75.0, targets=(Variable("P80", "µm", 60.0, 90.0),))
        assert await node(client, "Mill1.P80").read_value() == 75.0
        await rig.publish(52.0)
        assert await watcher.until(52.0) == [
            (50.0, "Good"),
            (51.0, "Good"),
            (None, "BadOutOfService"),
            (52.0, "Good"),
        ]


@asynchronous
async def test_an_estimate_keeps_its_id_whatever_it_is_called(tmp_path):
    names = ("PS", "Reason", "PS.Low", "<script> =SUM(A1);s=x")
    first = scan(targets=tuple(replace(PS, name=name) for name in names))
    async with serving(tmp_path, first) as rig, plain(rig.url) as client:
        assert [await node(client, f"Mill1.{name}").read_value() for name in names] == [50.0] * 4


@pytest.mark.parametrize(
    "rule", [deadband(ua.DeadbandType.Absolute, 1.0), deadband(ua.DeadbandType.Percent, 5.0)]
)
@asynchronous
async def test_a_deadband_loses_neither_a_slow_ramp_nor_a_change_of_status(tmp_path, rule):
    async with serving(tmp_path) as rig, plain(rig.url) as client:
        watcher = await watch(client, rule=rule)
        for step in range(1, 11):
            await rig.publish(50.0 + step / 4)
        for quality in (Quality.UNCERTAIN, Quality.BAD, Quality.GOOD):
            await rig.publish(52.75, quality)
        assert await watcher.until(52.75) == [
            (50.0, "Good"),
            (51.25, "Good"),
            (52.5, "Good"),
            (52.75, "Uncertain"),
            (None, "Bad"),
            (52.75, "Good"),
        ]


@asynchronous
async def test_a_queue_of_one_drops_values_but_no_change_of_status(tmp_path):
    async with serving(tmp_path) as rig, plain(rig.url) as client:
        watcher = await watch(client, queue=1)
        for value in (51.0, 52.0, math.nan, 53.0, 54.0):  # all within one publishing interval
            await rig.publish(value)
        assert (await watcher.until(54.0))[1:] == [(52.0, "Good"), (None, "Bad"), (54.0, "Good")]


@asynchronous
async def test_subscribers_see_bad_before_the_server_goes(tmp_path):
    async with serving(tmp_path) as rig:
        client = plain(rig.url)
        await client.connect()
        watcher = await watch(client)
        slowly = ua.ModifySubscriptionParameters(watcher.subscription.subscription_id, 60_000)
        await watcher.subscription.update(slowly)
        await read(client)  # by now its next Publish request has arrived
        await rig.server.stop()
        await watcher.until(None, "BadOutOfService")
        await client.disconnect()


@asynchronous
async def test_an_estimate_turns_bad_when_its_scans_stop(tmp_path, monkeypatch):
    monkeypatch.setattr(nodes, "_OVERDUE_SECONDS", 0.0)
    async with serving(tmp_path) as rig, plain(rig.url) as client:
        watcher = await watch(client)
        await rig.publish(51.0, period=0.01)
        await watcher.until(None, "BadOutOfService")
        assert await node(client, "Mill1.Reason").read_value() == "the scans have stopped"
        await rig.publish(52.0)
        await watcher.until(52.0)
        assert await node(client, "Mill1.Reason").read_value() == ""


@asynchronous
async def test_history_holds_the_last_scans_and_no_more(tmp_path):
    total = limits.HISTORY_SCANS + 500
    async with serving(tmp_path) as rig, plain(rig.url) as client:
        for at in range(1, total + 1):
            await rig.publish(at, Quality.BAD if at == total - 1 else Quality.GOOD, at=START + at)
        item = node(client)
        everything = await item.read_raw_history(moment(0), moment(total + 1), return_bounds=False)
        assert [data.SourceTimestamp for data in everything] == [
            moment(at) for at in range(501, total + 1)
        ]
        newest = await item.read_raw_history(None, moment(total), numvalues=3)
        assert [(data.Value.Value, data.StatusCode.name) for data in newest[:3]] == [
            (total, "Good"),
            (None, "Bad"),
            (total - 2, "Good"),
        ]
        details = ua.ReadRawModifiedDetails(False, moment(600), moment(605), 3, False)
        page = await item.history_read(details)
        rest = await item.history_read(details, page.ContinuationPoint)
        values = page.HistoryData.DataValues + rest.HistoryData.DataValues
        assert [data.Value.Value for data in values] == [600, 601, 602, 603, 604]
        assert not rest.ContinuationPoint


@asynchronous
async def test_a_port_in_use_is_named_with_the_remedy(tmp_path):
    seed_shelf(tmp_path)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        url = f"opc.tcp://127.0.0.1:{taken.getsockname()[1]}"
        with pytest.raises(OperationError, match=f"cannot listen on {url}.*opcua.endpoint"):
            await OpcUaServer(OpcUaConfig(url), tmp_path, Scripted(())).start()
