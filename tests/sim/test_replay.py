"""`lgcn-sim plc --replay`, from the files to a Good tag."""

import asyncio
import json
import math
import subprocess
import tomllib

import pytest

from lgcn_runtime.base.records import Quality
from lgcn_runtime.field.poller import Poller
from lgcn_runtime.service import runtime
from lgcn_runtime.service.config import load_config
from lgcn_runtime.storage.model_files import save_model
from lgcn_sim.cli import main
from lgcn_sim.plc import Schedule
from lgcn_sim.recording import read_recording
from lgcn_sim.replay import Replay
from lgcn_sim.replay_command import config_text
from lgcn_trainer.read.table import ReadOptions
from tests.runtime.field.rig import Reader, source
from tests.support import small_model, started

NAMES = ("Feed rate", 'Dichte "ü"')


@pytest.fixture
def files(tmp_path):
    """Hourly rows, whose first tag is the hour; a gap of a month; results that come 2 h late."""
    days = [f"2026-01-05 {hour:02}:00" for hour in range(12)]
    days += [f"2026-02-05 {hour:02}:00" for hour in range(12, 24)]
    rows = [
        f"{day};{hour};{'' if hour in (0, 7) else 50 + hour % 3}" for hour, day in enumerate(days)
    ]
    (tmp_path / "history.csv").write_text(
        "\n".join(['time;Feed rate;"Dichte ""ü"""', *rows]), "utf-8"
    )
    (tmp_path / "lab.csv").write_text(
        "sampled,reported,PS\n"
        "2026-01-05 03:00,2026-01-05 05:00,53.5\n"
        "2026-01-05 04:00,2026-01-05 05:00,54.5\n"
        "2026-01-20 00:00,2026-01-20 02:00,99.5\n"
        "2026-02-05 23:00,2026-02-06 01:00,73.5\n"
    )
    return tmp_path / "history.csv", tmp_path / "lab.csv"


@pytest.mark.parametrize("speed", [60, 3600])
def test_results_come_as_late_as_they_were_and_are_dated_within_their_rows(files, speed):
    recording = read_recording([files[0]], files[1], (), 600, ReadOptions())
    replay, hour = Replay(recording, Schedule(speed=speed)), 3600 / speed
    shown, results, tick = {}, {}, replay.period / 2
    for count in range(round(50 * hour / tick)):
        replay.move_to(now := count * tick, 1000 + now)
        shown[count] = replay.values["tag 0"]
        assert math.isnan(replay.values["tag 1"]) == (shown[count] == 7)
        if not math.isnan(value := replay.values["lab 0"]):
            results.setdefault((replay.values["time 0"] - 1000, value), now)
    assert list(dict.fromkeys(shown.values())) == list(range(1, 24))
    assert [value for _, value in results] == [53.5, 54.5, 73.5] * 2
    for (sampled, value), appeared in results.items():
        assert shown[round(sampled / tick)] + 50.5 == value
        if value != 54.5:  # which waits its turn behind the one that was reported with it
            assert (appeared - sampled) / hour == pytest.approx(2, abs=0.2)


def test_a_target_among_the_columns_is_a_lab_result_and_no_tag(files):
    recording = read_recording([files[0]], None, [NAMES[0]], 600, ReadOptions())
    assert (recording.names, list(recording.results)) == ([NAMES[1]], [NAMES[0]])


def test_of_a_sheet_with_several_columns_the_user_chooses(files):
    files[1].write_text("time,PS,Fe\n2026-01-05 03:00,53.5,61.2\n2026-01-05 04:00,54.1,60.7\n")
    replay = Replay(read_recording([files[0]], files[1], (), 600, ReadOptions()), Schedule())
    text = config_text(replay, "modbus-tcp://127.0.0.1:5020", targets_are_named=False)
    assert "lab" not in tomllib.loads(text)["sensors"]["Mill1"]
    assert "# [sensors.Mill1.lab.Fe]" in text


@pytest.mark.parametrize("has_web", [False, True])
def test_a_rehearsal_has_its_own_state_and_a_page_on_loopback(files, monkeypatch, has_web):
    monkeypatch.setattr("lgcn_sim.replay_command.has_extra", lambda extra: has_web)
    replay = Replay(read_recording([files[0]], files[1], (), 600, ReadOptions()), Schedule())
    config = tomllib.loads(config_text(replay, "modbus-tcp://127.0.0.1:5020", True))
    assert config["state_dir"] == "replay-state"
    assert config.get("web") == ({"listen": "127.0.0.1:8080"} if has_web else None)


def test_the_printed_config_gives_a_good_tag_and_lab_results(files, tmp_path):
    save_model(small_model(NAMES), tmp_path / "model.msgpack")
    options = ("--replay", files[0], "--lab", files[1], "--speed=14400", "--json")
    ports = ("--modbus-port=0", "--opcua-port=0")

    async def watch(config, opcua):
        sensor, poller = config.sensors["Mill1"], Poller(config.sources, [])
        async with runtime.opened(config) as device, asyncio.timeout(60):
            scanner = runtime.Scanner(sensor, poller, device)
            while device.status("Mill1").estimate.quality is not Quality.GOOD:
                await asyncio.gather(scanner.scan(), asyncio.sleep(sensor.period))
        lab = sensor.lab_tags["PS"].tags()
        await poller.close()
        async with Reader(*config.sources.values(), source(opcua, "dcs")) as plc:
            assert (await plc.until(Quality.GOOD, *lab))[0].value in (53.5, 54.5, 73.5)
            tag = plc.tag("nsu=urn:example:mill;s=Tags", source="dcs", index=0)
            assert 1 <= (await plc.values(tag))[0] <= 23

    with started("lgcn-sim", "plc", *options, *ports, stdout=subprocess.PIPE) as process:
        ready = json.loads(process.stdout.readline())
        (tmp_path / "mill.toml").write_text(ready["config"], "utf-8")
        asyncio.run(watch(load_config(tmp_path / "mill.toml"), ready["opcua"]))
        assert main(["set", f"--modbus-port={ready['modbus_port']}", "fault=nan"]) == 0


def test_bad_input_is_refused(files, capsys, monkeypatch):
    history, lab = map(str, files)
    files[1].write_text("time,PS\n2020-01-05 03:00,53.5\n2020-01-05 04:00,53.1\n")
    for arguments, said in (
        (["--lab", lab], "--lab needs --replay"),
        (["--replay", history + "x"], "history.csvx"),
        (["--replay", history, "--lab", lab], "no sample falls within the history"),
        (["--replay", history, "--lab", lab, "--target", "Fe"], "Fe"),
    ):
        assert main(["plc", *arguments]) == 2
        assert said in capsys.readouterr().err
    monkeypatch.setattr("lgcn_runtime.base.extras.find_spec", lambda name: None)
    assert main(["plc", "--replay", history]) == 1
    assert "lightgcnet[train]" in capsys.readouterr().err
