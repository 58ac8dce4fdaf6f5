"""Settings of the whole process, which the calls of several threads must change together."""

import os
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any


class SharedContext:
    """A context that the first caller enters, and that the last to finish leaves.

    Were each caller to restore what it found, two that overlap would leave a change for good.
    """

    def __init__(self, context: Callable[[], AbstractContextManager[Any]]) -> None:
        self.lock = threading.RLock()
        self.value: Any = None  # what entering the context gave, while it is held
        self._context, self._stack = context, ExitStack()
        self._holders: set[object] = set()
        if hasattr(os, "register_at_fork"):
            # Locked across a fork, so that the child never sees a change half made.
            os.register_at_fork(
                before=lambda: self.lock.acquire(),
                after_in_parent=lambda: self.lock.release(),
                after_in_child=self._start_afresh,
            )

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

    def _start_afresh(self) -> None:
        """A forked child has the change, but not the threads that would have undone it."""
        self.lock = threading.RLock()
        self._release(self._holders)


# scikit-learn saves, changes and restores the filters, which two threads cannot do at once.
WARNING_FILTERS = SharedContext(warnings.catch_warnings)
