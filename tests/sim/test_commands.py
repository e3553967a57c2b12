"""`lgcn-sim` as users run it, watched by independent clients."""

import asyncio
import csv
import json
import re
import socket
import subprocess
import sys
import time

import pytest
from asyncua import Client, ua

from lgcn_sim.cli import main
from lgcn_sim.plc import Plc, Schedule
from lgcn_sim.points import Fault
from lgcn_sim.process import simulate
from lgcn_sim.remote import read_point
from tests.peers.required import program
from tests.support import started, wait_until


def rows(path):
    return list(csv.reader(path.read_text().splitlines()))


def test_history_is_an_export_and_a_lab_sheet(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["history", "--length=6h", "--lab-every=1h", "--truth=true.csv", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["lab_results"] == 6
    names, units, *data = rows(tmp_path / "history.csv")
    assert (names[:2], units[:2]) == (["time", "feed_rate"], ["", "t/h"])
    _, tags, _ = simulate(6, seed=0)
    assert data[1] == ["2026-01-05 00:00:14", *(f"{value:.2f}" for value in tags[1])]
    assert len(data) == len(tags)
    truth = dict(rows(tmp_path / "true.csv"))
    errors = [float(size) - float(truth[at]) for at, size in rows(tmp_path / "lab.csv")[2:]]
    assert 0 < max(map(abs, errors)) < 2


def test_history_replaces_its_own_files_but_never_a_users(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert [main(["history", "--length=1h"]) for _ in range(2)] == [0, 0]
    (tmp_path / "lab.csv").write_text(mine := "time,PS\n2025-01-01 08:00,58.2\n")
    assert main(["history", "--length=1h"]) == 2
    assert "lab.csv is not a simulated file" in capsys.readouterr().err
    assert (tmp_path / "lab.csv").read_text() == mine


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("history --length=9999d", "at most 400d"),
        ("history --length=1h --scenario=clay --scenario-at=2h", "longer --length"),
        ("history --out=a.csv --lab=a.csv", "different files"),
        ("history --out=absent/a.csv", "does not exist"),
        ("set fault=silent", "did you mean 'silence'"),
        ("set feed_rate=70", "did you mean 'feed_rate_sp'"),
        ("set mill_water_sp=0", "from 10 to 100"),
    ],
)
def test_bad_input_is_refused(arguments, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(arguments.split()) == 2
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_a_lab_result_appears_late_with_the_time_of_its_sample():
    plc = Plc(Schedule(lab_every=140, lab_delay=70))
    plc.advance(10)
    size, sampled = plc.values["true_ps"], time.time()
    plc.advance(4)
    assert plc.values["lab_time"] == 0
    plc.advance()
    assert plc.values["lab_ps"] == pytest.approx(size, abs=2)
    assert 0 < plc.values["lab_time"] <= sampled


def test_a_scenario_and_a_fault_start_when_scheduled_and_the_fault_ends():
    plc = Plc(
        Schedule(speed=1400, scenario="clay", scenario_at=28, fault=Fault.NAN, fault_for=0.01)
    )
    seen = []
    plc.watchers.append(lambda: seen.append((plc.fault, plc.values["scenario"])))

    async def watch():
        running = asyncio.create_task(plc.run())
        while seen[-1:] != [(Fault.NONE, 5)]:
            await asyncio.sleep(0.01)
        running.cancel()

    asyncio.run(watch())
    assert seen[0] == (Fault.NAN, 0)


@pytest.fixture(scope="module")
def plc():
    """A plant that stands still, at its first sample."""
    options = ("--modbus-port=0", "--opcua-port=0", "--speed=0.01", "--json")
    with started("lgcn-sim", "plc", *options, stdout=subprocess.PIPE) as process:
        yield json.loads(process.stdout.readline())
        process.terminate()
        assert process.wait(60) == 0


def mbpoll(plc, options, *values):
    argv = f"-q -m tcp -p {plc['modbus_port']} -o 10 -0 -B -1 {options} 127.0.0.1".split()
    done = subprocess.run([program("mbpoll"), *argv, *values], capture_output=True, text=True)
    return [float(n) for n in re.findall(r"^\[\d+\]:\s+(\S+)", done.stdout, re.M)], done.returncode


def test_mbpoll_reads_every_table(plc):
    _, (tags,), _ = simulate(0.001, seed=0)
    assert mbpoll(plc, "-r 0 -c 5 -t 4:float")[0] == pytest.approx(tags, abs=1e-3)
    assert mbpoll(plc, "-r 0 -c 9 -t 3")[0][::2] == [round(10 * tag) for tag in tags]
    assert mbpoll(plc, "-r 0 -c 2 -t 1")[0] == mbpoll(plc, "-r 0 -c 2 -t 0")[0] == [1, 0]


def test_mbpoll_writes_a_set_point_but_not_a_measurement_or_nonsense(plc):
    assert mbpoll(plc, "-r 60 -t 4:float", "77.5")[1] == 0
    assert mbpoll(plc, "-r 60 -t 4:float", "900")[1] != 0
    assert mbpoll(plc, "-r 0 -t 4:float", "77.5")[1] != 0
    assert read_point(plc["modbus_port"], "feed_rate_sp") == 77.5


def test_set_switches_a_fault_on_and_off_and_hands_a_set_point_back(plc):
    port = plc["modbus_port"]
    assert main(["set", f"--modbus-port={port}", "fault=holes", "mill_water_sp=80"]) == 0
    assert mbpoll(plc, "-r 8 -c 4")[1] != 0
    assert read_point(port, "mill_water_sp") == 80
    assert main(["set", f"--modbus-port={port}", "fault=none", "mill_water_sp=auto"]) == 0
    assert mbpoll(plc, "-r 8 -c 4")[1] == 0
    assert 30 <= read_point(port, "mill_water_sp") <= 42


def test_opcua_shows_the_same_plant_and_takes_set_points(plc):
    async def visit():
        async with Client(plc["opcua"], timeout=60, watchdog_intervall=60) as client:
            index = await client.get_namespace_index("urn:example:mill")
            current, wanted = (
                client.get_node(ua.NodeId(name, index))
                for name in ("MillCurrent", "OverflowConcentrationSP")
            )
            await wanted.write_value(47.5, ua.VariantType.Float)
            with pytest.raises(ua.uaerrors.BadOutOfRange):
                await wanted.write_value(0.475, ua.VariantType.Float)
            with pytest.raises(ua.uaerrors.BadUserAccessDenied):
                await current.write_value(1.0, ua.VariantType.Float)
            return await current.read_value()

    assert asyncio.run(visit()) == read_point(plc["modbus_port"], "mill_current")
    assert read_point(plc["modbus_port"], "overflow_concentration_sp") == 47.5


def test_a_port_that_is_taken_is_named():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        option = f"--modbus-port={taken.getsockname()[1]}"
        with started("lgcn-sim", "plc", option, "--no-opcua", stderr=subprocess.PIPE) as process:
            assert "choose another" in process.stderr.read()
            assert process.wait() == 1


def test_without_asyncua_it_serves_modbus_alone_and_says_so():
    script = "import sys; sys.modules['asyncua'] = None; from lgcn_sim.cli import main; main()"
    argv = [sys.executable, "-c", script, "plc", "--modbus-port=0", "--speed=1000", "--json"]
    with subprocess.Popen(
        argv, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            ready = json.loads(process.stdout.readline())
            wait_until(lambda: read_point(ready["modbus_port"], "plant_hours") > 0)
        finally:
            process.terminate()
        assert ready["opcua"] is None
        assert "serving Modbus alone" in process.stderr.read()
