"""The OPC UA server on loopback with scans that a test scripts, and clients to watch it."""

import asyncio
import contextlib
import functools
import math
import shutil
import tempfile
import time
import zlib
from dataclasses import dataclass, field, replace
from pathlib import Path

import asyncua
from asyncua import Client, ua
from asyncua.crypto.security_policies import SecurityPolicyBasic256Sha256

from lgcn_runtime.base.certificates import own_identity
from lgcn_runtime.base.records import Drift, Estimate, Quality, SensorStatus, Variable
from lgcn_runtime.serve.opcua import nodeset_cache
from lgcn_runtime.serve.opcua.config import OpcUaConfig
from lgcn_runtime.serve.opcua.nodeset_cache import build_cache, find_cache
from lgcn_runtime.serve.opcua.server import OpcUaServer
from lgcn_runtime.serve.opcua.trust import TrustedClient, TrustList, server_folder
from tests.support import free_port

PS = Variable("PS", "%", 40.0, 60.0)
START = 1_750_000_000.0
_RECIPE = f"opcua-{asyncua.__version__}-{zlib.crc32(Path(nodeset_cache.__file__).read_bytes()):08x}"
_CACHE = Path(__file__).resolve().parents[4] / ".pytest_cache" / _RECIPE


@functools.cache
def _shelf():
    _CACHE.mkdir(parents=True, exist_ok=True)
    if not find_cache(_CACHE):
        with tempfile.TemporaryDirectory(dir=_CACHE) as folder:  # other workers may be at it too
            built = build_cache(Path(folder))
            built.replace(_CACHE / built.name)
    return find_cache(_CACHE)


def seed_shelf(state_dir):
    """Spare a test the seconds that a server's very first start takes."""
    folder = server_folder(Path(state_dir))
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    shutil.copy(_shelf(), folder)


@functools.cache
def _key(name):
    """Making a key takes longer than most tests."""
    with tempfile.TemporaryDirectory() as folder:
        own_identity(Path(folder) / "own.pem", name, ["localhost", "127.0.0.1"])
        return (Path(folder) / "own.pem").read_bytes()


def scan(value=50.0, quality=Quality.GOOD, reason="", *, at=START, targets=(PS,), **changes):
    count = len(targets)
    numbers = [(value + shift,) * count for shift in (0.0, -1.0, 1.0)]
    status = SensorStatus(
        name="Mill1",
        period=60.0,
        inputs=(),
        targets=targets,
        readings=(),
        estimate=Estimate(at, *numbers, quality, reason),
        model_version=1,
        drift=Drift.STEADY,
        recent_errors=(math.nan,) * count,
        last_labs=(None,) * count,
        scans=1,
        missed_scans=0,
        store_problem="",
    )
    return replace(status, **changes)


@dataclass
class Scripted:
    """As much of a device as the server needs in order to show values."""

    first: tuple

    def statuses(self):
        return {status.name: status for status in self.first}

    def problem(self):
        return ""


@dataclass
class Rig:
    url: str
    server: OpcUaServer
    state: Path

    async def publish(self, *args, **changes):
        await self.server.publish(scan(*args, **changes))

    def identity(self, name, role=None):
        (self.state / f"{name}.pem").write_bytes(_key(name))
        identity = own_identity(self.state / f"{name}.pem", name)
        if role:
            TrustList(self.state).add(TrustedClient(identity.fingerprint, name, role))
        return identity


@contextlib.asynccontextmanager
async def serving(state, *first, anonymous_read=True, seeded=True, **keys):
    if seeded:
        seed_shelf(state)
        (server_folder(state) / "server.pem").write_bytes(_key("lgcn-runtime"))
    url = f"opc.tcp://127.0.0.1:{free_port()}"
    config = OpcUaConfig(url, anonymous_read, **keys)
    server = OpcUaServer(config, state, Scripted(first or (scan(),)))
    await server.start()
    try:
        yield Rig(url, server, state)
    finally:
        await server.stop()


def asynchronous(test):
    @functools.wraps(test)
    def run(*args, **fixtures):
        asyncio.run(test(*args, **fixtures))

    return run


def plain(url):
    """A client with the patience that a loaded machine needs."""
    return Client(url, timeout=60, watchdog_intervall=60)


async def secure(url, identity, policy=SecurityPolicyBasic256Sha256, **options):
    client = plain(url)
    client.application_uri = identity.application_uri
    await client.set_security(policy, identity.der, identity.key_der, **options)
    return client


def node(client, name="Mill1.PS"):
    return client.get_node(ua.NodeId(name, 2))


async def read(client, name="Mill1.PS"):
    return await node(client, name).read_data_value(raise_on_bad_status=False)


async def until(condition, seconds=60.0):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "the condition never came true"
        await asyncio.sleep(0.01)


@dataclass
class Watcher:
    """What a subscription delivers, as (value, status name)."""

    seen: list = field(default_factory=list)
    subscription: object = None

    def datachange_notification(self, node, value, data):
        self.seen.append((value, data.monitored_item.Value.StatusCode.name))

    def status_change_notification(self, status):
        pass

    async def until(self, value, status="Good"):
        await until(lambda: (value, status) in self.seen)
        return self.seen


async def watch(client, name="Mill1.PS", *, rule=None, queue=100, interval=50):
    watcher = Watcher()
    watcher.subscription = await client.create_subscription(interval, watcher)
    await watcher.subscription._subscribe(node(client, name), mfilter=rule, queuesize=queue)
    await until(lambda: watcher.seen)
    return watcher
