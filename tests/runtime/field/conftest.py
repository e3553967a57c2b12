import asyncio

import pytest

from tests.runtime.field.dcs import Dcs


@pytest.fixture(scope="package")
def runner():
    with asyncio.Runner() as runner:
        yield runner


@pytest.fixture(scope="package")
def dcs(runner, tmp_path_factory):
    dcs = Dcs(tmp_path_factory.mktemp("dcs"))
    runner.run(dcs.start())
    yield dcs
    runner.run(dcs.server.stop())


@pytest.fixture
def no_warm_up(monkeypatch):
    """For a server that refreshes its nodes whether or not they are monitored."""
    monkeypatch.setattr("lgcn_runtime.field.opcua.monitor._WARM_UP", 0.0)
    monkeypatch.setattr("lgcn_runtime.field.opcua.monitor._LONGEST_WARM_UP", 0.0)
