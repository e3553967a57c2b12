"""Logs events, and holds them until they are saved."""

import logging
from collections import deque
from collections.abc import Iterable
from dataclasses import replace

from lgcn_runtime.base.records import Event
from lgcn_runtime.base.text import one_line, storable
from lgcn_runtime.storage.store import KEPT_EVENTS

_log = logging.getLogger(__name__)


class Journal:
    """Any thread may add to it."""

    def __init__(self, name: str) -> None:
        self._prefix = f"{name}: " if name else ""
        self._waiting: dict[str, deque[Event]] = {}

    def add(self, events: Iterable[Event]) -> None:
        for event in events:
            event = replace(event, text=storable(event.text), who=storable(event.who))
            self.log(event)
            self._waiting.setdefault(event.kind, deque(maxlen=KEPT_EVENTS)).append(event)

    def log(self, event: Event) -> None:
        by = "" if event.who == "device" else f" (by {event.who})"
        level = logging.WARNING if event.kind in ("store", "clock") else logging.INFO
        _log.log(level, one_line(f"{self._prefix}{event.text}{by}"))

    def waiting(self) -> list[Event]:
        return [event for queue in self._waiting.copy().values() for event in queue.copy()]

    def saved(self, events: Iterable[Event]) -> None:
        for event in events:
            queue = self._waiting[event.kind]
            if queue and queue[0] is event:
                queue.popleft()
