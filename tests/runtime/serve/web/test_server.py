import asyncio
import contextlib
import json
import socket
from dataclasses import replace

import pytest
from prometheus_client.parser import text_string_to_metric_families

from lgcn_runtime.base.errors import InputError, OperationError
from lgcn_runtime.base.records import Quality, Reading
from lgcn_runtime.base.section import Section
from lgcn_runtime.serve.web import server
from lgcn_runtime.serve.web.config import parse_web
from tests.runtime.serve.web.rig import ShownDevice, ask, bad, serving, status, two_targets


def metrics(config):
    families = text_string_to_metric_families(ask(config, "/metrics")[1])
    return {
        (s.name, *(s.labels[k] for k in sorted(s.labels))): s.value
        for f in families
        for s in f.samples
    }


def connect(config):
    return socket.create_connection((config.host, config.port), 60)


def test_metrics_carry_the_state_and_names_stay_text():
    odd = '<script>"}\n\\'
    sensor = status(
        inputs=(odd, "=SUM(A1)"), readings=(Reading(85.0), Reading(quality=Quality.BAD))
    )
    with serving(ShownDevice(sensor)) as config:
        found = metrics(config)
    assert found["lgcn_estimate", "Mill1", "PS"] == 58.24
    assert found["lgcn_quality", "Mill1"] == 0
    assert found["lgcn_scans_total", "Mill1"] == 120
    assert found["lgcn_drift", "Mill1", "steady"] == 1
    assert found["lgcn_input_out_of_range", odd, "Mill1"] == 1
    assert found["lgcn_input_quality", "=SUM(A1)", "Mill1"] == 2
    assert ("lgcn_input", "=SUM(A1)", "Mill1") not in found


def test_an_old_estimate_is_not_shown_as_good():
    fresh = status(period=1.0)
    old = replace(fresh, estimate=replace(fresh.estimate, time=fresh.estimate.time - 60))
    with serving(ShownDevice(old)) as config:
        found, shown = metrics(config), json.loads(ask(config, "/status.json")[1])["sensor"]
    assert found["lgcn_quality", "Mill1"] == 2
    assert ("lgcn_estimate", "Mill1", "PS") not in found
    assert (shown["quality"], shown["targets"][0]["value"]) == ("Bad", None)


def test_health_is_about_scanning_not_about_the_plant():
    device = ShownDevice(status(estimate=bad("plc: no answer")))
    with serving(device) as config:
        assert ask(config, "/healthz") == (200, "ok\n")
        device.stalled = "Mill1 has stopped scanning"
        assert ask(config, "/healthz") == (503, "Mill1 has stopped scanning\n")
        assert metrics(config)["lgcn_scanning",] == 0


def test_only_known_pages_can_be_read_and_nothing_written():
    with serving(ShownDevice()) as config:
        assert ask(config, "/", "HEAD") == (200, "")
        assert ask(config, "/metrics", "POST")[0] == 405
        assert ask(config, "/../server.py")[0] == 404
        assert ask(config, "/trend.json?span=9999d")[0] == 400
        with connect(config) as client:
            client.sendall(b"hello\r\n\r\n")
            assert client.recv(12) == b"HTTP/1.1 400"
        with connect(config) as client:
            client.sendall(b"GET /".ljust(server.MAX_REQUEST_BYTES, b"a"))
            assert client.recv(12) == b"HTTP/1.1 431"
        assert ask(config, "/healthz")[0] == 200


def test_idle_connections_are_bounded_and_cannot_shut_out_a_probe(monkeypatch):
    monkeypatch.setattr(server, "MAX_CONNECTIONS", 4)
    monkeypatch.setattr(server, "REQUEST_SECONDS", 600)
    with serving(ShownDevice()) as config, contextlib.ExitStack() as stack:
        idle = [stack.enter_context(connect(config)) for _ in range(4)]
        assert ask(config, "/healthz")[0] == 200
        assert idle[0].recv(1) == b""


def test_a_silent_client_is_dropped(monkeypatch):
    monkeypatch.setattr(server, "REQUEST_SECONDS", 0.05)
    with serving(ShownDevice()) as config, connect(config) as client:
        assert client.recv(1) == b""


def test_a_fault_in_a_page_leaves_the_server_running():
    device = ShownDevice()
    device.past = None
    with serving(device) as config:
        assert ask(config, "/trend.json?span=1h")[0] == 500
        assert ask(config, "/status.json")[0] == 200


def test_a_taken_port_is_named():
    with (
        serving(ShownDevice()) as config,
        pytest.raises(OperationError, match=f"{config.port}.*web.listen"),
    ):
        asyncio.run(server.WebServer(config, ShownDevice()).start())


def test_the_listen_key():
    assert parse_web(Section({}, "web")).url == "http://127.0.0.1:8080/"
    assert parse_web(Section({"listen": "[::1]:81"}, "web")).url == "http://[::1]:81/"
    for listen in ("8080", "host:0", "http://host:80", "host:70000"):
        with pytest.raises(InputError, match=r"web.listen: must be a host and a port"):
            parse_web(Section({"listen": listen}, "web"))


def test_codes_and_problems_reach_the_metrics_and_the_health_text():
    with serving(ShownDevice(two_targets())) as config:
        found, health = metrics(config), ask(config, "/healthz")
    assert [found["lgcn_reason_code", "Mill1", name] for name in ("PS", "Density")] == [0, 110]
    assert [found["lgcn_target_quality", "Mill1", name] for name in ("PS", "Density")] == [0, 1]
    assert (found["lgcn_problems", "Mill1"], found["lgcn_model_proposed", "Mill1"]) == (1, 0)
    assert health == (200, "ok\nMill1: the state database was damaged.\n")
