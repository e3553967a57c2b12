"""`lgcn-deploy` follows a device to a new certificate only if that is for the key it knows."""

import asyncio

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization

from lgcn_deploy import link
from lgcn_deploy.devices import KnownDevice, load_devices, save_devices
from lgcn_runtime.base.certificates import Identity, own_identity
from lgcn_runtime.base.errors import OperationError
from lgcn_runtime.serve.opcua import server
from tests.deploy.rig import deploy, runtime
from tests.runtime.serve.opcua.rig import serving


def test_an_enrolled_computer_goes_on_after_new_names_and_says_so_once(gateway):
    mill = gateway().start().enrol()
    mill.stop()
    mill.config.write_text(mill.config.read_text().replace("[opcua]", '[opcua]\nnames = ["gw"]'))
    mill.start()
    renewed = runtime("trust", "list", mill.config, "--json").json["device_fingerprint"]
    first, second = deploy("status", "--json"), deploy("status", "--json")
    assert (first.code, second.code, second.err) == (0, 0, "")
    assert renewed in first.err
    assert first.json
    assert "enrolled: alice" in mill.log.read_text()


def test_a_certificate_that_only_quotes_the_known_key_is_not_followed(tmp_path, monkeypatch):
    monkeypatch.setenv("LGCN_DEPLOY_HOME", str(tmp_path / "home"))
    known, other = (own_identity(tmp_path / f"{name}.pem", name) for name in ("known", "other"))
    real = known.certificate
    copy = x509.CertificateBuilder(
        real.issuer,
        real.subject,
        real.public_key(),
        1,
        real.not_valid_before_utc,
        real.not_valid_after_utc,
        list(real.extensions),
    ).sign(other.key, hashes.SHA256())
    monkeypatch.setattr(server, "identity_for_start", lambda *_: Identity(copy, other.key))

    async def attempt():
        async with serving(tmp_path) as rig:
            device = KnownDevice("mill", rig.url, known.der)
            save_devices({"mill": device})
            shown = await link.device_certificate(rig.url)
            assert shown == copy.public_bytes(serialization.Encoding.DER)
            with pytest.raises(OperationError):
                async with link.connected(device):
                    pass

    asyncio.run(attempt())
    assert load_devices()["mill"].certificate == known.der
