"""The devices that this user has added: the address and certificate of each."""

import base64
import json
import os
import re
import sys
from dataclasses import dataclass
from pathlib import Path

from lgcn_runtime.base.errors import InputError, OperationError, suggestion
from lgcn_runtime.base.files import read_limited, write_whole

_NAME = re.compile(r"\w[\w.-]{0,63}")
_MAX_LIST_BYTES = 2**24  # some ten thousand devices


@dataclass(frozen=True, slots=True)
class KnownDevice:
    name: str
    url: str
    certificate: bytes  # DER; only the holder of its key can answer as this device


def home() -> Path:
    if chosen := os.environ.get("LGCN_DEPLOY_HOME"):
        return Path(chosen)
    settings = os.environ.get("APPDATA" if sys.platform == "win32" else "XDG_CONFIG_HOME")
    return Path(settings or Path.home() / ".config") / "lightgcnet"


def check_name(name: str) -> None:
    if not _NAME.fullmatch(name):
        raise InputError(
            f"{name!r} cannot name a device; use up to 64 letters, digits, dots and dashes"
        )


def load_devices() -> dict[str, KnownDevice]:
    path = _list_path()
    if not path.exists():
        return {}
    data = read_limited(path, _MAX_LIST_BYTES)
    try:
        return {
            name: KnownDevice(name, str(entry["url"]), base64.b64decode(entry["certificate"]))
            for name, entry in json.loads(data).items()
        }
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        raise OperationError(
            f"{path} is damaged; remove it, then add the devices again with lgcn-deploy add"
        ) from None


def save_devices(devices: dict[str, KnownDevice]) -> None:
    entries = {
        name: {"url": device.url, "certificate": base64.b64encode(device.certificate).decode()}
        for name, device in devices.items()
    }
    home().mkdir(mode=0o700, parents=True, exist_ok=True)
    write_whole(_list_path(), json.dumps(entries, indent=2).encode())


def choose(names: list[str], *, all_if_unnamed: bool = False) -> list[KnownDevice]:
    """The named devices, in that order. With no name, the only one that there is."""
    known = load_devices()
    if not known:
        raise InputError("no device is known yet; add one with: lgcn-deploy add NAME URL")
    if not names and len(known) > 1 and not all_if_unnamed:
        raise InputError(f"there are several devices; name one with --device: {', '.join(known)}")
    for name in names:
        if name not in known:
            raise InputError(f"no device is called {name!r}; {suggestion(name, known)}")
    return [known[name] for name in dict.fromkeys(names or known)]


def _list_path() -> Path:
    return home() / "devices.json"
