"""Helps to exchange certificates with an OPC UA source. Trusting one stays a person's act."""

from contextlib import suppress
from pathlib import Path

from asyncua import ua

from lgcn_runtime.base.certificates import fingerprint, read_certificate
from lgcn_runtime.base.errors import OperationError
from lgcn_runtime.base.files import write_whole
from lgcn_runtime.field.opcua.security import leaf_certificate, matching_endpoint, not_offered
from lgcn_runtime.field.opcua.session import fetch_endpoints, session_problem
from lgcn_runtime.field.sources import Channel, OpcUaSource


async def offer_server_certificate(source: OpcUaSource, channel: Channel) -> None:
    """If the trusted certificate is missing, put the server's beside its place, and say so."""
    path = channel.server_certificate
    if path.exists():
        return
    missing = f"sources.{source.name}.server_certificate: {path} does not exist"
    try:
        offered = await fetch_endpoints(source)
    except (OSError, ua.UaError) as error:
        raise OperationError(
            f"{missing}, and cannot be fetched: {session_problem(error)}"
        ) from None
    endpoint = matching_endpoint(channel, offered)
    if not endpoint or not endpoint.ServerCertificate:
        raise OperationError(f"{missing}, and {not_offered(offered)}")
    certificate = leaf_certificate(endpoint.ServerCertificate)
    raise OperationError(
        f"{missing}. The server offers one whose SHA-256 starts with {fingerprint(certificate)}; "
        f"if the server's own settings show the same, {_saved(certificate, path, channel)}"
    )


def _saved(certificate: bytes, path: Path, channel: Channel) -> str:
    """Save it where that can be done, and say what is left to do."""
    beside = path.with_name(f"{path.name}.offered")
    try:
        write_whole(beside, certificate)
        return f"rename {beside.name} to {path.name}"
    except OSError as error:
        cause = error.strerror
    if channel.own_folder:
        with suppress(OSError):
            channel.own_folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            write_whole(channel.own_folder / beside.name, certificate)
            return f"copy {channel.own_folder / beside.name} to {path}"
    return f"export it from there, since it cannot be saved here ({cause})"


def own_certificate_note(channel: Channel) -> str:
    path = channel.own.certificate
    ours = fingerprint(read_certificate(path))
    if not channel.own.private_key:  # that file holds the key too, and must stay here
        path = path.with_suffix(".der")
    return f"the server must trust our certificate, {ours}" + (f": {path}" if path.exists() else "")
