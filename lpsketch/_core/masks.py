"""The rows that a query may find. Removed rows and a filter make one mask."""

from collections.abc import Callable
from typing import Self, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from lpsketch._core.caching import cached_property
from lpsketch._core.types import Array

S = TypeVar("S")
T = TypeVar("T")


class Mask:
    """`allowed` has a boolean for each row of a search, and never changes."""

    def __init__(self, allowed: Array) -> None:
        self.allowed, self.count = allowed, int(np.count_nonzero(allowed))
        self.is_full, self.share = self.count == len(allowed), self.count / len(allowed)

    @classmethod
    def full(cls, n_rows: int) -> Self:
        return cls(np.ones(n_rows, bool))

    @classmethod
    def only(cls, places: Array, n_rows: int) -> Self:
        allowed = np.zeros(n_rows, bool)
        allowed[places] = True
        return cls(allowed)

    @cached_property
    def places(self) -> Array:
        return np.flatnonzero(self.allowed)


def cached_per_mask(method: Callable[[S, Mask], T]) -> Callable[[S, Mask], T]:
    """The object keeps the method's result for as long as the mask lives."""

    def cached(self: S, mask: Mask) -> T:
        results = vars(self).setdefault(f"_results_of_{method.__name__}", WeakKeyDictionary())
        return results[mask] if mask in results else results.setdefault(mask, method(self, mask))

    return cached
