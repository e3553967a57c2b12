"""`init` and `check`, against a Modbus peer whose registers each test lays out."""

import asyncio
import json
import re
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lgcn_runtime.base.records import Variable
from lgcn_runtime.cli import main
from lgcn_runtime.cli.commissioning.template import config_text
from lgcn_runtime.field.registers import encode
from lgcn_runtime.service.config import load_config
from lgcn_runtime.storage.model_files import save_model
from tests.runtime.field.rig import modbus_peer
from tests.support import free_port, small_model

MODEL = replace(small_model(("level",)), inputs=(Variable("level", "cm", 200.0, 250.0),))
FLOAT = 'address = "hr:68", type = "float32"'


def switched_on(text):
    """The template with the examples that are commented out put to use."""
    examples = r"\[sensors|running|path|value|sample_time|range|quality|heartbeat|estimate"
    return re.sub(rf"^# ({examples})", r"\1", text, flags=re.M)


names = st.text(min_size=1, max_size=8)


@settings(max_examples=25)
@given(
    st.lists(names, min_size=1, max_size=3, unique=True),
    st.lists(names, min_size=1, max_size=2, unique=True),
    st.sampled_from(["modbus-tcp", "modbus-rtu", "opcua"]),
)
def test_the_template_loads_whatever_the_names(tmp_path_factory, inputs, targets, protocol):
    model, path = small_model(inputs, targets), tmp_path_factory.mktemp("init") / "config.toml"
    text = config_text(model, path.with_name("a model.msgpack"), 'Mill "1"', protocol)
    for version in (text, switched_on(text)):
        path.write_text(version, encoding="utf-8")
        (sensor,) = load_config(path).sensors.values()
        assert list(sensor.inputs) == inputs
        assert not sensor.mismatch(model)
    assert len(sensor.writeback.outputs) == len(targets)


def test_init_finds_the_model_from_the_configs_folder_and_overwrites_nothing(tmp_path, capsys):
    save_model(MODEL, model := tmp_path / "model.msgpack")
    (tmp_path / "etc").mkdir()
    arguments = ["init", str(model), "--out", str(out := tmp_path / "etc" / "config.toml")]
    assert main(arguments) == 0
    sensor = load_config(out).sensors["Mill1"]
    assert sensor.model.samefile(model)
    assert (sensor.units, sensor.writeback) == ({"level": "cm"}, None)
    out.write_text("edited")
    assert main(arguments) == 2
    assert "exists" in capsys.readouterr().err
    assert out.read_text() == "edited"


@pytest.fixture
def check(tmp_path, capsys):
    """Runs `check` on one tag; gives the exit code, the output, and the peer's requests."""
    save_model(MODEL, tmp_path / "model.msgpack")

    async def run(keys, registers, *options, more="", name="level", url=None):
        async with modbus_peer() as peer:

            async def respond(request, send):
                known = request.function == 3 and request.address + request.count <= 110
                send(peer.reply(request) if known else peer.refusal(request, 2))

            peer.respond = respond
            peer.registers.clear()
            peer.registers.update(registers)
            (tmp_path / "config.toml").write_text(f"""
[sources.plc]
url = "{url or peer.url}"
timeout = "60s"
[sensors.Mill1]
model = "model.msgpack"
period = "1s"
inputs.{name} = {{ source = "plc", {keys} }}
{more}""")
            code = await asyncio.to_thread(main, ["check", str(tmp_path / "config.toml"), *options])
        output = capsys.readouterr()
        return code, output.out + output.err, peer.requests

    return lambda *args, **options: asyncio.run(run(*args, **options))


def holding(value, at=68, kind="float32", order="ABCD"):
    return dict(enumerate(encode(value, kind, order), at))


def test_a_sound_tag_is_read_once_and_shown_in_full(check):
    keys = 'address = "40069", type = "int16", scale = 0.1'
    code, output, requests = check(keys, {68: 2290})
    assert code == 0
    assert re.search(r"level +hr:68 \(40069\) +2290 \[08F2\] +229 cm +200 to 250 +ok", output)
    assert len(requests) == 1


@pytest.mark.parametrize(
    ("keys", "registers", "changes"),
    [
        (FLOAT, holding(229.01, order="CDAB"), {"order": "CDAB"}),
        (FLOAT, holding(229.01, order="DCBA"), {"order": "DCBA"}),
        (FLOAT, holding(229.01, at=67), {"address": "hr:67"}),
        (FLOAT, holding(229.01, at=69), {"address": "hr:69"}),
        (FLOAT, holding(229.01, at=67, order="BADC"), {"address": "hr:67", "order": "BADC"}),
        (FLOAT, holding(2290, kind="int16"), {"type": "int16", "scale": 0.1}),
        (FLOAT.replace("hr", "ir"), holding(229.01), {"address": "hr:68"}),
        (FLOAT.replace("68", "109"), holding(229.01, at=108), {"address": "hr:108"}),
        (FLOAT.replace("float32", "int32"), holding(229.01), {"type": "float32"}),
        (FLOAT.replace("float32", "int16"), holding(22901, kind="int16"), {"scale": 0.01}),
    ],
)
def test_an_implausible_value_comes_with_the_change_that_cures_it(check, keys, registers, changes):
    code, output, _ = check(keys, registers, "--json")
    found = json.loads(output)
    assert (code, found["ok"]) == (1, False)
    suggestions = found["sensors"]["Mill1"]["inputs.level"]["suggestions"]
    # A float that is one register off looks nearly right with its words swapped, so two may fit.
    assert {"changes": changes, "value": pytest.approx(229.01, abs=0.02)} in suggestions[:2]


def test_the_value_is_shown_in_each_byte_order(check):
    _, output, _ = check(FLOAT, holding(229.01, order="CDAB"))
    assert re.search(r"in each byte order: ABCD 2.1\d+e-37, CDAB 229.01, BADC \S+, DCBA", output)
    assert 'try order = "CDAB", which gives 229.01' in output


def test_a_value_a_little_outside_the_range_is_only_noted(check):
    code, output, _ = check(FLOAT, holding(195.0))
    assert code == 0
    assert "a little outside the training range" in output


def test_misordered_bytes_that_look_like_zero_are_not_passed(check, tmp_path):
    save_model(small_model(("level",)), tmp_path / "model.msgpack")  # its range starts at 0
    code, output, _ = check(FLOAT, holding(68.5, order="CDAB"))
    assert code == 1
    assert "which gives 68.5" in output


def test_write_back_is_examined_but_not_written(check):
    more = """[sensors.Mill1.writeback]
quality = { source = "plc", address = "hr:100", type = "uint16" }
heartbeat = { source = "plc", address = "hr:500", type = "uint16" }
estimate = { source = "plc", address = "hr:102", type = "int16", scale = 0.001 }"""
    code, output, requests = check(FLOAT, holding(229.01), more=more)
    assert code == 1
    assert re.search(r"writeback.estimate .* does not fit in int16", output)
    assert re.search(r"writeback.heartbeat .* illegal data address", output)
    assert re.search(r"writeback.quality .* ok", output)
    assert {request.function for request in requests} == {3}


@pytest.mark.parametrize(
    ("keys", "code", "said"),
    [
        ("scale = 0.01", 0, "Bad is written as 65535"),
        ("scale = 0.001", 0, "Bad is written as 0"),
        ("scale = 0.0005, offset = 35", 1, "could be taken for a real PS"),
        ("scale = 0.01, bad_value = 5000", 1, "bad_value could be taken for a real PS"),
    ],
)
def test_write_back_shows_the_number_that_will_stand_for_bad(check, keys, code, said):
    more = f"""[sensors.Mill1.writeback]
quality = {{ source = "plc", address = "hr:100", type = "uint16" }}
heartbeat = {{ source = "plc", address = "hr:101", type = "uint16" }}
estimate = {{ source = "plc", address = "hr:102", type = "uint16", {keys} }}"""
    outcome, output, _ = check(FLOAT, holding(229.01), more=more)
    assert (outcome, said in output) == (code, True), output


def test_a_source_that_is_down_is_named_with_the_cause(check):
    code, output, _ = check(FLOAT, {}, "--json", url=f"modbus-tcp://127.0.0.1:{free_port()}")
    found = json.loads(output)
    assert (code, found["sensors"]["Mill1"]["inputs.level"]["value"]) == (1, None)
    assert found["sources"]["plc"]["problem"] == "cannot connect: Connection refused"


def test_a_config_that_does_not_fit_its_model_is_refused_before_any_read(check):
    code, output, requests = check(FLOAT, {}, name="lveel")
    assert (code, requests) == (2, [])
    assert "the model reads 'level'" in output


def test_a_copied_line_and_a_plant_that_counts_as_stopped_are_pointed_out(check):
    more = f'inputs.copy = {{ source = "plc", {FLOAT} }}\n'
    more += '[sensors.Mill1.running]\ninput = "level"\nabove = 307'
    code, output, _ = check(FLOAT, holding(228.0), more=more)
    assert code == 1
    assert "the same place as level" in output
    assert "STOPPED" in output
