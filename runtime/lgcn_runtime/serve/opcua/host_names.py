"""Keeps the names in the server's certificate up with its config.

Most clients trust one exact certificate, and stop when it changes. So while any client is
enrolled, it changes only when the user asks for that, by `opcua.names`: never through an upgrade
or a new address.
"""

import json
import logging
from pathlib import Path

from lgcn_runtime.base.certificates import Identity, add_names
from lgcn_runtime.serve.opcua.addresses import endpoint_hosts
from lgcn_runtime.serve.opcua.config import OpcUaConfig
from lgcn_runtime.serve.opcua.trust import TrustList, certificate_path, server_identity

_log = logging.getLogger(__name__)


def identity_for_start(config: OpcUaConfig, state_dir: Path) -> Identity:
    identity, path = server_identity(config, state_dir), certificate_path(state_dir)
    hosts = dict.fromkeys([*endpoint_hosts(config.endpoint), *config.names])
    missing = [host for host in hosts if not identity.names(host)]
    if not missing:
        return identity
    enrolled = [client.name for client in TrustList(state_dir).clients()]
    if not identity.is_self_made:
        remedy = f"Have your authority issue one that does, and put it in {path}"
    elif enrolled and not set(missing) & set(config.names):
        remedy = (
            "It is kept, because enrolled clients know it. For a new one, which they must then "
            f"accept, set names = {json.dumps([*config.names, *missing])} under [opcua]"
        )
    else:
        try:
            renewed = add_names(path, identity, missing)
        except OSError as error:
            remedy = f"A new one could not be written to {path}: {error.strerror}"
        else:
            _announce(identity, renewed, missing, enrolled, path)
            return renewed
    _log.warning(
        "OPC UA: the certificate does not name %s, so clients that check host names refuse it "
        "there. %s",
        ", ".join(missing),
        remedy,
    )
    return identity


def _announce(
    old: Identity, new: Identity, added: list[str], enrolled: list[str], path: Path
) -> None:
    _log.warning(
        "OPC UA: the certificate was renewed to name %s, and its fingerprint changed from %s to "
        "%s. Each client that trusted the old one must now trust %s%s. lgcn-deploy does so by "
        "itself, as the key is the same; if an older one refuses, remove the device there and add "
        "it again",
        ", ".join(added),
        old.fingerprint,
        new.fingerprint,
        path.with_suffix(".der"),
        f" (enrolled: {', '.join(enrolled)})" if enrolled else "",
    )
