"""`lgcn-runtime trust`: the device's half of an enrolment."""

import asyncio
import json
import os
import sys
from argparse import Namespace
from pathlib import Path

from lgcn_runtime.base.certificates import fingerprint, parse_fingerprint, read_certificate
from lgcn_runtime.base.errors import InputError, OperationError, suggestion
from lgcn_runtime.base.text import name_key, one_line
from lgcn_runtime.cli.admin import local_client
from lgcn_runtime.cli.admin.display import show, table
from lgcn_runtime.serve.opcua.trust import Role, TrustedClient, TrustList, server_identity
from lgcn_runtime.service.config import Config, load_config


def run_trust(args: Namespace) -> None:
    config = load_config(args.config)
    if config.opcua is None:
        raise InputError(f"{args.config} has no [opcua] table, so no client can connect; add one")
    newcomer = _newcomer(args) if args.verb == "add" else None
    trust = TrustList(config.state_dir)
    with local_client.as_owner(config.state_dir):
        device = server_identity(config.opcua, config.state_dir).fingerprint
        change = ""
        if newcomer:
            _check_device(device, args.device)
            change = _add(trust, newcomer)
        elif args.verb == "remove":
            change = _remove(trust, args.client)
        clients = trust.clients()
    if change:
        _record(config, change)
    rows = [(client.name, client.role.word, client.fingerprint) for client in clients]
    heads = ("name", "role", "fingerprint")
    if args.json:
        listed = [dict(zip(heads, row, strict=True)) for row in rows]
        print(json.dumps({"message": change, "device_fingerprint": device, "clients": listed}))
    else:
        show([change] if change else [])
        show([f"This device's fingerprint: {device}"])
        show(table([heads, *rows]) if rows else ["No client is trusted."])


def _newcomer(args: Namespace) -> TrustedClient:
    name = args.name.strip()
    if name_key(name) in ("", "device"):  # the history's word for the device's own changes
        raise InputError(f"--name {args.name!r} would not tell the history who it is; give another")
    if os.path.exists(args.client):
        known_by = fingerprint(read_certificate(Path(args.client)))
    else:
        try:
            known_by = parse_fingerprint(args.client)
        except InputError as error:
            raise InputError(f"{error}; nor is it a certificate file") from None
    return TrustedClient(known_by, name, Role[args.role.upper()])


def _check_device(own: str, seen: str | None) -> None:
    if seen is not None and parse_fingerprint(seen) != own:
        raise InputError(
            f"this device's fingerprint is {own}, but the client saw {seen}; nothing was trusted. "
            "Unless that is a typing error, the client reached another device: check its address"
        )


def _add(trust: TrustList, client: TrustedClient) -> str:
    for other in trust.clients():
        if other == client:
            return ""
        if (
            name_key(other.name) == name_key(client.name)
            and other.fingerprint != client.fingerprint
        ):
            raise InputError(
                f"{other.name!r} is the name of certificate {other.fingerprint}; "
                "give another name, or remove that one first"
            )
    trust.add(client)
    return f"trusted {client.name} ({client.fingerprint}) with the role {client.role.word}"


def _remove(trust: TrustList, wanted: str) -> str:
    clients = trust.clients()
    found = next((each for each in clients if name_key(each.name) == name_key(wanted)), None)
    if found is None:
        try:
            found = trust.find(parse_fingerprint(wanted))
        except InputError:
            found = None
    if found is None:
        names = [client.name for client in clients]
        raise InputError(f"no trusted client is called {wanted!r}; {suggestion(wanted, names)}")
    trust.remove(found)
    return f"withdrew trust from {found.name} ({found.fingerprint})"


def _record(config: Config, change: str) -> None:
    """Comes second and may fail: nothing must stand in the way of withdrawing trust."""
    try:
        asyncio.run(local_client.call(config, "RecordTrust", change))
    except (InputError, OperationError, OSError) as error:
        print(one_line(f"done, but the history could not record it: {error}"), file=sys.stderr)
