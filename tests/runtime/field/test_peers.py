"""The clients against servers that share no code with them, from npm."""

import contextlib
import subprocess

import pytest

from lgcn_runtime.base.certificates import own_identity
from lgcn_runtime.base.records import Quality
from tests.peers.required import FOLDER, node_module
from tests.runtime.field.rig import Reader, asynchronous, source
from tests.support import free_port


@contextlib.contextmanager
def peer(module, script, *args):
    """The process's output from the line that says it is ready, and that line."""
    argv = [node_module(module), FOLDER / script, *map(str, args)]
    with subprocess.Popen(argv, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process.stdout, next(line for line in process.stdout if line.startswith("ready"))
        finally:
            process.kill()


@asynchronous
async def test_modbus_serial():
    with peer("modbus-serial", "modbus_server.js", port := free_port()) as (output, _):
        async with Reader(source(f"modbus-tcp://127.0.0.1:{port}", unit=3)) as plc:
            values = await plc.values(
                plc.tag("40001", "float32"),
                plc.tag("hr:2", "float64", order="DCBA"),
                plc.tag("hr:6", "int64"),
                plc.tag("hr:14", "uint16"),  # beyond a hole
                plc.tag("30003", "int16", scale=0.1),
                *map(plc.tag, ["co:0", "co:9", "di:9", "di:10"]),
            )
            assert values == pytest.approx([229.01, -1234.5678, -5e9, 0, 35.2, 0, 1, 1, 0])
            await plc.plant.write(plc.tag("hr:100", "float32", order="CDAB"), 229.01)
        assert [next(output).strip() for _ in range(2)] == [f"100={0x028F}", f"101={0x4365}"]


@asynchronous
async def test_node_opcua(tmp_path):
    trusted = tmp_path / "server" / "trusted" / "certs"
    trusted.mkdir(parents=True)
    own_identity(tmp_path / "known.pem", "known")
    (trusted / "known.der").write_bytes((tmp_path / "known.der").read_bytes())
    (tmp_path / "password").write_text("right\n")
    with peer("node-opcua", "opcua_server.js", port := free_port(), tmp_path / "server") as started:
        url, theirs = f"opc.tcp://127.0.0.1:{port}", started[1].removeprefix("ready").strip()
        login = {"server_certificate": theirs, "user": "anna", "password_file": "password"}
        for keys in ({}, {"certificate": "known.pem", **login}):
            async with Reader(source(url, folder=tmp_path, **keys)) as plc:
                names = ("Current", "Count", "Running", "Doubtful", "Broken", "Old", "Estimate")
                tags = [plc.tag(f"nsu=urn:peer:mill;s={name}") for name in names]
                await plc.plant.write(tags[-1], 50.0 + len(keys))
                readings = await plc.read(*tags)
            assert [reading.quality.word for reading in readings] == [
                *("Good", "Good", "Good", "Uncertain", "Bad", "Uncertain", "Good")
            ]
            assert [readings[i].value for i in (0, 1, 2, 3, 6)] == [
                68.5,
                -7,
                1,
                1.5,
                50 + len(keys),
            ]

        async with Reader(source(url, folder=tmp_path, certificate="unknown.pem", **login)) as plc:
            (reading,) = await plc.read(tags[0])
    assert reading.quality is Quality.BAD
    assert "may not trust our certificate" in reading.reason
