"""What a scan gets while a source is slow."""

import asyncio
from itertools import pairwise

from lgcn_runtime.base.records import Quality, Reading
from lgcn_runtime.field import poller as plant_module
from lgcn_runtime.field.driver import SourceError
from lgcn_runtime.field.poller import Poller
from tests.runtime.field.rig import PATIENT, Reader, asynchronous, modbus_peer, source, until

BRIEFLY = 0.01


def make_slow(peer):
    """The peer then answers one request for each release of the semaphore."""
    permits = asyncio.Semaphore(0)

    async def respond(request, send):
        await permits.acquire()
        send(peer.reply(request))

    peer.respond = respond
    return permits


class Clock:
    now = 1000.0

    def monotonic(self):
        return self.now


@asynchronous
async def test_a_slow_answer_is_held_then_counts_once_and_is_bad_after_the_timeout(monkeypatch):
    monkeypatch.setattr(plant_module, "time", clock := Clock())
    async with modbus_peer() as peer, Reader(source(peer.url)) as plc:
        tags = [plc.tag("hr:7", "uint16")]
        plant = plc.plant = Poller(plc.sources, [tags])
        permits = make_slow(peer)

        async def scan(after=1.0):
            clock.now += after
            (reading,) = await plant.read(tags, BRIEFLY)
            return reading

        async def answer(value):
            peer.registers[7] = value
            clock.now += 0.5
            permits.release()
            await until(lambda: plant._sources["plc"]._running is None)

        assert (await scan()).quality is Quality.BAD  # there is nothing to hold yet
        await answer(1)
        assert await scan() == Reading(1)
        assert await scan() == Reading(1, Quality.UNCERTAIN, "held: plc is slow")
        await answer(2)
        assert (await scan(after=PATIENT + 1)).quality is Quality.UNCERTAIN  # too old to be Good
        late = await scan(after=PATIENT)
        assert (late.quality, late.reason) == (Quality.BAD, "plc: no answer")
    assert len(peer.requests) <= 3  # scans do not pile up requests


@asynchronous
async def test_what_a_long_poll_read_first_is_not_good_when_it_ends(monkeypatch):
    monkeypatch.setattr(plant_module, "time", clock := Clock())
    async with modbus_peer() as peer, Reader(source(peer.url)) as plc:
        tags = [plc.tag(f"hr:{200 * n}", "uint16") for n in range(5)]  # a request each
        permits = make_slow(peer)
        await plc.plant.read(tags, BRIEFLY)
        for count in range(1, len(tags)):
            permits.release()
            await until(lambda count=count: len(peer.requests) > count)
            clock.now += 0.9 * PATIENT
        permits.release()
        first, *_ = await plc.read(*tags)
    assert first == Reading(0, Quality.UNCERTAIN, "held: plc is slow")


@asynchronous
async def test_a_failing_source_is_tried_at_growing_intervals_of_up_to_five_seconds(monkeypatch):
    monkeypatch.setattr(plant_module, "time", clock := Clock())
    async with modbus_peer() as peer, Reader(source(peer.url, timeout="1s")) as plc:
        attempts = []

        async def read(tags):
            attempts.append(clock.now)
            raise SourceError("down")

        monkeypatch.setattr(plc.plant._sources["plc"].driver, "read", read)
        for _ in range(20):
            await plc.read(plc.tag("hr:7", "uint16"))
            clock.now += 1
    assert [later - earlier for earlier, later in pairwise(attempts)] == [1, 1, 3, 5, 5]


@asynchronous
async def test_a_silent_source_does_not_hold_up_another():
    async with modbus_peer() as silent, modbus_peer() as sound:
        make_slow(silent)
        async with Reader(source(sound.url), source(silent.url, "silent")) as plc:
            waiting = asyncio.create_task(plc.read(plc.tag("hr:1", "uint16", source="silent")))
            await until(lambda: silent.requests)
            for _ in range(5):
                assert await plc.values(plc.tag("hr:7", "uint16")) == [7]
            assert not waiting.done()
            waiting.cancel()


@asynchronous
async def test_a_scan_that_is_cancelled_leaves_the_shared_poll_to_the_others():
    async with modbus_peer() as peer, Reader(source(peer.url)) as plc:
        permits, tag = make_slow(peer), plc.tag("hr:7", "uint16")
        first, second = (asyncio.create_task(plc.values(tag)) for _ in range(2))
        await until(lambda: peer.requests)
        first.cancel()
        permits.release()
        assert await second == [7]


@asynchronous
async def test_a_fault_in_a_library_is_a_bad_reading_and_not_the_end(monkeypatch, caplog):
    async with modbus_peer() as peer, Reader(source(peer.url)) as plc:
        tag = plc.tag("hr:7", "uint16")
        with monkeypatch.context() as patch:
            patch.setattr("pymodbus.framer.FramerSocket.encode", lambda *_: 1 / 0)
            assert (await plc.read(tag))[0].reason == "plc: unexpected ZeroDivisionError"
        assert await plc.values(tag) == [7]
    assert "Traceback" in caplog.text
