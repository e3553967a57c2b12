"""Builds the images, and runs the example and the manual's set-up for a plant.

    python -m tests.platforms.containers

buildah needs no engine, but cannot run deploy/compose.yaml. So each image runs its own default
command, which is all that the compose file asks of it, in a network namespace that they share.
Where Docker works, it also runs the compose file itself.
"""

import argparse
import asyncio
import contextlib
import json
import logging
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from datetime import datetime
from pathlib import Path

from asyncua import Client, ua

from tests.platforms.debian import (
    CHECKOUT,
    PYTHON,
    bootstrap,
    check,
    copy_of_checkout,
    install,
    pip,
    project_wheel,
    run,
    step_apart,
)
from tests.platforms.gateway import CONFIG, HOME, ZONE, Gateway, blocks, gateway_archive
from tests.support import wait_until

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
    install(buildah="buildah")
    gateway_archive()
    base = bootstrap("base.tar", "--variant=apt", "--include=python3,python3-venv")
    empty = run(*buildah(work), "from", "scratch").strip()
    run(*buildah(work), "add", empty, base, "/")
    run(*buildah(work), "config", "--env", "PATH=/usr/sbin:/usr/bin:/sbin:/bin", empty)
    run(*buildah(work), "commit", "--rm", "--disable-compression", empty, "base")

    context = copy_of_checkout(work / "context")
    wanted = [f"{project_wheel(work)}[all]", "hatchling", "tzdata"]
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


def new_volume(folder):
    folder.mkdir(mode=0o700)
    os.chown(folder, 10001, 10001)  # as Docker does, after the folder in the image
    return folder


def run_example(work):
    volume = new_volume(work / "volume")
    with (
        container(work, "simulator") as (simulator, _, _),
        container(work, "example", f"--volume={volume}:{STATE}") as (runtime, settings, inside),
    ):
        asyncio.run(read_good_estimate(simulator, runtime))
        check_facts(run(*inside, "python3", "-c", FACTS))
        health = run(*inside, *settings["Healthcheck"]["Test"][1:])
        check("healthy" in health, "the image's health check passes")
        check(STATE in settings["Volumes"] and any(volume.iterdir()), "the state is on the volume")


def manuals_options(gateway, docker_commands, work):
    """The user, environment and volumes of the manual's `docker run`, as buildah takes them."""
    record = 'docker() { if [ "$1" = run ]; then printf "%s\\n" "${@:2}"; fi; }\n'
    parser = argparse.ArgumentParser()
    parser.add_argument("--detach", action="store_true")
    for option in ("--name", "--restart", "--publish", "--user", "--env", "--volume"):
        parser.add_argument(option, action="append", default=[])
    parser.add_argument("image", choices=["lgcn-runtime"])
    given = parser.parse_args(gateway.shell(record + docker_commands).splitlines())
    options = [f"--user={given.user[0]}", *(f"--env={each}" for each in given.env)]
    for volume in given.volume:
        source, rest = volume.split(":", 1)
        folder = gateway.path(source) if source.startswith("/") else new_volume(work / source)
        options.append(f"--volume={folder}:{rest}")
    return options


def run_plant(work):
    gateway = Gateway(work / "gateway")
    files, docker_commands, _ = blocks("Run it in a container")
    with gateway.plant():
        config = gateway.path(HOME) / "mill.toml"
        config.write_text(re.sub(r"127.0.0.1(?=:4840|:8080)", "0.0.0.0", config.read_text()))
        gateway.shell(files)
        options = manuals_options(gateway, docker_commands, work)
        with container(work, "runtime", *options) as (process, _, inside):

            def healthy():
                assert process.poll() is None, "the container ended"
                health = [*inside, "lgcn-runtime", "health", CONFIG]
                return subprocess.run(health, capture_output=True).returncode == 0

            wait_until(healthy, PATIENCE_SECONDS)
            gateway.check_lab_sheets(lambda *args: run(*inside, "lgcn-runtime", *args))
            offset = run(*inside, "python3", "-c", "import time; print(time.strftime('%z'))")
            check(offset.strip() == f"{datetime.now(ZONE):%z}", "TZ sets the local time")


def run_with_buildah(work):
    run_example(work)
    run_plant(work)


def docker_runs():
    if not shutil.which("docker"):
        return False
    return subprocess.run(["docker", "info"], capture_output=True).returncode == 0


def main():
    if len(sys.argv) > 1:
        step, folder = sys.argv[1:]
        {"build": build_with_buildah, "run": run_with_buildah}[step](Path(folder))
        return
    with tempfile.TemporaryDirectory(prefix="lgcn-containers-") as folder:
        step_apart(__spec__.name, "build", folder, network=True)
        step_apart(__spec__.name, "run", folder)
    if docker_runs():
        with_docker()


if __name__ == "__main__":
    main()
