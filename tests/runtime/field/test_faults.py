"""Each of the simulator's faults, through the service's own scan, over each protocol."""

import asyncio
import contextlib
import math

import pytest
from asyncua import Client

from lgcn_runtime.base.records import Quality
from lgcn_runtime.field.driver import WriteError
from lgcn_runtime.field.poller import Poller
from lgcn_runtime.service import runtime
from lgcn_runtime.service.config import load_config
from lgcn_runtime.storage.model_files import save_model
from lgcn_sim.plc import Plc, Schedule
from lgcn_sim.points import NAMESPACE, POINTS, Fault
from lgcn_sim.serving import serving
from tests.runtime.field.rig import Reader, asynchronous, serial_line, source
from tests.runtime.field.virtual import in_virtual_time
from tests.support import small_model

# The gap in the register map between the fourth tag and the true PS is where the holes open.
INPUTS = ("feed_rate", "mill_water", "mill_current", "true_ps")
PERIOD, TIMEOUT, FROZEN_SCANS = 0.08, 0.05, 4
SCANS_TO_LEAVE_GOOD = 2 + math.ceil(TIMEOUT / PERIOD)
SCANS_TO_RETURN = round(10 / PERIOD)
HARMLESS = (Fault.HOLES, Fault.RENUMBER)
MODEL = small_model(INPUTS)


def write_config(folder, url):
    def place(point):
        if url.startswith("opc"):
            return f'node = "nsu={NAMESPACE};s={point.node}"'
        return f'address = "hr:{point.address}", type = "float32"'

    keys = "" if url.startswith("opc") else "max_gap = 40"
    keys += '\nparity = "none"' if url.startswith("modbus-rtu:") else ""
    frozen = f'frozen_after = "{(FROZEN_SCANS - 0.5) * PERIOD:.3f}s"'
    inputs = "\n".join(f'{n} = {{ source = "plc", {place(POINTS[n])}, {frozen} }}' for n in INPUTS)
    save_model(MODEL, folder / "model.msgpack")
    (folder / "config.toml").write_text(f"""
[sources.plc]
url = "{url}"
timeout = "{TIMEOUT}s"
{keys}
[sensors.Mill1]
model = "model.msgpack"
period = "{PERIOD}s"
[sensors.Mill1.inputs]
{inputs}
""")
    return load_config(folder / "config.toml")


class Bench:
    """Moves the plant on by one sample for each scan, and holds every Good value to the truth."""

    def __init__(self, plc, config, plant, device):
        self.plc, self.device = plc, device
        self.truths = []
        self.scanner = runtime.Scanner(config.sensors["Mill1"], plant, device)

    def time(self):
        """Stands in for the scanner's clocks: a loaded machine's delays are beside the point."""
        return 1.8e9 + PERIOD * len(self.truths)

    monotonic = time

    async def is_good(self):
        self.plc.advance()
        self.truths.append([self.plc.values[name] for name in INPUTS])
        await asyncio.gather(self.scanner.scan(), asyncio.sleep(PERIOD))
        status = self.device.status("Mill1")
        if status.estimate.quality is not Quality.GOOD:
            return False
        read = [reading.value for reading in status.readings]
        assert any(read == pytest.approx(truth, rel=1e-6) for truth in self.truths[-2:]), (
            self.plc.fault
        )
        assert status.estimate.values[0] == pytest.approx(MODEL.predict(read)[0])
        return True

    async def becomes_good(self):
        for _ in range(SCANS_TO_RETURN):
            if await self.is_good():
                return True
        return False


@pytest.mark.parametrize("protocol", ["tcp", "rtu over tcp", "serial", "opcua"])
@pytest.mark.usefixtures("no_warm_up")
@asynchronous
async def test_each_fault_leaves_good_in_time_and_needs_no_restart(protocol, tmp_path, monkeypatch):
    plc, rtu = Plc(Schedule(late_by=3 * TIMEOUT)), protocol in ("rtu over tcp", "serial")
    faults = list(Fault)[1 : list(Fault).index(Fault.RENUMBER) + 1]  # the rest are devices' habits
    async with contextlib.AsyncExitStack() as stack:
        ports = (0, 0 if protocol == "opcua" else None)
        modbus, opcua = await stack.enter_async_context(serving(plc, "127.0.0.1", ports, rtu))
        url = f"modbus-{'rtu-' * rtu}tcp://127.0.0.1:{modbus}"
        if protocol == "opcua":
            url = f"opc.tcp://127.0.0.1:{opcua}"
        elif protocol == "serial":
            url = stack.enter_context(serial_line(tmp_path / "tty", modbus))
            faults = [Fault.SILENCE, Fault.LATE, Fault.SHORT]  # a wire has no connection to drop
        config = write_config(tmp_path, url)
        plant = Poller(config.sources, [config.sensors["Mill1"].scan_tags()])
        stack.push_async_callback(plant.close)
        bench = Bench(plc, config, plant, await stack.enter_async_context(runtime.opened(config)))
        monkeypatch.setattr(runtime, "time", bench)

        assert await bench.becomes_good()
        for fault in faults:
            plc.set_fault(fault)
            if fault in HARMLESS:
                assert all([await bench.becomes_good() for _ in range(2)]), fault
            else:
                allowed = FROZEN_SCANS + 1 if fault == Fault.FROZEN else SCANS_TO_LEAVE_GOOD
                goods = [await bench.is_good() for _ in range(allowed + 2)]
                assert not any(goods[allowed - 1 :]), (fault, goods)
            plc.set_fault(Fault.NONE)
            assert await bench.becomes_good(), fault


@asynchronous
async def test_the_simulators_opcua_server_has_the_habits_of_real_ones(no_warm_up):
    plc = Plc(Schedule(lab_every=14, lab_delay=0))
    plc.advance(2)
    async with (
        serving(plc, "127.0.0.1", (0, 0)) as (_, port),
        Reader(source(f"opc.tcp://127.0.0.1:{port}", timeout="2s")) as dcs,
    ):
        feed, water, sampled, estimate = (
            dcs.tag(f"nsu={NAMESPACE};s={name}")
            for name in ("FeedRate", "MillWater", "LabTime", "Estimate")
        )

        async def shows(tag, value):
            async with asyncio.timeout(60):
                while (await dcs.until(Quality.GOOD, tag))[0].value != pytest.approx(
                    value, rel=1e-6
                ):
                    await asyncio.sleep(0.01)

        await dcs.until(Quality.GOOD, feed)
        before = plc.values["mill_water"]
        plc.set_fault(Fault.LAZY)
        plc.advance()
        await shows(feed, plc.values["feed_rate"])
        async with Client(f"opc.tcp://127.0.0.1:{port}", timeout=60) as plain:
            assert await plain.get_node("ns=2;s=MillWater").read_value() == pytest.approx(before)
        await shows(water, plc.values["mill_water"])
        for fault, said in ((Fault.SUSPENDED, "Suspended"), (Fault.NO_DATA, "ServiceLevel is 1")):
            plc.set_fault(fault)
            assert said in (await dcs.until(Quality.BAD, feed))[0].reason
            plc.set_fault(Fault.NONE)
            await dcs.until(Quality.GOOD, feed)
        plc.set_fault(Fault.CLOCK)
        await asyncio.sleep(1.1)  # asyncua's own clock would have ticked by now
        plc.advance()
        await shows(feed, plc.values["feed_rate"])
        assert (await dcs.values(sampled))[0] == pytest.approx(plc.values["lab_time"], abs=10)
        assert "20m behind" in dcs.plant.driver("plc").notes[0]
        plc.set_fault(Fault.CLAMP)
        with pytest.raises(WriteError, match="GoodClamped"):
            await dcs.plant.write(estimate, 58.0)
        assert await dcs.values(estimate) == [50]


@in_virtual_time
async def test_the_simulator_can_ignore_function_16():
    plc = Plc(Schedule())
    plc.set_fault(Fault.SINGLE_WRITES)
    async with (
        serving(plc, "127.0.0.1", (0, None)) as (port, _),
        Reader(source(f"modbus-tcp://127.0.0.1:{port}")) as client,
    ):
        tag = client.tag("hr:100", "uint16")
        with pytest.raises(WriteError, match="no answer"):
            await client.plant.write(tag, 7)
        await client.plant.write(tag, 8)
        assert await client.values(tag) == [8]
