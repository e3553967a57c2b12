"""Self-signed application certificates, made on first use, and their fingerprints."""

import contextlib
import hashlib
import ipaddress
import os
import re
import secrets
import socket
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from lgcn_runtime.base.errors import InputError, OperationError
from lgcn_runtime.base.files import read_limited, write_whole

# Fixed dates, because a device with no clock battery starts in 1970 or on the day of its image.
_VALID_FROM = datetime(1970, 1, 1, tzinfo=UTC)
_VALID_UNTIL = datetime(2099, 12, 31, tzinfo=UTC)
_KEY_BITS = 2048  # the size that every offered security policy accepts
_FINGERPRINT_DIGITS = 32  # 128 bits of SHA-256: short enough to type, too long to forge
_MAX_FILE_BYTES = 2**16
_ORGANIZATION = x509.NameAttribute(NameOID.ORGANIZATION_NAME, "lightgcnet")


@dataclass(frozen=True)
class Identity:
    certificate: x509.Certificate
    key: rsa.RSAPrivateKey

    @property
    def der(self) -> bytes:
        return self.certificate.public_bytes(serialization.Encoding.DER)

    @property
    def key_der(self) -> bytes:
        return _key_bytes(self.key, serialization.Encoding.DER)

    @property
    def fingerprint(self) -> str:
        return fingerprint(self.der)

    @property
    def application_uri(self) -> str:
        return self.alternative_names.get_values_for_type(x509.UniformResourceIdentifier)[0]

    @property
    def alternative_names(self) -> x509.SubjectAlternativeName:
        extensions = self.certificate.extensions
        return extensions.get_extension_for_class(x509.SubjectAlternativeName).value

    @property
    def is_self_made(self) -> bool:
        """False for a certificate that the user put in place of ours."""
        subject = self.certificate.subject
        return subject == self.certificate.issuer and _ORGANIZATION in list(subject)

    def names(self, host: str) -> bool:
        """Whether a client that checks host names accepts the certificate at `host`."""
        try:
            wanted = str(_host_name(host).value).lower()
        except ValueError:
            return False
        return any(str(name.value).lower() == wanted for name in self.alternative_names)


def fingerprint(der: bytes) -> str:
    """The first half of a certificate's SHA-256, as `1a2b-3c4d-...`."""
    return _grouped(hashlib.sha256(der).hexdigest())


def parse_fingerprint(text: str) -> str:
    """A fingerprint as we show it, from ours or from a whole SHA-256 as other tools show it."""
    digits = re.sub(r"[-: ]", "", text.lower())
    if not re.fullmatch(f"([0-9a-f]{{{_FINGERPRINT_DIGITS}}}){{1,2}}", digits):
        raise InputError(
            f"{text!r} is not a fingerprint, which has {_FINGERPRINT_DIGITS} digits of 0-9 and a-f"
        )
    return _grouped(digits)


def same_key(one: bytes, other: bytes) -> bool:
    """Whether two DER certificates are for one key, as after `add_names`."""
    try:
        first, second = (x509.load_der_x509_certificate(der).public_key() for der in (one, other))
    except (ValueError, UnsupportedAlgorithm, x509.InvalidVersion):
        return False
    return first == second


def read_certificate(path: Path) -> bytes:
    """The DER form of the certificate in a DER or PEM file."""
    data = read_limited(path, _MAX_FILE_BYTES)
    load = (
        x509.load_pem_x509_certificate if b"-----BEGIN" in data else x509.load_der_x509_certificate
    )
    try:
        return load(data).public_bytes(serialization.Encoding.DER)
    except ValueError:
        raise InputError(f"{path}: not a certificate; give a .der or .pem file") from None


def own_identity(path: Path, application: str, hosts: Iterable[str] = ()) -> Identity:
    """The key and certificate in the PEM file `path`, which is made if it is not there.

    The certificate alone is put beside it as `.der`, to hand to the other side.
    """
    if not path.exists():
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        _write_once(path, _new_identity(application, hosts))
    data = read_limited(path, _MAX_FILE_BYTES)
    try:
        key = serialization.load_pem_private_key(data, None)
        certificate = x509.load_pem_x509_certificate(data)
        if not isinstance(key, rsa.RSAPrivateKey) or key.public_key() != certificate.public_key():
            raise ValueError("the key is not the certificate's")
        identity = Identity(certificate, key)
        _ = identity.application_uri
    except (ValueError, TypeError, IndexError, x509.ExtensionNotFound):
        raise OperationError(
            f"{path}: not an RSA key with its OPC UA certificate; restore the file, "
            "or remove it to get a new one, which the other side must then trust anew"
        ) from None
    public = path.with_suffix(".der")
    with contextlib.suppress(OSError):  # only a convenience: a full disk must not stop a start
        if not public.exists() or public.read_bytes() != identity.der:
            write_whole(public, identity.der)
    return identity


def add_names(path: Path, identity: Identity, hosts: Iterable[str]) -> Identity:
    """Replace the certificate in `path` by one that also names `hosts`. Key and URI stay."""
    names = [*identity.alternative_names, *map(_host_name, hosts)]
    write_whole(path, _signed(identity.key, identity.certificate.subject, names), mode=0o600)
    return own_identity(path, "")


def _grouped(digits: str) -> str:
    return "-".join(digits[at : at + 4] for at in range(0, _FINGERPRINT_DIGITS, 4))


def _key_bytes(key: rsa.RSAPrivateKey, encoding: serialization.Encoding) -> bytes:
    unlocked = serialization.NoEncryption()
    return key.private_bytes(encoding, serialization.PrivateFormat.PKCS8, unlocked)


def _write_once(path: Path, data: bytes) -> None:
    """Of two commands that start together, both must end up with the first one's key."""
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}")
    write_whole(draft, data, mode=0o600)
    try:
        os.link(draft, path)
    except FileExistsError:
        pass
    except OSError:  # a file system with no hard links
        os.replace(draft, path)
    draft.unlink(missing_ok=True)


def _host_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host.encode("idna").decode())


def _new_identity(application: str, hosts: Iterable[str]) -> bytes:
    key = rsa.generate_private_key(public_exponent=65537, key_size=_KEY_BITS)
    machine = re.sub(r"[^A-Za-z0-9-]", "-", socket.gethostname().partition(".")[0])[:63] or "device"
    # Devices cloned from one image share a host name, and the URI must still be unique.
    uri = f"urn:{machine}:lightgcnet:{application}:{secrets.token_hex(4)}"
    subject = x509.Name(
        [
            x509.NameAttribute(NameOID.COMMON_NAME, f"{application}@{machine}"[:64]),
            _ORGANIZATION,
        ]
    )
    names = [x509.UniformResourceIdentifier(uri), *map(_host_name, [machine, *hosts])]
    return _signed(key, subject, names)


def _signed(key: rsa.RSAPrivateKey, subject: x509.Name, names: list[x509.GeneralName]) -> bytes:
    """The key and its self-signed certificate, as PEM."""
    usage = x509.KeyUsage(
        digital_signature=True,
        content_commitment=True,
        key_encipherment=True,
        data_encipherment=True,
        key_agreement=False,
        key_cert_sign=True,
        crl_sign=False,
        encipher_only=False,
        decipher_only=False,
    )
    purposes = [ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH]
    public = key.public_key()
    certificate = (
        x509.CertificateBuilder(
            subject, subject, public, x509.random_serial_number(), _VALID_FROM, _VALID_UNTIL
        )
        .add_extension(x509.SubjectAlternativeName(dict.fromkeys(names)), False)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), True)
        .add_extension(usage, True)
        .add_extension(x509.ExtendedKeyUsage(purposes), False)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(public), False)
        .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(public), False)
        .sign(key, hashes.SHA256())
    )
    pem = serialization.Encoding.PEM
    return _key_bytes(key, pem) + certificate.public_bytes(pem)
