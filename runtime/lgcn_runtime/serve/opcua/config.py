"""The `[opcua]` table of the config file. Imports without the OPC UA extra."""

from dataclasses import dataclass
from urllib.parse import urlsplit

from lgcn_runtime.base.errors import InputError
from lgcn_runtime.base.section import Section

_STANDARD_PORT = 4840
DEFAULT_ENDPOINT = f"opc.tcp://127.0.0.1:{_STANDARD_PORT}"


@dataclass(frozen=True, slots=True)
class OpcUaConfig:
    endpoint: str = DEFAULT_ENDPOINT
    anonymous_read: bool = False


def parse_opcua(section: Section) -> OpcUaConfig:
    section.allow("endpoint", "anonymous_read")
    text = section.text("endpoint", DEFAULT_ENDPOINT)
    try:
        endpoint = parse_endpoint(text)
    except InputError as error:
        section.fail("endpoint", str(error))
    return OpcUaConfig(endpoint, section.flag("anonymous_read", False))


def parse_endpoint(text: str) -> str:
    """`text` as an endpoint URL, with the standard port where it names none."""
    if "@" in text:  # not quoted, because it may hold a password
        raise InputError("the address must hold no user name; clients are known by certificate")
    try:
        url = urlsplit(text)
        port = url.port
        usable = url.scheme == "opc.tcp" and bool((url.hostname or "").encode("idna")) and port != 0
    except ValueError:
        usable = False
    if not usable or not text.isprintable() or " " in text:
        raise InputError(f"{text!r} is not an OPC UA address; write it like {DEFAULT_ENDPOINT}")
    if port is None:
        url = url._replace(netloc=f"{url.netloc.rstrip(':')}:{_STANDARD_PORT}")
    return url.geturl()
