"""`make test-twin` runs 10,000 of these series."""

import sys

import pytest

from lgcn_runtime.core.clock import SteadyClock
from lgcn_runtime.device import sensor_runner
from lgcn_runtime.device.losses import Losses
from lgcn_runtime.storage.contents import Channel

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="fills the disk by a Unix limit")


@pytest.fixture
def run_series():
    from tests.runtime.device.twin import run_series

    return run_series


@pytest.mark.parametrize("first", range(0, 60, 10))
def test_the_device_equals_its_twin_or_does_not_mislead(run_series, first):
    for seed in range(first, first + 10):
        run_series(seed)


def starting_afresh_with_no_word(monkeypatch):
    monkeypatch.setattr(Losses, "note", lambda *args: "")


def wiring_with_no_identity(monkeypatch):
    def identify(known, wired):
        return tuple(map(Channel._make, wired.values())), {name: name for name in wired}, []

    monkeypatch.setattr(sensor_runner, "identify", identify)


def ordering_by_the_clock(monkeypatch):
    def advance(self, shown, jump):
        self.last = shown
        return shown

    monkeypatch.setattr(SteadyClock, "advance", advance)


@pytest.mark.parametrize(
    "fault", [starting_afresh_with_no_word, wiring_with_no_identity, ordering_by_the_clock]
)
def test_the_series_find_a_fault_that_is_put_back(run_series, monkeypatch, fault):
    fault(monkeypatch)
    with pytest.raises(AssertionError, match="twin"):
        [run_series(seed) for seed in range(200)]
