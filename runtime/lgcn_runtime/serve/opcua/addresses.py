"""The addresses at which an endpoint can be reached."""

import contextlib
import ipaddress
import re
import socket
from pathlib import Path
from urllib.parse import urlsplit

_LINUX_TABLES = Path("/proc/self/net")
_TEMPORARY = 0x01  # among an IPv6 address's flags; such a one changes daily
_MAX_ADDRESSES = 16  # a host of containers has hundreds


def endpoint_hosts(endpoint: str) -> list[str]:
    """The endpoint's host; for `0.0.0.0` or `::`, this computer's addresses of that kind."""
    host = urlsplit(endpoint).hostname or ""
    try:
        address = ipaddress.ip_address(host.partition("%")[0])
    except ValueError:
        return [host]
    if not address.is_unspecified:
        return [str(address)]
    try:
        found = _from_linux(address.version)
    except (OSError, ValueError):
        found = _from_host_name(address.version)
    lasting = (each for each in map(ipaddress.ip_address, found) if not each.is_link_local)
    return [str(each) for each in dict.fromkeys(lasting)][:_MAX_ADDRESSES]


def _from_linux(version: int) -> list[str]:
    """There the host name often resolves to a loopback address alone."""
    if version == 4:
        routes = (_LINUX_TABLES / "fib_trie").read_text()
        return re.findall(r"([0-9.]+)\n(?:\s+/.*\n)*?\s+/32 host LOCAL", routes)
    rows = map(str.split, (_LINUX_TABLES / "if_inet6").read_text().splitlines())
    return [
        str(ipaddress.IPv6Address(bytes.fromhex(row[0])))
        for row in rows
        if not int(row[4], 16) & _TEMPORARY
    ]


def _from_host_name(version: int) -> list[str]:
    family = socket.AF_INET if version == 4 else socket.AF_INET6
    with contextlib.suppress(OSError, UnicodeError):
        entries = socket.getaddrinfo(socket.gethostname(), None, family)
        return [str(entry[4][0]).partition("%")[0] for entry in entries]
    return []
