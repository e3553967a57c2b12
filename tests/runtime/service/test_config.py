import contextlib
import re
from pathlib import Path

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from lgcn_runtime.base.errors import InputError
from lgcn_runtime.base.records import Reading
from lgcn_runtime.service.config import load_config
from tests.runtime.rig import configured, write_config
from tests.support import run, small_model

TAG = '{ source = "plc", address = "hr:20", type = "float32" }'
MANUAL = re.search(
    r"```toml\n(.*?)```", (Path(__file__).parents[3] / "docs/config.md").read_text(), re.S
)[1]


def test_the_manuals_example_loads_with_paths_relative_to_the_file(tmp_path):
    (tmp_path / "c.toml").write_text(MANUAL)
    config = load_config(tmp_path / "c.toml")
    sensor = config.sensors["Mill1"]
    assert (config.state_dir, sensor.model) == (tmp_path / "state", tmp_path / "model.msgpack")
    assert sensor.period == 14
    assert sensor.lab_tags["PS"].delay == 1800


@pytest.mark.parametrize(("key", "rebuilds"), [("", True), ("rebuild_inputs = false", False)])
def test_a_failed_input_is_rebuilt_unless_the_config_says_no(tmp_path, key, rebuilds):
    assert configured(tmp_path, sensor=key).sensors["Mill1"].settings.rebuild_inputs is rebuilds


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_config_may_be_saved_as_windows_does(tmp_path, encoding):
    path = write_config(tmp_path, small_model(inputs=("Mühle", "b")))
    path.write_bytes(path.read_text().replace("\n", "\r\n").encode(encoding))
    assert list(load_config(path).sensors["Mill1"].inputs) == ["Mühle", "b"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sensor": "lerning = 'off'"}, "Mill1.lerning: unknown key; did you mean 'learning'"),
        ({"sensor": "learning = 'biass'"}, "did you mean 'bias'"),
        ({"sensor": "max_nodes = true"}, "max_nodes: must be a whole number, not True"),
        ({"sensor": "rebuild_inputs = 'no'"}, "rebuild_inputs: must be true or false"),
        ({"period": "14"}, "period: '14' is not a duration"),
        ({"period": "0s"}, "period: must be at least"),
        ({"sensor": "running = { input = 'c' }"}, "running.input: 'c' is not among the inputs"),
        ({"rest": f"[sensors.Mill1.lab.PS]\nvalue = {TAG}"}, "lab.PS.delay: is missing"),
        ({"rest": "[sensors.Mill1.lab.PS]\nrange = [9, 1]"}, r"\[lowest, highest\]"),
        ({"rest": "[sensors.Mill1.lab_folder]\npath='x'\ntimezone='Mars'"}, "timezone: .*Mars"),
        ({"rest": "x = " + "[" * 5000}, "nested too deeply"),
        ({"rest": "x = “y”"}, "not valid TOML.*line.*curly quotes"),
        ({"rest": "#" * 2**20}, "larger than the limit"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_mistake_is_named(tmp_path, options, message):
    with pytest.raises(InputError, match=f"sensor.toml: .*{message}"):
        configured(tmp_path, **options)


@pytest.mark.parametrize(
    ("limits", "runs"), [("", [0, 1, 1]), (", above = 10", [0, 0, 1]), (", below = 10", [1, 1, 0])]
)
def test_the_running_condition(tmp_path, limits, runs):
    config = configured(tmp_path, sensor=f"running = {{ input = 'a'{limits} }}")
    running = config.sensors["Mill1"].running
    assert [running.of(Reading(value)).value for value in (0, 5, 20)] == runs


LINES = [line for line in MANUAL.splitlines() if " = " in line]
VALUES = ["true", "-1", "nan", "9" * 400, '""', '"x"', '"\\u0000"', "[]", "[[1]]", "{}", "07:32:00"]


@settings(max_examples=300, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.sampled_from(LINES), st.sampled_from(VALUES))
def test_any_value_loads_or_is_refused_cleanly(tmp_path, line, value):
    path = tmp_path / "c.toml"
    path.write_text(MANUAL.replace(line, f"{line.partition(' = ')[0]} = {value}"))
    with contextlib.suppress(InputError):
        assert list(load_config(path).sensors) == ["Mill1"]


def test_a_model_that_does_not_fit_stops_the_start_with_one_line(tmp_path):
    path = write_config(tmp_path)
    path.write_text(path.read_text().replace('"b" =', '"B" ='))
    done = run("lgcn-runtime", "run", path)
    assert done.returncode == 2
    assert re.fullmatch(r".*the model reads 'b', which .* lacks \(it has 'B'\)\n", done.stderr)
