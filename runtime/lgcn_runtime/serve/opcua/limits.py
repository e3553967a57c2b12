"""What clients may ask of the server, so that none of them can cost a scan or the memory."""

import asyncio
import time

from lgcn_runtime.network.modelfile import MAX_FILE_BYTES

CONNECTIONS = 64
SESSIONS = 50
UNTRUSTED_SESSIONS = 40  # fewer than SESSIONS, so that readers cannot lock an engineer out
IDLE_SECONDS = 30.0  # that a connection may last with no active session
SESSION_TIMEOUT_SECONDS = 120.0

SMALLEST_CHUNK_BYTES = 8192  # the standard's floor
CHUNK_BYTES = 65535
REQUEST_BYTES = 128 * 2**10  # holds NODES_PER_REQUEST monitored items
MANAGER_REQUEST_BYTES = MAX_FILE_BYTES + REQUEST_BYTES

NODES_PER_REQUEST = 1000
NODES_PER_BROWSE = 100
NODES_PER_HISTORY_READ = 10
METHODS_PER_REQUEST = 10
BROWSE_PATH_STEPS = 10

SUBSCRIPTIONS_PER_SESSION = 20
ITEMS_PER_SESSION = 2500  # every variable of a hundred sensors, twice over
ITEMS = 10_000
QUEUED_VALUES = 100  # of one monitored item
QUEUED_PER_SESSION = 1000  # shared by its items; a message is encoded in one go, and scans wait
UNACKNOWLEDGED_MESSAGES = 10  # of one subscription
SHORTEST_PUBLISHING_MS = 50.0
LONGEST_PUBLISHING_MS = 60_000.0

HISTORY_SCANS = 1000  # four hours at a 14 s period, in 20 kB for each target

REQUESTS_PER_SECOND = 200.0  # of one connection
CALLS_PER_SECOND = 5.0  # of one certificate
UNTRUSTED_CPU_SHARE = 0.5  # of a core, for the requests of all untrusted clients together
BURST_SECONDS = 4.0  # each rate may be used this far ahead


class Pace:
    """Holds a rate by making its user wait."""

    def __init__(self, per_second: float) -> None:
        self._per_second = per_second
        self._paid_until = 0.0

    def spend(self, amount: float = 1.0) -> None:
        self._paid_until = max(self._paid_until, time.monotonic()) + amount / self._per_second

    def delay(self) -> float:
        return max(0.0, self._paid_until - BURST_SECONDS - time.monotonic())

    async def wait(self) -> None:
        """Always lets other tasks run, so that a flood of requests cannot hold up a scan."""
        await asyncio.sleep(self.delay())
