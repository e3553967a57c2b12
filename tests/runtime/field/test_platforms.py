"""A config folder that is read-only, and the errors that Windows gives."""

import errno
import os

import pytest
import serial

from lgcn_runtime.base.certificates import own_identity
from lgcn_runtime.base.errors import OperationError
from lgcn_runtime.base.section import Section
from lgcn_runtime.cli.commissioning import enrolment
from lgcn_runtime.field.driver import connection_problem
from lgcn_runtime.field.sources import parse_source
from tests.runtime.field.rig import Reader, asynchronous, source


def secured(dcs, folder, **keys):
    keys = {"url": dcs.url, "server_certificate": str(dcs.folder / "dcs.der"), **keys}
    (folder / "etc").mkdir(exist_ok=True)
    return parse_source(
        "plc", Section({**keys, "timeout": "60s"}, "", folder / "etc"), folder / "state"
    )


@pytest.fixture
def read_only(tmp_path, monkeypatch):
    """Permissions would not stop root, who may be running the tests."""
    access = os.access
    monkeypatch.setattr(os, "access", lambda p, mode: p != tmp_path / "etc" and access(p, mode))


@pytest.mark.parametrize("keys", [{}, {"certificate": "client.pem"}])
@asynchronous
async def test_our_certificate_is_made_in_the_state_folder(
    runner, dcs, tmp_path, read_only, no_warm_up, keys
):
    async with Reader(secured(dcs, tmp_path, **keys)) as plc:
        assert await plc.values(plc.tag("i=2259")) == [0]
    assert (tmp_path / "state" / "client" / "client.der").exists()
    assert not list((tmp_path / "etc").iterdir())


def test_a_certificate_stays_where_it_is(dcs, tmp_path, request):
    def place():
        return secured(dcs, tmp_path, certificate="client.pem").channel.own.certificate

    beside, spare = tmp_path / "etc" / "client.pem", tmp_path / "state" / "client" / "client.pem"
    assert place() == beside
    own_identity(spare, "client")
    assert place() == spare  # also for an account that could write beside the config
    beside.write_bytes(spare.read_bytes())
    request.getfixturevalue("read_only")
    assert place() == beside


@pytest.mark.parametrize(("full", "said"), [(False, "copy .*offered to"), (True, "No space left")])
@asynchronous
async def test_the_servers_certificate_is_offered_where_it_can_be_saved(
    runner, dcs, tmp_path, monkeypatch, full, said
):
    def write(path, data):
        if full or path.parent.name == "etc":
            raise OSError(code := errno.ENOSPC if full else errno.EROFS, os.strerror(code))
        path.write_bytes(data)

    monkeypatch.setattr(enrolment, "write_whole", write)
    config = secured(dcs, tmp_path, server_certificate="plc.der")
    with pytest.raises(OperationError, match=f"{dcs.identity.fingerprint}.*{said}"):
        await enrolment.offer_server_certificate(config, config.channel)


def test_windows_network_errors_are_named():
    refused = ConnectionRefusedError(errno.EINVAL, "The remote computer refused the connection")
    assert connection_problem(refused) == "cannot connect: Connection refused"
    unreachable = OSError(errno.EINVAL, "The network location cannot be reached")
    unreachable.winerror = 1231
    assert connection_problem(unreachable).endswith("cannot be reached")


@pytest.mark.parametrize(
    ("error", "said"),
    [
        (PermissionError(13, "Access is denied."), "another program has the serial port open"),
        (FileNotFoundError(2, "The system cannot find the file"), "no such serial port"),
    ],
)
@asynchronous
async def test_windows_com_port_errors_are_named(monkeypatch, error, said):
    def refuse(port, **_):  # in the words of pyserial's serialwin32.py
        raise serial.SerialException(f"could not open port {port!r}: {error!r}")

    monkeypatch.setattr(serial, "serial_for_url", refuse)
    async with Reader(source("modbus-rtu://COM3")) as plc:
        assert said in (await plc.read(plc.tag("hr:0", "int16")))[0].reason
