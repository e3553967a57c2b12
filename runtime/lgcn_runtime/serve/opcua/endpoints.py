"""What the server says of itself before there is a session: its endpoints and their security."""

from urllib.parse import urlsplit

from asyncua import ua
from asyncua.crypto.security_policies import (
    SECURITY_POLICY_TYPE_MAP,
    SecurityPolicyFactory,
    SecurityPolicyNone,
)

from lgcn_runtime.base.certificates import Identity
from lgcn_runtime.serve.opcua.address_space import NAMESPACE
from lgcn_runtime.serve.opcua.config import OpcUaConfig

PRODUCT = "lightgcnet"
TRANSPORT = "http://opcfoundation.org/UA-Profile/Transport/uatcp-uasc-uabinary"

_SECURE = [
    ua.SecurityPolicyType.Aes256Sha256RsaPss_SignAndEncrypt,
    ua.SecurityPolicyType.Aes128Sha256RsaOaep_SignAndEncrypt,
    ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt,
]
_MAX_URL_CHARACTERS = 4096  # the standard's limit


class Endpoints:
    def __init__(self, config: OpcUaConfig, identity: Identity) -> None:
        self.identity = identity
        self._url = urlsplit(config.endpoint)
        plain = [ua.SecurityPolicyType.NoSecurity] if config.anonymous_read else []
        self._offers = [SECURITY_POLICY_TYPE_MAP[kind] for kind in plain + _SECURE]
        self.policies = [
            SecurityPolicyFactory(policy, mode, identity.certificate, identity.key)
            for policy, mode, _ in self._offers
        ]

    def url_for(self, used: str | None, local: tuple[str, int]) -> str:
        """Our URL at the address that the client used, which only it knows behind a router."""
        host, port = local
        place = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
        try:
            if used and len(used) <= _MAX_URL_CHARACTERS and urlsplit(used).hostname:
                place = urlsplit(used).netloc.rpartition("@")[2]
        except ValueError:
            pass
        return self._url._replace(netloc=place).geturl()

    def application(self, url: str) -> ua.ApplicationDescription:
        return ua.ApplicationDescription(
            ApplicationUri=self.identity.application_uri,
            ProductUri=NAMESPACE,
            ApplicationName=ua.LocalizedText(PRODUCT),
            ApplicationType=ua.ApplicationType.Server,
            DiscoveryUrls=[url],
        )

    def describe(self, url: str) -> list[ua.EndpointDescription]:
        """A client is known by its channel's certificate alone, so there is no user to name."""
        anonymous = ua.UserTokenPolicy(
            PolicyId="anonymous",
            TokenType=ua.UserTokenType.Anonymous,
            SecurityPolicyUri=SecurityPolicyNone.URI,
        )
        application, certificate = self.application(url), self.identity.der
        return [
            ua.EndpointDescription(
                url, application, certificate, mode, policy.URI, [anonymous], TRANSPORT, level
            )
            for policy, mode, level in self._offers
        ]
