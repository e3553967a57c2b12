"""What tests of several parts need: small models, free ports, and the real commands."""

import contextlib
import socket
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from lgcn_runtime.base.records import Variable
from lgcn_runtime.network.model import Model, moment_root


def small_model(
    inputs=("a", "b"), targets=("PS",), *, slopes=None, bias=50.0, nodes=0, history=(), rmse=0.5
):
    """Inputs range over 0 to 100. With no nodes, each target is `bias + slopes·(inputs - 50)`."""
    rng = np.random.default_rng(0)
    width = len(inputs) * (1 + len(history))
    size = 1 + width + nodes
    beta = np.zeros((size, len(targets)))
    beta[0] = bias
    beta[1 : 1 + len(inputs)] = 25 * np.array(slopes or [0.1] * len(inputs))[:, None]
    beta[1 + width :] = rng.normal(size=(nodes, len(targets)))
    errors = np.full(len(targets), rmse)
    model = Model(
        inputs=tuple(Variable(name, "", 0.0, 100.0) for name in inputs),
        targets=tuple(Variable(name, "%", bias - 10, bias + 10) for name in targets),
        history=tuple(history),
        period=1.0,
        offset=np.full(width, 50.0),
        scale=np.full(width, 25.0),
        weights=rng.normal(size=(nodes, width)),
        biases=rng.normal(size=nodes),
        beta=beta,
        linear_beta=beta[: 1 + width].copy(),
        moment_root=np.eye(size),
        training_rmse=errors,
        held_out_rmse=errors,
        linear_rmse=errors,
    )
    features = model.features(rng.uniform(0, 100, (500, len(inputs))))
    return replace(model, moment_root=moment_root(model.basis(features)))


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def _argv(name, args):
    return [str(Path(sys.executable).with_name(name)), *map(str, args)]


def run(name, *args, **options):
    """Run an installed command, such as `lgcn-train`, to its end."""
    return subprocess.run(_argv(name, args), capture_output=True, text=True, **options)


@contextlib.contextmanager
def started(name, *args, **options):
    """An installed command in the background, ended with the block."""
    with subprocess.Popen(_argv(name, args), text=True, **options) as process:
        try:
            yield process
        finally:
            process.terminate()
            try:
                process.wait(10)
            except subprocess.TimeoutExpired:
                process.kill()


def wait_until(condition, seconds=60.0):
    """The first true result of `condition()`. The limit only keeps a failing test from hanging."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)
    return result
