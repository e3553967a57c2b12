"""Threads that change how long training takes, and never its result."""

import contextlib
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_THREADS = 8  # by default; the passes are bound by memory well before that


class Team:
    """Spreads calls that release the GIL over `size` threads, the caller's among them.

    Numba's own thread pools are not used: one aborts the process when two threads train at once,
    as under Dask, and the other when the process forks.
    """

    def __init__(self, size: int = 1, pool: ThreadPoolExecutor | None = None) -> None:
        self.size, self._pool = size, pool

    def map(self, work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        if self._pool is None or len(items) < 2:
            return [work(item) for item in items]
        results: dict[int, Result] = {}
        turns = iter(range(len(items)))

        def drain() -> None:
            for turn in turns:
                results[turn] = work(items[turn])

        helpers = [self._pool.submit(drain) for _ in range(min(self.size, len(items)) - 1)]
        drain()
        for helper in helpers:
            if not helper.cancel():  # on a busy machine it may not have started
                helper.result()
        return [results[turn] for turn in range(len(items))]


@contextlib.contextmanager
def team(n_jobs: int | None = None) -> Iterator[Team]:
    """A team for one fit. None takes the available cores; -1 all of them, -2 all but one."""
    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    if n_jobs is None:
        # joblib's and Dask's workers are told their share of the cores in this variable.
        share = os.environ.get("OMP_NUM_THREADS", "")
        n_jobs = min(cores, _MOST_THREADS, int(share) if share.isdecimal() else cores)
    size = max(1, n_jobs if n_jobs >= 0 else cores + 1 + n_jobs)
    # Some BLAS libraries keep a limit for each thread, so every thread also sets its own.
    pool = ThreadPoolExecutor(max(1, size - 1), initializer=_limit)
    with _SERIAL_BLAS, _limit(), pool:
        yield Team(size, pool if size > 1 else None)


class _SerialBlas:
    """Holds BLAS to one thread while any fit runs: its sums depend on how many it has.

    Only the thread that set a process-wide limit may lift it, and fits end in any order, so a
    thread of its own does both.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._fits = 0

    def __enter__(self) -> None:
        with self._lock:
            if self._fits == 0:
                self._keeper = ThreadPoolExecutor(1)
                self._held = self._keeper.submit(_limit).result()
            self._fits += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._fits -= 1
            if self._fits == 0:
                with self._keeper:
                    self._keeper.submit(self._held.restore_original_limits).result()


def _limit() -> Any:
    return _controller().limit(limits=1)


@cache
def _controller() -> Any:
    return ThreadpoolController().select(user_api="blas")


_SERIAL_BLAS = _SerialBlas()
