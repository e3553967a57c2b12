"""The systemd unit and the compose file are valid, and the service speaks systemd's protocol."""

import asyncio
import os
import re
import socket
import subprocess
import sys
from pathlib import Path

from lgcn_runtime.serve import systemd
from lgcn_runtime.service.config import load_config
from tests.peers.required import program

DEPLOY = Path(__file__).resolve().parents[2] / "deploy"
UNIT = DEPLOY / "lgcn-runtime.service"


def output_of(*command):
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def test_the_unit_is_valid_and_hardened(tmp_path):
    analyze = program("systemd-analyze")
    unit = tmp_path / UNIT.name  # verify wants the command to exist
    unit.write_text(
        UNIT.read_text().replace("/opt/lightgcnet/bin", os.path.dirname(sys.executable))
    )
    assert UNIT.name not in output_of(analyze, "verify", "--recursive-errors=no", unit).stderr
    output_of(analyze, "security", "--offline=true", "--threshold=20", unit)


def test_the_compose_file_is_valid_and_builds_targets_that_exist():
    merged = output_of(program("docker-compose"), "-f", DEPLOY / "compose.yaml", "config").stdout
    stages = re.findall(r"^FROM .* AS (\w+)", (DEPLOY.parent / "Dockerfile").read_text(), re.M)
    targets = re.findall(r"target: (\w+)", merged)
    assert len(targets) == 2
    assert set(targets) <= set(stages)
    (source,) = load_config(DEPLOY / "example.toml").sources.values()
    assert "//simulator:" in source.url


def manager_socket(name):
    manager = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
    manager.bind(f"\0{name}")
    return manager


def test_the_service_says_ready_then_alive_then_stopping(gateway):
    name, mill = f"lgcn-test-{os.getpid()}", gateway()
    with manager_socket(name) as manager:
        manager.settimeout(60)
        mill.start(env=os.environ | {"NOTIFY_SOCKET": f"@{name}", "WATCHDOG_USEC": "2000000"})
        assert [manager.recv(64) for _ in range(3)] == [b"READY=1", b"WATCHDOG=1", b"WATCHDOG=1"]
        mill.process.terminate()
        while (said := manager.recv(64)) == b"WATCHDOG=1":
            pass
        assert said == b"STOPPING=1"
        assert mill.process.wait() == 0


def test_the_watchdog_is_not_fed_while_scans_are_stuck(monkeypatch):
    name = f"lgcn-test-{os.getpid()}"
    monkeypatch.setenv("NOTIFY_SOCKET", f"@{name}")
    monkeypatch.setenv("WATCHDOG_USEC", "1000")
    problems = ["stuck", "", "stuck", "stuck"]

    async def feed():
        task = asyncio.create_task(
            systemd.feed_watchdog(lambda: problems.pop() if problems else "stuck")
        )
        while problems:
            await asyncio.sleep(0.001)
        task.cancel()

    with manager_socket(name) as manager:
        asyncio.run(feed())
        systemd.stopping()
        assert [manager.recv(64), manager.recv(64)] == [b"WATCHDOG=1", b"STOPPING=1"]
