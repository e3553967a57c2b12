"""What `check` says of a device's needs, and of all that is no tag."""

import asyncio
import json
import tomllib

import pytest

from lgcn_runtime.cli.commissioning.findings import as_json, as_text
from lgcn_runtime.cli.commissioning.survey import survey
from lgcn_runtime.service import runtime
from lgcn_runtime.service.config import load_config
from lgcn_runtime.storage.model_files import save_model
from lgcn_sim.plc import Plc, Schedule
from lgcn_sim.points import Fault
from lgcn_sim.serving import serving
from tests.runtime.field import virtual
from tests.support import small_model

MODEL = small_model(("a", "b", "c"))


def files(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def check(
    folder, fault=Fault.NONE, *, top="", source="", sensor='period = "1s"', rtu=False, model=MODEL
):
    """Against the simulated PLC, with two tags that are read together and one that is not."""
    save_model(model, folder / "model.msgpack")

    async def run():
        plc = Plc(Schedule())
        plc.set_fault(fault)
        async with serving(plc, "127.0.0.1", (0, None), rtu) as (port, _):
            (folder / "config.toml").write_text(f"""{top}
[sources.plc]
url = "modbus-{"rtu-" * rtu}tcp://127.0.0.1:{port}"
{source}
[sensors.Mill1]
model = "model.msgpack"
inputs.a = {{ source = "plc", address = "hr:40", type = "float32" }}
inputs.b = {{ source = "plc", address = "hr:60", type = "float32" }}
inputs.c = {{ source = "plc", address = "hr:0", type = "float32" }}
{sensor}
""")
            before = files(folder)
            findings = await survey(load_config(folder / "config.toml"))
            assert files(folder) == before
            return findings

    return virtual.run(run())


@pytest.mark.parametrize("rtu", [False, True])
@pytest.mark.parametrize(
    ("fault", "keys"),
    [
        (Fault.SLOW_START, ["connect_delay"]),
        (Fault.PAUSE, ["pause"]),
        (Fault.HOLES, ["max_gap"]),
        (Fault.GARBLED_HOLES, ["max_gap"]),
        (Fault.SILENT_HOLES, ["max_gap"]),
        (Fault.SMALL_READS, ["max_gap"]),
        (Fault.ECHO, []),
        (Fault.NOISE, []),
        (Fault.UNIT_ZERO, []),
        (Fault.ONE_CONNECTION, []),
    ],
)
def test_a_devices_needs_are_printed_as_the_keys_that_end_them(tmp_path, fault, keys, rtu):
    findings = check(tmp_path, fault, source="max_gap = 20", rtu=rtu)
    assert findings.ok, as_text(findings)
    printed = [line for line in as_text(findings).splitlines() if line.startswith("    ")]
    needs = tomllib.loads("\n".join(printed))
    assert (list(needs), as_json(findings)["sources"]["plc"]["needs"]) == (keys, needs)
    settings = "\n".join(f"{k} = {json.dumps(v)}" for k, v in {"max_gap": 20, **needs}.items())
    mended = check(tmp_path, fault, source=settings, rtu=rtu)
    assert mended.ok
    assert not mended.sources["plc"].needs


@pytest.mark.parametrize(
    ("fault", "said"), [(Fault.SILENCE, "no answer"), (Fault.RESTAMP, "earlier requests")]
)
def test_a_source_that_nothing_mends_is_given_up(tmp_path, fault, said):
    findings = check(tmp_path, fault)
    assert not findings.ok
    assert said in findings.sources["plc"].problem


@pytest.mark.parametrize(("period", "warned"), [("1s", True), ("0.1s", False)])
def test_a_period_that_does_not_follow_the_speed_is_warned_of(tmp_path, period, warned):
    findings = check(tmp_path, top="speed = 10", sensor=f'period = "{period}"')
    assert findings.ok
    assert ('write period = "0.1s"' in as_text(findings)) == warned


def test_a_lab_folder_that_cannot_be_used_is_a_problem(tmp_path):
    sensor = 'period = "1s"\nlab_folder.path = "lab"'
    findings = check(tmp_path, sensor=sensor)
    assert (findings.ok, "does not exist yet" in as_text(findings)) == (True, True)
    (tmp_path / "lab").write_text("a file")
    findings = check(tmp_path, sensor=sensor)
    assert (findings.ok, "PROBLEM: sensors.Mill1.lab_folder" in as_text(findings)) == (False, True)


def test_an_input_that_the_model_does_not_use_needs_no_tag(tmp_path):
    model = small_model(("a", "b", "c", "idle"), slopes=[0.1, 0.1, 0.1, 0.0])
    assert check(tmp_path, model=model).ok


def test_a_loss_of_what_was_learned_is_a_problem(tmp_path):
    async def start_once():
        async with runtime.opened(load_config(tmp_path / "config.toml")) as device:
            await device.save()

    check(tmp_path)
    asyncio.run(start_once())
    assert check(tmp_path).ok
    (tmp_path / "state" / "state.db").write_bytes(b"not a database" * 100)
    findings = check(tmp_path)
    assert not findings.ok, as_text(findings)
