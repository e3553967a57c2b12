"""Sources and tags in the config file. No protocol library is imported."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress

from lgcn_runtime.base.errors import InputError, suggestion
from lgcn_runtime.base.records import Quality
from lgcn_runtime.base.section import Section
from lgcn_runtime.field import registers
from lgcn_runtime.field.registers import Span
from lgcn_runtime.field.sources import ModbusSource, SourceConfig, parse_source
from lgcn_runtime.field.tags import ModbusTag, OpcUaTag, Tag, parse_node

__all__ = ["SourceConfig", "Tag", "parse_source", "parse_tag"]

# Many servers stamp a value only when it changes, so an old stamp alone is no proof of a fault:
# without a `max_age` from the user it makes the value Uncertain, and only after this many seconds.
_DOUBTFUL_AGE = 600.0

_SHARED_KEYS = ("source", "scale", "offset", "sentinels")
_MODBUS_KEYS = ("address", "type", "order", "bit")
_OPCUA_KEYS = ("node", "index", "max_age")
_LAST_INDEX = 2**31 - 2


def parse_tag(
    section: Section,
    sources: Mapping[str, SourceConfig],
    *,
    extra_keys: Sequence[str] = (),
    steady: bool = False,
    is_time: bool = False,
) -> Tag:
    """The caller reads `extra_keys`. A `steady` tag, such as a lab result, may rest for hours."""
    section.allow(*_SHARED_KEYS, *_MODBUS_KEYS, *_OPCUA_KEYS, *extra_keys)
    name = section.text("source")
    if name not in sources:
        section.fail("source", f"{name!r} is not under [sources]; {suggestion(name, sources)}")
    source = sources[name]
    is_modbus = isinstance(source, ModbusSource)
    for key in _OPCUA_KEYS if is_modbus else _MODBUS_KEYS:
        if key in section:
            kind, needed = ("a Modbus", "an address") if is_modbus else ("an OPC UA", "a node")
            section.fail(
                key, f"does not apply: {name!r} is {kind} source, whose tags have {needed}"
            )
    scale, offset = section.number("scale", 1.0), section.number("offset", 0.0)
    if scale == 0:
        section.fail("scale", "must not be 0")

    if isinstance(source, ModbusSource):
        span, kind, bit = _layout(section)
        if span.size > source.max_registers:
            section.fail("type", f"{kind} needs more registers than max_registers of {name!r}")
        return ModbusTag(
            source=name,
            scale=scale,
            offset=offset,
            sentinels=_sentinels(section, kind),
            span=span,
            type=kind,
            order=section.choice("order", registers.ORDERS, "ABCD"),
            bit=bit,
        )

    text = section.text("node")
    try:
        node = parse_node(text)
    except InputError as error:
        section.fail("node", str(error))
    if "max_age" not in section:
        max_age = math.inf if steady else _DOUBTFUL_AGE
    else:
        max_age = math.inf if section.text("max_age") == "off" else section.duration("max_age")
    return OpcUaTag(
        source=name,
        scale=scale,
        offset=offset,
        sentinels=_sentinels(section, "float32"),  # the node may be a Float
        node=node,
        max_age=max_age,
        when_old=Quality.BAD if "max_age" in section else Quality.UNCERTAIN,
        index=section.integer("index", 0, _LAST_INDEX) if "index" in section else None,
        is_time=is_time,
    )


def _layout(section: Section) -> tuple[Span, str, int | None]:
    text = section.text("address")
    try:
        table, address = registers.parse_address(text)
    except InputError as error:
        section.fail("address", str(error))
    if table.holds_bits:
        for key in ("type", "order", "bit"):
            if key in section:
                section.fail(key, f"does not apply: {text!r} is a single bit")
        return Span(table, address, 1), "uint16", None

    if "type" not in section and "bit" not in section:
        section.fail("type", f"is missing; choose from {', '.join(registers.TYPES)}")
    kind = section.choice("type", registers.TYPES, "uint16")
    span = Span(table, address, registers.register_count(kind))
    if span.end > registers.LAST_ADDRESS + 1:
        section.fail("address", f"a {kind} at {text!r} runs past the last register")
    if "bit" not in section:
        return span, kind, None
    if registers.is_float(kind):
        section.fail("bit", f"needs an integer type, not {kind}")
    return span, kind, section.integer("bit", 0, 16 * span.size - 1)


def _sentinels(section: Section, kind: str) -> frozenset[float]:
    """The listed numbers, and what each becomes in a value of this type."""
    # The lowest signed integer is the usual mark of no value, and lies outside any measuring range.
    is_number = kind.startswith("int") and "bit" not in section
    listed = section.numbers("sentinels", registers.integer_range(kind)[:1] if is_number else ())
    matched = set(listed)
    for number in listed:
        if registers.is_float(kind):
            with suppress(OverflowError):
                matched.add(registers.fit(number, kind))
            continue
        # Manuals give 0x8000 for a signed register and -1 for an unsigned one: the bits count.
        low, high = registers.integer_range(kind)
        values = high - low + 1
        if not number.is_integer() or not -values / 2 <= number <= float(values - 1):
            section.fail(
                "sentinels", f"{number:g} cannot occur in a {kind}; give it raw, before scaling"
            )
        matched.add(float((min(int(number), values - 1) - low) % values + low))
    return frozenset(matched)
