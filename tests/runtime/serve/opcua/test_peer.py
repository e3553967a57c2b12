"""node-opcua, which shares no code with us, browses, reads and subscribes to PS."""

import asyncio
import json
import os
from pathlib import Path
from subprocess import PIPE

import pytest
from asyncua import ua

from lgcn_runtime.base.certificates import fingerprint, read_certificate
from lgcn_runtime.base.records import Quality
from lgcn_runtime.serve.opcua.trust import Role, TrustedClient, TrustList
from tests.peers.required import FOLDER, node_module
from tests.runtime.serve.opcua.rig import START, asynchronous, serving


async def next_message(peer):
    while line := await peer.stdout.readline():
        if line.startswith(b'{"'):  # node-opcua's own warnings go to stdout too
            return json.loads(line)
    pytest.fail("the peer ended early")


@pytest.mark.parametrize("secure", [False, True], ids=["plain", "encrypted"])
@asynchronous
async def test_node_opcua_browses_reads_and_subscribes(tmp_path, secure):
    command = [node_module("node-opcua"), FOLDER / "opcua_client.js"]
    async with serving(tmp_path, anonymous_read=not secure) as rig:
        command += [rig.url, tmp_path / "peer", *["secure"] * secure]
        environment = os.environ | {"HOME": str(tmp_path), "XDG_CONFIG_HOME": str(tmp_path)}
        peer = await asyncio.create_subprocess_exec(
            *command, stdin=PIPE, stdout=PIPE, env=environment
        )
        try:
            if secure:
                certificate = read_certificate(Path((await next_message(peer))["certificate"]))
                TrustList(tmp_path).add(TrustedClient(fingerprint(certificate), "peer", Role.READ))
                peer.stdin.write(b"trusted\n")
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
        finally:
            if peer.returncode is None:
                peer.kill()
                await peer.wait()
