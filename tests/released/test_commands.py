"""The released commands, options, outputs and config keys are still there."""

import json
import re
import shlex
import shutil
from pathlib import Path

import pytest

from tests.released import device
from tests.released.options import COMMANDS, option_facts, parser_of, required
from tests.released.surface import FOLDER, SAMPLES, assert_kept, command, released
from tests.released.training import training_facts
from tests.support import run

ROOT = FOLDER.parents[1]
# Copies of the released unit and images stay in use after an upgrade.
SHIPPED = (
    "lgcn-runtime run /etc/lightgcnet/config.toml",
    "lgcn-runtime health /etc/lightgcnet/config.toml",
    "lgcn-sim plc --host 0.0.0.0 --modbus-port 5020 --opcua-port 4841 --speed 14",
    "lgcn-sim history --out history.csv --lab lab.csv",
    "lgcn-train fit history.csv --lab lab.csv --target PS --out /model.msgpack",
)


def test_every_option_is_kept_with_its_default_and_choices():
    assert_kept("options", option_facts())


def test_no_released_command_requires_more_than_it_did():
    commands = {line.removesuffix(" --help") for line in released("options")}
    now = {name for name in required() if name.rpartition(" ")[0] in commands}
    assert now <= set(released("required"))


@pytest.mark.parametrize("name", COMMANDS)
def test_the_version_exits_with_0_and_bad_usage_with_2(name):
    assert re.fullmatch(r"lightgcnet \d\S+\n", command(name, "--version").out)
    assert [command(name, *args).code for args in (["--version"], [], ["absent"])] == [0, 2, 2]


def test_the_runtime_runs_as_a_module():
    done = run("python", "-m", "lgcn_runtime", "--version")
    assert (done.returncode, done.stdout) == (0, command("lgcn-runtime", "--version").out)


def test_the_commands_of_the_unit_and_the_images_are_understood():
    unit = (ROOT / "deploy/lgcn-runtime.service").read_text()
    image = (ROOT / "Dockerfile").read_text()
    lines = re.findall(r"^ExecStart=(.*)", unit, re.M) + re.findall(r"bin/(lgcn-[^\\\n]*)", image)
    found = [shlex.split(line) for line in lines]
    for entry, words in re.findall(r"(?:ENTRYPOINT (\[.*\])\s+)?CMD (\[.*\])", image):
        found.append(json.loads(entry or "[]") + json.loads(words))
    assert len(found) >= len(SHIPPED)
    for program, *args in [*found, *map(shlex.split, SHIPPED)]:
        assert parser_of(Path(program).name).parse_known_args(args)[1] == []


def test_the_simulator_and_the_trainer_keep_their_keys_columns_and_exit_codes(tmp_path):
    assert_kept("training", training_facts(tmp_path))


def test_every_config_key_is_accepted_and_no_other(tmp_path):
    config = Path(shutil.copy(FOLDER / "every-key.toml", tmp_path))
    shutil.copy(SAMPLES / "state-1-rich/model.msgpack", tmp_path)
    done = command("lgcn-runtime", "status", config, "--json")
    assert list(done.json["sensors"]) == ["Mill1", "Mill2", "Mill3"]
    command("lgcn-runtime", "rollback", config, "--sensor", "Mill1")
    assert (tmp_path / "kept/state.db").exists()
    config.write_text(config.read_text().replace("max_gap", "max_gaps"))
    assert command("lgcn-runtime", "status", config).code == 2


def test_the_keys_of_a_tag_give_the_same_number(tmp_path):
    tags = {
        'address = "hr:4", type = "float64"': 30,
        'address = "40005", type = "float64"': 30,
        'address = "hr:8", type = "float32", order = "CDAB"': 70,
        'address = "hr:10", type = "int16", scale = 0.1, offset = 5': -20,
        'address = "hr:10", type = "uint16"': 65286,
        'address = "hr:10", type = "int16", sentinels = [-250]': None,
        'address = "hr:11", bit = 3': 1,
        'address = "hr:11", bit = 2': 0,
    }
    inputs = "".join(f'x{n} = {{ source = "plc", {keys} }}\n' for n, keys in enumerate(tags))
    config = tmp_path / "config.toml"
    with device.plc() as url:
        config.write_text(
            f'[sources.plc]\nurl = "{url}"\ntimeout = "30s"\n'
            f'[sensors.Mill1]\nperiod = "1m"\n[sensors.Mill1.inputs]\n{inputs}'
        )
        found = command("lgcn-runtime", "check", config, "--json").json["sensors"]["Mill1"]
    assert [tag["value"] for tag in found.values()] == list(tags.values())
