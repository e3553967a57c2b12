"""A running service with two sensors, and what it shows to clients and commands.

Mill1 resumes from the rich sample database. Mill2 starts anew, and is the one that is changed.
"""

import asyncio
import contextlib
import os
import shutil
import socketserver
import struct
import threading
import urllib.error
import urllib.request
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from unittest import mock

import numpy as np
import polars as pl
from asyncua import Client, ua
from prometheus_client.parser import text_string_to_metric_families

from lgcn_trainer import LightGCNetRegressor
from tests.released.surface import SAMPLES, command, csv_facts, outcome_facts
from tests.support import free_port, started, wait_until

INPUTS = (70.0, 30.0)
ESTIMATE = 52.0  # of Mill2's first model at those inputs
# From hr:0 on: the inputs, 70 as a float32 with its words swapped, -250, bit 3, and spare ones.
_REGISTERS = struct.pack(">2d", *INPUTS) + struct.pack(">HHhH", 0, 0x428C, -250, 8) + bytes(256)

_MILL2 = "--sensor", "Mill2"
_NOW = "--at", "now", *_MILL2
_TWO_TARGETS = SAMPLES / "state-1-rich/model.msgpack"
_SWAPPED = '"hr:8", type = "float32", order = "DCBA"'

_TAGS = """\
a = { source = "plc", address = "hr:0", type = "float64" }
b = { source = "plc", address = "hr:4", type = "float64" }"""
_CONFIG = """
[opcua]
endpoint = "{endpoint}"
anonymous_read = true
[web]
listen = "{web}"
[sources.plc]
url = "{plc}"
timeout = "30s"
[sensors.Mill1]
period = "500ms"
[sensors.Mill1.inputs]
{tags}
[sensors.Mill1.lab.PS]
range = [20, 90]
[sensors.Mill2]
model = "first.msgpack"
period = "500ms"
[sensors.Mill2.inputs]
{tags}
[sensors.Mill2.lab.PS]
range = [20, 90]
"""


class _Plc(socketserver.StreamRequestHandler):
    """Answers Modbus TCP reads of registers."""

    def handle(self):
        with contextlib.suppress(ConnectionError):
            while len(request := self.rfile.read(12)) == 12:
                number, _, _, unit, function, first, count = struct.unpack(">HHHBBHH", request)
                data = _REGISTERS[2 * first : 2 * (first + count)]
                head = struct.pack(">HHHBBB", number, 0, 3 + len(data), unit, function, len(data))
                self.wfile.write(head + data)


@contextlib.contextmanager
def plc():
    """Gives its URL."""
    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), _Plc) as server:
        server.daemon_threads = True
        threading.Thread(target=server.serve_forever, args=(0.05,)).start()
        try:
            yield f"modbus-tcp://127.0.0.1:{server.server_address[1]}"
        finally:
            server.shutdown()


@dataclass
class Site:
    folder: Path
    plc: str
    endpoint: str
    web: str

    @property
    def config(self):
        return self.folder / "config.toml"

    def local(self, verb, *args):
        return command("lgcn-runtime", *verb.split(), self.config, *args, "--json")

    def sensor(self, name):
        """Its status, at a scan that gave an estimate."""

        def look():
            status = self.local("status").json["sensors"][name]
            return status["quality"] != "Bad" and status

        return wait_until(look)

    def get(self, path):
        """The status code, the content type and the text."""
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            reply = opener.open(f"http://{self.web}{path}")
        except urllib.error.HTTPError as error:
            reply = error
        with reply:
            return reply.status, reply.headers.get_content_type(), reply.read().decode()

    def metrics(self):
        """At a scan that gave both sensors an estimate: a busy machine can spoil one."""

        def look():
            families = list(text_string_to_metric_families(self.get("/metrics")[2]))
            qualities = [s.value for f in families for s in f.samples if s.name == "lgcn_quality"]
            return max(qualities) < 2 and families

        return wait_until(look)

    def ask(self, question):
        """The result of `await question(client)`, for an anonymous OPC UA client."""

        async def session():
            async with Client(self.endpoint, timeout=60) as client:
                return await question(client)

        return asyncio.run(session())


@contextlib.contextmanager
def running(folder):
    for name, shift in (("first", 0), ("near", 0.05), ("far", 30)):
        _save_model(folder / f"{name}.msgpack", shift)
    (folder / "state").mkdir()
    shutil.copy(SAMPLES / "state-1-rich/state.db", folder / "state")
    with plc() as url, (folder / "log").open("w") as log:
        site = Site(folder, url, f"opc.tcp://127.0.0.1:{free_port()}", f"127.0.0.1:{free_port()}")
        site.config.write_text(_CONFIG.format(**vars(site), tags=_TAGS))
        module = "python", "-m", "lgcn_runtime"
        with started(*module, "run", site.config, stderr=log, cwd=folder) as service:

            def ready():
                assert service.poll() is None, (folder / "log").read_text()
                return site.local("health").code == 0

            wait_until(ready, 180)
            site.sensor("Mill2")

            def result_is_used():
                # In whole seconds, as the status gives it back.
                now = datetime.now(UTC).isoformat(timespec="seconds")
                return site.local("lab", ESTIMATE, "--at", now, *_MILL2).json["outcome"] == "used"

            wait_until(result_is_used)
            wait_until(lambda: site.sensor("Mill2")["targets"]["PS"]["last_lab"])
            yield site


def _save_model(path, shift):
    """PS = 50 + shift + (a - 50) / 10, with some noise."""
    rng = np.random.default_rng(0)
    inputs = pl.DataFrame(rng.uniform(0, 100, (200, 2)), schema=["a", "b"], orient="row")
    target = 50 + shift + (inputs["a"] - 50) / 10 + pl.Series(rng.normal(0, 0.3, 200))
    LightGCNetRegressor(max_nodes=0, random_state=0).fit(inputs, target.alias("PS")).save(path)


def node_facts(site):
    async def below(parent, path):
        facts = []
        for node in await parent.get_children():
            name, kind = (await node.read_browse_name()).to_string(), await node.read_node_class()
            if name in ("0:InputArguments", "0:OutputArguments"):
                listed = [f"{a.Name} {_type(a.DataType)}" for a in await node.read_value()]
                facts.append(f"{path} has the {name} ({', '.join(listed)})")
            elif name.startswith("0:") and kind is ua.NodeClass.Variable:
                facts.append(f"{path} has the property {name}")
            elif node.nodeid.NamespaceIndex == 2:
                own = node.nodeid.to_string()
                facts.append(f"{own} is the {kind.name} {name} of {path}")
                if kind is ua.NodeClass.Variable:
                    facts.append(f"{own} holds {_type(await node.read_data_type())}")
                facts += await below(node, own)
        return facts

    async def browse(client):
        namespace = (await client.get_namespace_array())[2]
        return [f"namespace 2 is {namespace}", *await below(client.nodes.objects, "Objects")]

    return site.ask(browse)


def _type(node_id):
    return ua.ObjectIdNames[node_id.Identifier]


def web_facts(site):
    for path in ("/", "/healthz", "/metrics", "/absent"):
        code, content_type, _ = site.get(path)
        yield f"{path} gives {code} {content_type}"
    for family in site.metrics():
        for sample in family.samples:
            if sample.name.startswith("lgcn_"):
                yield f"{sample.name} is a {family.type} by ({', '.join(sorted(sample.labels))})"
                if "state" in sample.labels:
                    yield f"{sample.name} has the state {sample.labels['state']}"


def administration_facts(site):
    """Every command that asks or changes a device, locally and over OPC UA."""
    facts = []

    def note(case, done):
        facts.extend(outcome_facts(case, done))
        if done.out.startswith("{"):
            for result in done.json.get("results", [done.json]):
                if "outcome" in result:
                    facts.append(f"{case} has the outcome {result['outcome']}")
        return done

    def remote(*args):
        return command("lgcn-deploy", *args, "--json")

    home = mock.patch.dict(os.environ, LGCN_DEPLOY_HOME=str(site.folder / "home"))
    with home, contextlib.chdir(site.folder):
        own = note("deploy add", remote("add", "mill", site.endpoint)).json["fingerprint"]
        note("deploy status, not trusted", remote("status"))
        note("runtime trust add", site.local("trust add", own, "--name", "me", "--role", "manage"))
        note("runtime trust list", site.local("trust list"))
        note("runtime health", site.local("health"))
        for name, ask in (("runtime", site.local), ("deploy", remote)):
            note(f"{name} status", _until_estimating(ask))
            note(f"{name} history", ask("history", *_MILL2))
            note(f"{name} history, no sensor named", ask("history"))
            at = "--at", _last_result(site), *_MILL2
            value = ESTIMATE + (0.1 if name == "runtime" else 0.2)
            note(f"{name} lab, another value", ask("lab", value, *at))
            note(f"{name} lab, again", ask("lab", value, *at))
            note(f"{name} lab, out of range", ask("lab", 520, *_NOW))
            note(f"{name} push, dry run", ask("push", "near.msgpack", "--dry-run", *_MILL2))
            note(f"{name} push, far off", ask("push", "far.msgpack", *_MILL2))
            note(f"{name} push, other targets", ask("push", _TWO_TARGETS, *_MILL2))
            note(f"{name} push", ask("push", "near.msgpack", *_MILL2))
            note(f"{name} push, again", ask("push", "near.msgpack", *_MILL2))
            note(f"{name} rollback", ask("rollback", *_MILL2))
            note(f"{name} pull", ask("pull", "--force", *_MILL2))
            facts += csv_facts(f"{name} pull", Path("pulled.csv").read_text("utf-8"))
        note("runtime trust remove", site.local("trust remove", "me"))
        note("deploy remove", remote("remove", "mill"))

        note("runtime init", command("lgcn-runtime", "init", "first.msgpack", "--out", "new.toml"))
        note("runtime check", site.local("check"))
        misread = site.config.read_text().replace('"hr:0", type = "float64"', _SWAPPED)
        Path("misread.toml").write_text('state_dir = "unused"\n' + misread)
        note("runtime check, misread", command("lgcn-runtime", "check", "misread.toml", "--json"))
        note("runtime health, stopped", command("lgcn-runtime", "health", "misread.toml", "--json"))
    return facts


def _until_estimating(ask):
    return wait_until(lambda: '"Bad"' not in (done := ask("status")).out and done)


def _last_result(site):
    return site.sensor("Mill2")["targets"]["PS"]["last_lab"]["time"]
