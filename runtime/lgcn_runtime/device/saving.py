"""Saves all sensors in one transaction, and keeps going when that cannot be done."""

import time
from collections.abc import Mapping
from contextlib import suppress

from lgcn_runtime.base.errors import OperationError
from lgcn_runtime.base.records import Event
from lgcn_runtime.device.journal import Journal
from lgcn_runtime.device.losses import Losses
from lgcn_runtime.device.sensor_runner import SensorRunner
from lgcn_runtime.storage.contents import Changes
from lgcn_runtime.storage.store import DEVICE, Rebuilt, Store


class Saver:
    def __init__(self, store: Store, runners: Mapping[str, SensorRunner], losses: Losses) -> None:
        self.journal = Journal(DEVICE)
        self.problem = ""  # why nothing can be saved
        self._store, self._runners, self._losses = store, runners, losses

    def try_save(self) -> None:
        if not self._store.database.read_only:
            with suppress(OperationError):
                self.save()

    def save(self) -> None:
        """Raises `OperationError` if it cannot."""
        try:
            try:
                self._save()
            except Rebuilt as damage:
                # All that the sensors rest on is still in memory.
                text = f"{damage}. What the sensors have learned was saved again; check the disk"
                self.journal.add([Event(time.time(), "store", text)])
                for runner in self._runners.values():
                    runner.problems = runner.problems | {"store": text}
                    runner.save_all_again()
                self._save()
        except OperationError as error:
            self._failed(error)
            raise
        finally:
            for name, runner in self._runners.items():
                self._store.milestones.mark(name, runner.milestone)
        if self.problem:
            self.problem = ""
            self.journal.add([Event(time.time(), "store", "saving works again")])

    def _save(self) -> None:
        changes = {name: runner.unsaved() for name, runner in self._runners.items()}
        changes[DEVICE] = Changes(self._losses.parts(), events=self.journal.waiting())
        self._store.save(changes)
        for name, runner in self._runners.items():
            runner.saved(changes[name])
        self.journal.saved(changes[DEVICE].events)

    def _failed(self, error: OperationError) -> None:
        if not self.problem:
            self.journal.add([Event(time.time(), "store", f"{error}; still estimating")])
        self.problem = str(error)
