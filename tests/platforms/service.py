"""Installs without internet and runs the systemd unit, by the commands of docs/install.md.

    python -m tests.platforms.service PYTHON

PYTHON fetches the wheels, and is to be newer than the gateway's. The gateway is a Debian that boots
under systemd-nspawn, with no network but a loopback.
"""

import contextlib
import json
import os
import platform
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import psutil

from tests.platforms.debian import PYTHON, check, copy_of_checkout, install, run, step_apart
from tests.platforms.gateway import CONFIG, HOME, Gateway, blocks, gateway_archive
from tests.support import wait_until

FETCH, INSTALL = blocks("Install without internet")


def fetch_wheels(work, python):
    run(python, "-m", "venv", work / "computer")
    version = run(work / "computer/bin/python", "--version").split()[1]
    check(not version.startswith(f"{PYTHON}."), f"Python {version} fetches wheels for {PYTHON}")
    environment = {**os.environ, "PATH": f"{work}/computer/bin:{os.environ['PATH']}"}
    script = FETCH.replace("aarch64", platform.machine())
    run("bash", "-ec", script, cwd=copy_of_checkout(work / "lightgcnet"), env=environment)


@contextlib.contextmanager
def booted(gateway, log):
    boot = ["systemd-nspawn", "--boot", "--register=no", "--console=pipe", "--machine=localhost"]
    boot += ["--timezone=off", "--resolv-conf=off", "--link-journal=no"]
    if not Path("/run/systemd/system").exists():  # no systemd out here to give it a scope
        boot.append("--keep-unit")
    with log.open("w") as file:
        machine = subprocess.Popen(
            [*boot, "--directory", gateway.root], stdin=subprocess.DEVNULL, stdout=file, stderr=file
        )

    def is_up():
        assert machine.poll() is None, log.read_text()
        with contextlib.suppress(psutil.Error):
            for child in psutil.Process(machine.pid).children():
                if child.name() == "systemd":
                    gateway.enter = ["nsenter", "--all", "--target", str(child.pid)]
                    ask = [*gateway.enter, "systemctl", "is-system-running"]
                    state = subprocess.run(ask, capture_output=True).stdout.strip()
                    return state in (b"running", b"degraded")
        return False

    try:
        wait_until(is_up, 120)
        yield
    finally:
        machine.terminate()  # an orderly shutdown
        machine.wait(120)


def run_gateway(work):
    gateway = Gateway(work / "gateway")
    for name in ("wheels", "deploy"):
        shutil.copytree(work / "lightgcnet" / name, gateway.path(HOME) / name)
    with booted(gateway, work / "boot.log"):
        gateway.shell(INSTALL)
        broken = gateway.shell("/opt/lightgcnet/bin/pip check")
        check("No broken" in broken, "the wheels install with no network, and none is missing")
        with gateway.plant():
            try:
                for commands in blocks("Run it as a service"):
                    print(gateway.shell(commands), flush=True)
                program = "sudo /opt/lightgcnet/bin/lgcn-runtime"
                gateway.check_lab_sheets(lambda *args: gateway.shell(" ".join([program, *args])))
                check_confinement(gateway)
                check_upgrade(gateway, program)
            finally:
                print(gateway.shell("journalctl --unit lgcn-runtime --output cat"), flush=True)


def check_confinement(gateway):
    """In a container systemd may drop what it cannot enforce, and the sheets would prove less."""
    pid = gateway.shell("systemctl show --value --property MainPID lgcn-runtime").strip()
    status = gateway.shell(f"cat /proc/{pid}/status")
    mounts = gateway.shell(f"findmnt --task {pid} --noheadings --output VFS-OPTIONS /")
    check(
        mounts.startswith("ro,") and "Umask:\t0077" in status and "Seccomp:\t2" in status,
        "the unit's read-only system, umask and system call filter were in force",
    )
    restarts = gateway.shell("systemctl show --value --property NRestarts lgcn-runtime")
    check(restarts.strip() == "0", "the service was never restarted")


def check_upgrade(gateway, program):
    """To the same release: this tries the commands, and tests/released tries an older state."""
    (commands,) = blocks("Back up and upgrade")
    gateway.shell(commands.replace('".[', '--no-index --find-links wheels "lightgcnet['))
    saved = "state.db" in gateway.shell("tar -tf /var/backups/lightgcnet/*.tar")
    status = json.loads(gateway.shell(f"{program} status {CONFIG} --json"))
    kept = status["sensors"]["Mill1"]["targets"]["PS"]["last_lab"]
    check(saved and kept and not status["problem"], "an upgrade leaves a backup, and the results")


def main():
    match sys.argv[1:]:
        case ["run", folder]:
            run_gateway(Path(folder))
        case [python]:
            install(**{"systemd-nspawn": "systemd-container"})
            gateway_archive()
            with tempfile.TemporaryDirectory(prefix="lgcn-service-") as folder:
                fetch_wheels(Path(folder), python)
                step_apart(__spec__.name, "run", folder)
        case _:
            sys.exit(f"name a Python newer than {PYTHON}: make test-service FETCH_WITH=python3.13")


if __name__ == "__main__":
    main()
