"""Real `lgcn-runtime run` processes, and both commands called as a user would."""

import asyncio
import contextlib
import io
import json
from dataclasses import dataclass

from lgcn_deploy import cli as deploy_cli
from lgcn_deploy import link
from lgcn_deploy.devices import KnownDevice, choose
from lgcn_runtime import cli as runtime_cli
from lgcn_runtime.storage.model_files import save_model
from tests.runtime.serve.opcua.rig import seed_shelf
from tests.support import free_port, small_model, started, wait_until

INPUTS = (50.0, 50.0)  # at which a small model gives its bias


@dataclass
class Outcome:
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)

    @property
    def result(self):
        (result,) = self.json["results"]
        return result


def _command(main, args):
    """In this process, which spares each call a second of imports."""
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            code = main([str(arg) for arg in args])
        except SystemExit as end:
            code = end.code
    return Outcome(code, out.getvalue(), err.getvalue())


def deploy(*args):
    return _command(deploy_cli.main, args)


def runtime(*args):
    return _command(runtime_cli.main, args)


def model_file(folder, bias, **options):
    path = folder / f"model-{bias}.msgpack"
    save_model(small_model(bias=bias, **options), path)
    return path


def ask(device, *request):
    """One method call as `lgcn-deploy` makes it, with none of its own checks first."""

    async def call():
        known = device if isinstance(device, KnownDevice) else choose([device])[0]
        async with link.connected(known) as method:
            return await method(*request)

    return asyncio.run(call())


class Gateway:
    """A device with the sensor Mill1, whose first model gives 50."""

    def __init__(self, folder, plant_port, *, opcua="", period="100ms"):
        folder.mkdir(exist_ok=True)
        self.name = folder.name
        self.folder = folder
        self.state = folder / "state"
        self.config = folder / "config.toml"
        self.log = folder / "log.txt"
        self.url = f"opc.tcp://127.0.0.1:{free_port()}"
        self.first_model = model_file(folder, 50.0)
        self.process = None
        self._running = contextlib.ExitStack()
        server = "" if opcua is None else f'[opcua]\nendpoint = "{self.url}"\n{opcua}'
        self.config.write_text(f"""
            state_dir = "state"
            {server}
            [sources.plc]
            url = "modbus-tcp://127.0.0.1:{plant_port}"
            timeout = "30s"
            [sensors.Mill1]
            model = "{self.first_model.name}"
            period = "{period}"
            [sensors.Mill1.inputs]
            a = {{ source = "plc", address = "hr:0", type = "float32", unit = "t/h" }}
            b = {{ source = "plc", address = "hr:2", type = "float32" }}
        """)
        if opcua is not None:
            seed_shelf(self.state)

    def start(self, **options):
        with self.log.open("w") as log:
            command = started("lgcn-runtime", "run", self.config, stderr=log, **options)
            self.process = self._running.enter_context(command)

        def scanned():
            assert self.process.poll() is None, self.log.read_text()
            text = self.log.read_text()
            return any(f"{word}: " in text for word in ("Good", "Uncertain", "Bad"))

        wait_until(scanned)
        return self

    def stop(self):
        self._running.close()

    def enrol(self, role="manage", who="alice"):
        added = deploy("add", self.name, self.url, "--json").json
        options = "--name", who, "--role", role, "--device", added["device_fingerprint"]
        trusted = runtime("trust", "add", self.config, added["fingerprint"], *options)
        assert (trusted.code, trusted.err) == (0, "")
        return self

    def local(self, command, *args):
        return runtime(command, self.config, *args)

    def sensor(self):
        return self.local("status", "--json").json["sensors"]["Mill1"]

    def history(self):
        return self.local("history", "--json", "--limit", 200).json

    def wait_for(self, value, within=1e-6):
        def shown():
            sensor = self.sensor()
            near = abs((sensor["targets"]["PS"]["value"] or 0) - value) < within
            return near and sensor["quality"] == "Good" and sensor

        return wait_until(shown)
