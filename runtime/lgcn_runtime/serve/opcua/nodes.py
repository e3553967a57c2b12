"""A sensor as clients see it: an object with an analog item for each target, and its state."""

import math
import time
from datetime import UTC, datetime

from asyncua import ua

from lgcn_runtime.base.records import LabResult, Quality, SensorStatus, Variable
from lgcn_runtime.core.quality import Code
from lgcn_runtime.serve.opcua.address_space import AddressSpace

_STATUS = {
    Quality.GOOD: ua.StatusCodes.Good,
    Quality.UNCERTAIN: ua.StatusCodes.Uncertain,
    Quality.BAD: ua.StatusCodes.Bad,
}
_NOT_YET = ua.StatusCodes.BadWaitingForInitialData

# An estimate is withdrawn when this many scans and seconds have passed without a new one.
_OVERDUE_SCANS = 2
_OVERDUE_SECONDS = 5.0

_UNITS_URI = "http://www.opcfoundation.org/UA/units/un/cefact"
# UN/CEFACT codes, by which clients convert units. Any other unit is given as text alone.
_UNIT_CODES = {
    "%": "P1",
    "ppm": "59",
    "µm": "4H",
    "μm": "4H",
    "um": "4H",
    "mm": "MMT",
    "°C": "CEL",
    "bar": "BAR",
    "kPa": "KPA",
    "kW": "KWT",
    "MW": "MAW",
    "t/h": "E18",
    "kg/m³": "KMQ",
    "m³/h": "MQH",
}


class SensorNodes:
    def __init__(self, space: AddressSpace, status: SensorStatus) -> None:
        self._space = space
        self._name = status.name
        self._object = space.add_object(status.name, "A soft sensor")
        self._targets: dict[str, _TargetNodes] = {}
        self._variables: tuple[Variable, ...] = ()
        # Targets first: an estimate keeps its id even where it is called "Reason".
        self._add_targets(status.targets)
        kinds = ua.ObjectIds
        self._why = _Why(space, self._object, "the worst target's")
        self._version, self._drift, self._proposal = (
            _Slow(space, space.add_variable(self._object, name, kind, text), kind)
            for name, kind, text in (
                ("ModelVersion", kinds.UInt32, "The live model's version; 0 with no model"),
                ("Drift", kinds.String, "steady, inputs moved, drifting or retraining"),
                ("Proposal", kinds.String, "What a model that waits for approval would gain"),
            )
        )
        self._due = math.inf

    async def publish(self, status: SensorStatus) -> None:
        estimate = status.estimate
        stamp = datetime.fromtimestamp(estimate.time, UTC)
        self._due = time.monotonic() + _OVERDUE_SCANS * status.period + _OVERDUE_SECONDS
        if status.targets != self._variables:
            await self._change_targets(status.targets, stamp)
        await self._why.set(estimate.reason, estimate.code, stamp)
        await self._proposal.set(str(status.proposal or ""), stamp)
        await self._version.set(status.model_version, stamp)
        await self._drift.set(status.drift.value, stamp)
        for at, target in enumerate(status.targets):
            nodes = self._targets[target.name]
            if at < len(estimate.values):
                numbers = estimate.values[at], estimate.lows[at], estimate.highs[at]
                reason = estimate.reason_of(at)
                await nodes.why.set(reason.text, reason.code, stamp)
                await nodes.set_estimate(numbers, stamp, _STATUS[reason.quality])
            await nodes.set_lab(status.recent_errors[at], status.last_labs[at], stamp)

    async def withdraw(self, reason: str) -> None:
        """Turn every estimate Bad until the next scan."""
        now = datetime.now(UTC)
        self._due = math.inf
        await self._why.set(reason, Code.NOT_SCANNING, now)
        for nodes in self._targets.values():
            await nodes.withdraw(reason, Code.NOT_SCANNING, now)

    async def withdraw_if_overdue(self) -> None:
        if time.monotonic() > self._due:
            await self.withdraw("the scans have stopped")

    def _add_targets(self, targets: tuple[Variable, ...]) -> None:
        items = {
            target.name: self._space.add_analog_item(
                self._object, self._name, target.name, "The estimate"
            )
            for target in targets
            if target.name not in self._targets
        }
        self._targets |= {name: _TargetNodes(self._space, item) for name, item in items.items()}

    async def _change_targets(self, targets: tuple[Variable, ...], stamp: datetime) -> None:
        """A target that the new model lacks stays, Bad, so that its subscribers are told."""
        self._add_targets(targets)
        for gone in {old.name for old in self._variables} - {new.name for new in targets}:
            await self._targets[gone].withdraw("no model", Code.NO_MODEL, stamp)
            await self._targets[gone].set_lab(math.nan, None, stamp)
        for target in targets:
            await self._targets[target.name].describe(target)
        self._variables = targets


class _Slow:
    """A variable that is written only when it changes. None stands for no value yet."""

    def __init__(self, space: AddressSpace, node: ua.NodeId, data_type: int) -> None:
        self._space = space
        self._node = node
        self._type = ua.VariantType(data_type)
        self._value: object = None

    async def set(self, value: object, stamp: datetime, *, always: bool = False) -> None:
        if always or value != self._value:
            self._value = value
            if value is None:
                await self._space.write(self._node, ua.Variant(), stamp, _NOT_YET)
            else:
                await self._space.write(self._node, ua.Variant(value, self._type), stamp)


class _Why:
    """The reason for a quality, in words and as a number."""

    def __init__(self, space: AddressSpace, parent: ua.NodeId, whose: str) -> None:
        self._text, self._code = (
            _Slow(space, space.add_variable(parent, name, kind, text), kind)
            for name, kind, text in (
                ("Reason", ua.ObjectIds.String, f"The reason for {whose} quality, in words"),
                ("ReasonCode", ua.ObjectIds.UInt16, "The same as a number; 0 while Good"),
            )
        )

    async def set(self, text: str, code: int, stamp: datetime) -> None:
        await self._text.set(text, stamp)
        await self._code.set(int(code), stamp)


class _TargetNodes:
    def __init__(self, space: AddressSpace, item: ua.NodeId) -> None:
        kinds = ua.ObjectIds
        self._space = space
        self._history = space.histories[item]
        self._range = space.add_property(item, "EURange", kinds.Range)
        self._unit = space.add_property(item, "EngineeringUnits", kinds.EUInformation)
        self._numbers = (
            item,
            space.add_variable(item, "Low", kinds.Double, "The 90% interval's lower end"),
            space.add_variable(item, "High", kinds.Double, "The 90% interval's upper end"),
        )
        self._error, self._lab_value, self._lab_time = (
            _Slow(space, space.add_variable(item, name, kind, text), kind)
            for name, kind, text in (
                ("RecentError", kinds.Double, "The RMSE on recent lab results"),
                ("LastLab", kinds.Double, "The last lab result"),
                ("LastLabTime", kinds.DateTime, "When the last lab result's sample was taken"),
            )
        )
        self.why = _Why(space, item, "this target's")
        self._lab: LabResult | None = None

    async def describe(self, target: Variable) -> None:
        code = _UNIT_CODES.get(target.unit)
        text = ua.LocalizedText(target.unit)
        unit = ua.EUInformation(
            _UNITS_URI, int.from_bytes(code.encode()) if code else -1, text, text
        )
        await self._space.write(self._unit, ua.Variant(unit))
        await self._space.write(self._range, ua.Variant(ua.Range(target.low, target.high)))

    async def set_estimate(
        self, numbers: tuple[float, float, float], stamp: datetime, status: int
    ) -> None:
        """The value and its interval. asyncua would send NaN as Good."""
        if not math.isfinite(numbers[0]) and not ua.StatusCode(status).is_bad():
            status = ua.StatusCodes.Bad
        self._history.add(stamp, numbers[0], status)
        for node, number in zip(self._numbers, numbers, strict=True):
            known = math.isfinite(number) or ua.StatusCode(status).is_bad()
            value = ua.Variant(float(number), ua.VariantType.Double)
            await self._space.write(node, value, stamp, status if known else ua.StatusCodes.Bad)

    async def withdraw(self, reason: str, code: int, stamp: datetime) -> None:
        await self.why.set(reason, code, stamp)
        await self.set_estimate((math.nan,) * 3, stamp, ua.StatusCodes.BadOutOfService)

    async def set_lab(self, error: float, lab: LabResult | None, stamp: datetime) -> None:
        await self._error.set(float(error) if math.isfinite(error) else None, stamp)
        if lab != self._lab:
            self._lab = lab
            taken = datetime.fromtimestamp(lab.time, UTC) if lab else None
            await self._lab_value.set(lab and float(lab.value), taken or stamp, always=True)
            await self._lab_time.set(taken, taken or stamp)
