"""Settings of the whole process, which the calls of several threads must change together."""

import os
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

from numpy.exceptions import ComplexWarning


def lock_across_forks() -> threading.RLock:
    """A fork waits for it, as the child would not have the thread that is to release it."""
    lock = threading.RLock()
    if hasattr(os, "register_at_fork"):
        release = lock.release
        os.register_at_fork(before=lock.acquire, after_in_parent=release, after_in_child=release)
    return lock


class SharedContext:
    """A context that the first caller enters, and that the last to finish leaves.

    Were each caller to restore what it found, two that overlap would leave a change for good.
    """

    def __init__(self, context: Callable[[], AbstractContextManager[Any]]) -> None:
        self.lock = lock_across_forks()
        self.value: Any = None  # what entering the context gave, while it is held
        self._context, self._stack = context, ExitStack()
        self._holders: set[object] = set()
        if hasattr(os, "register_at_fork"):
            # A child has the change, but not the threads that would have undone it.
            os.register_at_fork(after_in_child=lambda: self._release(self._holders))

    @contextmanager
    def held(self) -> Iterator[None]:
        holder = object()
        try:
            with self.lock:
                if not self._holders:
                    self.value = self._stack.enter_context(self._context())
                self._holders.add(holder)
            yield
        finally:
            self._release({holder})

    def _release(self, holders: set[object]) -> None:
        with self.lock:
            self._holders = self._holders - holders
            if not self._holders:
                self.value = None
                self._stack.close()


@contextmanager
def _without_stray_filter() -> Iterator[None]:
    """scikit-learn's checks set a filter for a moment, and two threads at once can leave it set.

    Restoring all filters would undo what other threads have set meanwhile.
    """
    stray = "error", None, ComplexWarning, None, 0
    was_set = stray in warnings.filters
    try:
        yield
    finally:
        if not was_set and stray in warnings.filters:
            warnings.filters = [each for each in warnings.filters if each != stray]


WARNING_FILTERS = SharedContext(_without_stray_filter)
