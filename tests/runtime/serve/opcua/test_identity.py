"""Certificates, fingerprints, the trust list and the `[opcua]` table."""

from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime

import pytest
from cryptography.hazmat.primitives import hashes
from hypothesis import given
from hypothesis import strategies as st

from lgcn_runtime.base.certificates import own_identity, parse_fingerprint, read_certificate
from lgcn_runtime.base.errors import InputError, OperationError
from lgcn_runtime.base.section import Section
from lgcn_runtime.serve.opcua.config import OpcUaConfig, parse_endpoint, parse_opcua
from lgcn_runtime.serve.opcua.trust import Role, TrustedClient, TrustList


def test_a_certificate_is_made_once_and_is_valid_whatever_the_clock_says(tmp_path):
    path = tmp_path / "own.pem"
    with ThreadPoolExecutor(3) as starts:
        made = list(starts.map(lambda _: own_identity(path, "test", ["127.0.0.1"]), range(3)))
    identity = own_identity(path, "test")
    assert {each.fingerprint for each in made} == {identity.fingerprint}
    assert identity.certificate.not_valid_before_utc <= datetime.fromtimestamp(0, UTC)
    assert identity.certificate.not_valid_after_utc.year >= 2099
    assert not path.stat().st_mode & 0o077
    assert read_certificate(tmp_path / "own.der") == read_certificate(path) == identity.der


def test_a_fingerprint_is_taken_as_other_tools_show_it(tmp_path):
    identity = own_identity(tmp_path / "own.pem", "test")
    whole = identity.certificate.fingerprint(hashes.SHA256())
    for text in (identity.fingerprint, whole.hex(), whole.hex(":").upper()):
        assert parse_fingerprint(text) == identity.fingerprint
    for text in ("", identity.fingerprint[:-1], "../" * 11, whole.hex()[:40]):
        with pytest.raises(InputError, match="not a fingerprint"):
            parse_fingerprint(text)


def test_a_damaged_key_is_reported_and_left_alone(tmp_path):
    path = tmp_path / "own.pem"
    path.write_text("half a key")
    with pytest.raises(OperationError, match=r"own\.pem.*remove it"):
        own_identity(path, "test")
    assert path.read_text() == "half a key"


@pytest.mark.parametrize("damage", ["", "[]", '{"name": "a"}', '{"name": "a", "role": 3}'])
def test_a_damaged_trust_file_grants_nothing(tmp_path, damage):
    trust = TrustList(tmp_path)
    trust.add(TrustedClient("abcd", "a", Role.MANAGE))
    assert trust.find("abcd").role is Role.MANAGE
    next(tmp_path.rglob("*.json")).write_text(damage)
    assert trust.find("abcd") is None
    assert trust.clients() == []


def test_by_default_the_server_is_on_loopback_and_closed_to_strangers():
    assert parse_opcua(Section({}, "opcua")) == OpcUaConfig("opc.tcp://127.0.0.1:4840", False)
    assert parse_endpoint("opc.tcp://[::1]/mill") == "opc.tcp://[::1]:4840/mill"


@pytest.mark.parametrize(
    "endpoint", ["http://a:1", "opc.tcp://:4840", "opc.tcp://a:0", "opc.tcp://a:99999", "a:4840", 4]
)
def test_a_wrong_endpoint_is_refused_by_its_key(endpoint):
    with pytest.raises(InputError, match=r"^opcua\.endpoint: "):
        parse_opcua(Section({"endpoint": endpoint}, "opcua"))


def test_a_password_in_an_endpoint_is_not_repeated():
    with pytest.raises(InputError) as error:
        parse_endpoint("opc.tcp://admin:hunter2@device")
    assert "hunter2" not in str(error.value)


@given(st.text("a.:[]/1 \n?#é", max_size=12))
def test_any_endpoint_is_refused_or_reads_back_the_same(rest):
    try:
        endpoint = parse_endpoint("opc.tcp://" + rest)
    except InputError:
        return
    assert parse_endpoint(endpoint) == endpoint
