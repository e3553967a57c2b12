"""Random models, and one list of calls run through each form of an export."""

import math
import os
import re
import subprocess
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from lgcn_runtime.base.records import Variable
from lgcn_runtime.network.model import Model
from lgcn_runtime.network.modelfile import encode_model, model_checksum
from lgcn_trainer.export.files import export
from lgcn_trainer.export.program import Place
from lgcn_trainer.export.replay import ExportedSensor
from lgcn_trainer.export.sensor.assembly import whole_sensor

NAME = "Mill"
STRICT = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic", "-Wconversion", "-Wshadow"]
STRICT += ["-Wdouble-promotion"]
SANITIZERS = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
HOSTILE = [
    "*) PS := 0.0; (*", "*/ int main; /*", "]]></xhtml>&amp;", "END_VAR", "end_var", "给矿量",
    "FI-101.PV", "fi 101 pv", "bias", "a\\", "??/", "two\nlines\x00", "{#include \"x\"}", "101",
    "Durchfluß m³/h", "__import__('os')", "x" * 200, "x" * 201, "Elapsed", "a_Valid", "a", NAME,
    "%s%n", "‮", "NULL", "TON", "REAL_TO_INT", "//",
]  # fmt: skip


def random_model(
    seed, inputs=3, targets=1, nodes=6, history=(), delays=(), unused=(), names=None, period=14.0,
    running=None,
):  # fmt: skip
    """Inputs of very different sizes, some far from zero. Targets range over what it gives."""
    rng = np.random.default_rng(seed)
    names = names or [f"x{i}" for i in range(inputs)] + [f"y{i}" for i in range(targets)]
    inputs, repeats = len(names) - targets, 1 + len(history)
    widths = 10.0 ** rng.uniform(-3, 5, inputs)
    lows = widths * rng.choice([-0.5, 0.0, 2.0, 200.0], inputs)
    width = inputs * repeats
    weights = rng.normal(size=(nodes, width)) * 2 / math.sqrt(width)
    beta = rng.normal(size=(1 + width + nodes, targets)) * 10.0 ** rng.uniform(-2, 3, targets)
    for index in unused:
        weights[:, index::inputs] = 0
        beta[1 + index : 1 + width : inputs] = 0
    errors = np.ones(targets)
    model = Model(
        inputs=tuple(map(Variable, names, names[::-1], lows, lows + widths)),
        targets=tuple(Variable(name, "%", 0.0, 1.0) for name in names[inputs:]),
        history=tuple(history),
        period=period,
        offset=np.tile(lows + widths / 2, repeats)
        + np.tile(widths, repeats) * rng.normal(0, 0.05, width),
        scale=np.tile(widths, repeats) * rng.uniform(0.2, 0.4, width),
        weights=weights,
        biases=rng.normal(size=nodes),
        beta=beta,
        linear_beta=beta[: 1 + width].copy(),
        moment_root=np.eye(len(beta)),
        training_rmse=errors,
        held_out_rmse=errors,
        linear_rmse=errors,
        delays=tuple(delays),
        running=running,
    )
    given = model.predict(wandering(model, 300, seed)).reshape(300, -1)
    low, high = given.min(axis=0), given.max(axis=0)
    ranged = tuple(map(Variable, names[inputs:], ["%"] * targets, low, high))
    return replace(model, targets=ranged, held_out_rmse=(high - low) / 30)


MODELS = {
    "linear": {"nodes": 0},
    "one input": {"inputs": 1, "nodes": 1, "history": (60.0,), "delays": (42.0,)},
    "no history": {"inputs": 5, "nodes": 30, "targets": 2},
    "history": {"history": (30.0, 600.0, 7200.0), "unused": (1,)},
    "dead times": {"inputs": 4, "delays": (140.0, 0.0, 7000.0, 14.0), "targets": 2},
    "all": {"inputs": 4, "targets": 3, "history": (120.0, 900.0), "unused": (2,),
            "delays": (0, 280.0, 0, 56.0)},
    "hostile": {"names": HOSTILE, "targets": 3, "nodes": 2},
}  # fmt: skip


def model_named(kind):
    return random_model(list(MODELS).index(kind), **MODELS[kind])


def wandering(model, count, seed=0, reach=1.0):
    """Rows that move smoothly, with noise, over `reach` of each training range."""
    rng = np.random.default_rng(seed)
    low, high = np.array([(v.low, v.high) for v in model.inputs]).T
    waves = np.sin(
        np.arange(count)[:, None] * rng.uniform(0.02, 0.2, len(low)) + rng.uniform(0, 6, len(low))
    )
    share = 0.9 * waves + rng.uniform(-0.1, 0.1, waves.shape)
    return (low + high) / 2 + reach * share * (high - low) / 2


def spans(model):
    return np.array([target.high - target.low for target in model.targets])


def files_of(model, language, **options):
    return export(model, model_checksum(encode_model(model)), language, NAME, **options).files


def written(model, language, folder):
    for name, data in files_of(model, language).items():
        (folder / name).write_bytes(data)


@dataclass
class Call:
    inputs: object  # NaN for one that is not valid
    elapsed: float
    lab: tuple = (-1, 0.0, 0.0)  # target, result and age, entered after the step
    off: float = math.nan  # a power cut of this length comes first
    running: float = math.nan
    repeats: int = 1


def calls_for(rows, times):
    return list(map(Call, rows, np.diff(times, prepend=times[0])))


@dataclass
class Shown:
    """After each call, for each target."""

    estimate: np.ndarray
    margin: np.ndarray
    quality: np.ndarray
    reason: np.ndarray
    lab_status: np.ndarray

    @classmethod
    def of(cls, rows):
        return cls(*np.array(rows, float).reshape(len(rows), -1, 5).transpose(2, 0, 1))


def in_python(model, calls, single=False):
    sensor, rows = ExportedSensor(whole_sensor(model, "0"), single=single), []
    for call in calls:
        if not math.isnan(call.off):
            sensor.resume(call.off)
        inputs = np.array(call.inputs, np.float32)
        for _ in range(call.repeats):
            estimates = sensor.step(
                list(inputs) if single else inputs.tolist(), call.elapsed, call.running
            )
        if call.lab[0] >= 0:
            sensor.lab(*call.lab)
        others = (sensor.values[key] for key in ("margin", "quality", "reason", "lab_status"))
        rows.append(list(zip(estimates, *others, strict=True)))
    return Shown.of(rows)


def through(program, calls):
    """A compiled driver's answers. It ends with an error unless the self-test passes."""
    script = "\n".join(
        " ".join(map(str, (c.repeats, c.elapsed, c.off, c.running, *c.lab, *c.inputs)))
        for c in calls
    )
    done = subprocess.run([program], input=script, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, ""), (done.returncode, done.stderr)
    return Shown.of([line.split() for line in done.stdout.splitlines()])


def _build(*command, folder):
    done = subprocess.run([*map(str, command)], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-2000:]


def compiled_c(model, folder, compiler="gcc", flags=("-O0",)):
    """Compiles the export in `folder`, and writes it there first unless it is there."""
    if not (folder / f"{NAME}.c").exists():
        written(model, "c", folder)
    defines = ["-DHAS_RUNNING_TAG"] * bool(whole_sensor(model, "0").running_tag)
    driver = Path(__file__).with_name("c_driver.c")
    _build(
        compiler,
        *STRICT,
        *flags,
        *defines,
        "-I.",
        f"{NAME}.c",
        driver,
        "-lm",
        "-o",
        "c",
        folder=folder,
    )
    return folder / "c"


def compiled_st(model, folder):
    """The block, compiled by the MatIEC that IEC2C names. It is wired as its own text declares."""
    iec2c = Path(os.environ["IEC2C"]).resolve()
    if not (folder / f"{NAME}.st").exists():
        written(model, "st", folder)
    text, sensor = (folder / f"{NAME}.st").read_text(), whole_sensor(model, "0")
    _build(iec2c, "-I", iec2c.parent / "lib", f"{NAME}.st", folder=folder)
    pins = [
        name.upper()
        for name in re.findall(r"^    (\w+) : REAL;.*\n    \1_Valid : BOOL", text, re.M)
    ]
    sources = [f"inputs[{place}]" for place in sensor.needed] + ["running"] * bool(
        sensor.running_tag
    )
    targets = [name.upper() for name in re.findall(r"^    (\w+)_Margin : REAL", text, re.M)]
    retained = text.partition("\nVAR RETAIN\n")[2].partition("\nEND_VAR")[0]
    retained = [line.split()[0].upper() for line in retained.splitlines()]
    assert len(retained) == len(sensor.program.placed(Place.RETAINED))
    lists = {
        "EACH_INPUT": [f"{pin}, {source}" for pin, source in zip(pins, sources, strict=True)],
        "EACH_TARGET": [f"{pin}, {place}" for place, pin in enumerate(targets)],
        "EACH_RETAINED": retained,
    }
    wiring = [
        f"#define {key}(DO) " + " ".join(f"DO({x})" for x in items) for key, items in lists.items()
    ]
    (folder / "wiring.h").write_text(
        "\n".join([*wiring, f"#define INPUT_COUNT {len(model.inputs)}\n"])
    )
    driver = Path(__file__).with_name("st_driver.c")
    _build(
        "gcc", "-w", "-I.", "-I", iec2c.parent / "lib/C", driver, "-lm", "-o", "st", folder=folder
    )
    return folder / "st"


def onnx_session(model):
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    return onnxruntime.InferenceSession(files_of(model, "onnx")[f"{NAME}.onnx"], options)


def in_onnx(session, rows, times, pieces=1, running=None):
    """The outputs by name, with the state handed on from piece to piece."""
    shapes = {each.name: each.shape for each in session.get_inputs()}
    columns = {
        "inputs": rows,
        "elapsed_seconds": np.diff(times, prepend=times[0]),
        "running_tag": running,
    }
    state = {"state": np.zeros(shapes["state"], np.float32)} if "state" in shapes else {}
    parts = []
    for piece in np.array_split(np.arange(len(rows)), pieces):
        feed = {key: np.float32(value[piece]) for key, value in columns.items() if key in shapes}
        outputs = session.run(None, feed | state)
        parts.append(outputs[:3])
        state = {"state": outputs[3]} if state else {}
    return dict(
        zip(
            ("estimate", "quality", "reason"), map(np.vstack, zip(*parts, strict=True)), strict=True
        )
    )
