"""Which client certificates a device trusts, and with which role.

Each client is one small file named by its fingerprint. The server reads it at every request, so
a change needs no restart, and two changes at once cannot undo each other.
"""

import json
from dataclasses import dataclass
from enum import IntEnum
from pathlib import Path

from lgcn_runtime.base.certificates import Identity, own_identity
from lgcn_runtime.base.files import write_whole
from lgcn_runtime.serve.opcua.addresses import endpoint_hosts
from lgcn_runtime.serve.opcua.config import OpcUaConfig


class Role(IntEnum):
    """Each role may do all that the ones before it may."""

    READ = 1
    LAB = 2
    MANAGE = 3

    @property
    def word(self) -> str:
        return self.name.lower()


@dataclass(frozen=True, slots=True)
class TrustedClient:
    fingerprint: str
    name: str
    role: Role


def server_folder(state_dir: Path) -> Path:
    return state_dir / "opcua"


def certificate_path(state_dir: Path) -> Path:
    return server_folder(state_dir) / "server.pem"


def server_identity(config: OpcUaConfig, state_dir: Path) -> Identity:
    """The certificate as it is. Only a start of the server gives it further names."""
    hosts = ["localhost", "127.0.0.1", *endpoint_hosts(config.endpoint), *config.names]
    return own_identity(certificate_path(state_dir), "lgcn-runtime", hosts)


class TrustList:
    def __init__(self, state_dir: Path) -> None:
        self._folder = server_folder(state_dir) / "trusted"

    def find(self, fingerprint: str) -> TrustedClient | None:
        """A file that cannot be read grants nothing."""
        try:
            entry = json.loads(self._path(fingerprint).read_bytes())
            return TrustedClient(fingerprint, str(entry["name"]), Role[entry["role"].upper()])
        except (OSError, ValueError, LookupError, TypeError, AttributeError):
            return None

    def clients(self) -> list[TrustedClient]:
        found = (self.find(path.stem) for path in self._folder.glob("*.json"))
        return sorted(filter(None, found), key=lambda client: client.name)

    def add(self, client: TrustedClient) -> None:
        self._folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        entry = {"name": client.name, "role": client.role.word}
        write_whole(self._path(client.fingerprint), json.dumps(entry).encode(), mode=0o600)

    def remove(self, client: TrustedClient) -> None:
        self._path(client.fingerprint).unlink(missing_ok=True)

    def _path(self, fingerprint: str) -> Path:
        return self._folder / f"{fingerprint}.json"
