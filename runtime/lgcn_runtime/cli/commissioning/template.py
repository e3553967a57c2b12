"""The config file that `init` writes."""

import math
import re
from pathlib import Path

from lgcn_runtime.base.durations import format_duration
from lgcn_runtime.base.extras import has_extra
from lgcn_runtime.base.records import Variable
from lgcn_runtime.base.text import one_line
from lgcn_runtime.learning.outliers import plausible_range
from lgcn_runtime.network.model import Model
from lgcn_runtime.network.running import RunningCondition
from lgcn_runtime.network.subset import without_unused

# Hourly training rows are no reason to show an hour-old estimate.
_SHORTEST_PERIOD, _USUAL_PERIOD, _LONGEST_PERIOD = 0.1, 10.0, 60.0  # s

_SERVER = """\
[opcua]                       # this device's own server, which publishes the estimate
endpoint = "opc.tcp://127.0.0.1:4840"   # 0.0.0.0 lets other machines in
anonymous_read = true         # anyone who can connect may read; nobody may change anything
"""

_PAGE = """\
[web]                         # a read-only status page, and /metrics
listen = "127.0.0.1:8080"     # 0.0.0.0 lets other machines in
"""

_SOURCES = {
    "modbus-tcp": """\
url = "modbus-tcp://127.0.0.1:5020"   # CHANGE: this is the simulator; a PLC's port is usually 502
unit = 1
""",
    "modbus-rtu": """\
url = "modbus-rtu:///dev/ttyUSB0"   # CHANGE; behind a converter: "modbus-rtu-tcp://HOST:PORT"
baud = 19200
parity = "even"               # or "none", "odd"
stop_bits = 1
unit = 1
""",
    "opcua": """\
url = "opc.tcp://127.0.0.1:4841"   # CHANGE: this is the simulator
# security = "encrypt"
# server_certificate = "plc.der"      # `lgcn-runtime check` can fetch it
# user = "lightgcnet"
# password_file = "plc.password"
""",
}

_MODBUS_HELP = """\
# CHANGE every address and type: these only count up from 0.
#   address    "hr:68" is wire address 68; "40069" is the same register as manuals number it
#   type       int16, uint16, int32, uint32, int64, uint64, float16, float32 or float64
#   order      ABCD, CDAB, BADC or DCBA; `check` shows which one fits
"""
_OPCUA_HELP = """\
# CHANGE every node: these are only guesses from the inputs' names.
#   node       "nsu=NAMESPACE URI;s=NAME", or ";i=NUMBER"
"""
_SCALING_HELP = """\
#   scale, offset   value = raw * scale + offset, which must be in the unit shown
#   sentinels  raw numbers that mean "no value", such as [-9999]
#   frozen_after    Uncertain once the value has stood still so long, such as "5m"; "off" for never
"""


def config_text(
    model: Model, model_path: Path, sensor: str, protocol: str, speed: float | None = None
) -> str:
    """A `speed` means the simulator, whose lab tags are known."""
    table, opcua = f"sensors.{_key(sensor)}", protocol == "opcua"
    period = (model.period or _USUAL_PERIOD) / (speed or 1.0)
    period = float(f"{min(max(period, _SHORTEST_PERIOD), _LONGEST_PERIOD):.3g}")
    pace = f"speed = {speed!r}".ljust(30) + "# the simulator's; remove it for a real plant\n"

    def place(address: int, kind: str, node: str) -> str:
        if opcua:
            return f'source = "plc", node = {_quoted(f"nsu=urn:example:mill;s={node}")}'
        return f'source = "plc", address = "hr:{address}", type = "{kind}"'

    inputs = unused = ""
    needed = {*without_unused(model).input_names, model.running and model.running.name}
    for position, variable in enumerate(model.inputs):
        keys = place(2 * position, "float32", variable.name.title().replace("_", ""))
        keys += "" if opcua else ', order = "ABCD"'
        keys += f", unit = {_quoted(variable.unit)}" if variable.unit else ""
        line = f"{_key(variable.name)} = {{ {keys} }}\n"
        if variable.name in needed:
            inputs += f"\n# {_range(variable)}\n{line}"
        else:
            unused += _off(line)
    inputs += f"\n# The model does not use these, so they need no tag:\n{unused}" * bool(unused)

    first_free = max(20, 2 * len(model.inputs))
    condition = model.running or _guessed_condition(model)
    signal = f"input = {_quoted(condition.name)}"
    if condition.name not in model.input_names:
        signal = place(first_free + 6, "float32", condition.name)
    limits = {"above": condition.above, "below": condition.below}
    signal += "".join(
        f", {key} = {limit!r}" for key, limit in limits.items() if math.isfinite(limit)
    )
    note = "" if condition.name in model.input_names else f"   # CHANGE: {one_line(condition.name)}"
    running = f"running = {{ {signal} }}{note}\n"
    running = running if model.running else _off(running)

    low, high = plausible_range(model.targets[0])
    lab = f"""\
[{table}.lab.{_key(model.targets[0].name)}]
value = {{ {place(first_free, "float32", "LabPS")} }}
sample_time = {{ {place(first_free + 2, "float64", "LabTime")} }}   # or: delay = "30m"
range = [{low:.4g}, {high:.4g}]   # CHANGE to what is possible; other results are set aside
"""
    first_free += 80
    writeback = f"""\
[{table}.writeback]
quality = {{ {place(first_free, "uint16", "Quality")} }}   # 192 Good, 64 Uncertain, 0 Bad
heartbeat = {{ {place(first_free + 1, "uint16", "Heartbeat")} }}
"""
    for position, target in enumerate(model.targets):
        several = len(model.targets) > 1
        keys = place(first_free + 2 + 2 * position, "float32", "Estimate" + str(position or ""))
        writeback += (
            f"{f'estimates.{_key(target.name)}' if several else 'estimate'} = {{ {keys} }}\n"
        )

    return f"""\
# A soft sensor for {one_line(", ".join(model.target_names))}. Paths are relative to this file.
# Edit the lines marked CHANGE, run `lgcn-runtime check` on it, then `lgcn-runtime run`.

state_dir = "state"           # models, lab results and events are kept here
{pace if speed else ""}
{_if_installed("opcua", _SERVER)}
{_if_installed("web", _PAGE)}
[sources.plc]
{_SOURCES[protocol]}timeout = "1s"

[{table}]
model = {_quoted(model_path.as_posix())}
period = "{format_duration(period)}"
# "full": a model retrained here goes live once it has proved better. "propose": it waits for
# `approve`. "bias": only the offset follows the lab. "off": nothing is learned.
learning = "full"
# Bad, and no learning, while the plant is down:
{running}
[{table}.inputs]
{_OPCUA_HELP if opcua else _MODBUS_HELP}{_SCALING_HELP}{inputs}
# Lab results to learn from, as sheets dropped into a folder, or from the PLC:
# [{table}.lab_folder]
# path = "lab"                # as a service or in a container: "/var/spool/lightgcnet/lab"
# timezone = "Europe/Berlin"  # CHANGE: of the sheets' sample times

{lab if speed else _off(lab)}
# For a controller that cannot subscribe. These addresses are OVERWRITTEN at every scan.
{_off(writeback)}"""


def _guessed_condition(model: Model) -> RunningCondition:
    """Half the lowest value of an input that stayed well above zero; else one to be filled in."""
    inputs = without_unused(model).inputs
    clear = next((each for each in inputs if each.low > 0), None)
    if not clear:
        return RunningCondition("Running", 0.0)
    return RunningCondition(clear.name, float(f"{clear.low / 2:.3g}"))


def _if_installed(extra: str, table: str) -> str:
    return table if has_extra(extra) else f"# Needs lightgcnet[{extra}]:\n{_off(table)}"


def _range(variable: Variable) -> str:
    return one_line(f"trained on {variable.low:.5g} to {variable.high:.5g} {variable.unit}".strip())


def _off(lines: str) -> str:
    return "".join(f"# {line}\n" for line in lines.splitlines())


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _quoted(name)


def _quoted(text: str) -> str:
    """A TOML string."""
    escaped = text.replace("\\", "\\\\").replace('"', '\\"')
    return '"' + "".join(c if c.isprintable() else f"\\U{ord(c):08X}" for c in escaped) + '"'
