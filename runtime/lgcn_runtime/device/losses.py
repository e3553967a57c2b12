"""Finds out at a start whether learning that a sensor should have has gone missing."""

import math
from collections.abc import Collection

from lgcn_runtime.device.wiring import named
from lgcn_runtime.learning.continuity import LONG_AGO, Loss
from lgcn_runtime.learning.results import LabRecord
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

    def adopt(self, sensor: str, stored: Contents) -> list[LabRecord]:
        """A sensor that has its name back takes over the results that came under the other one,
        if that had the same wiring and no model of its own. Gives the new records."""
        own, adopted = stored.memory.labs, []
        names = {channel: name for name, channel in named(stored.wiring.channels).items()}
        known = {(record.result.target, record.result.time) for record in own}
        for other in self._left_behind(sensor) if sensor in self._before else ():
            theirs = self._store.load(other)
            channels, shift = named(theirs.wiring.channels), _offset(theirs) - _offset(stored)
            matched = [record for record in theirs.memory.labs if record.matched]
            same = all(
                channels.get(each) in names for record in matched for each in record.channels
            )
            pushed = any(version.origin == "pushed" for version in self._store.versions(other))
            if same and not pushed and not self._has_lost(other, theirs):
                self._vanished.remove(other)
                self._heirs[other] = sensor
                for record in matched:
                    if (record.result.target, record.result.time) not in known:
                        record.channels = tuple(names[channels[each]] for each in record.channels)
                        record.at, record.arrived = record.at + shift, record.arrived + shift
                        adopted.append(record)
        for number, record in enumerate(adopted, max((r.number for r in own), default=0) + 1):
            record.number = number
        stored.memory.labs, stored.results = [*own, *adopted], stored.results + len(adopted)
        return adopted

    def note(self, sensor: str, stored: Contents, targets: Collection[str]) -> str:
        """Put any new loss into the sensor's memory, and give its text."""
        memory, known = stored.memory, stored.memory.loss
        # Lost results that are sent again confirm the estimate as new ones do.
        newest = max((record.at for record in memory.labs if record.matched), default=LONG_AGO)
        if self._has_lost(sensor, stored):
            text = "the state database lacks some learning: the disk was full when the service "
            text += f"ended, or an older copy was restored. New {_REMEDY}"
            memory.lose(Loss(text, newest))
        if self.damage:
            text = f"{self.damage}. If you can, stop the service and restore a copy; else {_REMEDY}"
            witnesses = [each.witness and each.witness.names for each in memory.standings.values()]
            rescued = bool(stored.wiring.channels and witnesses and all(witnesses))
            memory.lose(Loss(text, newest, rescued))
        for other in self._left_behind(sensor):
            learned = self._learned_targets(other, sensor)
            if alike := learned.intersection(targets) if targets else learned:
                self._heirs[other] = sensor
                text = f"what was learned is stored under {other!r}, which the config no longer "
                text += f"has. If {sensor!r} is that sensor, give it its name back; else {_REMEDY}"
                memory.lose(Loss(text, math.nan, False, sorted(alike)))
        return memory.loss.text if memory.loss and memory.loss is not known else ""

    def _left_behind(self, sensor: str) -> list[str]:
        """The sensors that have run, and vanished, since this one last did."""
        left = self._before.get(sensor, -1)
        return [name for name in self._vanished if self._before.get(name, 0) > left]

    def _has_lost(self, sensor: str, stored: Contents) -> bool:
        behind = self._store.milestones.of(sensor) > stored.milestone
        return behind or len(stored.memory.labs) < stored.results

    def _learned_targets(self, other: str, heir: str) -> set[str]:
        """Those for which a vanished sensor had more than the config's model."""
        stored, versions = self._store.load(other), self._store.versions(other)
        # A new name takes over the old one's loss. For a name that returns, that loss is over.
        lost = (stored.memory.loss and heir not in self._before) or self._has_lost(other, stored)
        if lost or any(version.origin == "pushed" for version in versions):
            return set(versions[-1].whole.target_names)
        return {record.result.target for record in stored.memory.labs if record.matched}


def _offset(stored: Contents) -> float:
    return stored.memory.epochs[-1][1] if stored.memory.epochs else 0.0
