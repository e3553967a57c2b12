"""What one target has learned: a checkpoint, and the results since."""

import math
from collections.abc import Sequence

from lgcn_runtime.base.packing import pack, unpack
from lgcn_runtime.learning import checkpoint
from lgcn_runtime.learning.adaptive_model import AdaptiveModel, learned_since
from lgcn_runtime.learning.checkpoint import Checkpoint
from lgcn_runtime.learning.kernel import Learning
from lgcn_runtime.learning.lab_history import LabHistory
from lgcn_runtime.learning.results import SOUND_FOOTINGS, Aside, LabRecord, Position, Sample
from lgcn_runtime.learning.screened_model import ScreenedModel, Verdicts
from lgcn_runtime.learning.versions import Version
from lgcn_runtime.network.model import Model

REPLAYED = 1000  # believed results that a model without a checkpoint learns from
_TRAIL, _STRIDE = 128, 256  # the checkpoint stays so many results behind, and moves by so many
_LEFT_OUT = (Aside.FORGOTTEN, Aside.FAILED)


class TargetLearning:
    def __init__(
        self,
        history: LabHistory,
        version: Version,
        target: int,
        mode: Learning,
        valid: tuple[float, float] | None,
        stored: Checkpoint | None = None,
    ) -> None:
        self._history, self._mode, self._valid = history, mode, valid
        self.model, self.target = version.model, target
        self.name = self.model.targets[target].name
        channels = [history.channels[name] for name in self.model.input_names]
        self._identity = repr((checkpoint.FORMAT, version.checksum, channels, mode.value, valid))
        fits = stored and stored.identity == self._identity
        self.checkpoint = stored if stored and fits else self._start()
        self.replay()

    @property
    def adaptive(self) -> AdaptiveModel:
        return self.screened.adaptive

    def replay(self, changed: Position | None = None) -> None:
        """Learn again, from the checkpoint unless a result before it has `changed`."""
        behind = len(self._history.matched(self.name)) - self._checkpoint_index()
        if changed and (changed < self.checkpoint.position or behind > REPLAYED + _STRIDE):
            self.checkpoint = self._start()
        self.screened = self._restored()
        records = self._usable(self._history.matched(self.name)[self._checkpoint_index() :])
        verdicts: Verdicts = {}
        for record, sample in zip(records, self.samples(records), strict=True):
            verdicts |= _step(self.screened, record, sample)
        self._note(verdicts)

    def take(self, record: LabRecord, sample: Sample) -> Verdicts:
        """A result that was sampled after all the others."""
        verdicts = _step(self.screened, record, sample)
        self._note(verdicts)
        return verdicts

    def samples(self, records: Sequence[LabRecord]) -> list[Sample]:
        return self._history.samples(records, self.model, keep=True)

    def believed(self, model: Model) -> list[LabRecord]:
        """The recent results that the live model believes, and that `model` can learn from."""
        since = learned_since(model, self.target)
        records = [r for r in self._history.matched(self.name) if not r.aside and r.at >= since]
        return self._history.usable(records[-REPLAYED:], model)

    def rival(self, model: Model, *, keep: bool) -> AdaptiveModel:
        """Another model after the same results. Without `keep` it leaves no trace."""
        rival = AdaptiveModel(model, self.target, self._mode)
        for sample in self._history.samples(self.believed(model), model, keep=keep):
            rival.take(sample)
        return rival

    def passes_over(self, record: LabRecord) -> bool:
        """Whether so much has been learned since that the result no longer matters."""
        return not self.checkpoint.state and record.position < self.checkpoint.position

    def move_checkpoint(self) -> None:
        """It trails the newest results, since those are the ones that get corrected."""
        behind = self._history.matched(self.name)[self._checkpoint_index() :]
        if len(behind) >= _TRAIL + _STRIDE:
            screened, records = self._restored(), self._usable(behind[:-_TRAIL])
            for record, sample in zip(records, self.samples(records), strict=True):
                _step(screened, record, sample)
            state = pack(checkpoint.state_of(screened))
            self.checkpoint = Checkpoint(self._identity, behind[-_TRAIL].position, state)

    def _start(self) -> Checkpoint:
        """Provisional results do not count: the state from before them must be rebuilt too."""
        since = learned_since(self.model, self.target)
        believed = (r for r in self._history.matched(self.name) if not r.aside and r.at >= since)
        sound = self._usable([record for record in believed if record.footing in SOUND_FOOTINGS])
        position = sound[-REPLAYED].position if len(sound) > REPLAYED else (since, -math.inf, 0)
        return Checkpoint(self._identity, position, b"")

    def _checkpoint_index(self) -> int:
        return self._history.index(self.name, self.checkpoint.position)

    def _restored(self) -> ScreenedModel:
        screened = ScreenedModel(self.model, self.target, self._mode, self._valid)
        if self.checkpoint.state:
            checkpoint.restore(screened, unpack(self.checkpoint.state))
        return screened

    def _usable(self, records: list[LabRecord]) -> list[LabRecord]:
        return self._history.usable((r for r in records if r.aside not in _LEFT_OUT), self.model)

    def _note(self, verdicts: Verdicts) -> None:
        waiting = dict(verdicts)
        for record in reversed(self._history.matched(self.name)):
            if not waiting:
                break
            if record.number in waiting:
                self._history.mark(record, waiting.pop(record.number))


def _step(screened: ScreenedModel, record: LabRecord, sample: Sample) -> Verdicts:
    if record.aside is Aside.REPEATS:
        screened.pass_over(sample)
        return {}
    return screened.take(sample)
