"""Habits that come together, or start and end while the runtime is reading."""

import asyncio
import contextlib
import math
import random

import pytest

from lgcn_runtime.field.driver import WriteError
from tests.runtime.field.rig import Reader, modbus_peer, source
from tests.runtime.field.test_modbus_habits import FRAMINGS, GOOD, now, refusing, scans
from tests.runtime.field.virtual import in_virtual_time


@FRAMINGS
@pytest.mark.parametrize("misses", range(2, 7))
@in_virtual_time
async def test_an_address_that_was_unlucky_from_the_start_returns_soon(rtu, misses):
    async with modbus_peer(rtu) as peer, Reader(source(peer.url, timeout="1s")) as plc:
        tags = [plc.tag(f"hr:{address}", "uint16") for address in (2, 507)]
        refusing(peer, "silence", lambda request: request.address == 507)
        while sum(request.address == 507 for request in peer.requests) < misses:
            await scans(plc, tags, 1)
        refusing(peer, "silence", lambda request: False)
        assert all((await scans(plc, tags, 10))[5:])


@FRAMINGS
@in_virtual_time
async def test_a_silent_address_spares_the_others_and_returns_after_an_outage(rtu):
    async with modbus_peer(rtu) as peer, Reader(source(peer.url, timeout="1s")) as plc:
        sound, silent = tags = [plc.tag(f"hr:{address}", "uint16") for address in (2, 507)]
        refusing(peer, "silence", lambda request: request.address == 507)
        await scans(plc, tags, 8)
        for _ in range(120):
            assert (await plc.read(sound, silent))[0].quality is GOOD
            await asyncio.sleep(1)
        assert sum(request.address == 507 for request in peer.requests) <= 8
        refusing(peer, "silence", lambda request: True)
        await scans(plc, tags, 2)
        refusing(peer, "silence", lambda request: False)
        assert all((await scans(plc, tags, 12))[7:])


@FRAMINGS
@pytest.mark.parametrize("addresses", [[7], [7, 9], [7, 8, 20, 21], [7, 8, 20]])
@in_virtual_time
async def test_with_no_gaps_nothing_but_the_tags_is_ever_read(rtu, addresses):
    rng = random.Random(1)
    async with modbus_peer(rtu) as peer, Reader(source(peer.url, timeout="1s", max_gap=0)) as plc:
        tags = [plc.tag(f"hr:{address}", "uint16") for address in addresses]
        refusing(peer, "silence", lambda request: rng.random() < 0.2)
        await scans(plc, tags, 60)
        refusing(peer, "silence", lambda request: False)
        assert all((await scans(plc, tags, 12))[8:])
    read = {(r.function, r.address + i) for r in peer.requests for i in range(r.count)}
    assert read == {(3, address) for address in addresses}


def echoing(peer, until=float("inf")):
    async def respond(request, send):
        if now() < until:
            peer.connections[-1].write(peer.asked)
        await asyncio.sleep(0.01)
        send(peer.refusal(request, 2) if request.address == 9 else peer.reply(request))

    peer.respond = respond


@in_virtual_time
async def test_an_echo_is_no_reply_on_a_line_that_is_only_written():
    async with modbus_peer(rtu=True) as peer, Reader(source(peer.url, write_function=6)) as plc:
        echoing(peer)
        with pytest.raises(WriteError, match="illegal data address"):
            await plc.plant.write(plc.tag("hr:9", "uint16"), 5)


@in_virtual_time
async def test_function_6_goes_on_after_the_echo_has_stopped():
    keys = {"write_function": 6, "timeout": "1s"}
    async with modbus_peer(rtu=True) as peer, Reader(source(peer.url, **keys)) as plc:
        echoing(peer, until=now() + 3)
        await scans(plc, [plc.tag("hr:1", "uint16")], 8)
        await plc.plant.write(plc.tag("hr:8", "uint16"), 5)
    assert peer.registers[8] == 5


@FRAMINGS
@in_virtual_time
async def test_function_6_is_found_though_a_poll_follows_each_ignored_write(rtu):
    async with modbus_peer(rtu) as peer, Reader(source(peer.url, timeout="0.2s")) as plc:
        refusing(peer, "silence", lambda request: request.function == 16)
        for _ in range(3):
            assert await scans(plc, [plc.tag("hr:1", "uint16")], 1) == [True]
            with contextlib.suppress(WriteError):
                await plc.plant.write(plc.tag("hr:8", "uint16"), 5)
    assert peer.registers[8] == 5


@FRAMINGS
@pytest.mark.parametrize("starts", [0, 10])
@pytest.mark.parametrize("addresses", [(2, 507, 800), (2, 300, 507, 800)])
@in_virtual_time
async def test_a_short_pause_stays_learned_though_some_requests_wait_by_chance(
    rtu, starts, addresses
):
    async with modbus_peer(rtu) as peer, Reader(source(peer.url, timeout="1s")) as plc:
        replied, since = -math.inf, now() + starts

        async def respond(request, send):
            nonlocal replied
            if now() < since or now() - replied >= 0.01:
                send(peer.reply(request))
                replied = now()

        peer.respond, goods = respond, []
        first, *others = (plc.tag(f"hr:{address}", "uint16") for address in addresses)
        for _ in range(150):
            await plc.read(first)  # another sensor's scan, a moment earlier
            await asyncio.sleep(0.015)
            goods += await scans(plc, others, 1)
    assert goods[20:].count(False) <= 2
