"""The commands on the device itself, with the service stopped and running."""

import asyncio
import contextlib
import os
import shutil
import stat
import subprocess
import sys
import tempfile
import threading
from pathlib import Path

import pytest

from lgcn_runtime.base.errors import OperationError
from lgcn_runtime.serve import local_requests, request_spool
from tests.deploy.rig import Gateway, model_file, runtime
from tests.runtime.serve.opcua.rig import asynchronous, until
from tests.support import run, started, wait_until

FINGERPRINT = "ab" * 16


@pytest.mark.parametrize("running", [False, True], ids=["stopped", "running"])
def test_a_device_with_no_opc_ua_is_updated_with_the_same_checks(gateway, running, tmp_path):
    # Whichever process imports asyncua fails, as it would in the base install.
    (tmp_path / "asyncua.py").write_text("raise ImportError('not installed')")
    base_install = os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path), *sys.path[1:]])}
    mill = gateway(opcua=None)
    if running:
        mill.start(env=base_install).wait_for(50.0)
    assert mill.local("health").code == (0 if running else 1)
    assert bool(mill.local("status", "--json").json["problem"]) != running

    mismatched = mill.local("push", model_file(tmp_path, 50.1, inputs=("a", "x")))
    assert (mismatched.code, "'x'" in mismatched.err) == (2, True)
    model = model_file(tmp_path, 50.2)
    assert mill.local("push", model, "--dry-run", "--json").json["outcome"] == "would switch"
    pushed = run("lgcn-runtime", "push", mill.config, model, env=base_install)
    assert "version 2 is live" in pushed.stdout, pushed.stderr
    assert mill.local("push", model, "--json").json["outcome"] == "unchanged"
    if not running:
        mill.start()
    mill.wait_for(50.2)
    assert mill.local("rollback", "--json").json["version"] == 1
    mill.wait_for(50.0)
    assert mill.local("lab", 50.3, "--at", "now", "--json").json["outcome"] == "used"
    assert mill.history()["versions"][1]["who"].endswith("(local)")


def test_a_socket_left_by_a_killed_service_is_neither_believed_nor_in_the_way(gateway):
    mill = gateway(opcua=None)
    mill.start().wait_for(50.0)
    mill.process.kill()
    mill.process.wait()
    assert stat.S_IMODE((mill.state / "socket").stat().st_mode) == 0o600
    assert "not running" in mill.local("health").err
    mill.start().wait_for(50.0)
    assert mill.local("health").code == 0


@asynchronous
async def test_a_request_file_left_from_before_a_start_is_not_carried_out(tmp_path):
    stale, handled = tmp_path / "requests" / "old.request", []

    async def handle(request):
        handled.append(request)
        return b"done"

    stale.parent.mkdir()
    stale.write_bytes(b"old")
    service = asyncio.create_task(request_spool.serve(tmp_path, handle))
    await until(lambda: not stale.exists())
    stale.with_name("new.request").write_bytes(b"new")
    await until(stale.with_name("new.reply").exists)
    service.cancel()
    assert handled == [b"new"]


def test_a_request_that_nobody_takes_is_withdrawn(tmp_path, monkeypatch):
    monkeypatch.setattr(request_spool, "_TAKE_SECONDS", 0.0)
    with pytest.raises(request_spool.NotTaken):
        asyncio.run(local_requests.ask_service(tmp_path, "Status", "someone"))
    assert not list((tmp_path / "requests").iterdir())


@pytest.mark.parametrize("way", ["socket", "files"])
@asynchronous
async def test_a_slow_request_holds_up_neither_another_nor_the_scans(tmp_path, monkeypatch, way):
    folder = tmp_path / ("long" * 40)
    folder.mkdir()
    pushing, pushed, flushed_by = asyncio.Event(), asyncio.Event(), set()

    async def push(device, who):
        pushing.set()
        await pushed.wait()

    async def status(device, who):
        return "fine"

    def fsync(descriptor):  # an SD card can take seconds
        if Path(os.readlink(f"/proc/self/fd/{descriptor}")).match(".*.reply.*"):
            flushed_by.add(threading.current_thread())

    async def no_sockets(*args, **options):
        raise PermissionError

    monkeypatch.setattr(local_requests, "LOCAL_OPERATIONS", {"Push": push, "Status": status})
    monkeypatch.setattr(request_spool, "_TAKE_SECONDS", 20.0)
    monkeypatch.setattr(os, "fsync", fsync)
    if way == "files":
        monkeypatch.setattr(asyncio, "start_unix_server", no_sockets)
    service = asyncio.create_task(local_requests.serve_local_requests(folder, None))
    await until(lambda: way == "files" or (folder / "socket").exists())
    asking = asyncio.create_task(local_requests.ask_service(folder, "Push", "someone"))
    await pushing.wait()
    assert await local_requests.ask_service(folder, "Status", "someone") == "fine"
    with pytest.raises(OperationError, match="could not do it"):
        await local_requests.ask_service(folder, "Junk", "someone")
    pushed.set()
    await asking
    service.cancel()
    assert bool(flushed_by) == (way == "files")
    assert threading.current_thread() not in flushed_by


def test_trust_is_changed_and_recorded_while_the_service_is_stopped(gateway):
    mill = gateway()

    def trust(verb, *args):
        return runtime("trust", verb, mill.config, *args)

    assert trust("add", FINGERPRINT, "--name", "scada").code == 0
    assert trust("add", FINGERPRINT, "--name", "scada", "--role", "lab").code == 0
    assert "is the name of" in trust("add", "cd" * 16, "--name", "SCADA").err
    assert "not a fingerprint" in trust("add", "missing.der", "--name", "x").err
    assert "did you mean 'scada'" in trust("remove", "scda").err
    assert [each["role"] for each in trust("list", "--json").json["clients"]] == ["lab"]
    assert sum(event["kind"] == "trust" for event in mill.history()["events"]) == 2
    assert "[opcua]" in runtime("trust", "list", gateway("other", opcua=None).config).err


@pytest.mark.skipif(os.name != "posix" or os.geteuid() != 0, reason="needs root")
def test_under_sudo_the_files_belong_to_the_service(plant):
    service_user = 65534
    with tempfile.TemporaryDirectory() as folder:  # pytest's own folders are closed to others
        Path(folder).chmod(0o755)
        mill = Gateway(Path(folder), plant)
        shutil.rmtree(mill.state)
        mill.local("status")  # loads what is imported late, from wherever Python is installed
        runtime("trust", "list", mill.config)
        shutil.rmtree(mill.state)
        mill.state.mkdir()
        os.chown(mill.state, service_user, service_user)
        trusted = runtime("trust", "add", mill.config, FINGERPRINT, "--name", "scada")
        assert (trusted.code, trusted.err) == (0, "")
        assert mill.local("push", model_file(Path(folder), 50.2)).code == 0
        assert {path.stat().st_uid for path in mill.state.rglob("*")} == {service_user}
        assert os.geteuid() == 0


def test_a_loss_shows_in_the_log_status_check_and_health_until_it_is_accepted(gateway):
    mill = gateway(opcua=None)
    assert mill.local("push", model_file(mill.folder, 50.2)).code == 0
    (mill.state / "state.db").write_bytes(b"")
    assert "was damaged" in mill.local("check").out
    mill.start()
    assert "was damaged" in mill.log.read_text()
    assert (mill.sensor()["quality"], mill.sensor()["reason_code"]) == ("Uncertain", 110)
    for command in ("status", "check", "health"):
        said = mill.local(command)
        assert ("was damaged" in said.out + said.err, said.code) == (True, command != "status")
    assert "The tag is Good" in mill.local("forget").out
    assert mill.local("health").code == 0


@pytest.mark.skipif(sys.platform != "linux", reason="fills the disk by a limit on the process")
def test_the_commands_reach_a_service_that_started_on_a_full_disk(gateway, tmp_path):
    from tests.runtime.device.site import no_room

    mill, model = gateway(opcua=None), model_file(tmp_path, 50.2)
    assert mill.local("push", model_file(tmp_path, 50.1)).code == 0
    with contextlib.ExitStack() as stack:
        with no_room():
            stack.enter_context(
                started("lgcn-runtime", "run", mill.config, stderr=subprocess.DEVNULL)
            )
        wait_until((mill.state / "socket").exists)
        mill.wait_for(50.1)
        with no_room():
            asked = [["health"], ["history"], ["push", model, "--dry-run"], ["push", model]]
            assert [mill.local(*each).code for each in asked] == [0, 0, 0, 1]
        assert "cannot save" in mill.sensor()["store_problem"]
