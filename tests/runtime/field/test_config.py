import contextlib
import re
import subprocess
import sys
import uuid

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lgcn_runtime.base.errors import InputError
from lgcn_runtime.base.records import Quality
from lgcn_runtime.base.section import Section
from lgcn_runtime.field.config import parse_source, parse_tag
from lgcn_runtime.field.poller import Poller
from lgcn_runtime.field.sources import Host, SerialPort
from lgcn_runtime.field.tags import NodeAddress, parse_node
from tests.runtime.field.rig import source, table

SOURCES = {"plc": source("modbus-tcp://127.0.0.1"), "dcs": source("opc.tcp://127.0.0.1", "dcs")}


def tag(keys):
    return parse_tag(table(f"x = {{ {keys} }}").section("x"), SOURCES)


def test_urls():
    assert SOURCES["plc"].place == Host("127.0.0.1", 502)
    assert source("modbus-rtu-tcp://[::1]:4001/").place == Host("::1", 4001)
    assert source("modbus-rtu:///dev/ttyUSB0").place == SerialPort("/dev/ttyUSB0", 19200, "E", 1)
    assert source("modbus-rtu://COM3", parity="None").place == SerialPort("COM3", 19200, "N", 1)
    assert source("opc.tcp://localhost/UA/Mill").url == "opc.tcp://localhost:4840/UA/Mill"


@pytest.mark.parametrize(
    ("url", "keys", "message"),
    [
        ("127.0.0.1:502", {}, "url: '127.0.0.1:502' is not a URL"),
        ("modbus://plc", {}, "did you mean 'modbus-tcp'"),
        ("modbus-tcp://plc:70000", {}, "is not a host and port"),
        ("modbus-tcp://plc..local", {}, "is not a host and port"),
        ("modbus-tcp://plc:502/3", {}, "the unit has a key of its own"),
        ("modbus-tcp://plc", {"baud": 9600}, "baud: unknown key"),
        ("modbus-tcp://plc", {"timeout": "1h"}, "at most 60s"),
        ("modbus-rtu:///dev/ttyS0", {"unit": 0}, "unit: must be from 1 to 255"),
        ("modbus-rtu:///dev/ttyS0?baud=9600", {}, "a serial port alone"),
        ("opc.tcp://plc", {"user": "a"}, "needs password_file or password_env"),
        ("opc.tcp://plc", {"user": "a", "password_env": "P"}, "could be read on the network"),
        ("opc.tcp://plc", {"certificate": "a.pem"}, "server_certificate: is missing"),
        ("opc.tcp://plc", {"security": "none", "certificate": "a.pem"}, "has no effect"),
        ("opc.tcp://plc", {"user": "a", "user_certificate": "a.pem"}, "not both"),
        ("modbus-tcp://plc", {"write_function": 15}, "must be 6 or 16"),
        ("modbus-tcp://plc", {"pause": "2m"}, "at most 60s"),
        ("opc.tcp://plc", {"connect_delay": "1s"}, "unknown key"),
    ],
)
def test_a_faulty_source_is_refused_with_its_key(url, keys, message):
    with pytest.raises(InputError, match=f"^sources.plc.*{re.escape(message)}"):
        source(url, **keys)


def test_a_misspelt_url_key_is_not_reported_as_missing():
    with pytest.raises(InputError, match="did you mean 'url'"):
        parse_source("plc", table('ulr = "modbus-tcp://plc"'))


@pytest.mark.parametrize(
    ("url", "keys"),
    [
        ("opc.tcp://anna:hunter2@127.0.0.1", {}),
        ("opc.tcp://127.0.0.1", {"user": "anna", "password": "hunter2"}),
        ("opc.tcp://127.0.0.1", {"security": "none", "user": "anna", "password_env": "hunter2"}),
    ],
)
def test_a_secret_in_the_config_is_refused_without_being_repeated(url, keys):
    with pytest.raises(InputError) as refusal:
        Poller({"plc": source(url, **keys)}, [])
    assert "hunter2" not in str(refusal.value)


def test_sources_on_one_serial_port_must_agree():
    url = "modbus-rtu:///dev/ttyUSB0"
    with pytest.raises(InputError, match="the same url, baud"):
        Poller({"a": source(url, "a"), "b": source(url, "b", baud=9600)}, [])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('source = "pcl", address = "hr:0"', "did you mean 'plc'"),
        ('source = "plc", adress = "hr:0"', "did you mean 'address'"),
        ('source = "plc", address = 40001, type = "int16"', "text in quotes"),
        ('source = "plc", address = "hr:0"', "type: is missing"),
        ('source = "plc", address = "hr:0", type = "float32", order = "LITTLE"', "'ABCD', 'CDAB'"),
        ('source = "plc", address = "hr:65535", type = "int32"', "past the last register"),
        ('source = "plc", address = "co:0", type = "int16"', "a single bit"),
        ('source = "plc", address = "hr:0", bit = 16', "from 0 to 15"),
        ('source = "plc", address = "hr:0", type = "float32", bit = 1', "an integer type"),
        ('source = "plc", address = "hr:0", type = "int16", scale = 0', "must not be 0"),
        ('source = "plc", address = "hr:0", type = "int16", sentinels = [-999.9]', "give it raw"),
        ('source = "plc", node = "i=1"', "a Modbus source"),
        ('source = "dcs", address = "hr:0"', "an OPC UA source"),
        ('source = "dcs", node = "MillCurrent"', "is not a node id"),
    ],
)
def test_a_faulty_tag_is_refused_with_its_key(keys, message):
    with pytest.raises(InputError, match=f"^x\\..*{re.escape(message)}"):
        tag(keys)


@pytest.mark.parametrize(
    ("keys", "raw"),
    [
        ('type = "uint32", sentinels = [0x80000000]', 2147483648),
        ('type = "int16", sentinels = [0xFFFF]', -1),
        ('type = "uint16", sentinels = [-1]', 65535),
        ('type = "int64", sentinels = [0x7FFFFFFFFFFFFFFF]', 2**63 - 1),
        ('type = "float32", sentinels = [2.4e30]', float(np.float32(2.4e30))),
        ('type = "int16"', -32768),
        ('type = "int32"', -(2**31)),
    ],
)
def test_sentinels_are_matched_before_scaling(keys, raw):
    scaled = tag(f'source = "plc", address = "hr:0", scale = 0.1, offset = 4, {keys}')
    assert scaled.reading(raw).quality is Quality.BAD
    assert scaled.reading(0).value == 4


def test_an_empty_list_of_sentinels_frees_the_lowest_integer():
    freed = tag('source = "plc", address = "hr:0", type = "int16", sentinels = []')
    assert freed.reading(-32768).value == -32768


def test_node_ids():
    assert parse_node('ns=3;s="DB1"."a;b=c"') == (3, '"DB1"."a;b=c"')
    assert parse_node("nsu=http://example.com/UA/;i=7") == ("http://example.com/UA/", 7)
    assert parse_node("i=2258") == (0, 2258)
    assert parse_node(f"ns=1;g={uuid.UUID(int=5)}") == (1, uuid.UUID(int=5))


_names = st.text(st.characters(categories=["L", "N", "P", "S"]), min_size=1)


@given(
    _names | st.integers(0, 65535),
    _names | st.integers(0, 2**32 - 1) | st.uuids() | st.binary(min_size=1),
)
def test_a_node_id_reads_back(namespace, identifier):
    address = NodeAddress(namespace, identifier)
    assert parse_node(str(address)) == address


@given(st.sampled_from(["modbus-tcp://", "modbus-rtu://", "opc.tcp://", ""]), st.text())
def test_any_text_is_taken_or_refused_but_never_crashes(scheme, text):
    with contextlib.suppress(InputError):
        source(scheme + text)
    for keys in ({"source": "plc", "address": text, "bit": 0}, {"source": "dcs", "node": text}):
        with contextlib.suppress(InputError):
            hash(parse_tag(Section(keys), SOURCES))


def test_a_protocol_library_is_loaded_only_when_a_source_needs_it():
    script = """
import sys
from lgcn_runtime.field import config
from lgcn_runtime.field import poller
from lgcn_runtime.field import writeback
from lgcn_runtime.base.section import Section
assert not {"pymodbus", "asyncua"} & set(sys.modules)
poller.Poller({"a": config.parse_source("a", Section({"url": "modbus-tcp://127.0.0.1"}))}, [])
assert "pymodbus" in sys.modules and "asyncua" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)
