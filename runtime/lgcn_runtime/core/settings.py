"""What the config says about a sensor's core."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from lgcn_runtime.learning.kernel import Learning

MAX_NODES = 40  # the default budget; it keeps learning to milliseconds on a small device
LATE_SCANS = 3  # a longer pause than this many periods is a gap
_MATCH_SECONDS = 300.0  # a lab sample may be matched to a scan this much older


@dataclass(frozen=True)
class Settings:
    inputs: tuple[str, ...]  # the order of a scan's readings; a model may use any of them
    period: float
    speed: float = 1.0  # how much faster than the clock a simulated plant runs
    learning: Learning = Learning.FULL
    retrain: bool = True
    approval: bool = False  # a retrained model goes live only when a person approves it
    rebuild_inputs: bool = True  # else one failed input makes the estimate Bad
    max_nodes: int = MAX_NODES
    frozen_after: Mapping[str, float] = field(default_factory=dict)  # seconds, by input
    all_frozen_after: float | None = None  # None picks a time from the period
    valid_ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)  # by target

    @property
    def tolerance(self) -> float:
        """The seconds that a scan may be older than the lab sample that it stands for."""
        return max(LATE_SCANS * self.period, _MATCH_SECONDS / self.speed)
