"""A seeded line that mistreats replies, between the client and a PLC whose registers all differ.

`python -m tests.runtime.field.hostile_line` runs 100,000 scans for each framing.
"""

import argparse
import asyncio
import contextlib
import logging
import random
import struct
import sys
from collections import Counter

from lgcn_runtime.base.records import Quality
from lgcn_runtime.field.poller import Poller
from lgcn_sim.listener import listening
from tests.runtime.field import virtual
from tests.runtime.field.rig import Reader, crc, source

FRAMINGS = ("tcp", "tcp with transaction 0", "gateway", "rtu over tcp", "serial")
PERIOD = TIMEOUT = 1.0
OLDEST = 2  # scans: a Good value's poll began at most two timeouts before its scan
LONGEST_BACKOFF = 5.0 + 2.5 * TIMEOUT  # as the manual states it
SCANS_TO_RETURN = 3 + LONGEST_BACKOFF / PERIOD
ADDRESSES = (0, 1, 200, 201, 0x0300, 0x0400, 0x0401, 0x0500)  # reads of 2, 2, 1, 2 and 1
HABITS = ("delay", "drop", "repeat", "split", "join", "echo", "noise", "hang up")
SCANS_KEPT = 2048  # a register holds its place among 32, and the scan's number modulo this


class Line:
    """It keeps the order of what it passes on, as a wire does.

    As a `gateway` it stamps each reply with the id of the latest request, and passes on one reply
    for each request: any other waits in its buffer, until that is emptied at some random time.
    """

    def __init__(self, framing, rng, live):
        self.framing, self.rng, self.live = framing, rng, live
        self.rtu = framing in ("rtu over tcp", "serial")
        self.scan = 0
        self.habits, self.rate = (), 0.0
        self.done = Counter()
        self.busy_until = 0.0
        self._held, self._buffer = [], []
        self._writer, self._latest, self._unanswered = None, b"", False

    def register(self, address):
        place = ADDRESSES.index(address) if address in ADDRESSES else 31
        return place * SCANS_KEPT + (self.scan % SCANS_KEPT if self.live else 0)

    def clean(self):
        self.habits, self._held, self._buffer = (), [], []

    async def serve(self, reader, writer):
        self._writer = writer
        with contextlib.suppress(asyncio.IncompleteReadError):
            while True:
                request = await reader.readexactly(8 if self.rtu else 12)
                self._latest, self._unanswered = request[:2], True
                if self._does("echo"):
                    writer.write(request)
                if self.rng.random() < 0.2:
                    self._buffer.clear()
                self._pass_one()
                self._answer(request)
                if self.framing != "serial" and self._does("hang up"):
                    return

    def _does(self, habit):
        does = habit in self.habits and self.rng.random() < self.rate
        self.done[habit] += does
        return does

    def _answer(self, request):
        body = request[:6] if self.rtu else request[6:]
        unit, function, address, count = struct.unpack(">BBHH", body)
        words = [self.register(address + i) for i in range(count)]
        reply = bytes([unit, function | 0x80, 1])
        if function == 3:
            reply = struct.pack(f">BBB{count}H", unit, 3, 2 * count, *words)
        if not self._does("drop"):
            self._held.append((request[:2], reply))
        if self._does("join"):
            return
        replies, self._held = self._held, []
        delay = self.rng.uniform(0.004, 0.006)
        if self._does("delay"):
            delay = self.rng.uniform(0, self.rng.choice([0.5, 2, 12]) * TIMEOUT)
        self._later(delay, self._arrive, replies)
        while replies and self._does("repeat"):
            self._later(self.rng.choice([0, 0.002, 0.01, 0.3]), self._arrive, replies[-1:])

    def _later(self, delay, action, *args):
        loop = asyncio.get_running_loop()
        self.busy_until = max(self.busy_until + 0.0015, loop.time() + delay)
        loop.call_at(self.busy_until, action, *args)

    def _arrive(self, replies):
        if self.framing == "gateway":
            self._buffer += [reply for _, reply in replies]
            self._pass_one()
        else:
            self._send(b"".join(self._frame(*each) for each in replies))

    def _pass_one(self):
        if self._buffer and self._unanswered:
            self._unanswered = False
            self._send(self._frame(self._latest, self._buffer.pop(0)))

    def _frame(self, transaction, reply):
        if self.rtu:
            return b"\0" * self._does("noise") + reply + crc(reply)
        if self.framing.endswith("0"):
            transaction = b"\0\0"
        elif transaction != self._latest and self.rng.random() < 0.5:
            transaction = self._latest
            self.done["restamp"] += 1
        return transaction + struct.pack(">HH", 0, len(reply)) + reply

    def _send(self, data):
        writer = self._writer  # whoever is connected by now
        if data and self._does("split"):
            cut = self.rng.randrange(len(data))
            self._write(writer, data[:cut])
            asyncio.get_running_loop().call_later(0.001, self._write, writer, data[cut:])
        else:
            self._write(writer, data)

    @staticmethod
    def _write(writer, data):
        if not writer.is_closing():
            writer.write(data)


async def episode(framing, seed, scans):
    """Spells of mischief and of peace. Gives counts, and a line for each broken promise."""
    rng, loop = random.Random(f"{framing} {seed}"), asyncio.get_running_loop()
    line, broken, counts = Line(framing, rng, live=seed % 4 != 3), [], Counter()
    async with contextlib.AsyncExitStack() as stack:
        keys = {"timeout": f"{TIMEOUT}s", "max_gap": 16 if seed % 2 else 0}
        if framing == "serial":
            url, keys["parity"] = (
                await stack.enter_async_context(virtual.terminal(line.serve)),
                "none",
            )
        else:
            port = await stack.enter_async_context(listening(line.serve, "127.0.0.1", 0))
            url = f"modbus-{'rtu-' * line.rtu}tcp://127.0.0.1:{port}"
        plc = await stack.enter_async_context(Reader(source(url, **keys)))
        tags = [plc.tag(f"hr:{address}", "uint16") for address in ADDRESSES]
        plc.plant = Poller(plc.sources, [tags])

        async def is_good():
            line.scan += 1
            beat = asyncio.create_task(asyncio.sleep(PERIOD))
            readings = await plc.plant.read(tags, 0.7 * PERIOD)
            for place, reading in enumerate(readings):
                if reading.quality is Quality.GOOD:
                    found, scan = divmod(int(reading.value), SCANS_KEPT)
                    age = (line.scan - scan) % SCANS_KEPT * line.live
                    if found != place or age > OLDEST:
                        broken.append(
                            f"seed {seed}, scan {line.scan}: tag {place} is Good with the value "
                            f"of tag {found}, {age} scans old, under {line.habits}"
                        )
            await beat
            good = all(reading.quality is Quality.GOOD for reading in readings)
            counts.update(
                scans=1,
                good=good,
                hostile=bool(line.habits),
                good_in_hostile=good and bool(line.habits),
            )
            return good

        while line.scan < scans:
            line.habits = tuple(rng.sample(HABITS, rng.choice([1, 2, 3, len(HABITS)])))
            line.rate = rng.choice([0.02, 0.1, 0.3])
            for _ in range(rng.randrange(5, 60)):
                await is_good()
            line.clean()
            while line.busy_until > loop.time():
                await is_good()
            line.clean()
            waited = 1
            while not await is_good() and waited < 200:
                waited += 1
            counts["slowest return"] = max(counts["slowest return"], waited)
            if waited > SCANS_TO_RETURN:
                broken.append(f"seed {seed}, scan {line.scan}: Good returned after {waited} scans")
    return counts, line.done, broken


def campaign(framing, scans, length=500):
    totals, done, broken, slowest, seed = Counter(), Counter(), [], 0, 0
    while totals["scans"] < scans:
        counts, habits, problems = virtual.run(episode(framing, seed, length))
        slowest = max(slowest, counts.pop("slowest return"))
        totals, done, broken, seed = totals + counts, done + habits, broken + problems, seed + 1
    return {**totals, "slowest return": slowest}, done, broken


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scans", type=int, default=100_000, help="for each framing")
    parser.add_argument("--framing", choices=FRAMINGS, action="append")
    args, failed = parser.parse_args(), False
    logging.disable(logging.WARNING)
    for framing in args.framing or FRAMINGS:
        totals, done, broken = campaign(framing, args.scans)
        print(
            f"{framing}: {totals}, {done.total()} acts of mischief, {len(broken)} broken promises"
        )
        print("".join(f"  {each}\n" for each in broken[:10]), end="", flush=True)
        failed |= bool(broken)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
