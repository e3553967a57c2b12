"""What a sensor leaves for its next start, apart from which models it runs."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from lgcn_runtime.core.scan_log import Block
from lgcn_runtime.learning.checkpoint import Checkpoint
from lgcn_runtime.learning.continuity import Loss, Witness
from lgcn_runtime.learning.results import LabRecord


@dataclass
class Memory:
    scans: Iterable[Block] = ()
    labs: Sequence[LabRecord] = ()
    checkpoints: Mapping[str, Checkpoint] = field(default_factory=dict)  # by target
    witnesses: Mapping[str, Witness] = field(default_factory=dict)  # likewise
    loss: Loss | None = None
    doubted_until: Mapping[str, float] = field(default_factory=dict)  # by target
    epochs: Sequence[Sequence[float]] = ()  # how the clock was set
    watch: Mapping[str, Any] = field(default_factory=dict)  # the input watch's evidence

    def lose(self, text: str, *, rescued: bool = False) -> None:
        """Only results sampled after the next start can confirm the estimate."""
        rescued = rescued and (not self.loss or self.loss.rescued)
        self.loss = Loss(text, math.nan, rescued)
