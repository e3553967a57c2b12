"""The `[opcua]` table of the config file. Imports without the OPC UA extra."""

import ipaddress
import re
from dataclasses import dataclass
from urllib.parse import urlsplit

from lgcn_runtime.base.errors import InputError
from lgcn_runtime.base.section import Section

_STANDARD_PORT = 4840
DEFAULT_ENDPOINT = f"opc.tcp://127.0.0.1:{_STANDARD_PORT}"
_MAX_NAMES = 32  # the certificate must fit the standard's smallest chunk
_MAX_NAME_CHARACTERS = 100
_HOST_NAME = re.compile(r"(?!-)[\w-]{1,63}(\.(?!-)[\w-]{1,63})*", re.ASCII)


@dataclass(frozen=True, slots=True)
class OpcUaConfig:
    endpoint: str = DEFAULT_ENDPOINT
    anonymous_read: bool = False
    names: tuple[str, ...] = ()


def parse_opcua(section: Section) -> OpcUaConfig:
    section.allow("endpoint", "anonymous_read", "names")
    text = section.text("endpoint", DEFAULT_ENDPOINT)
    try:
        endpoint = parse_endpoint(text)
    except InputError as error:
        section.fail("endpoint", str(error))
    return OpcUaConfig(endpoint, section.flag("anonymous_read", False), _parse_names(section))


def _parse_names(section: Section) -> tuple[str, ...]:
    example = 'a list such as ["10.0.0.7", "mill-gw"]'
    names = section.listed("names", example)
    if len(names) > _MAX_NAMES:
        section.fail("names", f"has {len(names)} names; a certificate takes {_MAX_NAMES}")
    for name in names:
        if not isinstance(name, str) or not _is_host(name):
            section.fail(
                "names",
                f"{name!r} is not a host name or an IP address that a client can use; "
                f"give {example}, with no port",
            )
    return tuple(names)


def _is_host(name: str) -> bool:
    try:
        return "%" not in name and not ipaddress.ip_address(name).is_unspecified
    except ValueError:
        pass
    try:
        spelt = name.encode("idna").decode()
    except UnicodeError:
        return False
    mistyped_address = spelt.rpartition(".")[2].isdigit()
    fits = len(spelt) <= _MAX_NAME_CHARACTERS
    return fits and not mistyped_address and _HOST_NAME.fullmatch(spelt) is not None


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
