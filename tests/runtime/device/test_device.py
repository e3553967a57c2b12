import csv
import io
import time
from dataclasses import replace

import numpy as np
import pytest

from lgcn_runtime.base.errors import InputError, ModelError
from lgcn_runtime.base.records import LabResult, Variable
from lgcn_runtime.network.modelfile import decode_model, encode_model
from lgcn_runtime.service.config import load_config
from lgcn_runtime.service.runtime import opened
from tests.runtime.field.rig import asynchronous
from tests.runtime.rig import bent, configured, fill, results_for, write_config
from tests.support import small_model

STEEP = small_model(slopes=[0.2, 0.0])


def steep(a, b):
    return 50 + 0.2 * (a - 50)


async def push(device, model, **options):
    return await device.push("", encode_model(model), who="engineer", **options)


async def live_version(device):
    return next(v["version"] for v in (await device.history(""))["versions"] if v["live"])


@asynchronous
async def test_a_better_model_is_compared_switched_to_and_kept(tmp_path):
    config = configured(tmp_path, sensor="learning = 'off'")
    async with opened(config) as device:
        await device.labs("", results_for(fill(device, 40), steep), who="lab")
        trial = await push(device, STEEP, dry_run=True)
        assert (trial["outcome"], await live_version(device)) == ("would switch", 1)
        figures = trial["comparison"]["targets"]["PS"]
        assert figures["new_rmse"] < 0.7 < 2 < figures["live_rmse"]
        assert (await push(device, STEEP))["outcome"] == "switched"
        assert (await push(device, STEEP))["outcome"] == "unchanged"
    async with opened(config) as device:
        assert await device.live_model("") == encode_model(STEEP)
        versions = (await device.history(""))["versions"]
        assert [(v["origin"], v["who"]) for v in versions[1:]] == [("pushed", "engineer")]


NARROW = replace(small_model(), inputs=(Variable("a", "", 0, 1), Variable("b", "", 0, 100)))


@pytest.mark.parametrize(
    ("labs", "model", "objection"),
    [
        (30, STEEP, "clearly worse on PS"),
        (0, small_model(bias=60.0), "differs from the live model's by 10"),
        (0, small_model(rmse=2.0), "held-out error on PS is 2"),
        (0, NARROW, "100% of recent scans lie outside"),
    ],
)
@asynchronous
async def test_a_worse_model_needs_force(tmp_path, labs, model, objection):
    async with opened(configured(tmp_path)) as device:
        await device.labs("", results_for(fill(device, 30))[:labs], who="lab")
        report = await push(device, model)
        assert (report["outcome"], await live_version(device)) == ("refused", 1)
        assert objection in report["message"]
        assert (await push(device, model, force=True))["outcome"] == "switched"


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (small_model(inputs=("a", "c")), "reads 'c'"),
        (small_model(targets=("density",)), "estimates density"),
        (replace(STEEP, targets=(Variable("PS", "mm", 0, 1),)), "'PS' in mm, but .* in %"),
    ],
)
@asynchronous
async def test_a_mismatch_cannot_be_forced(tmp_path, model, cause):
    async with opened(configured(tmp_path)) as device:
        with pytest.raises(ModelError, match=cause):
            await push(device, model, force=True)
        assert await live_version(device) == 1


@asynchronous
async def test_rollback_walks_back_and_numbers_are_never_reused(tmp_path):
    async with opened(configured(tmp_path)) as device:
        for bias in (50.1, 50.2):
            await push(device, small_model(bias=bias))
        assert [(await device.rollback("", who="x"))["version"] for _ in range(2)] == [2, 1]
        with pytest.raises(InputError, match="no version before 1"):
            await device.rollback("", who="x")
        with pytest.raises(InputError, match="it has 1, 2, 3"):
            await device.rollback("", who="x", to=9)
        assert (await push(device, small_model(bias=50.3)))["version"] == 4


@asynchronous
async def test_pushing_the_first_file_again_does_not_throw_away_what_was_learned(tmp_path):
    async with opened(configured(tmp_path)) as device:
        await device.labs("", results_for(fill(device, 120), bent), who="lab")
        assert (await device.history(""))["versions"][1]["origin"] == "learned"
        assert (await push(device, small_model()))["outcome"] == "unchanged"
        pulled = decode_model(await device.live_model(""))
    assert pulled.predict([70, 30]) == pytest.approx(bent(70, 30), abs=0.8)


@asynchronous
async def test_a_sensor_may_start_with_no_model(tmp_path):
    path = write_config(tmp_path)
    path.write_text(path.read_text().replace('model = "model.msgpack"', ""))
    async with opened(load_config(path)) as device:
        ((earlier, *_),) = fill(device, 1, end=time.time() - 600)
        assert device.status("").estimate.reason == "no model"
        await push(device, small_model())
        fill(device, 1)
        assert device.status("").estimate.quality.word == "Good"
        assert (await device.lab("", LabResult("", earlier, 50.0), who="x"))["outcome"] == "used"


@asynchronous
async def test_the_configs_model_takes_over_only_when_the_stored_one_no_longer_fits(tmp_path):
    for model, version in ((None, 1), (STEEP, 1), (small_model(inputs=("a", "c")), 2)):
        async with opened(configured(tmp_path, model)) as device:
            assert device.status("").model_version == version


@asynchronous
async def test_pulled_samples_hold_each_believed_result_beside_its_inputs(tmp_path):
    async with opened(configured(tmp_path, small_model(inputs=("=a", "b")))) as device:
        rows = fill(device, 10)
        good, slipped = results_for(rows)[3:5]
        late = replace(good, time=good.time + 20)
        await device.labs("", [late, replace(slipped, value=582.0)], who="lab")
        header, units, *table = csv.reader(io.StringIO((await device.samples_csv("")).decode()))
    assert (header, units) == (["time", "'=a", "b", "PS"], ["", "", "", "%"])
    assert [bool(row[3]) for row in table] == [n == 3 for n in range(10)]
    np.testing.assert_allclose([float(x) for x in table[3][1:]], [*rows[3][1:], good.value])
