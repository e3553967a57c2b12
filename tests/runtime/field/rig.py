"""A Plant from config text, and a Modbus peer that a test can script byte by byte."""

import asyncio
import contextlib
import functools
import struct
import subprocess
import time
import tomllib
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

from lgcn_runtime.base.records import Quality
from lgcn_runtime.base.section import Section
from lgcn_runtime.field.config import parse_source, parse_tag
from lgcn_runtime.field.poller import Poller
from lgcn_sim.listener import listening
from tests.peers.required import program
from tests.support import wait_until

PATIENT = 60.0  # as a timeout or a wait: never reached, however loaded the machine is


def asynchronous(test):
    """Runs the test on the loop of its `runner` fixture if it has one, else on a new loop."""

    @functools.wraps(test)
    def run(*args, **fixtures):
        (fixtures["runner"].run if "runner" in fixtures else asyncio.run)(test(*args, **fixtures))

    return run


def table(text, name="", folder=Path()):
    return Section(tomllib.loads(text), name, folder)


def source(url, name="plc", folder=Path(), **keys):
    keys = {"url": url, "timeout": f"{PATIENT}s", **keys}
    return parse_source(name, Section(keys, f"sources.{name}", folder))


class Reader:
    def __init__(self, *sources):
        self.sources = {each.name: each for each in sources}
        self.plant = Poller(self.sources, [])

    def tag(self, place, kind=None, **keys):
        keys = {"source": "plc", "node" if "=" in place else "address": place, **keys}
        return parse_tag(Section({**keys, **({"type": kind} if kind else {})}), self.sources)

    async def read(self, *tags):
        return await self.plant.read(tags, PATIENT)

    async def values(self, *tags):
        readings = await self.read(*tags)
        assert all(each.quality is Quality.GOOD for each in readings), readings
        return [each.value for each in readings]

    async def until(self, quality, *tags):
        """The first readings that all have this quality."""
        deadline = time.monotonic() + PATIENT
        while True:
            readings = await self.read(*tags)
            if {each.quality for each in readings} == {quality}:
                return readings
            assert time.monotonic() < deadline, readings
            await asyncio.sleep(0.01)

    async def __aenter__(self):
        return self

    async def __aexit__(self, *_):
        await self.plant.close()


async def until(condition):
    deadline = time.monotonic() + PATIENT
    while not condition():
        assert time.monotonic() < deadline, "the condition never came true"
        await asyncio.sleep(0.005)


class Request(NamedTuple):
    unit: int
    function: int
    address: int
    count: int
    words: tuple = ()


def crc(frame):
    value = 0xFFFF
    for byte in frame:
        value ^= byte
        for _ in range(8):
            value = value >> 1 ^ (0xA001 if value & 1 else 0)
    return struct.pack("<H", value)


class Peer:
    """Holding registers that start out holding their own address. It shares no code with ours.

    Replace `respond` to misbehave.
    """

    def __init__(self, rtu):
        self.rtu = rtu
        self.registers = defaultdict(int, {address: address for address in range(1000)})
        self.requests = []
        self.connections = []
        self.zero_transaction = False
        self.spoil = lambda frame: frame  # what becomes of a reply's bytes
        self.asked = b""  # the last request's bytes

    async def respond(self, request, send):
        send(self.reply(request))

    def reply(self, request):
        _, function, address, count, words = request
        if function not in (3, 6, 16):
            return self.refusal(request, 1)
        if function == 3:
            values = [self.registers[address + i] for i in range(count)]
            return struct.pack(f">BB{count}H", 3, 2 * count, *values)
        self.registers.update(enumerate(words, address))
        return struct.pack(">BHH", function, address, words[0] if function == 6 else count)

    @staticmethod
    def refusal(request, code):
        return bytes([request.function | 0x80, code])

    async def serve(self, reader, writer):
        self.connections.append(writer)
        with contextlib.suppress(asyncio.IncompleteReadError):
            while True:
                header = b"" if self.rtu else await reader.readexactly(6)
                self.asked = header + await reader.readexactly(6)
                unit, function, address, count = struct.unpack(">BBHH", self.asked[-6:])
                words = ()
                if function == 6:
                    words, count = (count,), 1
                elif function == 16:
                    self.asked += (data := await reader.readexactly(1 + 2 * count))
                    words = struct.unpack(f">x{count}H", data)
                self.asked += await reader.readexactly(2 * self.rtu)
                self.requests.append(Request(unit, function, address, count, words))
                send = functools.partial(self._send, writer, header, unit)
                await self.respond(self.requests[-1], send)

    def _send(self, writer, header, unit, pdu):
        frame = bytes([unit]) + pdu
        if self.rtu:  # a converter passes what the bus says to whoever is connected by then
            self.connections[-1].write(self.spoil(frame + crc(frame)))
        else:
            transaction = b"\0\0" if self.zero_transaction else header[:2]
            writer.write(self.spoil(transaction + struct.pack(">HH", 0, len(frame)) + frame))


@contextlib.asynccontextmanager
async def modbus_peer(rtu=False, port=0):
    peer = Peer(rtu)
    async with listening(peer.serve, "127.0.0.1", port) as peer.port:
        peer.url = f"modbus-{'rtu-' if rtu else ''}tcp://127.0.0.1:{peer.port}"
        yield peer


@contextlib.contextmanager
def serial_line(path, port):
    """A pseudo-terminal at `path` whose other end is the RTU peer on `port`. Gives its URL."""
    argv = [program("socat"), f"pty,raw,echo=0,link={path}", f"tcp:127.0.0.1:{port},nodelay"]
    with subprocess.Popen(argv) as process:
        try:
            wait_until(path.exists)
            yield f"modbus-rtu://{path}"
        finally:
            process.terminate()
