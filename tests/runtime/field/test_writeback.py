import math
import re

import pytest

from lgcn_runtime.base.errors import InputError
from lgcn_runtime.base.records import Quality, Variable
from lgcn_runtime.field.registers import decode
from lgcn_runtime.field.writeback import Writeback, parse_writeback, refuse_overlaps
from tests.runtime.field.rig import Reader, asynchronous, modbus_peer, source, table, until
from tests.runtime.field.statuses import PS, status

GOOD, UNCERTAIN, BAD = Quality
QUALITY, HEARTBEAT, ESTIMATE = 100, 101, 102
WORDS = """
quality = { source = "plc", address = "hr:100", type = "uint16" }
heartbeat = { source = "plc", address = "hr:101", type = "uint16" }
"""


def configured(sources, keys='type = "int16", scale = 0.1', key="estimate", more=""):
    text = f'{WORDS}{key} = {{ source = "plc", address = "hr:102", {keys} }}\n{more}'
    return parse_writeback(table(text, "writeback"), sources)


async def publish(writeback, *args, **changes):
    writeback.publish(status(*args, **changes))
    await until(writeback._task.done)


def writes(peer):
    made = [(request.address, *request.words) for request in peer.requests]
    peer.requests.clear()
    return made


@asynchronous
async def test_a_value_never_stands_under_a_better_quality_than_its_own():
    async with modbus_peer() as peer, Reader(source(peer.url)) as plc:
        writeback = Writeback(configured(plc.sources), plc.plant)
        await publish(writeback, 58.2, GOOD)
        assert writes(peer) == [(ESTIMATE, 582), (QUALITY, 192), (HEARTBEAT, 1)]
        await publish(writeback, 70.0, UNCERTAIN)
        assert writes(peer) == [(QUALITY, 64), (ESTIMATE, 700), (QUALITY, 64), (HEARTBEAT, 2)]
        await publish(writeback, math.nan, BAD)
        assert writes(peer) == [(QUALITY, 0), (ESTIMATE, 0x8000), (HEARTBEAT, 3)]
        await publish(writeback, 58.3, GOOD)
        assert writes(peer) == [(ESTIMATE, 583), (QUALITY, 192), (HEARTBEAT, 4)]
        await writeback.close()
        assert writes(peer) == [(QUALITY, 0), (ESTIMATE, 0x8000)]


@pytest.mark.parametrize(
    ("keys", "kind", "written"),
    [
        ('type = "float32"', "float32", math.nan),
        ('type = "uint16", scale = 0.1', "uint16", 65535),
        ('type = "int16", scale = 0.1, bad_value = -9999', "int16", -9999),
        ('type = "int16", scale = 0.1, bad_value = 500', "int16", -32768),  # 50.0 would look valid
        ('type = "uint16", scale = 0.001', "uint16", 0),  # and so would 65.535
        ('type = "int16", scale = 0.001, offset = 75', "int16", 32767),  # and 42.232
    ],
)
@asynchronous
async def test_bad_is_never_a_number_that_looks_valid(keys, kind, written):
    async with modbus_peer() as peer, Reader(source(peer.url)) as plc:
        await publish(Writeback(configured(plc.sources, keys), plc.plant), 58.2, BAD)
    (words,) = (request.words for request in peer.requests if request.address == ESTIMATE)
    assert decode(words, kind, "ABCD") == pytest.approx(written, nan_ok=True)


@asynchronous
async def test_an_estimate_that_does_not_fit_is_bad_and_is_logged_once(caplog):
    async with modbus_peer() as peer, Reader(source(peer.url)) as plc:
        writeback = Writeback(configured(plc.sources, 'type = "int16", scale = 0.001'), plc.plant)
        await publish(writeback, 30.0, GOOD)
        for _ in range(3):
            await publish(writeback, 58.2, GOOD)
    assert [peer.registers[a] for a in (QUALITY, HEARTBEAT, ESTIMATE)] == [0, 1, 0x8000]
    assert caplog.messages == [
        "writeback: hr:102: the value does not fit in int16; change scale or type"
    ]


@asynchronous
async def test_a_refused_estimate_does_not_leave_the_old_one_good():
    async with modbus_peer() as peer, Reader(source(peer.url)) as plc:
        writeback = Writeback(configured(plc.sources), plc.plant)
        await publish(writeback, 58.2, GOOD)

        async def respond(request, send):
            send(peer.refusal(request, 2) if request.address == ESTIMATE else peer.reply(request))

        peer.respond = respond
        await publish(writeback, 60.0, GOOD)
    assert [peer.registers[a] for a in (QUALITY, HEARTBEAT)] == [0, 1]


@asynchronous
async def test_a_device_that_only_takes_single_registers():
    async with modbus_peer() as peer, Reader(source(peer.url)) as plc:

        async def respond(request, send):
            send(peer.refusal(request, 1) if request.function == 16 else peer.reply(request))

        peer.respond = respond
        await publish(Writeback(configured(plc.sources), plc.plant), 58.2, GOOD)
    assert [peer.registers[a] for a in (QUALITY, HEARTBEAT, ESTIMATE)] == [192, 1, 582]


@asynchronous
async def test_statuses_do_not_queue_up_behind_a_slow_controller():
    async with modbus_peer() as peer, Reader(source(peer.url)) as plc:
        writeback = Writeback(configured(plc.sources), plc.plant)
        for tenths in range(500, 600):
            writeback.publish(status(tenths / 10, GOOD))
        await publish(writeback, 60.0, GOOD)
    assert writes(peer) == [(ESTIMATE, 600), (QUALITY, 192), (HEARTBEAT, 1)]


@asynchronous
async def test_an_estimate_that_is_overtaken_by_bad_is_not_called_good():
    async with modbus_peer() as peer, Reader(source(peer.url)) as plc:
        writeback = Writeback(configured(plc.sources), plc.plant)

        async def respond(request, send):
            if len(peer.requests) == 1:
                writeback.publish(status(math.nan, BAD))
            send(peer.reply(request))

        peer.respond = respond
        await publish(writeback, 58.2, GOOD)
    assert writes(peer) == [(ESTIMATE, 582), (QUALITY, 0), (ESTIMATE, 0x8000), (HEARTBEAT, 1)]


@asynchronous
async def test_a_controller_whose_reads_fail_is_still_told_bad():
    async with modbus_peer() as peer, Reader(source(peer.url)) as plc:
        writeback = Writeback(configured(plc.sources), plc.plant)
        await publish(writeback, 58.2, GOOD)

        async def respond(request, send):
            send(peer.reply(request._replace(count=2) if request.function == 3 else request))

        peer.respond = respond
        for _ in range(3):  # by now the reads rest
            await plc.until(BAD, plc.tag("hr:7", "uint16"))
        await publish(writeback, math.nan, BAD)
    assert [peer.registers[a] for a in (QUALITY, HEARTBEAT, ESTIMATE)] == [0, 2, 0x8000]


@asynchronous
async def test_closing_gives_up_on_a_silent_controller(caplog):
    async with modbus_peer() as peer, Reader(source(peer.url, timeout="20ms")) as plc:

        async def respond(request, send):
            pass

        peer.respond = respond
        writeback = Writeback(configured(plc.sources), plc.plant)
        writeback.publish(status(58.2, GOOD))
        await until(lambda: peer.requests)
        await writeback.close()
    assert any(re.match("writeback: .*no answer", line) for line in caplog.messages)


@asynchronous
async def test_a_firewall_that_stops_writes_leaves_the_reads_alone(caplog):
    async with modbus_peer() as peer, Reader(source(peer.url)) as plc:

        async def respond(request, send):
            if request.function == 3:
                send(peer.reply(request))
            else:
                peer.connections[-1].close()

        peer.respond = respond
        writeback = Writeback(configured(plc.sources), plc.plant)
        for _ in range(5):
            assert await plc.values(plc.tag("hr:7", "uint16")) == [7]
            await publish(writeback, 58.2, GOOD)
    assert caplog.messages == ["writeback: plc: the connection was closed"]


@asynchronous
async def test_with_several_targets_each_must_be_named():
    both = {"targets": (Variable("P80", "mm", 0.1, 0.3), PS), "values": (0.2, 58.2)}
    async with modbus_peer() as peer, Reader(source(peer.url)) as plc:
        named = Writeback(configured(plc.sources, key="estimates.PS"), plc.plant)
        await publish(named, 0, GOOD, **both)
        assert [peer.registers[a] for a in (QUALITY, ESTIMATE)] == [192, 582]
        await publish(Writeback(configured(plc.sources), plc.plant), 0, GOOD, **both)
        assert [peer.registers[a] for a in (QUALITY, ESTIMATE)] == [0, 0x8000]


@pytest.mark.parametrize(
    ("qualities", "both", "word"),
    [((BAD, GOOD), False, 192), ((GOOD, UNCERTAIN), False, 64), ((UNCERTAIN, GOOD), True, 64)],
)
@asynchronous
async def test_the_quality_word_is_the_worst_of_the_targets_that_are_written(qualities, both, word):
    targets = (Variable("P80", "mm", 0.1, 0.3), PS)
    values = (math.nan if qualities[0] is BAD else 0.2, 58.2)
    more = 'estimates.P80 = { source = "plc", address = "hr:104", type = "float32" }' * both
    async with modbus_peer() as peer, Reader(source(peer.url)) as plc:
        writeback = Writeback(configured(plc.sources, key="estimates.PS", more=more), plc.plant)
        await publish(writeback, 0, max(qualities), targets, values, qualities)
    assert [peer.registers[a] for a in (QUALITY, ESTIMATE)] == [word, 582]


@asynchronous
async def test_the_heartbeat_stays_within_a_signed_register():
    async with modbus_peer() as peer, Reader(source(peer.url)) as plc:
        writeback = Writeback(configured(plc.sources), plc.plant)
        writeback._beat = 32767
        await publish(writeback, 58.2, GOOD)
    assert peer.registers[HEARTBEAT] == 1


SOURCES = {name: source("modbus-tcp://127.0.0.1", name) for name in ("plc", "same")}


@pytest.mark.parametrize(
    ("estimate", "message"),
    [
        ('source = "plc", address = "ir:0", type = "int16"', "only holding registers"),
        ('source = "plc", address = "hr:0", bit = 1', "bit: does not apply"),
        ('source = "plc", address = "hr:99", type = "float32"', "would overwrite"),
        ('source = "plc", address = "hr:0", type = "uint16", bad_value = -1', "does not fit"),
        ('source = "same", address = "hr:0", type = "int16"', "the same source as quality"),
    ],
)
def test_a_faulty_table_is_refused(estimate, message):
    with pytest.raises(InputError, match=message):
        parse_writeback(table(f"{WORDS}estimate = {{ {estimate} }}"), SOURCES)


def test_an_estimate_alone_is_refused():
    text = 'estimate = { source = "plc", address = "hr:0", type = "int16" }'
    with pytest.raises(InputError, match="quality: is missing"):
        parse_writeback(table(text), SOURCES)


def test_an_input_is_not_overwritten_even_under_another_source_name():
    other_unit = source("modbus-tcp://127.0.0.1", "other", unit=2)
    plc = Reader(*SOURCES.values(), other_unit)
    written = [configured(plc.sources)]
    refuse_overlaps(plc.sources, {"feed": plc.tag("hr:102", "int16", source="other")}, written)
    with pytest.raises(InputError, match=r"writeback\.estimate: hr:102 would overwrite feed"):
        refuse_overlaps(plc.sources, {"feed": plc.tag("40103", "int16", source="same")}, written)
