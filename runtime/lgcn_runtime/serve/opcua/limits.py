"""What clients may ask of the server, so that none of them can cost a scan or the memory."""

import asyncio
import time

from lgcn_runtime.network.modelfile import MAX_FILE_BYTES

CONNECTIONS = 64
SESSIONS = 50
UNTRUSTED_SESSIONS = 40  # fewer than SESSIONS, so that readers cannot lock an engineer out
IDLE_SECONDS = 30.0  # that a connection may last with no active session
SHORTEST_SESSION_TIMEOUT_SECONDS = 5.0
SESSION_TIMEOUT_SECONDS = 120.0
SHORTEST_TOKEN_SECONDS = 10.0  # for which a channel's keys are granted
DEFAULT_TOKEN_SECONDS = 3600.0

SMALLEST_CHUNK_BYTES = 8192  # the standard's floor
CHUNK_BYTES = 65535
OPENING_BYTES = 4096  # under RSA in a request for a channel; a real one has up to 1024
SESSIONLESS_BYTES = 16 * 2**10  # holds a chain of certificates, and is quick to decode
REQUEST_BYTES = 128 * 2**10  # holds NODES_PER_REQUEST monitored items
MANAGER_REQUEST_BYTES = MAX_FILE_BYTES + REQUEST_BYTES

NODES_PER_REQUEST = 1000
NODES_PER_BROWSE = 100
NODES_PER_HISTORY_READ = 10
METHODS_PER_REQUEST = 10
REFERENCES_PER_NODE = 250  # in one answer; the rest follow a continuation point
BROWSE_PATH_STEPS = 10
BROWSE_PATH_MATCHES = 20
CONTINUATION_POINTS = 100  # of each kind in a session; no request can need more

SUBSCRIPTIONS_PER_SESSION = 20
ITEMS_PER_SESSION = 2500  # every variable of a hundred sensors
QUEUED_VALUES = 100  # of one monitored item
QUEUED_PER_SESSION = 10_000  # places in its items' queues, beyond the first of each
# The trusted clients have this much together, and the untrusted as much again.
SUBSCRIPTIONS = 200
ITEMS = 10_000
QUEUED = 50_000

LINKS_PER_SUBSCRIPTION = 200  # from an item to one that it triggers
PUBLISH_REQUESTS = 30  # that wait in a session; the standard wants more than its subscriptions
MESSAGE_BYTES = 32 * 2**10  # some thousand values; a message is encoded in one go, and scans wait
UNACKNOWLEDGED_MESSAGES = 2 * PUBLISH_REQUESTS  # of a session, as the standard asks
UNACKNOWLEDGED_BYTES = 4 * MESSAGE_BYTES
REPUBLISH_SECONDS = 2.0  # that new messages wait in a resumed session, for the lost ones
SHORTEST_PUBLISHING_MS = 50.0
LONGEST_PUBLISHING_MS = 60_000.0
LONGEST_SAMPLING_MS = 86_400_000.0
LONGEST_LIFETIME_MS = 3_600_000.0  # of a subscription that nobody fetches from

HISTORY_SCANS = 1000  # four hours at a 14 s period, in 20 kB for each target

REQUESTS_PER_SECOND = 200.0  # of one connection
CALLS_PER_SECOND = 5.0  # of one certificate
UNTRUSTED_CPU_SHARE = 0.5  # of a core, for the sessions of all untrusted clients together
# Every client is a stranger until its channel is open, so that work has a share of its own.
STRANGER_CPU_SHARE = 0.3
ADDRESS_CPU_SHARE = 0.1  # of that, for the strangers from one address
BURST_SECONDS = 4.0  # each rate may be used this far ahead


class Pace:
    """Holds a rate by making its user wait."""

    def __init__(self, per_second: float) -> None:
        self._per_second = per_second
        self._paid_until = 0.0

    def spend(self, amount: float = 1.0) -> None:
        self._paid_until = max(self._paid_until, time.monotonic()) + amount / self._per_second

    def is_rested(self) -> bool:
        return self._paid_until <= time.monotonic()

    def delay(self) -> float:
        return max(0.0, self._paid_until - BURST_SECONDS - time.monotonic())

    async def wait(self) -> None:
        """Always lets other tasks run, so that a flood of requests cannot hold up a scan."""
        await asyncio.sleep(self.delay())
