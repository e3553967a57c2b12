"""Takes the state out of a learning object as plain values, and puts it into another.

A class names the attributes that change in `STATE`, each with the type of its items where those
are named tuples. All else follows from the model, and is rebuilt by the constructor.
"""

from collections import deque
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from lgcn_runtime.learning.results import Position

# Raise this with any change to a `STATE` or to what its numbers mean. A checkpoint of another
# format is passed over, and the results that are kept are learned anew.
FORMAT = 1

Items = Mapping[str, Callable[..., Any] | None]


class Stateful(Protocol):
    STATE: ClassVar[Items]


class Checkpoint(NamedTuple):
    """What one target had learned from all results before a position."""

    identity: str  # of the model, the wiring and the settings
    position: Position
    state: bytes  # empty for the model as it was trained


def state_of(source: Stateful) -> dict[str, Any]:
    return {name: _plain(getattr(source, name)) for name in source.STATE}


def restore(target: Stateful, state: Mapping[str, Any]) -> None:
    for name, item in target.STATE.items():
        old, new = getattr(target, name), state[name]
        if hasattr(old, "STATE"):
            restore(old, new)
        elif isinstance(old, deque | list):
            old.clear()
            old.extend(item(*each) if item else _plain(each) for each in new)
        else:
            setattr(target, name, _plain(new))


def _plain(value: Any) -> Any:
    """A copy. Tuples are taken to be immutable all through."""
    if hasattr(value, "STATE"):
        return state_of(value)
    if isinstance(value, deque | list):
        return [_plain(each) for each in value]
    return value.copy() if isinstance(value, np.ndarray) else value
