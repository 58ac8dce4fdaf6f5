"""How many threads BLAS may use, and holding it to one while our own threads run.

A library's limit belongs either to the calling thread or to the whole process. threadpoolctl's
README says which, under "Semantics of thread limiting".
"""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from typing import NamedTuple

import numpy as np
from threadpoolctl import LibController, ThreadpoolController

from lpsketch._core.sharing import SharedContext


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


def allowed_threads() -> int:
    """Those that NumPy's BLAS may use when we are not holding it, or 0 if unknown."""
    libraries = _libraries().of_numpy
    with PROCESS_LIMIT.lock:
        found = PROCESS_LIMIT.value or {}
        limits = [found.get(library) or library.num_threads for library in libraries]
    # Apple's BLAS cannot be asked. joblib sets this variable in its workers.
    return max(limits) if limits else int(os.environ.get("VECLIB_MAXIMUM_THREADS", 0))


def serial_in_this_thread() -> AbstractContextManager[object]:
    """Hold the libraries whose limit belongs to the calling thread."""
    return _serial(_libraries().per_thread)


@contextmanager
def _serial(libraries: list[LibController]) -> Iterator[dict[LibController, int]]:
    """Gives the limits that it has lowered.

    A limit of one may be another caller's, who will lift it. So it is never restored, and
    neither is a limit that someone has changed meanwhile.
    """
    found = {library: limit for library in libraries if (limit := library.num_threads) > 1}
    try:
        for library in found:
            _set_limit(library, 1)
        yield found
    finally:
        for library, limit in found.items():
            if library.num_threads == 1:
                _set_limit(library, limit)


def _set_limit(library: LibController, limit: int) -> None:
    library.set_num_threads(limit)
    # threadpoolctl 3.8 obeys only the thread that set OpenBLAS's limit, until that thread leaves
    # a `with` block. This one changes no limit, and lets any thread be the one to restore it.
    with _libraries().per_process.select(filepath=library.filepath).limit(limits=None):
        pass


PROCESS_LIMIT = SharedContext(lambda: _serial(_libraries().per_process.lib_controllers))
