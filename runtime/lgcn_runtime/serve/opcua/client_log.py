"""The log's lines about clients, of which nobody can cause enough to fill it."""

import logging
import time

_log = logging.getLogger(__name__)

_LINES = 20  # different ones in each period
_PERIOD_SECONDS = 3600.0


class ClientLog:
    def __init__(self) -> None:
        self._said: set[str] = set()
        self._since = time.monotonic()

    def admits(self, subject: str) -> bool:
        if time.monotonic() - self._since > _PERIOD_SECONDS:
            self._said, self._since = set(), time.monotonic()
        if subject in self._said or len(self._said) >= _LINES:
            return False
        self._said.add(subject)
        return True

    def warn(self, line: str) -> None:
        if self.admits(line):
            _log.warning("OPC UA: %s", line)
