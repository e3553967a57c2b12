"""A running service keeps its released nodes, methods, routes, metrics and answers."""

import json

import pytest

from tests.released import device
from tests.released.surface import SAMPLES, assert_kept
from tests.support import wait_until


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with device.running(tmp_path_factory.mktemp("site")) as site:
        yield site


def test_nodes_keep_their_ids_and_types_and_methods_their_arguments(site):
    assert_kept("opcua", device.node_facts(site))


def test_routes_and_metrics_are_kept(site):
    assert_kept("web", device.web_facts(site))


def test_nodes_metrics_and_status_mean_what_they_did(site):
    """Mill1 publishes what the release had learned, which is 10 above its first model."""
    then = json.loads((SAMPLES / "state-1-rich/expected.json").read_text())
    scan, before = then["first_scan_a_month_later"], then["status"]["targets"]
    assert tuple(scan["inputs"]) == device.INPUTS
    status = site.sensor("Mill1")
    metrics = {
        (sample.name, sample.labels.get("target")): sample.value
        for family in site.metrics()
        for sample in family.samples
        if sample.labels.get("sensor") == "Mill1"
    }
    assert status["model_version"] == metrics["lgcn_model_version", None] == 3
    assert tuple(each["value"] for each in status["inputs"].values()) == device.INPUTS
    for index, target in enumerate(then["targets"]):

        async def read(client, target=target):
            names = (f"ns=2;s=Mill1.{target}{end}" for end in (".Low", "", ".High", ".LastLab"))
            values = await client.read_values([client.get_node(name) for name in names])
            return None not in values and values

        shown = status["targets"][target]
        names = "estimate_low", "estimate", "estimate_high", "lab_value"
        for low, value, high, lab in (
            (shown["low"], shown["value"], shown["high"], shown["last_lab"]["value"]),
            [metrics[f"lgcn_{name}", target] for name in names],
            wait_until(lambda read=read: site.ask(read)),
        ):
            assert low < value < high
            assert scan["lows"][index] < value < scan["highs"][index]
            assert lab == before[target]["last_lab"]["value"]


def test_local_and_remote_commands_keep_their_keys_outcomes_and_exit_codes(site):
    assert_kept("administration", device.administration_facts(site))
