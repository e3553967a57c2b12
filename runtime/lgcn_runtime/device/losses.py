"""Finds out at a start whether learning that a sensor should have has gone missing."""

from collections.abc import Collection

from lgcn_runtime.storage.contents import Contents
from lgcn_runtime.storage.store import DAMAGE, DEVICE, Store

_ROSTER = "roster"
_REMEDY = "lab results will confirm the estimate, or `forget` accepts a fresh start"


class Losses:
    """The roster counts the configs that the device has run, and knows the last one in which each
    sensor stood. So a sensor that appears is held against those that have vanished since it left.
    """

    def __init__(self, store: Store, configured: Collection[str]) -> None:
        self._store = store
        parts = store.parts(DEVICE)
        self.damage: str = parts.get(DAMAGE, "")
        stored = store.sensors()
        roster = parts.get(_ROSTER) or [dict.fromkeys(stored, 0), {}]
        self._last_seen: dict[str, int] = roster[0]
        self._heirs: dict[str, str] = roster[1]  # the sensor that was told of each vanished one
        latest = max(self._last_seen.values(), default=0)
        self._before = dict(self._last_seen)
        self._appeared = {name for name in configured if self._before.get(name) != latest}
        self._vanished = [
            name
            for name in stored
            if name not in configured and self._heirs.get(name) not in configured
        ]
        present = {name for name, seen in self._before.items() if seen == latest}
        self._last_seen |= dict.fromkeys(configured, latest + (present != set(configured)))
        self._heirs = {old: new for old, new in self._heirs.items() if old not in configured}

    def parts(self) -> dict[str, object]:
        """To be saved together with the sensors, which by then hold their own losses."""
        return {_ROSTER: [self._last_seen, self._heirs], DAMAGE: ""}

    def note(self, sensor: str, stored: Contents, targets: Collection[str]) -> str:
        """Put any new loss into the sensor's memory, and give its text."""
        memory, known = stored.memory, stored.memory.loss
        if self._store.milestones.of(sensor) > stored.milestone:
            text = "the state database lacks the latest learning: the disk was full when the "
            memory.lose(f"{text}service ended, or an older copy was restored. New {_REMEDY}")
        if self.damage:
            remedy = f"stop the service and restore a copy; else {_REMEDY}"
            rescued = bool(stored.wiring.channels) and _is_witnessed(stored)
            memory.lose(f"{self.damage}. If you can, {remedy}", rescued=rescued)
        for other in self._vanished if sensor in self._appeared else ():
            # A new name takes over the old one's loss. For a name that returns, that loss is over.
            learned = self._store.learned_targets(other, or_lost=sensor not in self._before)
            later = self._before.get(other, 0)
            alike = learned.intersection(targets) if targets else learned
            if alike and later > self._before.get(sensor, -1):
                self._heirs[other] = sensor
                memory.lose(
                    f"what was learned is stored under {other!r}, which the config no longer has. "
                    f"If {sensor!r} is that sensor, give it its name back; else {_REMEDY}"
                )
        return memory.loss.text if memory.loss and memory.loss is not known else ""


def _is_witnessed(stored: Contents) -> bool:
    witnesses = stored.memory.witnesses.values()
    return bool(witnesses) and all(witness.names for witness in witnesses)
