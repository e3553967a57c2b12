"""Counts, outside the database, how often each sensor's learning has changed by enough to matter.

A database with a lower count has missed something: a save failed before the service ended, or an
older copy was restored. The count is in the name of an empty file, for which a full disk has room.
"""

import hashlib
from contextlib import suppress
from pathlib import Path


class Milestones:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        names = (path.name.split("-") for path in folder.glob("learned-*-*"))
        counts = sorted((int(name[-1]), name[1]) for name in names if name[-1].isdecimal())
        self._counts = {key: count for count, key in counts}

    def of(self, sensor: str) -> int:
        return self._counts.get(_key(sensor), 0)

    def mark(self, sensor: str, count: int) -> None:
        key, before = _key(sensor), self.of(sensor)
        if count > before:
            with suppress(OSError):
                (self._folder / f"learned-{key}-{count}").touch()
                self._counts[key] = count
                (self._folder / f"learned-{key}-{before}").unlink()


def _key(sensor: str) -> str:
    return hashlib.sha256(sensor.encode()).hexdigest()[:16]
