"""The settings of a PLC, gateway or server that is read: a `[sources.NAME]` table."""

import os
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlsplit

from lgcn_runtime.base.errors import InputError, suggestion
from lgcn_runtime.base.files import read_limited
from lgcn_runtime.base.section import Section
from lgcn_runtime.field.planning import MAX_REGISTERS

POLICIES = ("Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss")

_DEFAULT_PORTS = {"modbus-tcp": 502, "modbus-rtu-tcp": 502, "modbus-rtu": None, "opc.tcp": 4840}
_LONGEST_TIMEOUT = 60.0  # s; a value is held for this long, so it cannot be open-ended
_DEFAULT_GAP = 16  # registers; on a serial line a further request costs about as much as these
_SECRET_BYTES = 4096
_OWN_FOLDER, _OWN_CERTIFICATE = "client", "client.pem"  # in the state folder

_MODBUS_KEYS = (
    *("url", "timeout", "unit", "max_registers", "max_gap"),
    *("pause", "connect_delay", "write_function"),
)
_SERIAL_KEYS = ("baud", "parity", "stop_bits")
_CHANNEL_KEYS = (
    *("policy", "certificate", "private_key", "server_certificate", "application_uri"),
    *("private_key_password_file", "private_key_password_env"),
)
_OPCUA_KEYS = (
    *("url", "timeout", "security", *_CHANNEL_KEYS, "user", "password_file", "password_env"),
    *("user_certificate", "user_private_key", "ignore_service_level"),
    *("user_private_key_password_file", "user_private_key_password_env"),
)


@dataclass(frozen=True)
class Host:
    name: str
    port: int


@dataclass(frozen=True)
class SerialPort:
    path: str
    baud: int
    parity: str  # N, E or O
    stop_bits: int


@dataclass(frozen=True)
class ModbusSource:
    name: str
    url: str
    timeout: float
    place: Host | SerialPort
    rtu: bool  # frames carry a checksum, and no transaction number
    unit: int
    max_registers: int
    max_gap: int
    # Each of these is learned if it is None.
    pause: float | None = None
    connect_delay: float | None = None
    write_function: int | None = None


@dataclass(frozen=True)
class Secret:
    """Where a secret is kept. Loading the config does not read it; setting up a client does."""

    key: str  # the config key, for errors
    place: Path | str  # a file, or the name of an environment variable

    def reveal(self) -> str:
        if isinstance(self.place, str):
            if not (secret := os.environ.get(self.place)):
                # Its name is left out in case the secret itself was typed there.
                raise InputError(f"{self.key}: that environment variable is not set, or is empty")
            try:
                secret.encode()
            except UnicodeEncodeError:  # its message would quote a part of the secret
                raise InputError(f"{self.key}: that environment variable is not UTF-8") from None
            return secret
        try:
            secret = read_limited(self.place, _SECRET_BYTES).decode("utf-8-sig").rstrip("\r\n")
        except InputError as error:
            raise InputError(f"{self.key}: {error}") from None
        except UnicodeDecodeError:
            raise InputError(f"{self.key}: {self.place} is not UTF-8 text") from None
        if not secret:
            raise InputError(f"{self.key}: {self.place} is empty")
        return secret


@dataclass(frozen=True)
class KeyPair:
    certificate: Path
    private_key: Path | None  # None where it is in the certificate's file
    password: Secret | None


@dataclass(frozen=True)
class Channel:
    """A signed, and usually encrypted, connection to a server whose certificate we hold."""

    encrypt: bool
    policy: str
    own: KeyPair
    server_certificate: Path
    application_uri: str  # empty for the one in our certificate
    own_folder: Path | None = None  # for files that cannot be written beside the config


@dataclass(frozen=True)
class Login:
    user: str
    password: Secret


@dataclass(frozen=True)
class OpcUaSource:
    name: str
    url: str
    timeout: float
    channel: Channel | None = None
    login: Login | KeyPair | None = None
    service_level: bool = True  # whether the server's is heeded


SourceConfig = ModbusSource | OpcUaSource


def parse_source(name: str, section: Section, state_dir: Path | None = None) -> SourceConfig:
    if "url" not in section:  # a misspelt key is the likelier cause
        section.allow(*_MODBUS_KEYS, *_SERIAL_KEYS, *_OPCUA_KEYS)
    url = section.text("url").strip()
    if "@" in url:
        section.fail("url", "must not hold a login; use user, and password_file or password_env")
    scheme, found, rest = url.partition("://")
    scheme = scheme.lower()
    if not found:
        section.fail("url", f'{url!r} is not a URL; write it like "modbus-tcp://192.0.2.10:502"')
    if scheme not in _DEFAULT_PORTS:
        section.fail("url", f"{scheme!r} is not a protocol; {suggestion(scheme, _DEFAULT_PORTS)}")
    if scheme == "opc.tcp":
        return _opcua_source(name, section, _host(section, scheme, rest), rest, state_dir)

    place: Host | SerialPort
    if scheme == "modbus-rtu":
        section.allow(*_MODBUS_KEYS, *_SERIAL_KEYS)
        place = _serial_port(section, rest)
    else:
        section.allow(*_MODBUS_KEYS)
        place = _host(section, scheme, rest)
    rtu = scheme != "modbus-tcp"
    return ModbusSource(
        name=name,
        url=url,
        timeout=_timeout(section),
        place=place,
        rtu=rtu,
        # On a serial bus 0 is the broadcast: nothing answers it, and a write reaches every device.
        unit=section.integer("unit", 1 if rtu else 0, 255, 1),
        max_registers=section.integer("max_registers", 1, MAX_REGISTERS, MAX_REGISTERS),
        max_gap=section.integer("max_gap", 0, MAX_REGISTERS, _DEFAULT_GAP),
        pause=_wait(section, "pause"),
        connect_delay=_wait(section, "connect_delay"),
        write_function=_write_function(section),
    )


def _wait(section: Section, key: str) -> float | None:
    if key not in section:
        return None
    if (seconds := section.duration(key, shortest=0)) > _LONGEST_TIMEOUT:
        section.fail(key, f"must be at most {_LONGEST_TIMEOUT:g}s, not {seconds:g}s")
    return seconds


def _write_function(section: Section) -> int | None:
    if "write_function" not in section:
        return None
    if (function := section.number("write_function")) not in (6, 16):
        section.fail("write_function", f"must be 6 or 16, not {function:g}")
    return int(function)


def _timeout(section: Section) -> float:
    timeout = section.duration("timeout", "1s", shortest=0.01)
    if timeout > _LONGEST_TIMEOUT:
        section.fail("timeout", f"must be at most {_LONGEST_TIMEOUT:g}s, not {timeout:g}s")
    return timeout


def _host(section: Section, scheme: str, rest: str) -> Host:
    try:
        parts = urlsplit(f"//{rest}")
        name, port = parts.hostname, _DEFAULT_PORTS[scheme] if parts.port is None else parts.port
        if not name or not port or " " in name or not rest.isprintable():
            raise ValueError
        name.encode("idna")
    except ValueError:
        section.fail("url", f"{rest!r} is not a host and port, such as 192.0.2.10:502")
    if scheme != "opc.tcp" and (parts.path.strip("/") or parts.query or parts.fragment):
        section.fail("url", "must end after the port; the unit has a key of its own, unit")
    return Host(name, port)


def _serial_port(section: Section, path: str) -> SerialPort:
    if not path or not path.isprintable() or "?" in path or "://" in path:
        section.fail("url", 'must name a serial port alone, as in "modbus-rtu:///dev/ttyUSB0"')
    return SerialPort(
        path=path,
        baud=section.integer("baud", 300, 4_000_000, 19200),
        parity=section.choice("parity", ("none", "even", "odd"), "even")[0].upper(),
        stop_bits=section.integer("stop_bits", 1, 2, 1),
    )


def _opcua_source(
    name: str, section: Section, host: Host, rest: str, state_dir: Path | None
) -> OpcUaSource:
    if "password" in section:
        section.fail(
            "password", "secrets stay out of the config; use password_file or password_env"
        )
    section.allow(*_OPCUA_KEYS)
    parts = urlsplit(f"opc.tcp://{rest}")
    url = parts if parts.port else parts._replace(netloc=f"{parts.netloc.rstrip(':')}:{host.port}")
    channel, login = _channel(section, state_dir), _login(section)
    if isinstance(login, Login) and not channel and "security" not in section:
        section.fail(
            "user",
            'the password could be read on the network; set security = "encrypt", '
            'or security = "none" to accept that',
        )
    service_level = not section.flag("ignore_service_level", False)
    return OpcUaSource(name, url.geturl(), _timeout(section), channel, login, service_level)


def _channel(section: Section, state_dir: Path | None) -> Channel | None:
    given = [key for key in _CHANNEL_KEYS if key in section]
    security = section.choice(
        "security", ("none", "sign", "encrypt"), "encrypt" if given else "none"
    )
    if security == "none":
        if given:
            section.fail(given[0], 'has no effect with security = "none"')
        return None
    own_folder = state_dir / _OWN_FOLDER if state_dir else None
    return Channel(
        encrypt=security == "encrypt",
        policy=section.choice("policy", POLICIES, POLICIES[0]),
        own=_own_pair(section, own_folder),
        server_certificate=section.path("server_certificate"),
        application_uri=section.text("application_uri", ""),
        own_folder=own_folder,
    )


def _own_pair(section: Section, own_folder: Path | None) -> KeyPair:
    """One that we make lives in the state folder, unless it is named and can be where it is."""
    if not own_folder or any(key.startswith("private_key") for key in section.names()):
        return _key_pair(section, "")
    if "certificate" not in section:
        return KeyPair(own_folder / _OWN_CERTIFICATE, None, None)
    named = section.path("certificate")
    spare = own_folder / named.name
    if os.path.lexists(named) or named.suffix.lower() != ".pem":
        return KeyPair(named, None, None)
    folder = next((each for each in named.parents if os.path.exists(each)), named.parent)
    is_spare = os.path.exists(spare) or not os.access(folder, os.W_OK)
    return KeyPair(spare if is_spare else named, None, None)


def _login(section: Section) -> Login | KeyPair | None:
    password = _secret(section, "password")
    if any(key.startswith("user_") for key in section.names()):
        if "user" in section or password:
            section.fail("user", "log in either by name and password or by certificate, not both")
        return _key_pair(section, "user_")
    if "user" not in section and not password:
        return None
    if not (user := section.text("user")):
        section.fail("user", "is empty")
    if not password:
        section.fail("user", "needs password_file or password_env")
    return Login(user, password)


def _key_pair(section: Section, prefix: str) -> KeyPair:
    return KeyPair(
        section.path(f"{prefix}certificate"),
        section.path(f"{prefix}private_key") if f"{prefix}private_key" in section else None,
        _secret(section, f"{prefix}private_key_password"),
    )


def _secret(section: Section, name: str) -> Secret | None:
    file, variable = f"{name}_file", f"{name}_env"
    if file in section and variable in section:
        section.fail(file, f"give either this or {variable}, not both")
    if file in section:
        return Secret(f"{section.name}.{file}", section.path(file))
    if variable in section:
        return Secret(f"{section.name}.{variable}", section.text(variable))
    return None
