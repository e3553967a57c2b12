"""The habits of real gateways, adapters and devices, each in several forms."""

import asyncio
import logging
import math
import struct
import tomllib

import pytest

from lgcn_runtime.base.records import Quality, Reading
from lgcn_runtime.field.driver import WriteError
from lgcn_runtime.field.registers import decode
from lgcn_runtime.field.writeback import Writeback, parse_writeback
from lgcn_sim.listener import listening
from tests.runtime.field import hostile_line
from tests.runtime.field.rig import Peer, Reader, modbus_peer, source, table
from tests.runtime.field.statuses import status
from tests.runtime.field.virtual import in_virtual_time, terminal

GOOD = Quality.GOOD
FRAMINGS = pytest.mark.parametrize("rtu", [False, True], ids=["tcp", "rtu"])


def now():
    return asyncio.get_running_loop().time()


async def scans(plc, tags, count):
    """Whether each of so many scans, a second apart, was Good. No Good value may be wrong."""
    goods = []
    for _ in range(count):
        readings = await plc.read(*tags)
        for tag, reading in zip(tags, readings, strict=True):
            assert reading.quality is not GOOD or reading.value % 1000 == tag.span.start % 1000
        goods.append(all(reading.quality is GOOD for reading in readings))
        await asyncio.sleep(1)
    return goods


async def settles(url, addresses, within=20, **keys):
    """Good after `within` scans, and from then on."""
    async with Reader(source(url, timeout="1s", **keys)) as plc:
        tags = [plc.tag(f"hr:{address}", "uint16") for address in addresses]
        goods = await scans(plc, tags, within + 20)
    assert all(goods[within:]), goods


async def learns(peer, addresses, caplog, key, within=20):
    """The need is logged once, and with what is logged as a setting no request fails."""
    await settles(peer.url, addresses, within)
    (line,) = (each for each in caplog.messages if "needs" in each)
    keys = tomllib.loads(line.partition("needs ")[2].replace(", ", "\n"))
    assert list(keys) == [key]
    caplog.clear()
    await settles(peer.url, addresses, 0, **keys)
    assert not caplog.messages


@pytest.mark.parametrize("max_gap", [0, 16])
@pytest.mark.parametrize("first", ["silence", "exception 0B", "hanging up"])
@pytest.mark.parametrize("habit", ["stays behind", "once", "once, and later"])
@in_virtual_time
async def test_a_gateway_passes_a_late_reply_on_under_a_new_id(habit, first, max_gap):
    async with modbus_peer() as peer:
        held, since = [], now()

        async def respond(request, send):
            nonlocal since
            for address in (2, 507):
                peer.registers[address] = address + 1000 * (len(peer.requests) % 60)
            reply = peer.reply(request)
            if len(peer.requests) == 5 + (first != "hanging up"):
                held.append(reply)
                since = now()
                if first == "exception 0B":
                    send(peer.refusal(request, 0x0B))
                elif first == "hanging up":
                    peer.connections[-1].close()
            elif held and habit == "stays behind" and now() < since + 20:
                held.append(reply)
                send(held.pop(0))
            elif held and (habit == "once" or (max_gap and since + 7 < now() < since + 20)):
                send(held.pop())  # in place of the true one
            else:
                send(reply)

        peer.respond = respond
        await settles(peer.url, [2, 507], 30, max_gap=max_gap)


@pytest.mark.parametrize("max_gap", [0, 16])
@pytest.mark.parametrize("behind_for", [0, 20])
@pytest.mark.parametrize("late", [5, 6])
@in_virtual_time
async def test_a_gateway_passes_a_late_reply_on_as_another_units(max_gap, behind_for, late):
    async with modbus_peer() as peer:
        held, since = [], now()

        async def respond(request, send):
            peer.registers[7] = request.unit + 10 * len(peer.requests)
            reply = peer.reply(request)
            if len(peer.requests) == late:
                held.append(reply)
            elif held and (not behind_for or now() < since + behind_for):
                held.extend([reply] * bool(behind_for))
                send(held.pop(0))
            else:
                send(reply)

        peer.respond, keys = respond, {"timeout": "1s", "max_gap": max_gap}
        async with Reader(*(source(peer.url, f"u{n}", unit=n, **keys) for n in (1, 2))) as plc:
            for _ in range(40):
                readings = await plc.read(
                    *(plc.tag("hr:7", "uint16", source=s) for s in plc.sources)
                )
                assert all(
                    r.quality is not GOOD or r.value % 10 == n for n, r in enumerate(readings, 1)
                )
                await asyncio.sleep(1)
    assert {reading.quality for reading in readings} == {GOOD}


@FRAMINGS
@in_virtual_time
async def test_a_device_that_closes_the_connection_after_each_reply(rtu):
    async with modbus_peer(rtu) as peer:

        async def respond(request, send):
            send(peer.reply(request))
            await asyncio.sleep(0.005)
            raise ConnectionResetError

        peer.respond = respond
        await settles(peer.url, [2, 507, 800], 0)


@FRAMINGS
@in_virtual_time
async def test_a_copy_of_another_reads_reply_in_place_of_the_true_one(rtu):
    async with modbus_peer(rtu) as peer:

        async def respond(request, send):
            send(peer.reply(peer.requests[-2] if len(peer.requests) in (2, 12) else request))

        peer.respond = respond
        await settles(peer.url, [2, 507], 0)


@FRAMINGS
@in_virtual_time
async def test_a_well_behaved_device_gets_one_request_for_each_read(rtu):
    async with modbus_peer(rtu) as peer, Reader(source(peer.url)) as plc:
        peer.registers.clear()  # all replies are alike
        tags = [plc.tag(f"hr:{200 * n}", "float32") for n in range(4)]
        await plc.values(*tags)
        peer.requests.clear()
        for _ in range(10):
            assert await plc.values(*tags) == [0] * 4
    assert [(r.address, r.count) for r in peer.requests] == [(200 * n, 2) for n in range(4)] * 10


@pytest.mark.parametrize("addresses", [[0x0300], [0x03E7, 7], [0x0200], [1, 2, 3]])
@pytest.mark.parametrize(
    "habit", ["echo", "echo in pieces", "zero before", "zero after", "noise like a long frame"]
)
@in_virtual_time
async def test_an_adapter_adds_bytes_to_a_reply(habit, addresses):
    peer = Peer(rtu=True)

    async def respond(request, send):
        write = peer.connections[-1].write
        if habit == "echo in pieces":
            for byte in peer.asked:
                write(bytes([byte]))
                await asyncio.sleep(0.001)
        write({"echo": peer.asked, "zero before": b"\0"}.get(habit, b""))
        write(b"\xff\x03\xf0" * habit.startswith("noise"))
        await asyncio.sleep(0.01)
        send(peer.reply(request))
        write(b"\0" * (habit == "zero after"))

    peer.respond = respond
    async with terminal(peer.serve) as url:
        await settles(url, addresses, 0, parity="none")


@in_virtual_time
async def test_the_echo_of_a_write_is_not_its_reply():
    async with modbus_peer(rtu=True) as peer, Reader(source(peer.url, write_function=6)) as plc:

        async def respond(request, send):
            peer.connections[-1].write(peer.asked)
            await asyncio.sleep(0.01)
            send(peer.refusal(request, 2) if request.address == 9 else peer.reply(request))

        peer.respond = respond
        await plc.values(plc.tag("hr:1", "uint16"))
        await plc.plant.write(plc.tag("hr:8", "uint16"), 5)
        with pytest.raises(WriteError, match="illegal data address"):
            await plc.plant.write(plc.tag("hr:9", "uint16"), 5)


@pytest.mark.parametrize("dead", [False, True])
@pytest.mark.parametrize("pause", [0, 0.04])
@in_virtual_time
async def test_two_units_behind_a_gateway_that_takes_one_connection(dead, pause):
    peer, replied = Peer(rtu=False), -math.inf

    async def respond(request, send):
        nonlocal replied
        if request.unit != 3 and now() - replied >= pause:
            send(peer.reply(request._replace(address=request.address + 100 * request.unit)))
            replied = now()

    async def serve(reader, writer):
        if all(each.is_closing() for each in peer.connections):
            await peer.serve(reader, writer)

    peer.respond = respond
    async with listening(serve, "127.0.0.1", 0) as port:
        url, units = f"modbus-tcp://127.0.0.1:{port}", (1, 2, 3)[: 2 + dead]
        async with Reader(*(source(url, f"u{n}", unit=n, timeout="1s") for n in units)) as plc:
            tags = [plc.tag("hr:7", "uint16", source=f"u{n}") for n in units]
            for scan in range(200):
                beat = asyncio.create_task(asyncio.sleep(0.3))
                first, second, *_ = await plc.plant.read(tags, 0.21)
                if scan > 100:
                    assert (first, second) == (Reading(107), Reading(207))
                await beat


@FRAMINGS
@pytest.mark.parametrize(("deaf", "hangs_up"), [(0.5, False), (0.5, True), (4, False)])
@in_virtual_time
async def test_a_device_that_ignores_a_new_connection(rtu, deaf, hangs_up, caplog):
    peer, opened = Peer(rtu), {}

    async def respond(request, send):
        if now() - opened[peer.connections[-1]] >= deaf:
            send(peer.reply(request))
        elif hangs_up:
            peer.connections[-1].close()

    async def serve(reader, writer):
        opened[writer] = now()
        await peer.serve(reader, writer)

    peer.respond = respond
    async with listening(serve, "127.0.0.1", 0) as port:
        peer.url = f"modbus-{'rtu-' * rtu}tcp://127.0.0.1:{port}"
        caplog.set_level(logging.WARNING)
        await learns(peer, [2, 507], caplog, "connect_delay", 8 if deaf < 1 else 15)


@FRAMINGS
@pytest.mark.parametrize(("pause", "busy"), [(0.04, False), (0.04, True), (0.25, False)])
@in_virtual_time
async def test_a_device_that_needs_a_pause(rtu, pause, busy, caplog):
    async with modbus_peer(rtu) as peer:
        replied = -math.inf

        async def respond(request, send):
            nonlocal replied
            if now() - replied >= pause:
                send(peer.reply(request))
                replied = now()
            elif busy:
                send(peer.refusal(request, 6))

        peer.respond = respond
        await learns(peer, [2, 4, 507], caplog, "pause")


def refusing(peer, how, is_refused):
    async def respond(request, send):
        peer.spoil = lambda frame: frame
        if not is_refused(request):
            send(peer.reply(request))
        elif how == "a longer refusal":
            send(peer.refusal(request, 2) + b"\0\0")
        elif how == "a wrong length field":
            peer.spoil = lambda frame: frame[:5] + b"\x06" + frame[6:]
            send(peer.refusal(request, 2))
        elif how == "too few registers":
            send(peer.reply(request._replace(count=request.count - 1)))
        elif how == "no registers":
            send(struct.pack("BB", 3, 0))
        elif how == "hanging up":
            peer.connections[-1].close()
        elif how != "silence":
            send(peer.refusal(request, how))

    peer.respond = respond


REFUSALS = ("a longer refusal", "a wrong length field", "too few registers", "no registers")
REFUSALS += ("hanging up", "silence", 1, 0x0B)


@FRAMINGS
@pytest.mark.parametrize("how", REFUSALS)
@in_virtual_time
async def test_a_merged_read_that_fails_in_any_way_is_split(rtu, how, caplog):
    async with modbus_peer(rtu) as peer:
        mapped = {2, 9}
        refusing(peer, how, lambda r: not mapped >= {*range(r.address, r.address + r.count)})
        await learns(peer, mapped, caplog, "max_gap")


@pytest.mark.parametrize("how", [3, "silence", "too few registers"])
@pytest.mark.parametrize("stride", [1, 5])
@in_virtual_time
async def test_a_device_that_limits_its_reads(how, stride, caplog):
    async with modbus_peer() as peer:
        refusing(peer, how, lambda request: request.count > 32)
        await learns(peer, range(0, 120, stride), caplog, "max_registers", 30)


@pytest.mark.parametrize("wrong", [2, 9])
@in_virtual_time
async def test_an_address_that_gets_no_answer_is_bad_alone(wrong):
    async with modbus_peer() as peer, Reader(source(peer.url, timeout="1s")) as plc:
        refusing(peer, "silence", lambda r: r.address <= wrong < r.address + r.count)
        tags = [plc.tag(f"hr:{address}", "uint16") for address in (wrong, 5)]
        await scans(plc, tags, 120)
        lost, found = await plc.read(*tags)
    assert (found.value, "for this address" in lost.reason) == (5, True)


@FRAMINGS
@pytest.mark.parametrize("strict", [False, True])
@in_virtual_time
async def test_outages_teach_nothing(rtu, strict, caplog):
    """A `strict` device answers nothing but the reads of its two registers."""
    async with modbus_peer(rtu) as peer, Reader(source(peer.url, timeout="1s")) as plc:
        tags = [plc.tag(f"hr:{address}", "uint16") for address in (2, 507)]

        def is_ignored(request):
            return strict and request[1:4] not in ((3, 2, 1), (3, 507, 1))

        for seconds in (0, 1, 2, 3, 5, 8, 13, 21):
            refusing(peer, "silence", lambda request: True)
            await scans(plc, tags, seconds)
            refusing(peer, "silence", is_ignored)
            assert all((await scans(plc, tags, 30))[20 if strict else 7 :])
        await asyncio.sleep(100)
        peer.requests.clear()
        started = now()
        await plc.values(*tags)
        assert (len(peer.requests), now() - started < 0.04) == (2, True)
    assert not [line for line in caplog.messages if "needs" in line]


@FRAMINGS
@pytest.mark.parametrize("unit", [0, 255, 7])
@in_virtual_time
async def test_a_device_that_replies_as_another_unit(rtu, unit):
    async with modbus_peer(rtu) as peer, Reader(source(peer.url, timeout="1s")) as plc:

        async def respond(request, send):
            peer._send(peer.connections[-1], peer.asked, unit, peer.reply(request))

        peer.respond = respond
        (reading,) = await plc.read(plc.tag("hr:5", "uint16"))
    if unit == 7:
        assert reading.reason == "plc: unit 7 answers in place of unit 1"
    else:
        assert (reading.value, reading.quality) == (5, GOOD)


@FRAMINGS
@pytest.mark.parametrize("kind", ["int16", "float32"])
@pytest.mark.parametrize("how", ["silence", "hanging up", 1, 3])
@in_virtual_time
async def test_a_device_without_function_16_is_written_with_6(rtu, kind, how, caplog):
    text = f"""
    quality = {{ source = "plc", address = "hr:100", type = "uint16" }}
    heartbeat = {{ source = "plc", address = "hr:101", type = "uint16" }}
    estimate = {{ source = "plc", address = "hr:102", type = "{kind}", scale = 0.1 }}"""
    async with modbus_peer(rtu) as peer, Reader(source(peer.url, timeout="1s")) as plc:
        shown_good = set()

        def is_refused(request):
            words = [peer.registers[102 + i] for i in range(1 + (kind == "float32"))]
            if peer.registers[100] == 192:
                shown_good.add(round(decode(words, kind, "ABCD") / 10, 4))
            return request.function == 16

        refusing(peer, how, is_refused)
        writeback = Writeback(parse_writeback(table(text), plc.sources), plc.plant)
        for value in [58.2, 47.7] * 10:
            writeback.publish(status(value, GOOD))
            await asyncio.sleep(1)
    assert shown_good == {58.2, 47.7}
    assert sum("needs write_function = 6" in line for line in caplog.messages) == 1


@pytest.mark.parametrize("framing", hostile_line.FRAMINGS)
def test_a_hostile_line(framing):
    totals, done, broken = hostile_line.campaign(framing, scans=600, length=150)
    assert not broken
    assert totals["good_in_hostile"] > 50
    assert all(done[habit] for habit in ("delay", "drop", "repeat", "split", "join", "echo"))
