"""Shows, under emulation, that the base install on ARM gives the numbers that it gives here.

    python -m tests.platforms.arm

On aarch64 and armv7 the real service reads a Modbus server, predicts, and learns from a lab
result; then the sensor core runs over a stream whose relation changes, so that it retrains.
Emulation shows correctness, and says nothing of speed.
"""

import json
import os
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lgcn_runtime.storage.model_files import save_model
from lgcn_trainer.base.dataset import Dataset
from lgcn_trainer.training import train
from tests.deploy.plant import modbus_plant
from tests.platforms.debian import (
    CACHE,
    PYTHON,
    bootstrap,
    check,
    pip,
    project_wheel,
    run,
    update_package_lists,
)
from tests.support import wait_until

TOLERANCE = 1e-6  # of the target's range
PLANT = {"a": 61.25, "b": 37.5, "c": 48.75}  # exact in float32
LAB_OFFSET = 0.5  # from the first estimate
RUNTIME = ["-c", "import sys; from lgcn_runtime.cli import main; sys.exit(main())"]


@dataclass(frozen=True)
class Platform:
    name: str
    python: list
    environment: dict

    def run(self, *arguments):
        return json.loads(run(*self.python, *arguments, env=self.environment))


def emulator(name):
    """Unpacked, not installed: installing would register ARM programs with the kernel."""
    folder = CACHE / "qemu"
    if not folder.exists():
        update_package_lists()
        CACHE.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=CACHE) as draft:
            run("apt-get", "download", "qemu-user-static", cwd=draft)
            run("dpkg-deb", "-x", next(Path(draft).glob("*.deb")), Path(draft, "files"))
            Path(draft, "files").rename(folder)
    return folder / "usr" / "bin" / f"qemu-{name}-static"


def emulated(name, qemu, root, site, libraries=()):
    python = [emulator(qemu), "-L", root]
    if libraries:
        python += ["-E", "LD_LIBRARY_PATH=" + ":".join(str(root / each) for each in libraries)]
    environment = {
        "PYTHONHOME": f"{root}/usr",
        "PYTHONPATH": str(site),
        "OPENBLAS_NUM_THREADS": "1",
    }
    return Platform(name, [*python, root / "usr/bin" / f"python{PYTHON}", "-s"], environment)


def aarch64(work, wheel):
    """Every dependency from its wheel, as on a 64-bit Raspberry Pi OS."""
    root = bootstrap("arm64", "--variant=extract", "--arch=arm64", "--include=python3,libstdc++6")
    tags = [f"--platform=manylinux{tag}_aarch64" for tag in ("_2_28", "_2_17", "2014")]
    site = work / "site-aarch64"
    pip(
        "install", "--target", site, "--only-binary=:all:", "--python-version", PYTHON, *tags, wheel
    )
    return emulated("aarch64", "aarch64", root, site)


def armv7(work, wheel):
    """numpy and msgpack from Debian, as on a 32-bit one."""
    packages = "--include=python3,python3-numpy,python3-msgpack"
    root = bootstrap("armhf", "--variant=extract", "--arch=armhf", packages)
    site = work / "site-armv7"
    pymodbus = next((work / "site-aarch64").glob("pymodbus-*.dist-info")).stem.replace("-", "==")
    pip("install", "--target", site, "--no-deps", wheel, pymodbus)
    # Unpacking runs no install scripts, and those would have linked BLAS and LAPACK into place.
    libraries = [f"usr/lib/arm-linux-gnueabihf/{name}" for name in ("blas", "lapack")]
    return emulated("armv7l", "arm", root, site, libraries)


def simulate(work):
    """Train on one nonlinear relation, and save a stream in which it gives way to another."""
    rng = np.random.default_rng(0)
    inputs = rng.uniform(20, 80, (2400, len(PLANT)))
    a, b, c = ((inputs - 50) / 30).T
    changed = np.arange(len(inputs)) >= 1200
    truth = 55 + 3 * a - 2 * b + 2 * np.tanh(2 * c) + changed * 5 * np.tanh(3 * (a + b))
    truth += rng.normal(0, 0.2, len(truth))
    history = Dataset(None, inputs[:1000], truth[:1000, None], tuple(PLANT), ("PS",))
    model = train(history, history=(), max_nodes=8).model
    save_model(model, work / "model.msgpack")
    np.savez(work / "stream.npz", inputs=inputs[1000:], truth=truth[1000:])
    return model


def serve(platform, work, port, lab_value):
    """The service's estimate before and after one lab result."""
    config = work / f"{platform.name}.toml"
    tags = (
        f'{name} = {{ source = "plc", address = "hr:{2 * at}", type = "float32" }}\n'
        for at, name in enumerate(PLANT)
    )
    config.write_text(
        f'state_dir = "state-{platform.name}"\n'
        f'[sources.plc]\nurl = "modbus-tcp://127.0.0.1:{port}"\ntimeout = "10s"\n'
        '[sensors.Mill1]\nmodel = "model.msgpack"\nperiod = "500ms"\n'
        f"[sensors.Mill1.inputs]\n{''.join(tags)}"
    )

    def estimate(after_scan):
        sensor = platform.run(*RUNTIME, "status", config, "--json")["sensors"]["Mill1"]
        return sensor["scans"] > after_scan and sensor["quality"] != "Bad" and sensor

    def healthy():
        check_here = [sys.executable, *RUNTIME, "health", config]
        assert service.poll() is None, "the service ended"
        return subprocess.run(check_here, capture_output=True).returncode == 0

    command = [*platform.python, *RUNTIME, "run", config]
    with subprocess.Popen(command, env=platform.environment, stderr=subprocess.PIPE) as service:
        try:
            wait_until(healthy, 600)
            before = wait_until(lambda: estimate(0), 600)
            lab = platform.run(*RUNTIME, "lab", config, lab_value, "--at", "now", "--json")
            learned_at = wait_until(lambda: estimate(0), 600)["scans"]
            after = wait_until(lambda: estimate(learned_at + 1), 600)
        finally:
            service.terminate()
            log = service.communicate()[1].decode()
            if service.returncode:
                print(log, file=sys.stderr)
    read = {name: tag["value"] for name, tag in before["inputs"].items()}
    check(read == PLANT, f"{platform.name}: the service reads Modbus")
    check(
        lab["outcome"] == "used" and service.returncode == 0,
        f"{platform.name}: it takes a lab result, and stops cleanly",
    )
    return np.array([status["targets"]["PS"]["value"] for status in (before, after)])


def main():
    with (
        tempfile.TemporaryDirectory(prefix="lgcn-arm-") as folder,
        modbus_plant(PLANT.values()) as port,
    ):
        work = Path(folder)
        model = simulate(work)
        span = model.targets[0].high - model.targets[0].low
        predicted = float(np.ravel(model.predict([list(PLANT.values())]))[0])
        core = [
            Path(__file__).with_name("on_device.py"),
            work / "model.msgpack",
            work / "stream.npz",
        ]

        here = Platform("here", [sys.executable], dict(os.environ))
        served_here = serve(here, work, port, predicted + LAB_OFFSET)
        moved = (served_here - predicted) / span
        check(abs(moved[0]) <= TOLERANCE < moved[1], "here: it predicts, and follows the lab")
        core_here = here.run(*core)
        retrainings = len(set(core_here["versions"])) - 1
        check(retrainings > 0, f"here: the core goes live with {retrainings} retrained models")

        wheel = project_wheel(work)
        for platform in (aarch64(work, wheel), armv7(work, wheel)):
            name = platform.name
            gap = np.abs(serve(platform, work, port, predicted + LAB_OFFSET) - served_here).max()
            check(
                gap <= TOLERANCE * span,
                f"{name}: the service differs by {gap / span:.1e} of the range",
            )
            there = platform.run(*core)
            check(
                there["machine"] == name,
                f"{name}: ran as {there['machine']}, numpy {there['numpy']}",
            )
            check(there["versions"] == core_here["versions"], f"{name}: retrains at the same scans")
            gap = np.abs(np.subtract(there["values"], core_here["values"])).max()
            check(
                gap <= TOLERANCE * span,
                f"{name}: the core differs by at most {gap / span:.1e} of the range",
            )


if __name__ == "__main__":
    main()
