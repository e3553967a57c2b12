"""What a sensor leaves for its next start, apart from which models it runs."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from lgcn_runtime.core.scan_log import Block
from lgcn_runtime.learning.checkpoint import Checkpoint
from lgcn_runtime.learning.continuity import Loss, Standing
from lgcn_runtime.learning.results import LabRecord


@dataclass
class Memory:
    scans: Iterable[Block] = ()
    labs: Sequence[LabRecord] = ()
    checkpoints: Mapping[str, Checkpoint] = field(default_factory=dict)  # by target
    standings: Mapping[str, Standing] = field(default_factory=dict)  # likewise
    loss: Loss | None = None
    epochs: Sequence[Sequence[float]] = ()  # how the clock was set
    watch: Mapping[str, Any] = field(default_factory=dict)  # the input watch's evidence

    def lose(self, loss: Loss) -> None:
        """A `since` of NaN stands for the next start. An earlier loss is not made any lighter."""
        if old := self.loss:
            since = math.nan if math.isnan(old.since + loss.since) else max(old.since, loss.since)
            targets = [*old.targets, *loss.targets] if old.targets and loss.targets else []
            loss = Loss(loss.text, since, old.rescued and loss.rescued, targets)
        self.loss = loss
