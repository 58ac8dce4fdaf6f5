"""Running a function over blocks of rows, on threads, within a memory budget."""

import os
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import suppress
from copy import copy
from functools import lru_cache
from itertools import pairwise
from numbers import Real
from typing import Any, TypeVar

import joblib
import numpy as np
from sklearn import get_config

from lpsketch._core import blas
from lpsketch._core.caching import cached_property
from lpsketch._core.checks import require
from lpsketch._core.types import Array

T = TypeVar("T")

MEGABYTE = 2**20
# Stands for no limit. It is more than any machine has, and sums of it fit in int64.
MOST_MEGABYTES = 2**30
# A block that is read several times stays in the last-level cache at this size.
BLOCK_BYTES = 8 * MEGABYTE
# A thread costs more than it saves on fewer rows than this.
FEWEST_ROWS_PER_THREAD = 16
FEWEST_ROWS_PER_PRODUCT = 64
SECONDS_BETWEEN_REPORTS = 2.0
# On Windows, Ctrl-C is noticed only between waits.
SECONDS_PER_WAIT = 0.1


@lru_cache(maxsize=1)
def _cpu_count(second: int, loky_limit: str | None) -> int:
    """joblib reads quotas from files, which is slow. The arguments make its answer expire."""
    return joblib.cpu_count()


def _dask_tasks_at_once(second: int) -> int:
    """Those of all Dask workers on this machine, which share its cores. Outside a task, one."""
    if distributed := sys.modules.get("distributed"):
        with suppress(AttributeError, ValueError):
            return _tasks_beside(distributed, distributed.get_worker().address, second)
    return 1


@lru_cache(maxsize=8)
def _tasks_beside(distributed: Any, worker: str, second: int) -> int:
    """The scheduler is asked at most once a second, as workers come and go."""
    host_of, threads = distributed.comm.get_address_host, distributed.get_client().nthreads()
    return sum(n for address, n in threads.items() if host_of(address) == host_of(worker)) or 1


def spans(n_rows: int, size: int) -> list[slice]:
    """Consecutive slices of at most `size` rows."""
    size = max(1, size)
    return [slice(start, min(start + size, n_rows)) for start in range(0, n_rows, size)]


def _drained(queue: deque[T]) -> Iterator[T]:
    """Threads may share a deque even without the interpreter's lock, but not an iterator."""
    with suppress(IndexError):
        while True:
            yield queue.popleft()


def _working_bytes() -> int:
    megabytes: Any = get_config()["working_memory"]
    valid = isinstance(megabytes, Real) and megabytes == megabytes
    require(valid, "working_memory", megabytes, "a number of megabytes, or inf for no limit")
    megabytes = megabytes.item() if isinstance(megabytes, np.generic) else megabytes
    return int(min(max(megabytes, 0), MOST_MEGABYTES) * MEGABYTE)


class Runner:
    """The threads, memory and progress reports of one public call."""

    def __init__(self, n_jobs: int | None = None, verbose: int = 0) -> None:
        second = int(time.monotonic())
        cpus = _cpu_count(second, os.environ.get("LOKY_MAX_CPU_COUNT"))
        cpus = max(cpus // _dask_tasks_at_once(second), 1)
        # joblib's own reading of n_jobs counts the processes, or the cluster, of its back end.
        self._most_threads = cpus
        if n_jobs is not None:
            self._most_threads = int(n_jobs) if n_jobs > 0 else max(cpus + 1 + int(n_jobs), 1)
        self.n_jobs, self.verbose = n_jobs, verbose
        # Read here, because scikit-learn's configuration does not follow into threads.
        self.memory = _working_bytes()
        self._has_workers = self._stopped = False

    @cached_property
    def threads(self) -> int:
        """A small job never asks, as a first look at the BLAS libraries takes longer than it."""
        if self.n_jobs is None:
            return min(self._most_threads, blas.allowed_threads() or self._most_threads)
        return self._most_threads

    def rows_within(self, row_bytes: float, most_bytes: int = BLOCK_BYTES) -> int:
        """How many rows a block may have. A thread holds two: queries and stored rows."""
        budget = min(most_bytes, self.memory // (2 * self._most_threads))
        return max(1, int(budget / max(row_bytes, 1)))

    def rows_for_product(self, row_bytes: float) -> int:
        """As `rows_within`, but wide rows get blocks that repay reading a whole matrix."""
        wide = min(FEWEST_ROWS_PER_PRODUCT, self.rows_within(row_bytes, 16 * BLOCK_BYTES))
        return max(self.rows_within(row_bytes), wide)

    def map(
        self, function: Callable[[slice], T], n_rows: int, size: int, label: str = ""
    ) -> list[T]:
        """Call `function` on even blocks of at most `size` rows, and keep their order."""
        count = -(-n_rows // size)
        shared_evenly = -(-count // self.threads) * self.threads
        count = max(count, min(shared_evenly, n_rows // FEWEST_ROWS_PER_THREAD), 1)
        edges = [n_rows * block // count for block in range(count + 1)]
        return self.each(function, [slice(*edge) for edge in pairwise(edges)], label)

    def fill(
        self, out: Array, function: Callable[[slice], Array], size: int, label: str = ""
    ) -> Array:
        """As `map`, but each result goes straight into its rows of `out`, which is returned."""

        def write(span: slice) -> None:
            out[span] = function(span)

        self.map(write, len(out), size, label)
        return out

    def each(self, function: Callable[[slice], T], blocks: list[slice], label: str = "") -> list[T]:
        """Call `function` on each of `blocks`, and keep their order."""
        reported = time.monotonic()

        def run(block: slice) -> T:
            nonlocal reported
            self.check_interrupt()
            result = function(block)
            if label and time.monotonic() - reported >= SECONDS_BETWEEN_REPORTS:
                reported = time.monotonic()
                self.say(f"{label}: {block.stop} of {blocks[-1].stop} rows")
            return result

        # A call from one of the workers stays on that worker, as the others are busy.
        if self._has_workers or (len(blocks) == 1 and 0 < blas.allowed_threads() <= self.threads):
            return [run(block) for block in blocks]
        with blas.PROCESS_LIMIT.held(), blas.serial_in_this_thread():
            if self.threads == 1 or len(blocks) == 1:
                return [run(block) for block in blocks]
            return self._on_workers(run, blocks)

    def alone(self, function: Callable[[], T]) -> T:
        """Call `function` with BLAS on one thread, so that it rounds alike at any n_jobs."""
        with blas.PROCESS_LIMIT.held(), blas.serial_in_this_thread():
            return function()

    def check_interrupt(self) -> None:
        """Raise if the call has been interrupted, or another block has failed. For long loops."""
        if self._stopped:
            raise CancelledError

    def quietly(self) -> "Runner":
        quiet = copy(self)
        quiet.verbose = 0
        return quiet

    def say(self, message: str) -> None:
        if self.verbose:
            print(f"[lpsketch] {message}", flush=True)

    def _on_workers(self, function: Callable[[slice], T], blocks: list[slice]) -> list[T]:
        """Plain threads: an executor refuses work once the main thread ends, and joblib polls."""
        pending, finished = deque(enumerate(blocks)), threading.Semaphore(0)
        results: dict[int, T] = {}
        errors: list[BaseException] = []

        def work() -> None:
            try:
                with blas.serial_in_this_thread():
                    for place, block in _drained(pending):
                        results[place] = function(block)
            except BaseException as error:
                errors.append(error)
                self._stopped = True
            finally:
                finished.release()

        self._has_workers, running = True, 0
        try:
            with suppress(RuntimeError):  # Python is shutting down, or is out of threads
                while running < min(self.threads, len(blocks)):
                    threading.Thread(target=work, name="lpsketch").start()
                    running += 1
            if not running:
                work()
            while running:
                if finished.acquire(timeout=SECONDS_PER_WAIT):
                    running -= 1
        except BaseException:
            self._stopped = True  # the workers are not waited for, and end at their next check
            raise
        self._has_workers = self._stopped = False
        if errors:
            raise errors[0]
        return [results[place] for place in range(len(blocks))]
