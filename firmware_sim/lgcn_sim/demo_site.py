"""The demo's plant site: a folder, and the product's own commands run in it."""

import json
import os
import socket
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self

from lgcn_runtime.base.errors import OperationError
from lgcn_sim.points import POINTS
from lgcn_sim.process import TAGS

SPEED = 600  # plant seconds to a second
SCAN_SECONDS = 0.1
CONFIG = "sensor.toml"
_STOP_SECONDS = 15.0
_PACKAGES = {
    "lgcn-sim": "lgcn_sim",
    "lgcn-train": "lgcn_trainer",
    "lgcn-runtime": "lgcn_runtime",
    "lgcn-deploy": "lgcn_deploy",
}


class Site:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.plc_port = 0
        self.endpoint = self.page = ""
        self._processes: dict[str, subprocess.Popen[str]] = {}
        # The demo's devices must not land in the user's own list.
        self._env = {**os.environ, "LGCN_DEPLOY_HOME": str(folder / "deploy"), "PYTHONUTF8": "1"}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for process in reversed(self._processes.values()):
            with process:
                process.terminate()
                try:
                    process.wait(_STOP_SECONDS)
                except subprocess.TimeoutExpired:
                    process.kill()

    def run(self, line: str, *, shown: bool = True) -> str:
        """Run one of the product's command lines to its end."""
        if shown:
            print(f"   $ {line}", flush=True)
        done = subprocess.run(
            _argv(line), cwd=self.folder, env=self._env, capture_output=True, encoding="utf-8"
        )
        if done.returncode:
            raise OperationError(f"{line} failed: {_last_line(done.stderr or done.stdout)}")
        if shown:
            print(
                "".join(f"     {text}\n" for text in done.stdout.splitlines()), end="", flush=True
            )
        return done.stdout

    def json(self, line: str) -> Any:
        return json.loads(self.run(f"{line} --json", shown=False))

    def start_plc(self, options: str) -> None:
        plc = self._start(
            f"lgcn-sim plc --no-opcua --modbus-port {self.plc_port} --speed {SPEED} {options}"
        )
        assert plc.stdout
        if not plc.stdout.readline():
            plc.wait()
            self.check()

    def start_runtime(self) -> None:
        self.plc_port, opcua_port, web_port = _free_ports(3)
        self.endpoint = f"opc.tcp://127.0.0.1:{opcua_port}"
        self.page = f"http://127.0.0.1:{web_port}/"
        inputs = "\n".join(f"{tag.name} = {_register(tag.name)}" for tag in TAGS)
        (self.folder / CONFIG).write_text(f"""speed = {SPEED}
[opcua]
endpoint = "{self.endpoint}"
anonymous_read = true
[web]
listen = "127.0.0.1:{web_port}"
[sources.plc]
url = "modbus-tcp://127.0.0.1:{self.plc_port}"
[sensors.Mill1]
model = "model.msgpack"
period = "{SCAN_SECONDS}s"
[sensors.Mill1.inputs]
{inputs}
[sensors.Mill1.lab.PS]
value = {_register("lab_ps")}
sample_time = {_register("lab_time")}
""")
        self._start(f"lgcn-runtime run {CONFIG}")

    def check(self) -> None:
        """Raise if the PLC or the runtime has ended."""
        for name, process in self._processes.items():
            if process.poll() is not None:
                log = (self.folder / f"{name}.log").read_text(encoding="utf-8")
                raise OperationError(f"{name} ended: {_last_line(log)}")

    def wait(self) -> None:
        self._processes["lgcn-runtime"].wait()
        self.check()

    def _start(self, line: str) -> "subprocess.Popen[str]":
        print(f"   $ {line} &", flush=True)
        name = line.split()[0]
        with (self.folder / f"{name}.log").open("wb") as log:
            self._processes[name] = subprocess.Popen(
                _argv(line),
                cwd=self.folder,
                env=self._env,
                stdout=subprocess.PIPE,
                stderr=log,
                encoding="utf-8",
            )
        return self._processes[name]


def _argv(line: str) -> list[str]:
    """By this interpreter, because the commands' own folder may not be on PATH."""
    name, *args = line.split()
    return [sys.executable, "-m", _PACKAGES[name], *args]


def _register(name: str) -> str:
    point = POINTS[name]
    return f'{{ source = "plc", address = "hr:{point.address}", type = "{point.type}" }}'


def _free_ports(count: int) -> list[int]:
    with ExitStack() as stack:
        probes = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [probe.getsockname()[1] for probe in probes]


def _last_line(text: str) -> str:
    return (text.strip().splitlines() or ["no message"])[-1]
