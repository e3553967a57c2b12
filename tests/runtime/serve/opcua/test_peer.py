"""node-opcua, which shares no code with us, as a client of the server."""

import asyncio
import contextlib
import json
import os
import sys
from pathlib import Path
from subprocess import PIPE
from urllib.parse import urlsplit

import pytest
from asyncua import ua

from lgcn_runtime.base.certificates import fingerprint, read_certificate
from lgcn_runtime.base.records import Quality
from lgcn_runtime.serve.opcua.trust import Role, TrustedClient, TrustList
from tests.peers.required import FOLDER, node_module
from tests.runtime.serve.opcua.rig import START, asynchronous, scan, serving, until
from tests.support import free_port


async def next_message(peer):
    while line := await peer.stdout.readline():
        if line.startswith(b'{"'):  # node-opcua's own warnings go to stdout too
            return json.loads(line)
    pytest.fail("the peer ended early")


@contextlib.asynccontextmanager
async def running(script, folder, *arguments):
    command = [node_module("node-opcua"), FOLDER / script, *arguments]
    environment = os.environ | {"HOME": str(folder), "XDG_CONFIG_HOME": str(folder)}
    peer = await asyncio.create_subprocess_exec(*command, stdin=PIPE, stdout=PIPE, env=environment)
    try:
        yield peer
    finally:
        if peer.returncode is None:
            peer.kill()
            await peer.wait()


async def trust(peer, state):
    certificate = read_certificate(Path((await next_message(peer))["certificate"]))
    TrustList(state).add(TrustedClient(fingerprint(certificate), "peer", Role.READ))
    peer.stdin.write(b"trusted\n")


class Line:
    """Carries connections to the server, and can lose its answers or be cut."""

    def __init__(self, url):
        self._port = urlsplit(url).port
        self._writers = []
        self.losing = False
        self.lost = 0

    async def carry(self, reader, writer):
        answers, requests = await asyncio.open_connection("127.0.0.1", self._port)
        self._writers += [writer, requests]
        await asyncio.gather(self._pipe(reader, requests), self._pipe(answers, writer, lossy=True))

    def cut(self):
        for writer in self._writers:
            writer.transport.abort()
        self.losing = False

    async def _pipe(self, reader, writer, *, lossy=False):
        with contextlib.closing(writer), contextlib.suppress(OSError):
            while data := await reader.read(2**16):
                if lossy and self.losing:
                    self.lost += 1
                else:
                    writer.write(data)


@pytest.mark.parametrize("secure", [False, True], ids=["plain", "encrypted"])
@asynchronous
async def test_node_opcua_browses_reads_and_subscribes(tmp_path, secure):
    async with serving(tmp_path, anonymous_read=not secure) as rig:
        arguments = rig.url, tmp_path / "peer", *["secure"] * secure
        async with running("opcua_client.js", tmp_path, *arguments) as peer:
            if secure:
                await trust(peer, tmp_path)
            first = {"value": 50.0, "status": "Good", "time": START}
            assert await next_message(peer) == {
                "namespace": "urn:lightgcnet",
                "id": "Mill1.PS",
                "type": ua.ObjectIds.AnalogItemType,
                "range": [40, 60],
                "unit": "%",
                "read": first,
                "history": [first],
                "call": "Good" if secure else "BadCertificateUntrusted",
            }
            assert await next_message(peer) == first
            await rig.publish(50.5, at=START + 1)  # within its deadband
            await rig.publish(51.5, at=START + 2)
            await rig.publish(51.5, Quality.UNCERTAIN, at=START + 3)
            await rig.publish(51.5, Quality.BAD, at=START + 4)
            assert [await next_message(peer) for _ in range(3)] == [
                {"value": 51.5, "status": "Good", "time": START + 2},
                {"value": 51.5, "status": "Uncertain", "time": START + 3},
                {"value": None, "status": "Bad", "time": START + 4},
            ]
            assert await peer.wait() == 0


@asynchronous
async def test_a_strict_historian_loses_and_repeats_nothing_over_a_cut_line(tmp_path):
    """It comes through a router, at a name that only `names` puts in the certificate."""
    host = "127.0.0.2" if sys.platform == "linux" else "localhost"
    async with serving(tmp_path, scan(0.0), anonymous_read=False, names=(host,)) as rig:
        line = Line(rig.url)
        router = await asyncio.start_server(line.carry, host, port := free_port())

        async def scans(*values):
            for value in values:
                await rig.publish(value, at=START + value)

        async def delivered(count):
            return [(await next_message(peer))["value"] for _ in range(count)]

        arguments = f"opc.tcp://{host}:{port}", tmp_path / "peer", str(START)
        async with router, running("opcua_historian_client.js", tmp_path, *arguments) as peer:
            await trust(peer, tmp_path)
            seen = await next_message(peer)
            assert {"Low", "High", "EURange"} <= set(seen.pop("children"))
            assert seen == {"named": True, "largestPage": 2, "interval": 50, "sampling": 0}
            await scans(1, 2, 3)
            assert await delivered(4) == [0, 1, 2, 3]
            line.losing = True
            await scans(4, 5)
            await until(lambda: line.lost)
            line.cut()
            await scans(6, 7, 8)
            assert await delivered(5) == [4, 5, 6, 7, 8]
            await scans(*range(9, 30))
            assert await delivered(21) == list(range(9, 30))
            peer.stdin.write(b"read\n")
            assert await next_message(peer) == {"history": list(range(30)), "sameSession": True}
            assert await peer.wait() == 0
