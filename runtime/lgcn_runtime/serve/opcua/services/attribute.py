"""Read, HistoryRead and Write."""

import asyncio

from asyncua import ua
from asyncua.common.utils import ServiceError

from lgcn_runtime.serve.opcua import limits, values
from lgcn_runtime.serve.opcua.history import Cursor
from lgcn_runtime.serve.opcua.services.method import may_call
from lgcn_runtime.serve.opcua.services.request import Request, operations, outcome, statuses

_READS_AT_ONCE = 100  # a standard node may have to come from the disk, and scans wait
_Attribute = ua.AttributeIds
_codes = ua.StatusCodes
_NO_SUCH = (_codes.BadNodeIdUnknown, _codes.BadAttributeIdInvalid)


async def read(request: Request, asked: ua.ReadParameters) -> ua.ReadResponse:
    """Every value is the newest there is, so any MaxAge is met."""

    def one(wanted: ua.ReadValueId) -> ua.DataValue:
        data, ranges = look_up(request, wanted)
        data = values.as_of_now(values.elements(data, ranges), wanted.AttributeId)
        return values.stamped(data, asked.TimestampsToReturn)

    nodes = operations(asked.NodesToRead)
    if not asked.MaxAge >= 0:
        raise ServiceError(_codes.BadMaxAgeInvalid)
    values.check_timestamps(asked.TimestampsToReturn)
    results: list[ua.DataValue] = []
    from_disk = 0
    for wanted in nodes:  # ours are read in one go, so that an estimate and its interval agree
        results.append(outcome(ua.DataValue, one, wanted))
        if wanted.NodeId.NamespaceIndex == 0 and (from_disk := from_disk + 1) % _READS_AT_ONCE == 0:
            await asyncio.sleep(0)
    return ua.ReadResponse(Results=results)


def look_up(request: Request, wanted: ua.ReadValueId) -> tuple[ua.DataValue, values.IndexRange]:
    """An attribute's whole value as this client sees it, and the range that it asks for."""
    space = request.core.space
    data = space.read(wanted.NodeId, wanted.AttributeId)
    if data.StatusCode.value in _NO_SUCH:
        raise ServiceError(data.StatusCode.value)
    ranges = values.parse_index_range(wanted.IndexRange)
    structure = data.Value.VariantType == ua.VariantType.ExtensionObject
    values.check_encoding(
        wanted.DataEncoding, structure=structure and wanted.AttributeId == _Attribute.Value
    )
    if wanted.AttributeId == _Attribute.UserExecutable:
        data = ua.DataValue(ua.Variant(may_call(request, wanted.NodeId)))
    elif wanted.AttributeId in (_Attribute.AccessLevel, _Attribute.UserAccessLevel):
        unwritable = data.Value.Value & ~(1 << ua.AccessLevel.CurrentWrite)
        data = ua.DataValue(ua.Variant(unwritable, ua.VariantType.Byte))
    return data, ranges


def write(request: Request, asked: ua.WriteParameters) -> ua.WriteResponse:
    def refuse(wanted: ua.WriteValue) -> None:
        status = request.core.space.read(wanted.NodeId, wanted.AttributeId).StatusCode.value
        raise ServiceError(status if status in _NO_SUCH else _codes.BadNotWritable)

    return ua.WriteResponse(Results=statuses(refuse, operations(asked.NodesToWrite)))


async def read_history(request: Request, asked: ua.HistoryReadParameters) -> ua.HistoryReadResponse:
    nodes = operations(asked.NodesToRead, limits.NODES_PER_HISTORY_READ)
    values.check_timestamps(asked.TimestampsToReturn)
    if asked.TimestampsToReturn == ua.TimestampsToReturn.Neither:
        raise ServiceError(_codes.BadTimestampsToReturnInvalid)
    results = []
    for wanted in nodes:
        results.append(outcome(ua.HistoryReadResult, _history, request, asked, wanted))
        await asyncio.sleep(0)
    return ua.HistoryReadResponse(Results=results)


def _history(
    request: Request, asked: ua.HistoryReadParameters, wanted: ua.HistoryReadValueId
) -> ua.HistoryReadResult:
    space, points = request.core.space, request.session.history_reads
    if space.find(wanted.NodeId) is None:
        raise ServiceError(_codes.BadNodeIdUnknown)
    if (recent := space.histories.get(wanted.NodeId)) is None:
        raise ServiceError(_codes.BadHistoryOperationUnsupported)
    cursor = None
    if wanted.ContinuationPoint:
        node, cursor = points.take(wanted.ContinuationPoint)
        if node != wanted.NodeId:
            raise ServiceError(_codes.BadContinuationPointInvalid)
    if asked.ReleaseContinuationPoints:
        return ua.HistoryReadResult()
    if values.parse_index_range(wanted.IndexRange):  # an estimate is no array
        raise ServiceError(_codes.BadIndexRangeNoData)
    values.check_encoding(wanted.DataEncoding, structure=False)
    page, rest = recent.read(cursor or _new_cursor(asked.HistoryReadDetails))
    return ua.HistoryReadResult(
        ua.StatusCode(_codes.Good if page else _codes.GoodNoData),
        points.keep((wanted.NodeId, rest)) if rest else None,
        ua.HistoryData([values.stamped(each, asked.TimestampsToReturn) for each in page]),
    )


def _new_cursor(details: object) -> Cursor:
    if isinstance(details, ua.ReadRawModifiedDetails) and not details.IsReadModified:
        return Cursor.of(details)
    known = ua.ReadRawModifiedDetails | ua.ReadProcessedDetails | ua.ReadAtTimeDetails
    if isinstance(details, known | ua.ReadEventDetails | ua.ReadAnnotationDataDetails):
        raise ServiceError(_codes.BadHistoryOperationUnsupported)
    raise ServiceError(_codes.BadHistoryOperationInvalid)
