"""`lgcn-deploy` against real services."""

import asyncio
import math
import shlex
import time
from datetime import UTC, datetime

import pytest

from lgcn_deploy import rollout
from lgcn_runtime import load_model
from lgcn_trainer.read.files import ReadOptions, read_table
from tests.deploy.rig import INPUTS, deploy, model_file, runtime
from tests.runtime.serve.opcua.rig import plain, read, until, watch
from tests.support import free_port, run, wait_until


def enter_lab_results(mill, values):
    for value in values:
        scans = mill.sensor()["scans"]
        wait_until(lambda scans=scans: mill.sensor()["scans"] > scans)
        assert deploy("lab", value, "--at", "now", "--json").result["outcome"] == "used"


def test_enrolment_is_two_steps_that_compare_a_fingerprint(gateway):
    mill = gateway().start()
    added = run("lgcn-deploy", "add", "mill", mill.url)
    listed = runtime("trust", "list", mill.config, "--json").json
    assert listed["device_fingerprint"] in added.stdout
    assert listed["clients"] == []
    early = deploy("status")
    assert early.code == 1
    assert "does not trust this computer" in early.err

    words = shlex.split(added.stdout.splitlines()[-1].replace("CONFIG", str(mill.config)))
    impostor = runtime(*words[1:-1], "0" * 32)
    assert impostor.code == 2
    assert "nothing was trusted" in impostor.err
    assert deploy("status").code == 1
    assert run(*words).returncode == 0
    mill.wait_for(50.0)
    assert "PS = 50 %" in run("lgcn-deploy", "status").stdout

    name = words[words.index("--name") + 1]
    assert runtime("trust", "remove", mill.config, name).code == 0
    assert deploy("status").code == 1
    changes = [event for event in mill.history()["events"] if event["kind"] == "trust"]
    assert [event["text"].split()[0] for event in changes] == ["trusted", "withdrew"]
    assert all(event["who"].endswith("(local)") for event in changes)


def test_a_device_that_shows_another_certificate_is_sent_nothing(gateway):
    mill = gateway().start().enrol()
    wrong = deploy("add", "other", mill.url, "--fingerprint", "0" * 32)
    assert (wrong.code, "nothing was added" in wrong.err) == (1, True)
    mill.stop()
    (mill.state / "opcua" / "server.pem").unlink()
    mill.start()
    for command in (("push", model_file(mill.folder, 50.2)), ("add", "mill", mill.url)):
        refused = deploy(*command)
        assert (refused.code, "now shows the fingerprint" in refused.err) == (1, True)
    assert mill.sensor()["model_version"] == 1
    assert deploy("remove", "mill").code == 0
    assert deploy("add", "mill", mill.url, "--json").json["trusted"]


def test_push_compare_roll_back_and_pull(gateway, monkeypatch):
    mill = gateway().start().enrol()
    monkeypatch.chdir(mill.folder)
    good, bad = model_file(mill.folder, 50.1), model_file(mill.folder, 56.0)
    mill.wait_for(50.0)
    enter_lab_results(mill, [50.1, 50.0, 50.2, 50.1, 50.1, 50.0])

    trial = deploy("push", good, "--dry-run", "--json").result
    assert (trial["outcome"], trial["version"]) == ("would switch", 1)
    assert trial["comparison"]["targets"]["PS"]["lab_results"] > 0
    refused = deploy("push", bad)
    assert (refused.code, refused.out) == (1, "")
    assert "--force" in refused.err
    assert mill.sensor()["model_version"] == 1

    assert "version 2 is live" in deploy("push", good).out
    again = deploy("push", good, "--json")
    assert (again.code, again.result["outcome"], again.result["version"]) == (0, "unchanged", 2)
    assert deploy("push", bad, "--force", "--json").result["version"] == 3
    assert deploy("rollback", "--json").result["version"] == 2
    assert deploy("rollback", "--to", 9).code == 2

    versions = deploy("history", "--json").result["versions"]
    assert [(each["origin"], each["who"], each["live"]) for each in versions[1:]] == [
        ("pushed", "alice", True),
        ("pushed", "alice", False),
    ]
    assert "rolled back from version 3" in deploy("history").out

    assert deploy("pull").code == 0
    mill.wait_for(load_model("pulled.msgpack").predict([INPUTS]).item(), within=0.05)
    samples = read_table("pulled.csv", ReadOptions())  # as lgcn-train reads it
    labelled = [row for row in samples.array(["a", "b", "PS"]).tolist() if not math.isnan(row[2])]
    assert labelled == [[*INPUTS, value] for value in (50.1, 50.0, 50.2, 50.1, 50.1, 50.0)]
    assert "--force" in deploy("pull").err

    future = datetime.fromtimestamp(time.time() + 86400, UTC).isoformat(timespec="seconds")
    set_aside = deploy("lab", 50, "--at", future, "--json")
    assert (set_aside.code, set_aside.result["outcome"]) == (1, "set aside")


def test_pushes_during_scans_lose_no_scan_and_show_no_bad(gateway):
    # A period that even a crowded machine keeps, so that a missed scan is the push's doing.
    mill = gateway(opcua="anonymous_read = true", period="1s").start().enrol()
    before = mill.wait_for(50.0)
    large = model_file(mill.folder, 50.3, nodes=1000)

    async def push_while_subscribed():
        async with plain(mill.url) as client:
            watcher = await watch(client)
            for command in (("push", large, "--force"), ("rollback",)):
                seen = len(watcher.seen)
                done = await asyncio.to_thread(run, "lgcn-deploy", *command)
                assert done.returncode == 0, done.stderr
                await until(lambda seen=seen: len(watcher.seen) > seen)
            assert (await read(client, "Mill1.ModelVersion")).Value.Value == 1
            return watcher.seen

    seen = asyncio.run(push_while_subscribed())
    assert {status for _, status in seen} <= {"Good", "Uncertain"}
    assert len({value for value, _ in seen}) > 1
    assert mill.sensor()["missed_scans"] == before["missed_scans"]


def test_a_rollout_goes_in_order_and_stops_at_a_failure(gateway, tmp_path):
    first, last = gateway("first").start().enrol(), gateway("last").start().enrol()
    unplugged = gateway("unplugged", plant_port=free_port()).start().enrol()
    first.wait_for(50.0)
    model = model_file(tmp_path, 50.2)

    def outcomes(*args):
        done = deploy(*args, "--json")
        assert done.code == (0 if done.json["ok"] else 1)
        return [(each["device"], each.get("outcome"), each["ok"]) for each in done.json["results"]]

    unnamed = deploy("push", model)
    assert (unnamed.code, "--device" in unnamed.err) == (2, True)
    assert "did you mean 'first'" in deploy("push", model, "--device", "frist").err
    assert outcomes("push", model, "--device", "first,unplugged,last") == [
        ("first", "switched", True),
        ("unplugged", "switched", False),  # its tag is Bad, which proves nothing
        ("last", "skipped", False),
    ]
    unplugged.stop()
    assert outcomes("push", model, "--device", "unplugged", "--device", "last") == [
        ("unplugged", "failed", False),
        ("last", "skipped", False),
    ]
    assert last.sensor()["model_version"] == 1
    assert [ok for _, _, ok in outcomes("status")] == [True, True, False]
    assert outcomes("push", model, "--device", "first,last") == [
        ("first", "unchanged", True),
        ("last", "switched", True),
    ]


@pytest.mark.parametrize(
    ("last", "complaint"),
    [({}, ""), ({"quality": "Bad"}, "its tag is Bad"), ({"problem": "stuck", "scans": 7}, "stuck")],
)
def test_a_rollout_judges_a_switch_by_a_scan_on_the_new_model(last, complaint, monkeypatch):
    """The device confirms without one where its period is long."""
    monkeypatch.setattr(rollout, "_LOOK_SECONDS", 0)
    old = {"problem": "", "model_version": 1, "scans": 7, "quality": "Good", "reason": ""}
    states = [old, old, old | {"model_version": 2, "scans": 8} | last]

    async def call(name):
        state = states.pop(0)
        return {"problem": state["problem"], "sensors": {"Mill1": state}}

    problem = asyncio.run(rollout._unproven(call, {"sensor": "Mill1", "version": 2}))
    assert (states, bool(problem), complaint in problem) == ([], bool(complaint), True)


@pytest.mark.parametrize(
    ("args", "complaint"),
    [
        (("status",), "lgcn-deploy add"),
        (("push", "missing.msgpack"), "missing.msgpack"),
        (("push", __file__), "test_commands.py"),
        (("add", "a b", "opc.tcp://127.0.0.1:1"), "cannot name a device"),
        (("add", "mill", "http://127.0.0.1"), "not an OPC UA address"),
        (("lab", "58.2"), "--at"),
        (("rollback", "--to", "-1"), "whole number"),
    ],
)
def test_bad_input_gets_one_line_and_exit_2(args, complaint):
    done = deploy(*args)
    assert (done.code, done.out, done.err.count("\n")) == (2, "", 1)
    assert complaint in done.err
