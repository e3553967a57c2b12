"""The methods by which trusted clients inspect and change a device."""

import json
import logging
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from asyncua import ua

from lgcn_runtime.base.errors import InputError, OperationError
from lgcn_runtime.device.operations import OPERATIONS
from lgcn_runtime.serve.opcua import limits
from lgcn_runtime.serve.opcua.address_space import AddressSpace, node_id
from lgcn_runtime.serve.opcua.trust import Role, TrustedClient

if TYPE_CHECKING:
    from lgcn_runtime.device.device import Device

_log = logging.getLogger(__name__)

DEVICE_OBJECT = "lightgcnet"
_MAX_NAME_CHARACTERS = 1000  # names come back in messages and logs

_Type = ua.VariantType


@dataclass(frozen=True, slots=True)
class Argument:
    name: str
    type: ua.VariantType
    description: str


@dataclass(frozen=True, slots=True)
class Method:
    role: Role
    description: str
    inputs: tuple[Argument, ...]
    output: Argument


_SENSOR = Argument("Sensor", _Type.String, "May be empty where the device has one sensor")
_JSON = Argument("Result", _Type.String, "A JSON object")
_FILE = Argument("File", _Type.ByteString, "The file's content")

METHODS = {
    "Status": Method(Role.READ, "The state of every sensor", (), _JSON),
    "History": Method(
        Role.READ,
        "A sensor's model versions and events",
        (_SENSOR, Argument("Limit", _Type.UInt32, "The most events to give; 0 for the default")),
        _JSON,
    ),
    "PullModel": Method(Role.READ, "The live model, with what it has learned", (_SENSOR,), _FILE),
    "PullSamples": Method(
        Role.READ, "Recent samples with their lab results, as CSV", (_SENSOR,), _FILE
    ),
    "PullSamplesPage": Method(
        Role.READ,
        "PullSamples a page at a time; each begins with a line that holds the next one's cursor",
        (_SENSOR, Argument("Cursor", _Type.String, "Empty for the first page")),
        _FILE,
    ),
    "EnterLabResult": Method(
        Role.LAB,
        "Give the sensor a lab result; returns once it is on disk",
        (
            _SENSOR,
            Argument("Target", _Type.String, "May be empty where the model has one target"),
            Argument("Value", _Type.Double, "In the target's unit"),
            Argument("SampleTime", _Type.DateTime, "When the sample was taken"),
        ),
        _JSON,
    ),
    "Push": Method(
        Role.MANAGE,
        "Verify a model, compare it with the live one, and switch to it",
        (
            _SENSOR,
            Argument("Model", _Type.ByteString, "A model file's content"),
            Argument("Force", _Type.Boolean, "Switch even to a model that is clearly worse"),
            Argument("DryRun", _Type.Boolean, "Only compare"),
        ),
        _JSON,
    ),
    "Rollback": Method(
        Role.MANAGE,
        "Go back to an earlier model",
        (_SENSOR, Argument("Version", _Type.UInt32, "0 for the one before the live model")),
        _JSON,
    ),
    "Forget": Method(
        Role.MANAGE,
        "Drop what was learned; the lab results are kept",
        (_SENSOR, Argument("Since", _Type.DateTime, "The first sample time to drop; null for all")),
        _JSON,
    ),
    "Approve": Method(Role.MANAGE, "Make the proposed model live", (_SENSOR,), _JSON),
}

_EMPTY = {_Type.String: "", _Type.ByteString: b"", _Type.DateTime: ua.get_win_epoch()}


def method_id(name: str) -> ua.NodeId:
    return node_id(f"{DEVICE_OBJECT}.{name}")


async def add_method_nodes(space: AddressSpace) -> None:
    parent = space.add_object(DEVICE_OBJECT, "Methods to inspect and change this device")
    for name, method in METHODS.items():
        node = space.add_method(parent, name, method.description)
        for side, arguments in (("Input", method.inputs), ("Output", (method.output,))):
            if arguments:
                listing = space.add_property(
                    node, f"{side}Arguments", ua.ObjectIds.Argument, array=True
                )
                await space.write(listing, ua.Variant([_declared(each) for each in arguments]))


class Methods:
    def __init__(self, device: "Device") -> None:
        self._device = device
        self._by_id = {method_id(name): name for name in METHODS}
        self._paces: dict[str, limits.Pace] = defaultdict(
            lambda: limits.Pace(limits.CALLS_PER_SECOND)
        )

    async def call(
        self, request: ua.CallMethodRequest, caller: Callable[[], TrustedClient | None]
    ) -> ua.CallMethodResult:
        codes = ua.StatusCodes
        if client := caller():
            pace = self._paces[client.fingerprint]
            pace.spend()
            await pace.wait()
        # Asked again, because trust may have been withdrawn during the wait.
        if (client := caller()) is None:
            why = "methods need a trusted certificate on a signed and encrypted channel"
            return _failure(request, codes.BadCertificateUntrusted, why)
        name = self._by_id.get(request.MethodId)
        if name is None or request.ObjectId != node_id(DEVICE_OBJECT):
            return _failure(request, codes.BadMethodInvalid, "the device has no such method")
        method = METHODS[name]
        if client.role < method.role:
            return _failure(
                request,
                codes.BadUserAccessDenied,
                f"{client.name} has the role {client.role.word}, and this needs "
                f"{method.role.word}; change it on the device with lgcn-runtime trust add",
            )
        if refusal := _check_arguments(request, method):
            return refusal
        values = [
            _EMPTY[wanted.type] if given.Value is None else given.Value
            for given, wanted in zip(request.InputArguments or (), method.inputs, strict=True)
        ]
        try:
            result = await OPERATIONS[name](self._device, client.name, *values)
        except InputError as error:
            return _failure(request, codes.BadInvalidArgument, str(error))
        except OperationError as error:
            return _failure(request, codes.BadInvalidState, str(error))
        except Exception:
            _log.exception("the OPC UA method %s failed", name)
            return _failure(request, codes.BadInternalError, "the device failed; see its log")
        output = result if isinstance(result, bytes) else json.dumps(result)
        return ua.CallMethodResult(OutputArguments=[ua.Variant(output, method.output.type)])


def _declared(argument: Argument) -> ua.Argument:
    return ua.Argument(
        Name=argument.name,
        DataType=ua.NodeId(argument.type.value),
        ValueRank=ua.ValueRank.Scalar,
        Description=ua.LocalizedText(argument.description),
    )


def _check_arguments(request: ua.CallMethodRequest, method: Method) -> ua.CallMethodResult | None:
    codes = ua.StatusCodes
    given = request.InputArguments or []
    usage = "the arguments are: " + (
        ", ".join(f"{each.name} ({each.type.name})" for each in method.inputs) or "none"
    )
    if len(given) != len(method.inputs):
        few = len(given) < len(method.inputs)
        code = codes.BadArgumentsMissing if few else codes.BadTooManyArguments
        return _failure(request, code, usage)
    verdicts = [_verdict(*pair) for pair in zip(given, method.inputs, strict=True)]
    if not any(verdicts):
        return None
    result = _failure(request, codes.BadInvalidArgument, usage)
    result.InputArgumentResults = [ua.StatusCode(code) for code in verdicts]
    return result


def _verdict(given: ua.Variant, wanted: Argument) -> ua.StatusCodes:
    if given.is_array or given.VariantType != wanted.type:
        return ua.StatusCodes.BadTypeMismatch
    if isinstance(given.Value, str) and len(given.Value) > _MAX_NAME_CHARACTERS:
        return ua.StatusCodes.BadOutOfRange
    return ua.StatusCodes.Good


def _failure(request: ua.CallMethodRequest, code: int, message: str) -> ua.CallMethodResult:
    """A failed call has no outputs, so its message travels as the first argument's diagnostic."""
    others = [ua.DiagnosticInfo() for _ in (request.InputArguments or [])[1:]]
    diagnostics = [ua.DiagnosticInfo(AdditionalInfo=message), *others]
    return ua.CallMethodResult(ua.StatusCode(code), InputArgumentDiagnosticInfos=diagnostics)
