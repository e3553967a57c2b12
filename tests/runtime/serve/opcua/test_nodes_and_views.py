"""Read, Write, the view services and the Server object, against Parts 4 and 5."""

from datetime import UTC, datetime

from asyncua import ua

from lgcn_runtime.serve.opcua import limits
from lgcn_runtime.serve.opcua.methods import method_id
from lgcn_runtime.serve.opcua.trust import Role
from tests.runtime.serve.opcua.requests import (
    PS,
    UNKNOWN,
    Stamps,
    ask,
    item,
    moment,
    names,
    read_one,
    refused,
    standard,
    subscribe,
)
from tests.runtime.serve.opcua.rig import asynchronous, plain, secure, serving

Attribute = ua.AttributeIds
NAMESPACES, STATUS = standard("Server_NamespaceArray"), standard("Server_ServerStatus")


def described(node=PS, **changes):
    return ua.BrowseDescription(node, **{"ResultMask": ua.BrowseResultMask.All} | changes)


async def browse(client, *nodes, most=0, **more):
    answer = await ask(
        client, "Browse", NodesToBrowse=list(nodes), RequestedMaxReferencesPerNode=most, **more
    )
    return answer.Results


async def browse_next(client, point, *, release=False):
    answer = await ask(
        client, "BrowseNext", ContinuationPoints=[point], ReleaseContinuationPoints=release
    )
    return answer.Results[0]


@asynchronous
async def test_a_read_gives_the_timestamps_that_were_asked_for(tmp_path):
    async with serving(tmp_path) as rig, plain(rig.url) as client:
        for stamps, source, server in (
            (Stamps.Source, moment(0), False),
            (Stamps.Server, None, True),
            (Stamps.Both, moment(0), True),
            (Stamps.Neither, None, False),
        ):
            data = await read_one(client, PS, stamps=stamps)
            assert (data.SourceTimestamp, bool(data.ServerTimestamp)) == (source, server)
        assert (await read_one(client, PS, Attribute.DisplayName)).SourceTimestamp is None
        for stamps in (Stamps.Invalid, 9):
            with refused("BadTimestampsToReturnInvalid"):
                await read_one(client, PS, stamps=stamps)
        with refused("BadMaxAgeInvalid"):
            await ask(client, "Read", MaxAge=-1, NodesToRead=[ua.ReadValueId(PS, Attribute.Value)])


@asynchronous
async def test_a_read_gives_the_range_and_encoding_that_were_asked_for(tmp_path):
    binary, xml = (ua.QualifiedName(f"Default {each}") for each in ("Binary", "XML"))
    cases = [
        (NAMESPACES, {"IndexRange": "2"}, ["urn:lightgcnet"]),
        (NAMESPACES, {"IndexRange": "2:9,4:8"}, ["light"]),
        (NAMESPACES, {"IndexRange": "3"}, "BadIndexRangeNoData"),
        (PS, {"IndexRange": "0"}, "BadIndexRangeNoData"),
        *(
            (NAMESPACES, {"IndexRange": each}, "BadIndexRangeInvalid")
            for each in ("1:1", "-1", ",")
        ),
        (PS, {"DataEncoding": binary}, "BadDataEncodingInvalid"),
        (STATUS, {"DataEncoding": xml}, "BadDataEncodingUnsupported"),
        (ua.NodeId("Mill1.PS.EURange", 2), {"DataEncoding": binary}, ua.Range(40, 60)),
        (PS, {"attribute": Attribute.Executable}, "BadAttributeIdInvalid"),
    ]
    async with serving(tmp_path) as rig, plain(rig.url) as client:
        for node, more, expected in cases:
            data = await read_one(client, node, **more)
            assert (data.StatusCode.name if data.StatusCode.value else data.Value.Value) == expected


@asynchronous
async def test_writes_and_calls_on_what_is_not_there_say_so(tmp_path):
    async with serving(tmp_path) as rig, plain(rig.url) as client:
        targets = (PS, Attribute.Value), (UNKNOWN, Attribute.Value), (PS, 99)
        writes = [ua.WriteValue(*each, Value=ua.DataValue(1.0)) for each in targets]
        assert names((await ask(client, "Write", NodesToWrite=writes)).Results) == [
            "BadNotWritable",
            "BadNodeIdUnknown",
            "BadAttributeIdInvalid",
        ]
        calls = [ua.CallMethodRequest(UNKNOWN, method_id("Status"))]
        assert names((await ask(client, "Call", MethodsToCall=calls)).Results) == [
            "BadNodeIdUnknown"
        ]


@asynchronous
async def test_an_empty_request_and_a_service_that_we_lack_are_refused(tmp_path):
    offered = (
        "Read Write Call Browse BrowseNext TranslateBrowsePathsToNodeIds HistoryRead RegisterNodes "
        "UnregisterNodes SetPublishingMode TransferSubscriptions DeleteSubscriptions"
    )
    async with serving(tmp_path) as rig, plain(rig.url) as client:
        for service in offered.split():
            with refused("BadNothingToDo"):
                await ask(client, service)
        for service in ("HistoryUpdate", "QueryFirst", "AddNodes", "RegisterServer"):
            with refused("BadServiceUnsupported"):
                await ask(client, service)
        assert (await ask(client, "RegisterNodes", NodesToRegister=[PS])).RegisteredNodeIds == [PS]
        await ask(client, "UnregisterNodes", NodesToUnregister=[PS])


@asynchronous
async def test_a_method_is_shown_as_executable_to_those_who_may_call_it(tmp_path):
    async def executable(client):
        methods = map(method_id, ("Status", "EnterLabResult", "Push"))
        found = [await read_one(client, each, Attribute.UserExecutable) for each in methods]
        return [each.Value.Value for each in found]

    async with serving(tmp_path) as rig, plain(rig.url) as reader:
        assert await executable(reader) == [False, False, False]
        async with await secure(rig.url, rig.identity("lab", Role.LAB)) as lab:
            assert await executable(lab) == [True, True, False]


@asynchronous
async def test_browse_gives_no_more_than_was_asked_and_browse_next_the_rest(tmp_path):
    async with serving(tmp_path) as rig, plain(rig.url) as client:
        (everything,) = await browse(client, described())
        (result,) = await browse(client, described(), most=2)
        pages = [result.References]
        while point := result.ContinuationPoint:
            result = await browse_next(client, point)
            pages.append(result.References)
            assert names([await browse_next(client, point)]) == ["BadContinuationPointInvalid"]
        assert max(map(len, pages)) == 2
        assert [each for page in pages for each in page] == everything.References
        (oldest,) = await browse(client, described(), most=1)
        newer = await browse(client, *[described()] * limits.CONTINUATION_POINTS, most=1)
        released = await browse_next(client, newer[0].ContinuationPoint, release=True)
        assert (released.StatusCode.name, released.References) == ("Good", [])
        for gone in (oldest, newer[0]):
            result = await browse_next(client, gone.ContinuationPoint)
            assert result.StatusCode.name == "BadContinuationPointInvalid"


@asynchronous
async def test_browse_follows_its_filters_and_refuses_wrong_ones(tmp_path):
    aggregates = standard("Aggregates")
    async with serving(tmp_path) as rig, plain(rig.url) as client:
        properties, parents, exact, types, bare, *wrong = await browse(
            client,
            described(ReferenceTypeId=standard("HasProperty")),
            described(BrowseDirection=ua.BrowseDirection.Inverse, ReferenceTypeId=aggregates),
            described(ReferenceTypeId=aggregates, IncludeSubtypes=False),
            described(NodeClassMask=ua.NodeClass.VariableType),
            described(ResultMask=ua.BrowseResultMask.BrowseName),
            described(UNKNOWN),
            described(ReferenceTypeId=PS),
            described(BrowseDirection=7),
        )
        assert [
            [each.BrowseName.Name for each in result.References]
            for result in (properties, parents, exact, types)
        ] == [["EURange", "EngineeringUnits"], ["Mill1"], [], ["AnalogItemType"]]
        assert all(each.BrowseName.Name and not each.DisplayName.Text for each in bare.References)
        assert names(wrong) == [
            "BadNodeIdUnknown",
            "BadReferenceTypeIdInvalid",
            "BadBrowseDirectionInvalid",
        ]
        with refused("BadViewIdUnknown"):
            await browse(client, described(), View=ua.ViewDescription(PS))


@asynchronous
async def test_each_path_is_followed_or_refused_by_itself(tmp_path):
    def path(start, *steps):
        elements = [
            ua.RelativePathElement(ua.NodeId(), name == "Mill1", True, ua.QualifiedName(name, 2))
            for name in steps
        ]
        return ua.BrowsePath(start, ua.RelativePath(elements))

    paths = {
        "Good": path(PS, "Mill1", "PS", "Low"),
        "BadNoMatch": path(PS, "Lower"),
        "BadNothingToDo": path(PS),
        "BadBrowseNameInvalid": path(PS, None),
        "BadNodeIdUnknown": path(UNKNOWN, "Low"),
        "BadQueryTooComplex": path(PS, *["Mill1", "PS"] * limits.BROWSE_PATH_STEPS),
    }
    async with serving(tmp_path) as rig, plain(rig.url) as client:
        answer = await ask(client, "TranslateBrowsePathsToNodeIds", BrowsePaths=[*paths.values()])
        assert names(answer.Results) == list(paths)
        assert [each.TargetId for each in answer.Results[0].Targets] == [
            ua.NodeId("Mill1.PS.Low", 2)
        ]


@asynchronous
async def test_the_server_object_says_what_we_can_do(tmp_path):
    expected = {
        "HistoryServerCapabilities_AccessHistoryDataCapability": True,
        "HistoryServerCapabilities_InsertDataCapability": False,
        "Server_ServerRedundancy_RedundancySupport": ua.RedundancySupport.None_,
        "Server_ServerCapabilities_MaxBrowseContinuationPoints": 100,
        "Server_ServerCapabilities_MaxHistoryContinuationPoints": 100,
        "Server_ServerCapabilities_MaxQueryContinuationPoints": 0,
    }
    async with serving(tmp_path) as rig, plain(rig.url) as client:
        found = {name: (await read_one(client, standard(name))).Value.Value for name in expected}
        assert found == expected
        profiles = await read_one(client, standard("Server_ServerCapabilities_ServerProfileArray"))
        assert any(each.endswith("/HistoricalRawData") for each in profiles.Value.Value)
        assert await client.nodes.server.read_event_notifier() == set()


@asynchronous
async def test_no_variable_of_the_server_object_is_good_and_empty(tmp_path):
    async with serving(tmp_path) as rig, plain(rig.url) as client:
        waiting, unreadable = [(client.nodes.server, "")], []
        while waiting:
            parent, path = waiting.pop()
            for child in await parent.get_children_descriptions():
                name = f"{path}.{child.BrowseName.Name}"
                waiting.append((client.get_node(child.NodeId), name))
                if child.NodeClass == ua.NodeClass.Variable:
                    data = await read_one(client, child.NodeId)
                    if data.Value.Value is None:
                        assert (name, data.StatusCode.name) == (name, "BadNotReadable")
                        unreadable.append(name)
        assert {name.split(".")[1] for name in unreadable} == {"ServerDiagnostics", "Namespaces"}


@asynchronous
async def test_the_servers_clock_is_read_fresh_and_ticks_for_subscribers(tmp_path):
    clock = standard("Server_ServerStatus_CurrentTime")
    async with serving(tmp_path) as rig, plain(rig.url) as client:
        before = datetime.now(UTC)
        assert (await read_one(client, clock)).Value.Value >= before
        assert (await read_one(client, STATUS)).Value.Value.CurrentTime >= before
        feed = await subscribe(client, keep_alive=1000)
        await feed.monitor(item(node=clock))
        assert (await feed.values())[-1] < (await feed.values())[0]
