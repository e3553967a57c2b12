"""A request with wrong bytes in it gets an answer that names a cause, and harms nothing."""

import asyncio
import random

from asyncua import ua
from asyncua.ua import ua_binary

from lgcn_runtime.serve.opcua import limits
from tests.runtime.serve.opcua.requests import PS, item, moment, parameters, standard, subscribe
from tests.runtime.serve.opcua.rig import asynchronous, node, plain, serving

ROUNDS = 60


def sound_requests(feed):
    number, rule = feed.id, ua.DataChangeFilter(1, 2, 5.0)
    step = ua.RelativePathElement(standard("Aggregates"), False, True, ua.QualifiedName("Low", 2))
    argument = ua.Variant(number, ua.VariantType.UInt32)
    return {
        "GetEndpoints": ["opc.tcp://[::1]:4840/a", ["en"], []],
        "Read": [0, 2, [ua.ReadValueId(standard("Server_NamespaceArray"), 13, "0:1,2")]],
        "Write": [[ua.WriteValue(PS, 13, None, ua.DataValue(1.0))]],
        "Browse": [ua.ViewDescription(), 2, [ua.BrowseDescription(PS, 2, standard("References"))]],
        "TranslateBrowsePathsToNodeIds": [[ua.BrowsePath(PS, ua.RelativePath([step]))]],
        "RegisterNodes": [[PS, standard("Server")]],
        "HistoryRead": [
            ua.ReadRawModifiedDetails(False, moment(-1), moment(1), 1, True),
            2,
            False,
            [ua.HistoryReadValueId(PS)],
        ],
        "Call": [
            [ua.CallMethodRequest(standard("Server"), standard("Server_ResendData"), [argument])]
        ],
        "ModifySubscription": [number, 100.0, 10_000, 10, 0, 0],
        "CreateMonitoredItems": [number, 2, [item(rule=rule), item(node=ua.NodeId(2256))]],
        "ModifyMonitoredItems": [
            number,
            2,
            [ua.MonitoredItemModifyRequest(1, parameters(rule=rule))],
        ],
        "SetMonitoringMode": [number, 1, [1, 2]],
        "SetTriggering": [number, 1, [2, 3], [2]],
    }


@asynchronous
async def test_damaged_parameters_never_cause_an_internal_error(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(limits, "REQUESTS_PER_SECOND", 1e9)
    chance, answers = random.Random(0), set()
    async with serving(tmp_path) as rig, plain(rig.url) as client:
        feed, protocol = await subscribe(client), client.uaclient.protocol
        await feed.monitor(item(), item())
        for name, fields in sound_requests(feed).items():
            request = getattr(ua, f"{name}Request")()
            request.RequestHeader.AuthenticationToken = protocol.authentication_token
            request.Parameters = type(request.Parameters)(*fields)
            sound = ua_binary.struct_to_binary(request)
            size = len(ua_binary.struct_to_binary(request.Parameters))
            for _ in range(ROUNDS):
                body = bytearray(sound)
                for _ in range(chance.randint(1, 2)):
                    body[-chance.randint(1, size)] = chance.choice(
                        [0, 1, 255, chance.getrandbits(8)]
                    )
                protocol._request_id += 1
                answer = protocol._callbackmap[protocol._request_id] = asyncio.Future()
                protocol.transport.write(
                    protocol._connection.message_to_binary(
                        bytes(body), request_id=protocol._request_id
                    )
                )
                data = await answer
                ua_binary.nodeid_from_binary(data)
                answers.add(
                    ua_binary.struct_from_binary(ua.ResponseHeader, data).ServiceResult.name
                )
        await rig.publish(51.0)
        await feed.publish()
        assert await node(client).read_value() == 51.0
    assert "BadInternalError" not in answers, caplog.text
    assert {"Good", "BadDecodingError"} <= answers
