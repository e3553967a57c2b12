"""Builds the images, runs the simulator and the runtime together, and reads a Good PS.

    python -m tests.platforms.containers [--engine docker|buildah]

Docker runs deploy/compose.yaml itself. buildah cannot, so there each image runs its own default
command, which is all that the compose file asks of it, in a network namespace that the two share.
"""

import argparse
import asyncio
import contextlib
import json
import logging
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from asyncua import Client, ua

from tests.platforms.debian import (
    CHECKOUT,
    PYTHON,
    bootstrap,
    check,
    install,
    pip,
    project_wheel,
    run,
)

URL = "opc.tcp://127.0.0.1:4840"
PATIENCE_SECONDS = 300  # the model's history takes half a minute to fill
STATE = "/var/lib/lightgcnet"
FACTS = "import importlib.util as u, os; print(os.getuid(), bool(u.find_spec('numba')))"


async def read_good_estimate(*processes):
    logging.getLogger("asyncua").setLevel(logging.CRITICAL)
    deadline, seen = time.monotonic() + PATIENCE_SECONDS, "no connection"
    while time.monotonic() < deadline and all(each.poll() is None for each in processes):
        with contextlib.suppress(OSError, ua.UaError):
            async with Client(URL, timeout=30, watchdog_intervall=30) as client:
                ns = await client.get_namespace_index("urn:lightgcnet")
                names = ("PS", "PS.EURange", "Reason")
                nodes = [client.get_node(f"ns={ns};s=Mill1.{name}") for name in names]
                estimate, span, reason = await client.read_attributes(nodes)
            seen = f"{estimate.StatusCode.name}, {reason.Value.Value}"
            if estimate.StatusCode.name == "Good":
                value, span = estimate.Value.Value, span.Value.Value
                return check(span.Low < value < span.High, f"PS is Good at {value:.2f}")
        await asyncio.sleep(2)
    return check(False, f"PS is Good (last seen: {seen})")


def check_facts(output):
    user, has_numba = output.split()
    check(user != "0", f"the runtime runs as user {user}, not root")
    check(has_numba == "False", "the runtime image has no Numba")


def with_docker():
    compose = ["docker", "compose", "-p", "lgcn-check", "-f", CHECKOUT / "deploy/compose.yaml"]
    run("docker", "build", "--target", "runtime", CHECKOUT)
    try:
        run(*compose, "up", "--build", "--detach", "--wait")  # waits for the health check
        asyncio.run(read_good_estimate())
        check_facts(run(*compose, "exec", "-T", "runtime", "python3", "-c", FACTS))
    finally:
        run(*compose, "down", "--volumes")


def buildah(work):
    """With a store of its own, so that nothing is left among the machine's images."""
    return ["buildah", "--root", work / "store", "--runroot", work / "run"]


def build_with_buildah(work):
    install(buildah="buildah", ip="iproute2")
    base = bootstrap("base.tar", "--variant=apt", "--include=python3,python3-venv")
    empty = run(*buildah(work), "from", "scratch").strip()
    run(*buildah(work), "add", empty, base, "/")
    run(*buildah(work), "config", "--env", "PATH=/usr/sbin:/usr/bin:/sbin:/bin", empty)
    run(*buildah(work), "commit", "--rm", "--disable-compression", empty, "base")

    context = work / "context"
    listed = run("git", "ls-files", "-z", "-co", "--exclude-standard", cwd=CHECKOUT)
    for name in listed.split("\0"):
        if (CHECKOUT / name).is_file():
            (context / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(CHECKOUT / name, context / name)
    wanted = [f"{project_wheel(work)}[all]", "hatchling"]
    pip(
        "download",
        "--only-binary=:all:",
        "--python-version",
        PYTHON,
        "-d",
        context / "wheels",
        *wanted,
    )

    options = ["--isolation=chroot", "--pull-never", "--format=docker", "--layers"]
    options += ["--build-arg=BASE=localhost/base", "--build-arg=PIP_NO_INDEX=1"]
    for target in ("runtime", "simulator", "example"):
        print(f"building {target}", flush=True)
        run(*buildah(work), "build", *options, "--target", target, "--tag", target, context)


@contextlib.contextmanager
def container(work, image, *options):
    """Run an image's default command. Gives that process, the image's settings, and what to put
    before another command to run it in the same container."""
    name = run(
        *buildah(work), "from", "--pull-never", "--add-host=simulator:127.0.0.1", image
    ).strip()
    settings = json.loads(run(*buildah(work), "inspect", "--type=image", image))["Docker"]["config"]
    inside = [*buildah(work), "run", "--isolation=chroot", *options, name, "--"]
    command = [*inside, *settings["Entrypoint"], *settings["Cmd"]]
    process = subprocess.Popen(command, stdin=subprocess.DEVNULL, start_new_session=True)
    try:
        yield process, settings, inside
    finally:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGTERM)
        process.wait(60)


def run_with_buildah(work):
    run("ip", "link", "set", "lo", "up")
    volume = work / "volume"
    volume.mkdir(mode=0o700)
    os.chown(volume, 10001, 10001)  # as Docker does, after the folder in the image
    with (
        container(work, "simulator") as (simulator, _, _),
        container(work, "example", f"--volume={volume}:{STATE}") as (runtime, settings, inside),
    ):
        asyncio.run(read_good_estimate(simulator, runtime))
        check_facts(run(*inside, "python3", "-c", FACTS))
        health = run(*inside, *settings["Healthcheck"]["Test"][1:])
        check("healthy" in health, "the image's health check passes")
        check(STATE in settings["Volumes"] and any(volume.iterdir()), "the state is on the volume")


def docker_runs():
    if not shutil.which("docker"):
        return False
    return subprocess.run(["docker", "info"], capture_output=True).returncode == 0


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--engine", choices=("docker", "buildah"))
    parser.add_argument("--step", nargs=2, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.step:
        step, folder = args.step
        {"build": build_with_buildah, "run": run_with_buildah}[step](Path(folder))
    elif args.engine == "docker" or (args.engine is None and docker_runs()):
        with_docker()
    else:
        # Namespaces of their own, so that no mount and no container can outlive the check.
        apart = ["unshare", "--pid", "--mount-proc", "--fork", "--kill-child"]
        with tempfile.TemporaryDirectory(prefix="lgcn-containers-") as folder:
            for step, network in (("build", []), ("run", ["--net"])):
                again = [sys.executable, "-m", __spec__.name, "--step", step, folder]
                if code := subprocess.run([*apart, *network, *again], cwd=CHECKOUT).returncode:
                    sys.exit(code)


if __name__ == "__main__":
    main()
