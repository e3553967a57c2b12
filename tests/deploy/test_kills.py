"""A push that is cut at any moment leaves one whole model live.

LGCN_KILLS=50 sets the number of pushes; each restart of the service costs over a second.
"""

import asyncio
import multiprocessing
import os
import random
import time
from collections import Counter

import pytest

from lgcn_deploy.devices import choose
from lgcn_runtime.network.modelfile import decode_model
from tests.deploy.pusher import push
from tests.deploy.rig import INPUTS, ask, deploy, model_file

KILLS = int(os.environ.get("LGCN_KILLS", "6"))


@pytest.mark.timeout(240 + 20 * KILLS)
def test_killing_either_side_of_a_push_leaves_one_whole_model(gateway, deploy_home):
    mill = gateway(period="50ms").start().enrol()
    device, rng, tally = choose([])[0], random.Random(0), Counter()
    processes = multiprocessing.get_context("forkserver")
    processes.set_forkserver_preload(["tests.deploy.pusher"])

    def begin_push(number):
        data = model_file(mill.folder, 50 + number / 100, nodes=100).read_bytes()
        ours, theirs = processes.Pipe()
        client = processes.Process(target=push, args=(deploy_home, device, data, theirs))
        client.start()
        theirs.close()
        assert ours.recv() == "connected"
        return data, client, ours

    # Moments are drawn over the time that one whole push takes, and favour its start: the
    # transfer, the checks and the write all come before the wait for a scan.
    live, client, pipe = begin_push(1)
    started = time.monotonic()
    assert pipe.recv() == "switched"
    duration = time.monotonic() - started
    client.join()

    for number in range(2, KILLS + 2):
        new, client, pipe = begin_push(number)
        side = "service" if number % 2 else "client"
        time.sleep(duration * rng.random() ** 2)
        (mill.process if side == "service" else client).kill()
        client.join()
        try:
            confirmed = pipe.recv() == "switched"
        except EOFError:
            confirmed = False
        if side == "service":
            mill.process.wait()
            mill.start()

        old, live = live, ask(device, "PullModel", "")
        # A killed client's request may still be on its way in; the scans settle it.
        while not settled(mill, live):
            live = ask(device, "PullModel", "")
        assert live == new or (live == old and not confirmed)
        tally[f"{side} killed, {'new' if live == new else 'old'} model live"] += 1

    assert not list(mill.state.glob("*damaged*"))
    assert sum(version["live"] for version in mill.history()["versions"]) == 1
    print(dict(tally))


def test_a_push_cut_on_its_way_leaves_the_old_model(gateway):
    mill = gateway().start().enrol()
    model = model_file(mill.folder, 50.2, nodes=1000)  # many chunks long
    real_write = asyncio.selector_events._SelectorSocketTransport.write
    for share in (0.001, 0.5, 0.9999):

        def write(transport, data, share=share):
            if len(data) < model.stat().st_size:
                return real_write(transport, data)
            real_write(transport, data[: int(share * len(data))])
            return transport.write_eof()

        with pytest.MonkeyPatch.context() as line:
            line.setattr(asyncio.selector_events._SelectorSocketTransport, "write", write)
            cut = deploy("push", model, "--force")
        assert (cut.code, "gave no answer" in cut.err) == (1, True)
    assert mill.wait_for(50.0)["model_version"] == 1
    assert len(mill.history()["versions"]) == 1


def settled(mill, model):
    """Whether the tag shows what `model` gives."""
    value = mill.sensor()["targets"]["PS"]["value"]
    return value == pytest.approx(decode_model(model).predict([INPUTS]).item(), abs=1e-9)
