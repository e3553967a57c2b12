"""The certificates, keys and login with which an OPC UA source is opened."""

from pathlib import Path

from asyncua import Client, ua
from asyncua.crypto import security_policies
from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.rsa import RSAPrivateKey

from lgcn_runtime.base.certificates import fingerprint, own_identity, read_certificate
from lgcn_runtime.base.errors import InputError, OperationError
from lgcn_runtime.base.files import read_limited
from lgcn_runtime.field.sources import Channel, KeyPair, Login, OpcUaSource

_PLAIN_URI = "urn:lightgcnet:client"
_KEY_FILE_BYTES = 2**16


class Credentials:
    """Loaded and checked once, so that a mistake stops the start and not every later scan."""

    def __init__(self, source: OpcUaSource) -> None:
        self._source = source
        self._uri = _PLAIN_URI
        login, channel = source.login, source.channel
        if isinstance(login, Login):
            self._password = login.password.reveal()
        elif login:
            self._user = _load_pair(login, f"sources.{source.name}.user_")
        if channel:
            prefix = f"sources.{source.name}."
            self._own = _load_own(channel, prefix)
            self._uri = _application_uri(self._own[0], channel, prefix)
            if not channel.server_certificate.exists():
                raise InputError(
                    f"{prefix}server_certificate: {channel.server_certificate} does not exist; "
                    "export it from the server, or let `lgcn-runtime check` fetch it"
                )
            self._server = _load_certificate(
                channel.server_certificate, f"{prefix}server_certificate"
            )

    def apply(self, client: Client) -> None:
        """The channel is built on the certificate we hold: no other server can answer on it."""
        client.application_uri = self._uri
        login, channel = self._source.login, self._source.channel
        if isinstance(login, Login):
            client.set_user(login.user)
            client.set_password(self._password)
        elif login:
            client.user_certificate, client.user_private_key = self._user
        if channel:
            client.security_policy = _policy(channel)(self._server, *self._own, _mode(channel))
            client.uaclient.set_security(client.security_policy)

    def mismatch(self, offered: list[ua.EndpointDescription]) -> str:
        """What a server's endpoints tell about why it refused us, or ""."""
        channel = self._source.channel
        endpoint = matching_endpoint(channel, offered)
        if not endpoint:
            return not_offered(offered)
        if channel and endpoint.ServerCertificate:
            theirs = leaf_certificate(endpoint.ServerCertificate)
            if theirs != self._server.public_bytes(serialization.Encoding.DER):
                return (
                    f"the server's certificate, {fingerprint(theirs)}, "
                    "is not the one in server_certificate"
                )
        return ""


def matching_endpoint(
    channel: Channel | None, offered: list[ua.EndpointDescription]
) -> ua.EndpointDescription | None:
    policy = _policy(channel) if channel else security_policies.SecurityPolicyNone
    mode = _mode(channel) if channel else ua.MessageSecurityMode.None_
    return next(
        (e for e in offered if (e.SecurityMode, e.SecurityPolicyUri) == (mode, policy.URI)), None
    )


def not_offered(offered: list[ua.EndpointDescription]) -> str:
    kinds = sorted({_describe(each) for each in offered})
    return f"the server does not offer this security; it offers {', '.join(kinds)}"


def leaf_certificate(chain: bytes) -> bytes:
    """The first of the DER certificates that a server sends in a row."""
    return chain[: 4 + int.from_bytes(chain[2:4])]


def _policy(channel: Channel) -> type[security_policies.SecurityPolicy]:
    policy: type = getattr(security_policies, f"SecurityPolicy{channel.policy}")
    return policy


def _mode(channel: Channel) -> ua.MessageSecurityMode:
    modes = ua.MessageSecurityMode
    return modes.SignAndEncrypt if channel.encrypt else modes.Sign


def _describe(endpoint: ua.EndpointDescription) -> str:
    """In the words of the config file."""
    modes = ua.MessageSecurityMode
    word = {modes.Sign: "sign", modes.SignAndEncrypt: "encrypt"}.get(endpoint.SecurityMode)
    policy = (endpoint.SecurityPolicyUri or "").rpartition("#")[2].replace("_", "")
    return f"{word} with {policy}" if word else "none"


def _load_own(channel: Channel, prefix: str) -> tuple[x509.Certificate, RSAPrivateKey]:
    pair = channel.own
    if not (pair.private_key or pair.password or pair.certificate.exists()):
        if pair.certificate.suffix.lower() != ".pem":
            raise InputError(
                f"{prefix}certificate: {pair.certificate} does not exist; "
                "name a .pem file to have one made"
            )
        try:
            own_identity(pair.certificate, "client")
        except OSError as error:
            raise OperationError(
                f"{prefix}certificate: cannot make {pair.certificate}: {error.strerror}"
            ) from None
    return _load_pair(pair, prefix)


def _load_certificate(path: Path, key: str) -> x509.Certificate:
    try:
        return x509.load_der_x509_certificate(read_certificate(path))
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


def _load_pair(pair: KeyPair, prefix: str) -> tuple[x509.Certificate, RSAPrivateKey]:
    certificate = _load_certificate(pair.certificate, f"{prefix}certificate")
    path = pair.private_key or pair.certificate
    password = pair.password.reveal().encode() if pair.password else None
    try:
        data = read_limited(path, _KEY_FILE_BYTES)
        if b"-----BEGIN" in data:
            key = serialization.load_pem_private_key(data, password)
        else:
            key = serialization.load_der_private_key(data, password)
    except InputError as error:
        raise InputError(f"{prefix}private_key: {error}") from None
    except (ValueError, TypeError, UnsupportedAlgorithm):
        raise InputError(
            f"{prefix}private_key: {path} holds no private key, or its password is not as given"
        ) from None
    if not isinstance(key, RSAPrivateKey) or key.public_key() != certificate.public_key():
        raise InputError(f"{prefix}private_key: {path} is not the RSA key of {pair.certificate}")
    return certificate, key


def _application_uri(certificate: x509.Certificate, channel: Channel, prefix: str) -> str:
    """Servers refuse a client whose URI is not the one in its certificate, and rarely say why."""
    try:
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName)
        uri = names.value.get_values_for_type(x509.UniformResourceIdentifier)[0]
    except (x509.ExtensionNotFound, IndexError):
        raise InputError(
            f"{prefix}certificate: {channel.own.certificate} has no URI among its subject "
            "alternative names, which OPC UA requires"
        ) from None
    if channel.application_uri not in ("", uri):
        raise InputError(
            f"{prefix}application_uri: {channel.application_uri!r} differs from {uri!r} in "
            f"{channel.own.certificate}; leave the key out, or use a certificate for that URI"
        )
    return uri
