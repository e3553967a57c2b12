import contextlib
import hashlib
from dataclasses import replace
from pathlib import Path

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lgcn_runtime import ModelError, load_model
from lgcn_runtime.network.modelfile import MAX_FILE_BYTES, decode_model, encode_model
from lgcn_runtime.network.running import RunningCondition
from tests.support import small_model

MODEL = small_model(targets=("PS", "=x"), nodes=3, history=(5.0,))
DATA = encode_model(MODEL)
SIGNATURE = b"\x82" + msgpack.packb("format") + msgpack.packb("lightgcnet-model") + b"\xa1x"


def sealed(**changes):
    """The file with some entries changed, and the checksum made right again."""
    content = {**msgpack.unpackb(DATA), **changes}
    content["checksum"] = content.pop("checksum")
    body = msgpack.packb(content)[:-32]
    return body + hashlib.sha256(body).digest()


def array(values):
    values = np.asarray(values, "<f8")
    return {"dtype": "<f8", "shape": list(values.shape), "data": values.tobytes()}


def test_a_model_comes_back_bit_for_bit():
    again = decode_model(DATA)
    rows = np.random.default_rng(0).uniform(0, 100, (20, 2))
    assert encode_model(again) == DATA
    assert (again.predict(rows) == MODEL.predict(rows)).all()


def test_the_documented_format_is_enough_to_predict():
    file = msgpack.unpackb(DATA)
    a = {
        key: np.frombuffer(value["data"], value["dtype"]).reshape(value["shape"]).astype(float)
        for key, value in file.items()
        if isinstance(value, dict) and "dtype" in value
    }
    rows = np.clip(a["check_rows"], *([v[end] for v in file["inputs"]] for end in ("low", "high")))
    average, last = rows[0], a["check_times"][0]
    for row, time, expected in zip(rows, a["check_times"], a["check_outputs"], strict=True):
        average = average + (1 - np.exp(-(time - last) / file["history"][0])) * (row - average)
        z, last = (np.r_[row, average] - a["offset"]) / a["scale"], time
        hidden = 1 / (1 + np.exp(-(a["weights"] @ z + a["biases"])))
        np.testing.assert_allclose(np.r_[1, z, hidden] @ a["beta"], expected)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "not a lightgcnet model"),
        (b"time,PS\n1,2\n", "not a lightgcnet model"),
        (msgpack.packb({"format": "other"}), "not a lightgcnet model"),
        (DATA[:-40], "truncated"),
        (DATA + b"\0", "damaged"),
        (SIGNATURE + b"\x91" * 100_000 + b"\0", "nested too deeply"),
        (SIGNATURE + b"\xdd\xff\xff\xff\xff", "damaged"),
        (DATA + bytes(MAX_FILE_BYTES), "larger than the limit"),
        (sealed(version=3), "version 3.*upgrade"),
        (sealed(version=2), "'delays' is missing"),
        (sealed(version=2, delays=[1.0]), "'delays' must give each input"),
        (sealed(version=2, delays=[0, -1]), "'delays' must give each input"),
        (sealed(version=2, delays=[0, 1e9]), "'delays' must give each input"),
        (sealed(version=2, delays=[0, 3]), "check rows"),
        (sealed(version=2, delays=[0, 0], running={"name": "a"}), "'running' must have"),
        (sealed(version=2, delays=[0, 0], running={"name": "a", "above": "1"}), "finite"),
        (sealed(scale=array([1, 1, 0, 1])), "'scale' must be above zero"),
        (sealed(offset=array([1, 2])), r"'offset' must have the shape \[4\]"),
        (sealed(biases=array([0, np.inf, 0])), "not finite"),
        (sealed(biases={"dtype": "O", "shape": [3], "data": bytes(24)}), "<f4 or <f8"),
        (sealed(biases=array(MODEL.biases + 1)), "check rows"),
        (sealed(provenance={"a": [[1]]}), "no nesting"),
        (sealed(inputs=[{"name": "a", "unit": "", "low": 0, "high": 1}] * 2), "repeats a name"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_is_refused_by_name_and_cause(tmp_path, data, cause):
    path = tmp_path / "bad.msgpack"
    path.write_bytes(data)
    with pytest.raises(ModelError, match=f"bad.msgpack: .*{cause}"):
        load_model(path)


@settings(max_examples=300)
@given(st.integers(0, len(DATA) - 1), st.integers(1, 255))
def test_any_changed_byte_is_refused(place, change):
    data = bytearray(DATA)
    data[place] ^= change
    with pytest.raises(ModelError):
        decode_model(bytes(data))


ANYTHING = st.recursive(
    st.none() | st.booleans() | st.integers(-9, 2**40) | st.floats() | st.text() | st.binary(),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["dtype", "shape", "data", "name", "low"]), inner)
    ),
    max_leaves=6,
)


@settings(max_examples=300)
@given(st.sampled_from(list(msgpack.unpackb(DATA))[:-1]), ANYTHING)
def test_any_sealed_content_is_refused_or_predicts_the_same(key, value):
    with contextlib.suppress(ModelError):
        model = decode_model(sealed(**{key: value}))
        np.testing.assert_allclose(model.predict([[10, 20]]), MODEL.predict([[10, 20]]))


def test_a_file_of_format_1_opens():
    model = load_model(Path(__file__).parents[2] / "samples" / "model-1.msgpack")
    assert (model.input_names, model.target_names, model.nodes) == (["a", "b"], ["PS"], 3)
    estimates = model.predict([[10, 20], [80, 40]], times=[0, 60])
    np.testing.assert_allclose(estimates, [43.532773804094234, 52.457156312417524], rtol=1e-9)


def test_a_model_that_needs_nothing_new_is_written_as_format_1():
    content = msgpack.unpackb(encode_model(replace(MODEL, delays=(0.0, 0.0))))
    assert content["version"] == 1
    assert content == msgpack.unpackb(DATA)
    assert not {"delays", "running"} & content.keys()


@pytest.mark.parametrize(
    "new",
    [
        {"delays": (0.0, 90.0)},
        {"running": RunningCondition("motor", below=3.0)},
        {"delays": (5.0, 1.0), "running": RunningCondition("a", 20.0, 90.0)},
    ],
)
def test_dead_times_and_the_running_condition_come_back_from_format_2(new):
    data = encode_model(replace(MODEL, **new))
    again = decode_model(data)
    assert msgpack.unpackb(data)["version"] == 2
    assert {key: getattr(again, key) for key in new} == new
    assert encode_model(again) == data


def test_a_file_of_format_2_opens():
    model = load_model(Path(__file__).parents[2] / "samples" / "model-2.msgpack")
    assert (model.delays, model.running) == ((120, 0), RunningCondition("feed", above=20))
    estimates = model.predict([[10, 50], [80, 50], [50, 50], [50, 60]], times=[0, 60, 120, 180])
    np.testing.assert_allclose(estimates, [46, 46, 46, 54])
