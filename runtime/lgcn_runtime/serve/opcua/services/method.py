"""Call: the device's methods, and the two of the Server object that subscribers use."""

from asyncua import ua
from asyncua.common.utils import ServiceError

from lgcn_runtime.serve.opcua import limits
from lgcn_runtime.serve.opcua.methods import METHODS, method_id
from lgcn_runtime.serve.opcua.services.request import Request, operations, outcome

_SERVER = ua.NodeId(ua.ObjectIds.Server)
_GET_MONITORED_ITEMS = ua.NodeId(ua.ObjectIds.Server_GetMonitoredItems)
_FOR_SUBSCRIBERS = (_GET_MONITORED_ITEMS, ua.NodeId(ua.ObjectIds.Server_ResendData))
_ROLES = {method_id(name): method.role for name, method in METHODS.items()}
_codes = ua.StatusCodes


async def call(request: Request, asked: ua.CallParameters) -> ua.CallResponse:
    results = []
    for each in operations(asked.MethodsToCall, limits.METHODS_PER_REQUEST):
        if request.core.space.find(each.ObjectId) is None:
            results.append(ua.CallMethodResult(ua.StatusCode(_codes.BadNodeIdUnknown)))
        elif each.ObjectId == _SERVER and each.MethodId in _FOR_SUBSCRIBERS:
            results.append(outcome(ua.CallMethodResult, _call_on_subscription, request, each))
        else:
            results.append(await request.core.methods.call(each, request.caller))
    return ua.CallResponse(Results=results)


def may_call(request: Request, method: ua.NodeId) -> bool:
    if method not in _ROLES:
        return method in _FOR_SUBSCRIBERS
    client = request.caller()
    return client is not None and client.role >= _ROLES[method]


def _call_on_subscription(request: Request, asked: ua.CallMethodRequest) -> ua.CallMethodResult:
    given = asked.InputArguments or []
    if len(given) != 1:
        raise ServiceError(_codes.BadTooManyArguments if given else _codes.BadArgumentsMissing)
    if given[0].is_array or given[0].VariantType != ua.VariantType.UInt32:
        mismatch = [ua.StatusCode(_codes.BadTypeMismatch)]
        return ua.CallMethodResult(ua.StatusCode(_codes.BadInvalidArgument), mismatch)
    subscription = request.subscription(given[0].Value)
    if asked.MethodId != _GET_MONITORED_ITEMS:
        subscription.repeat_values()
        return ua.CallMethodResult()
    items = subscription.items
    lists = list(items), [item.settings.handle for item in items.values()]
    return ua.CallMethodResult(
        OutputArguments=[ua.Variant(each, ua.VariantType.UInt32) for each in lists]
    )
