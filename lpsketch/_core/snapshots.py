"""Fitting and querying one model from several threads.

A writer works on a shallow copy and publishes it in one step, and a reader works on a shallow
copy too. So fitting must replace attributes, and never alter one in place.
"""

import os
import threading
import weakref
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

Method = TypeVar("Method", bound=Callable[..., Any])

# By the model's id. A lock inside the model would have to be kept out of every kind of copy.
_WRITER_LOCKS: dict[int, threading.RLock] = {}
if hasattr(os, "register_at_fork"):
    # A forked child does not have the threads that would release them.
    os.register_at_fork(after_in_child=_WRITER_LOCKS.clear)


def snapshot(model: Any, **replacements: Any) -> Any:
    """A shallow copy of `model`, with some attributes replaced."""
    result = object.__new__(type(model))  # `copy` would store and restore the whole index
    result.__dict__ = vars(model) | replacements
    return result


def reader(method: Method) -> Method:
    """The method sees one whole model, whatever is published while it runs."""

    @wraps(method)
    def read(self: Any, *arguments: Any, **options: Any) -> Any:
        return method(snapshot(self), *arguments, **options)

    return cast(Method, read)


def writer(method: Method) -> Method:
    """Calls take turns. Each one's changes appear all at once or, if it fails, not at all."""

    @wraps(method)
    def write(self: Any, *arguments: Any, **options: Any) -> Any:
        with _writer_lock(self):
            draft = snapshot(self)
            before = vars(draft).copy()
            result = method(draft, *arguments, **options)
            # Only the changes, so that what `set_params` has done meanwhile is kept.
            published = vars(self).copy()
            for name in before.keys() - vars(draft).keys():
                published.pop(name, None)
            for name, value in vars(draft).items():
                if name not in before or value is not before[name]:
                    published[name] = value
            self.__dict__ = published
        return self if result is draft else result

    return cast(Method, write)


def _writer_lock(model: Any) -> threading.RLock:
    new = threading.RLock()
    lock = _WRITER_LOCKS.setdefault(id(model), new)
    if lock is new:
        weakref.finalize(model, _WRITER_LOCKS.pop, id(model), None)
    return lock
