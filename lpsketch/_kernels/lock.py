"""The conditions under which numba is imported and compiles.

A fork waits for the lock, as the child would otherwise inherit numba's own locks from a thread
that it does not have. Freeing compiled code takes one of those too, so no loop is ever freed.
"""

import logging
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from typing import TypeVar

from lpsketch._core.sharing import lock_across_forks
from lpsketch._core.threads import SECONDS_PER_WAIT

T = TypeVar("T")

COMPILING = lock_across_forks()


def sheltered(job: Callable[[], T]) -> "Future[T]":
    """The outcome of `job`, which runs under the lock and on a thread that gets no signals.

    What a signal handler raises thus comes out of this call, and only numba's own failures are in
    the outcome. The job still runs to its end, so numba is not left half imported.
    """
    outcome: Future[T] = Future()

    def work() -> None:
        try:
            with COMPILING, _quiet_log():
                outcome.set_result(job())
        except BaseException as error:
            outcome.set_exception(error)

    thread = threading.Thread(target=work, name="lpsketch compiler")
    try:
        thread.start()
    except RuntimeError:  # Python is shutting down, or is out of threads
        if thread.ident is not None:  # no: it has started, and a signal handler raised this
            raise
        work()
    while not outcome.done():
        thread.join(SECONDS_PER_WAIT)
    return outcome


@contextmanager
def _quiet_log() -> Iterator[None]:
    """numba logs each step of compiling. Whoever wants that sets a level on its own logger."""
    logger = logging.getLogger("numba")
    is_inherited = logger.level == logging.NOTSET
    if is_inherited:
        logger.setLevel(max(logger.getEffectiveLevel(), logging.WARNING))
    try:
        yield
    finally:
        if is_inherited:
            logger.setLevel(logging.NOTSET)
