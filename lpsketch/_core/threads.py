"""Running a function over blocks of rows, on threads, within a memory budget."""

import os
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from itertools import pairwise
from numbers import Real
from typing import Any, TypeVar

import joblib
from sklearn import get_config
from threadpoolctl import ThreadpoolController

from lpsketch._core.checks import require
from lpsketch._core.types import Array
from lpsketch._core.values import plain

T = TypeVar("T")

MEGABYTE = 2**20
# Stands for no limit. It is more than any machine has, and sums of it fit in int64.
MOST_MEGABYTES = 2**30
# A block that is read several times stays in the last-level cache at this size.
BLOCK_BYTES = 8 * MEGABYTE
# A thread costs more than it saves on fewer rows than this.
FEWEST_ROWS_A_THREAD = 16
FEWEST_ROWS_A_PRODUCT = 64
SECONDS_BETWEEN_REPORTS = 2.0


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _give_up_control() -> None:
    """Let another thread set the limit next, as the last caller to finish may be any of them.

    threadpoolctl 3.8 obeys only the thread that set OpenBLAS's limit, until that thread leaves
    a `with` block. This one changes no limit.
    """
    with _blas().limit(limits=None):
        pass


class _BlasLimit:
    """Holds BLAS to one thread for as long as any caller is running its own.

    The limit belongs to the process. Were each caller to restore what it found, two that
    overlap would leave it at one for good, so only the last to finish restores it.
    """

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._holders: set[object] = set()
        self._allowed = 1
        if hasattr(os, "register_at_fork"):
            # Locked across a fork, so that the child never sees a limit half set.
            os.register_at_fork(
                before=lambda: self._lock.acquire(),
                after_in_parent=lambda: self._lock.release(),
                after_in_child=self._start_afresh,
            )

    def allowed(self) -> int:
        """The number of threads that BLAS may use when this class is not holding it."""
        with self._lock:
            if self._holders:
                return self._allowed
            counts = [library.num_threads for library in _blas().lib_controllers]
        if counts:
            return max(1, min(counts))
        # Apple's BLAS cannot be asked. joblib sets this variable in its workers.
        return int(os.environ.get("VECLIB_MAXIMUM_THREADS", 0)) or joblib.cpu_count()

    @contextmanager
    def held(self) -> Iterator[None]:
        holder = object()
        with self._lock:
            if not self._holders:
                self._allowed = self.allowed()
                self._limit = _blas().limit(limits=1)
                _give_up_control()
            self._holders.add(holder)
        try:
            yield
        finally:
            self._release({holder})

    def _release(self, holders: set[object]) -> None:
        with self._lock:
            was_held = bool(self._holders)
            self._holders = self._holders - holders
            if was_held and not self._holders:
                self._limit.restore_original_limits()
                _give_up_control()

    def _start_afresh(self) -> None:
        """A forked child has the limit, but not the threads that would have lifted it."""
        self._lock = threading.RLock()
        self._release(self._holders)


_BLAS_LIMIT = _BlasLimit()


def spans(n_rows: int, size: int) -> list[slice]:
    """Consecutive slices of at most `size` rows."""
    size = max(1, size)
    return [slice(start, min(start + size, n_rows)) for start in range(0, n_rows, size)]


def _working_bytes() -> int:
    megabytes: Any = get_config()["working_memory"]
    valid = isinstance(megabytes, Real) and megabytes == megabytes
    require(valid, "working_memory", megabytes, "a number of megabytes, or inf for no limit")
    return int(min(max(plain(megabytes), 0), MOST_MEGABYTES) * MEGABYTE)


class Runner:
    """The threads, memory and progress reports of one public call."""

    def __init__(self, n_jobs: int | None = None, verbose: int = 0) -> None:
        n_jobs = plain(n_jobs)
        self.threads = _BLAS_LIMIT.allowed() if n_jobs is None else joblib.effective_n_jobs(n_jobs)
        self.verbose = verbose
        # Read here, because scikit-learn's configuration does not follow into threads.
        self.memory = _working_bytes()
        self._blas_may_thread = n_jobs is None

    def rows_within(self, row_bytes: float, most_bytes: int = BLOCK_BYTES) -> int:
        """How many rows a block may have. A thread holds two: queries and stored rows."""
        budget = min(most_bytes, self.memory // (2 * self.threads))
        return max(1, int(budget / max(row_bytes, 1)))

    def rows_for_product(self, row_bytes: float) -> int:
        """As `rows_within`, but wide rows get blocks that repay reading a whole matrix."""
        wide = min(FEWEST_ROWS_A_PRODUCT, self.rows_within(row_bytes, 16 * BLOCK_BYTES))
        return max(self.rows_within(row_bytes), wide)

    def map(
        self, function: Callable[[slice], T], n_rows: int, size: int, label: str = ""
    ) -> list[T]:
        """Call `function` on even blocks of at most `size` rows, and keep their order."""
        count = -(-n_rows // size)
        shared_evenly = -(-count // self.threads) * self.threads
        count = max(count, min(shared_evenly, n_rows // FEWEST_ROWS_A_THREAD), 1)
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
        if len(blocks) == 1 and self._blas_may_thread:
            return [function(blocks[0])]
        with _BLAS_LIMIT.held():
            if self.threads == 1 or len(blocks) == 1:
                return self._collect(map(function, blocks), blocks, label)
            # joblib's thread backend polls every 10 ms, longer than many whole calls.
            pool = ThreadPoolExecutor(self.threads)
            try:
                return self._collect(pool.map(function, blocks), blocks, label)
            finally:
                pool.shutdown(cancel_futures=True)

    def say(self, message: str) -> None:
        if self.verbose:
            print(f"[lpsketch] {message}", flush=True)

    def _collect(self, results: Iterable[T], blocks: list[slice], label: str) -> list[T]:
        collected = []
        reported = time.monotonic()
        for block, result in zip(blocks, results, strict=True):
            collected.append(result)
            if label and time.monotonic() - reported >= SECONDS_BETWEEN_REPORTS:
                self.say(f"{label}: {block.stop} of {blocks[-1].stop} rows")
                reported = time.monotonic()
        return collected
