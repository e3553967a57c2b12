"""`lgcn-deploy add`: the engineer's half of an enrolment."""

import getpass
import re

from lgcn_deploy import link
from lgcn_deploy.devices import KnownDevice, check_name, load_devices, save_devices
from lgcn_runtime.base.certificates import fingerprint, parse_fingerprint, same_key
from lgcn_runtime.base.errors import OperationError
from lgcn_runtime.device.operations import Report
from lgcn_runtime.serve.opcua.config import parse_endpoint


async def add(name: str, address: str, expected: str | None) -> Report:
    check_name(name)
    url = parse_endpoint(address if "://" in address else f"opc.tcp://{address}")
    expected = expected and parse_fingerprint(expected)
    known = load_devices()
    device = KnownDevice(name, url, await link.device_certificate(url))
    seen = fingerprint(device.certificate)
    if expected and expected != seen:
        raise OperationError(
            f"{url} shows the fingerprint {seen}, not {expected}; nothing was added. "
            "Check the address, and lgcn-runtime trust list on the device"
        )
    if not expected and name in known and not same_key(known[name].certificate, device.certificate):
        raise link.changed_certificate(
            KnownDevice(name, url, known[name].certificate), device.certificate
        )
    try:
        async with link.connected(device) as call:
            await call("Status")
        trusted = True
    except link.NotTrusted:
        trusted = False
    save_devices(load_devices() | {name: device})
    own = link.identity().fingerprint
    options = f"--name {_user()} --role manage --device {seen}"
    return {
        "device": name,
        "url": url,
        "device_fingerprint": seen,
        "fingerprint": own,
        "trusted": trusted,
        "command": f"lgcn-runtime trust add CONFIG {own} {options}",
    }


def describe(report: Report) -> list[str]:
    lines = [
        f"Added {report['device']} at {report['url']}",
        f"  the device's fingerprint:    {report['device_fingerprint']}",
        f"  this computer's fingerprint: {report['fingerprint']}",
    ]
    if report["trusted"]:
        return [
            *lines,
            "It trusts this computer. Compare its fingerprint with lgcn-runtime trust list.",
        ]
    return [
        *lines,
        "Now run this on the device, with the path of its config file. It compares the",
        "device's fingerprint, and then trusts this computer:",
        f"  {report['command']}",
    ]


def _user() -> str:
    """A name to suggest, which needs no quotes in any shell."""
    try:
        return re.sub(r"[^\w.]", "", getpass.getuser()) or "NAME"
    except (KeyError, OSError, ImportError):  # a container's user may have no name
        return "NAME"
