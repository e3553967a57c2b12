"""The Modbus client against servers on loopback, well-behaved and not."""

import asyncio
import itertools
import logging
import socket

import pytest
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from lgcn_runtime.base.records import Quality
from tests.runtime.field.rig import Reader, asynchronous, modbus_peer, serial_line, source, until
from tests.runtime.field.virtual import in_virtual_time
from tests.support import free_port

GOOD, BAD = Quality.GOOD, Quality.BAD


@asynchronous
async def test_each_table_is_read_with_its_own_function():
    def block(values, kind):
        return [SimData(0, values=values, datatype=kind)]

    device = SimDevice(
        7,
        (
            block([True, False, *[False] * 14], DataType.BITS),
            block([False, True, *[False] * 14], DataType.BITS),
            block([0x028F, 0x4365, 0b100], DataType.REGISTERS),
            block([0xFF38, 0, 0], DataType.REGISTERS),
        ),
    )
    server = ModbusTcpServer(device, address=("127.0.0.1", port := free_port()))
    await server.serve_forever(background=True)
    async with Reader(source(f"modbus-tcp://127.0.0.1:{port}", unit=7)) as plc:
        values = await plc.values(
            *map(plc.tag, ["co:0", "00002", "di:0", "10002"]),
            plc.tag("40001", "float32", order="cdab"),
            *(plc.tag("hr:2", bit=bit) for bit in (1, 2)),
            plc.tag("30001", "int16", scale=0.1, offset=5),
        )
    await server.shutdown()
    assert values == pytest.approx([1, 0, 0, 1, 229.01, 0, 1, -15])


@asynchronous
async def test_a_hundred_sensors_that_ask_together_share_few_requests():
    async with modbus_peer() as peer, Reader(source(peer.url)) as plc:
        groups = [[plc.tag(f"hr:{5 * n + i}", "uint16") for i in range(5)] for n in range(100)]
        values = await asyncio.gather(*(plc.values(*tags) for tags in groups))
    assert list(itertools.chain(*values)) == list(range(500))
    assert [request.count for request in peer.requests] == [125] * 4


@pytest.mark.parametrize("code", [2, 3, 4])
@asynchronous
async def test_a_read_across_a_hole_is_split_and_stays_split(code):
    async with modbus_peer() as peer, Reader(source(peer.url)) as plc:

        async def respond(request, send):
            hole = request.address <= 5 < request.address + request.count
            send(peer.refusal(request, code) if hole else peer.reply(request))

        peer.respond = respond
        tags = [plc.tag(f"hr:{address}", "uint16") for address in (0, 1, 8, 9)]
        assert await plc.values(*tags) == [0, 1, 8, 9]
        peer.requests.clear()
        assert await plc.values(*tags) == [0, 1, 8, 9]
        assert [(request.address, request.count) for request in peer.requests] == [(0, 2), (8, 2)]

        in_the_hole, beside_it = await plc.read(*(plc.tag(f"hr:{a}", "uint16") for a in (5, 6)))
    assert (in_the_hole.quality, beside_it.value) == (BAD, 6)
    assert in_the_hole.reason.startswith(f"Modbus exception 0{code}")


@pytest.mark.parametrize("extra", [-1, 1])
@asynchronous
async def test_a_reply_of_the_wrong_length_is_no_success(extra):
    async with modbus_peer() as peer, Reader(source(peer.url)) as plc:

        async def respond(request, send):
            send(peer.reply(request._replace(count=request.count + extra)))

        peer.respond = respond
        readings = await plc.read(plc.tag("hr:0", "uint16"), plc.tag("hr:2", "uint16"))
    assert {(r.quality, r.reason) for r in readings} == {
        (BAD, "plc: the reply has the wrong length")
    }


@pytest.mark.parametrize("line", ["tcp", "tcp with transaction 0", "rtu over tcp", "serial"])
@pytest.mark.parametrize("behind", [1, 3])
@asynchronous
async def test_a_late_reply_is_never_taken_for_the_next(line, behind, tmp_path):
    """The peer sits on its first replies, and sends them when a later request comes."""
    async with modbus_peer(rtu=not line.startswith("tcp")) as peer:
        peer.zero_transaction = line.endswith("0")
        held = []

        async def respond(request, send):
            peer.registers[0] += 1000
            held.append((send, peer.reply(request)))
            while len(peer.requests) > behind and held:
                send, reply = held.pop(0)
                send(reply)

        async def check(url, **keys):
            async with Reader(source(url, timeout="50ms", **keys)) as plc:
                tags = plc.tag("hr:0", "uint16"), plc.tag("hr:500", "uint16")
                for _ in range(3):
                    before = peer.registers[0]
                    counter, constant = await plc.until(GOOD, *tags)
                    assert counter.value > max(before, 1000 * behind)
                    assert constant.value == 500

        peer.respond = respond
        if line == "serial":
            with serial_line(tmp_path / "tty", peer.port) as url:
                await check(url, parity="none")
        else:
            await check(peer.url)


@in_virtual_time
async def test_a_unit_that_stays_one_reply_behind_is_never_good():
    async with modbus_peer(rtu=True) as peer, Reader(source(peer.url, timeout="20ms")) as plc:

        async def respond(request, send):
            reply = peer.reply(request)
            asyncio.get_running_loop().call_later(0.06, send, reply)

        peer.respond = respond
        tags = plc.tag("hr:1", "uint16"), plc.tag("hr:500", "uint16")
        while len(peer.requests) < 6:
            assert {reading.quality for reading in await plc.read(*tags)} == {BAD}
            await asyncio.sleep(0.002)


@in_virtual_time
async def test_a_unit_is_left_alone_while_its_reply_may_be_under_way():
    async with modbus_peer(rtu=True) as peer, Reader(source(peer.url, timeout="1s")) as plc:

        async def respond(request, send):
            pass

        peer.respond = respond
        for _ in range(15):
            assert (await plc.read(plc.tag("hr:1", "uint16")))[0].reason == "plc: no answer"
            await asyncio.sleep(0.1)
    assert len(peer.requests) == 1


@in_virtual_time
async def test_a_peer_that_repeats_itself_with_transaction_0_does_not_shift_the_reads():
    async with modbus_peer() as peer, Reader(source(peer.url)) as plc:
        peer.zero_transaction = True

        async def respond(request, send):
            send(peer.reply(request))
            send(peer.reply(request))

        peer.respond = respond
        for _ in range(3):
            assert await plc.values(plc.tag("hr:1", "uint16"), plc.tag("hr:500", "uint16")) == [
                1,
                500,
            ]


@pytest.mark.parametrize("noise", [b"HTTP/1.1 400 Bad Request\r\n\r\n", b"\0\1\0\0\0\2\1\x63"])
@in_virtual_time
async def test_a_peer_that_does_not_speak_modbus_is_bad_until_it_does(noise):
    async with modbus_peer() as peer, Reader(source(peer.url, timeout="100ms")) as plc:

        async def respond(request, send):
            peer.connections[-1].write(noise)

        peer.respond = respond
        (reading,) = await plc.read(tag := plc.tag("hr:7", "uint16"))
        assert reading.quality is BAD
        assert "unexpected" not in reading.reason
        del peer.respond
        assert (await plc.until(GOOD, tag))[0].value == 7


@pytest.mark.parametrize("when", ["while idle", "at the next request"])
@asynchronous
async def test_a_gateway_that_closes_idle_connections_costs_no_poll(when):
    async with modbus_peer() as peer, Reader(source(peer.url)) as plc:

        async def respond(request, send):
            if when == "at the next request" and len(peer.requests) % 2 == 0:
                peer.connections[-1].close()
                return
            send(peer.reply(request))
            if when == "while idle":
                peer.connections[-1].close()

        peer.respond = respond
        for _ in range(5):
            assert await plc.values(plc.tag("hr:7", "uint16")) == [7]
    assert len(peer.connections) == 5


@pytest.mark.parametrize("rtu", [False, True])
@in_virtual_time
async def test_a_converter_that_rebooted_gets_a_new_connection_at_the_first_timeout(rtu):
    async with modbus_peer(rtu) as peer, Reader(source(peer.url, timeout="100ms")) as plc:
        await plc.until(GOOD, tag := plc.tag("hr:7", "uint16"))
        forgotten = len(peer.connections)

        async def respond(request, send):
            if len(peer.connections) > forgotten:
                send(peer.reply(request))

        peer.respond, asked = respond, len(peer.requests)
        assert (await plc.read(tag))[0].reason == "plc: no answer"
        await until(lambda: peer.connections[forgotten - 1].is_closing())
        assert len(peer.requests) == asked + 1  # no retries that would hold up the scan
        assert (await plc.until(GOOD, tag))[0].value == 7


@asynchronous
async def test_connections_are_kept_alive():
    async with modbus_peer() as peer, Reader(source(peer.url)) as plc:
        await plc.values(plc.tag("hr:7", "uint16"))
        connection = plc.plant._sources["plc"].driver._link._transport.get_extra_info("socket")
        assert connection.getsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE)


@asynchronous
async def test_a_dead_unit_is_asked_less_and_less_and_leaves_the_bus_to_the_others():
    async with modbus_peer(rtu=True) as peer:

        async def respond(request, send):
            if request.unit != 2:
                send(peer.reply(request))

        peer.respond = respond
        async with Reader(
            source(peer.url), source(peer.url, "dead", unit=2, timeout="20ms")
        ) as bus:
            living, dead = bus.tag("hr:7", "uint16"), bus.tag("hr:7", "uint16", source="dead")
            scans = 0
            while sum(request.unit == 2 for request in peer.requests) < 5:
                lost, found = await asyncio.gather(bus.read(dead), bus.values(living))
                assert (lost[0].reason, found) == ("dead: no answer", [7])
                scans += 1
    assert scans > 5


@asynchronous
async def test_a_unit_that_its_gateway_cannot_reach_is_bad_as_a_whole():
    async with modbus_peer() as peer, Reader(source(peer.url)) as plc:

        async def respond(request, send):
            send(peer.refusal(request, 0x0B))

        peer.respond = respond
        readings = await plc.read(plc.tag("hr:0", "uint16"), plc.tag("hr:500", "uint16"))
    assert all("the unit does not answer the gateway" in reading.reason for reading in readings)
    assert len(peer.requests) == 1


@asynchronous
async def test_a_serial_port_that_is_unplugged_and_comes_back(tmp_path):
    path = tmp_path / "tty"
    port = source(f"modbus-rtu://{path}", parity="none", timeout="100ms")
    async with modbus_peer(rtu=True) as peer, Reader(port) as plc:
        tag = plc.tag("hr:7", "uint16")
        assert (await plc.read(tag))[0].reason == "plc: cannot connect: No such file or directory"
        for _ in range(2):
            with serial_line(path, peer.port):
                assert (await plc.until(GOOD, tag))[0].value == 7
            await plc.until(BAD, tag)


@asynchronous
async def test_a_serial_port_in_use_or_of_the_wrong_kind_is_named_as_such(tmp_path):
    async with modbus_peer(rtu=True) as peer:
        with serial_line(tmp_path / "tty", peer.port) as url:
            async with (
                Reader(source(url, parity="none")) as first,
                Reader(source(url, parity="none")) as second,
            ):
                await first.values(tag := first.tag("hr:7", "uint16"))
                assert "another program has the serial port" in (await second.read(tag))[0].reason
    (tmp_path / "file").touch()
    async with Reader(source(f"modbus-rtu://{tmp_path / 'file'}")) as plc:
        assert "not a serial port" in (await plc.read(tag))[0].reason


@asynchronous
async def test_the_log_has_one_line_for_each_change_of_state(caplog):
    caplog.set_level(logging.INFO)
    port = free_port()
    async with Reader(source(url := f"modbus-tcp://127.0.0.1:{port}", "a\nb", timeout="2s")) as plc:
        tag = plc.tag("hr:7", "uint16", source="a\nb")
        await plc.read(tag)
        async with modbus_peer(port=port):
            for _ in range(10):
                await plc.values(tag)
        await plc.until(BAD, tag)
        for _ in range(10):
            await plc.read(tag)
    refused = "cannot connect: Connection refused"
    assert caplog.messages == [
        f"source a\\nb ({url}): {m}" for m in (refused, "answering", refused)
    ]
