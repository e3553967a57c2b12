"""A model as the device holds it: numbered, with where it came from."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

from lgcn_runtime.network.model import Model
from lgcn_runtime.network.modelfile import decode_model, model_checksum
from lgcn_runtime.network.subset import without_unused

WIRING_KEY = "learned_on"  # in the provenance; without it, each input's first channel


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
    def whole(self) -> Model:
        """The model as its file has it."""
        return decode_model(self.data)

    @cached_property
    def model(self) -> Model:
        """The model as the device runs it: an input that it does not use has no say in anything."""
        model = without_unused(self.whole)
        if self.origin == "learned":
            return model
        # Times in a model that was pulled from another device mean nothing here.
        here = {k: v for k, v in model.provenance.items() if not k.startswith("learned_since_")}
        return replace(model, provenance=here)

    @property
    def checksum(self) -> str:
        return model_checksum(self.data)

    @property
    def trained_checksum(self) -> str:
        """The checksum of the trainer's file that this version is, or was learned from here."""
        if self.origin != "learned":
            return self.checksum
        return str(self.whole.provenance["learned_from"])

    def holds_for(self, channels: Mapping[str, str]) -> bool:
        """Nodes that were grown here hold only for the wiring that they were grown on."""
        if self.origin != "learned":
            return True
        first = wiring_text(self.model, {name: name for name in self.model.input_names})
        return self.whole.provenance.get(WIRING_KEY, first) == wiring_text(self.model, channels)


def wiring_text(model: Model, channels: Mapping[str, str]) -> str:
    return repr([channels.get(name) for name in model.input_names])


@dataclass(frozen=True)
class Trial:
    """A rival beside the live model: a challenger (number 0), or the former live version."""

    rival: Version
    target: int
    after: float  # only results sampled later than this count: neither model has seen them
    won: bool = False  # it waits for a person's approval


@dataclass(frozen=True)
class LearningState:
    """Which models a sensor runs."""

    live: Version | None = None
    last_number: int = 0
    trial: Trial | None = None
    attempts: int = 0  # challengers grown against the live version
    attempted_at: float = 0.0  # the newest sample time at the last attempt
    # The version that was live until the config no longer fitted it. It returns if that is undone.
    displaced: Version | None = None
    standing_in: bool = False  # the live version is an older one, which nobody chose in its place
