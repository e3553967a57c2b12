"""A server's clock, against ours. No I/O."""

import time
from datetime import UTC, datetime

NO_TIME = datetime(1601, 1, 2, tzinfo=UTC)  # OPC UA sends "no time" as the start of 1601

_TOLERANCE = 2.0  # s; many servers move their CurrentTime only once a second
_STOPPED_AFTER = 15.0  # s


class ServerClock:
    def __init__(self) -> None:
        self.ahead = 0  # whole seconds; it stays as it is until the clocks clearly disagree with it
        self.now = datetime.now(UTC)  # by the server, at the last read
        self._moved: float | None = None
        self._runs = False

    @property
    def is_known(self) -> bool:
        """A clock that has stopped looks like one that is behind, until it has been watched."""
        return self._runs or not self.ahead

    def set(self, shown: object, took: float) -> None:
        """`shown` is the server's CurrentTime, from a read that `took` so many seconds."""
        if not isinstance(shown, datetime) or shown < NO_TIME:
            self.now, self.ahead = datetime.now(UTC), 0
        elif shown != self.now or self._moved is None:
            self._runs = self._moved is not None
            self.now, self._moved = shown, time.monotonic()
            ahead = shown.timestamp() - time.time()
            if abs(ahead) <= _TOLERANCE:
                self.ahead = 0
            elif abs(ahead - self.ahead) > _TOLERANCE + took:
                self.ahead = round(ahead)
        elif time.monotonic() - self._moved > _STOPPED_AFTER:
            self.ahead = 0
