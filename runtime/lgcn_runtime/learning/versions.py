"""A model as the device holds it: numbered, with where it came from."""

from dataclasses import dataclass
from functools import cached_property

from lgcn_runtime.network.model import Model
from lgcn_runtime.network.modelfile import decode_model, model_checksum


@dataclass(frozen=True)
class Version:
    number: int
    data: bytes  # the model file
    time: float = 0.0
    origin: str = "config"  # config, pushed or learned
    who: str = "device"
    note: str = ""
    parent: int = 0  # the version that was live before it; 0 for the first

    @cached_property
    def model(self) -> Model:
        return decode_model(self.data)

    @property
    def checksum(self) -> str:
        return model_checksum(self.data)

    @property
    def trained_checksum(self) -> str:
        """The checksum of the trainer's file that this version is, or was learned from here."""
        if self.origin != "learned":
            return self.checksum
        return str(self.model.provenance["learned_from"])


@dataclass(frozen=True)
class Trial:
    """A rival beside the live model: a challenger (number 0), or the former live version."""

    rival: Version
    target: int
    after: float  # only results sampled later than this count: neither model has seen them


@dataclass(frozen=True)
class LearningState:
    """With the lab results, all that is needed to resume: the filters follow from those."""

    live: Version | None = None
    last_number: int = 0
    trial: Trial | None = None
    attempts: int = 0  # challengers grown against the live version
    attempted_at: float = 0.0  # the newest sample time at the last attempt
