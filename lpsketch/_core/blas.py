"""How many threads BLAS may use, and holding it to one while our own threads run.

A library's limit belongs either to the calling thread or to the whole process. threadpoolctl's
README says which, under "Semantics of thread limiting".
"""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import NamedTuple

import numpy as np
from threadpoolctl import LibController, ThreadpoolController


class _Libraries(NamedTuple):
    of_numpy: list[LibController]
    per_thread: list[LibController]
    per_process: ThreadpoolController


@cache
def _libraries() -> _Libraries:
    loaded = ThreadpoolController().select(user_api="blas")
    per_thread, per_process = [], []
    for library in loaded.lib_controllers:
        layer = getattr(library, "threading_layer", None)
        if layer in ("disabled", "sequential"):
            continue
        if layer == "openmp" or library.internal_api == "mkl":
            per_thread.append(library)
        else:
            per_process.append(library)
    # NumPy's wheels bring their own BLAS. In other installations it may be any of them.
    folder = os.path.dirname(os.path.realpath(np.__file__))
    threaded = per_thread + per_process
    of_numpy = [library for library in threaded if library.filepath.startswith(folder)]
    paths = [library.filepath for library in per_process]
    return _Libraries(of_numpy or threaded, per_thread, loaded.select(filepath=paths))


@contextmanager
def serial_in_this_thread() -> Iterator[None]:
    """Hold the libraries whose limit belongs to the calling thread."""
    limits = {library: library.num_threads for library in _libraries().per_thread}
    # Older threadpoolctl sets these for the process. A limit of one may be another thread's.
    lowered = [library for library, limit in limits.items() if limit > 1]
    try:
        for library in lowered:
            library.set_num_threads(1)
        yield
    finally:
        for library in lowered:
            library.set_num_threads(limits[library])


class _ProcessLimit:
    """Holds the other libraries for as long as any caller is running.

    Were each caller to restore what it found, two that overlap would leave the limit at one for
    good, so only the last to finish restores it.
    """

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._holders: set[object] = set()
        self._allowed = 0
        self._limits_found: dict[LibController, int] = {}
        if hasattr(os, "register_at_fork"):
            # Locked across a fork, so that the child never sees a limit half set.
            os.register_at_fork(
                before=lambda: self._lock.acquire(),
                after_in_parent=lambda: self._lock.release(),
                after_in_child=self._start_afresh,
            )

    def allowed(self) -> int:
        """The threads that NumPy's BLAS may use when it is not being held, or 0 if unknown."""
        libraries = _libraries()
        with self._lock:
            if self._holders and libraries.per_process.lib_controllers:
                return self._allowed
            limits = [library.num_threads for library in libraries.of_numpy]
        # Apple's BLAS cannot be asked. joblib sets this variable in its workers.
        return max(limits) if limits else int(os.environ.get("VECLIB_MAXIMUM_THREADS", 0))

    @contextmanager
    def serial(self) -> Iterator[None]:
        holder = object()
        try:
            with self._lock:
                if not self._holders:
                    self._allowed = self.allowed()
                    libraries = _libraries().per_process.lib_controllers
                    self._limits_found = {library: library.num_threads for library in libraries}
                self._holders.add(holder)
                _set_process_limits(dict.fromkeys(self._limits_found, 1))
            yield
        finally:
            self._release({holder})

    def _release(self, holders: set[object]) -> None:
        with self._lock:
            was_held = bool(self._holders)
            self._holders = self._holders - holders
            if was_held and not self._holders:
                _set_process_limits(self._limits_found)

    def _start_afresh(self) -> None:
        """A forked child has the limit, but not the threads that would have lifted it."""
        self._lock = threading.RLock()
        self._release(self._holders)


def _set_process_limits(limits: dict[LibController, int]) -> None:
    for library, limit in limits.items():
        library.set_num_threads(limit)
    # threadpoolctl 3.8 obeys only the thread that set OpenBLAS's limit, until that thread leaves
    # a `with` block. This one changes no limit, and lets any thread be the one to restore it.
    with _libraries().per_process.limit(limits=None):
        pass


PROCESS_LIMIT = _ProcessLimit()
