"""The names in the certificate that clients are shown."""

import ipaddress
import sys

import psutil
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization

from lgcn_runtime.base.certificates import fingerprint, same_key
from lgcn_runtime.base.errors import InputError
from lgcn_runtime.base.section import Section
from lgcn_runtime.serve.opcua import host_names
from lgcn_runtime.serve.opcua.config import parse_opcua
from lgcn_runtime.serve.opcua.server import OpcUaServer
from lgcn_runtime.serve.opcua.trust import (
    Role,
    TrustedClient,
    TrustList,
    certificate_path,
    server_identity,
)
from tests.runtime.serve.opcua.rig import Scripted, asynchronous, plain, scan, seed_shelf
from tests.support import free_port


async def offered(state, host="127.0.0.1", **keys):
    """The certificate that a client gets from a server started with these keys."""
    seed_shelf(state)
    port = free_port()
    config = parse_opcua(Section({"endpoint": f"opc.tcp://{host}:{port}", **keys}, "opcua"))
    server = OpcUaServer(config, state, Scripted((scan(),)))
    await server.start()
    try:
        client = plain(f"opc.tcp://{host.replace('0.0.0.0', '127.0.0.1')}:{port}")
        return (await client.connect_and_get_server_endpoints())[0].ServerCertificate
    finally:
        await server.stop()


def names_in(der):
    extensions = x509.load_der_x509_certificate(der).extensions
    names = extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    return {each.value for each in names}


def enrol(state):
    TrustList(state).add(TrustedClient("abcd", "scada", Role.READ))


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere the host name decides")
@asynchronous
async def test_listening_everywhere_names_each_of_the_computers_addresses(tmp_path):
    own = {
        ipaddress.ip_address(each.address)
        for interface, addresses in psutil.net_if_addrs().items()
        for each in addresses
        if each.family.name == "AF_INET" and psutil.net_if_stats()[interface].isup
    }
    lasting = {each for each in own if not each.is_link_local}
    assert lasting <= names_in(await offered(tmp_path, "0.0.0.0"))


@asynchronous
async def test_new_names_renew_the_certificate_once_and_say_who_must_act(tmp_path, caplog):
    old = await offered(tmp_path)
    enrol(tmp_path)
    names = ["192.0.2.7", "Mill-GW", "mühle.example"]
    new = await offered(tmp_path, names=names)
    added = {ipaddress.ip_address("192.0.2.7"), "Mill-GW", "xn--mhle-0ra.example"}
    assert names_in(new) == names_in(old) | added
    assert same_key(old, new)
    assert (tmp_path / "opcua" / "server.der").read_bytes() == new
    for word in (fingerprint(old), fingerprint(new), "server.der", "scada"):
        assert word in caplog.text
    assert await offered(tmp_path, names=["mill-gw"]) == new


@pytest.mark.skipif(sys.platform != "linux", reason="needs further loopback addresses")
@asynchronous
async def test_a_new_address_changes_the_certificate_only_while_nobody_is_enrolled(
    tmp_path, caplog
):
    await offered(tmp_path)
    second = await offered(tmp_path, "127.0.0.2")
    assert ipaddress.ip_address("127.0.0.2") in names_in(second)
    enrol(tmp_path)
    assert await offered(tmp_path, "127.0.0.3") == second
    assert 'names = ["127.0.0.3"]' in caplog.text


@asynchronous
async def test_a_certificate_from_the_users_authority_is_never_replaced(tmp_path, caplog):
    own = server_identity(parse_opcua(Section({})), tmp_path)
    made = own.certificate
    issued = x509.CertificateBuilder(
        x509.Name.from_rfc4514_string("CN=Plant authority"),
        made.subject,
        own.key.public_key(),
        1,
        made.not_valid_before_utc,
        made.not_valid_after_utc,
        list(made.extensions),
    ).sign(own.key, hashes.SHA256())
    path, pem = certificate_path(tmp_path), serialization.Encoding.PEM
    path.write_bytes(path.read_bytes().replace(made.public_bytes(pem), issued.public_bytes(pem)))
    shown = await offered(tmp_path, names=["mill-gw"])
    assert shown == issued.public_bytes(serialization.Encoding.DER)
    assert "does not name mill-gw" in caplog.text


@asynchronous
async def test_a_full_disk_keeps_the_old_certificate_and_the_server_starts(
    tmp_path, monkeypatch, caplog
):
    def full(*_):
        raise OSError(28, "No space left on device")

    old = await offered(tmp_path)
    monkeypatch.setattr(host_names, "add_names", full)
    assert await offered(tmp_path, names=["mill-gw"]) == old
    assert "No space left" in caplog.text


@pytest.mark.parametrize(
    "names",
    [
        "mill-gw",
        ["a"] * 33,
        *([each] for each in (7, "", "gw:4840", "opc.tcp://gw", "0.0.0.0", "10.0.0.256", "a b")),
        *([each] for each in ("a..b", "*.plant", "x" * 64, "gw\n", "fe80::1%eth0")),
    ],
)
def test_a_name_that_no_client_could_use_is_refused_by_its_key(names):
    with pytest.raises(InputError, match=r"^opcua\.names: "):
        parse_opcua(Section({"names": names}, "opcua"))
