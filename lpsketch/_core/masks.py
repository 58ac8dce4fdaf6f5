"""The rows that a query may find. Removed rows and a filter make one mask."""

from collections.abc import Callable
from typing import Any, Self, TypeVar

import numpy as np

from lpsketch._core.caching import cached_property
from lpsketch._core.types import Array

T = TypeVar("T")


class Mask:
    """`allowed` has a boolean for each row of a search, and never changes."""

    def __init__(self, allowed: Array) -> None:
        self.allowed, self.count = allowed, int(np.count_nonzero(allowed))
        self.is_full, self.share = self.count == len(allowed), self.count / len(allowed)
        self._derived: dict[object, Any] = {}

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

    def derived(self, owner: object, compute: Callable[[], T]) -> T:
        """What `owner` makes of this mask. It is computed once, and goes when the mask does."""
        if owner not in self._derived:
            self._derived.setdefault(owner, compute())
        return self._derived[owner]

    def derived_before(self, owner: object) -> Any:
        return self._derived.get(owner)
