"""Queries and rows in the form that a bounded scan scores, and the interface of its bounds."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from lpsketch._core.columns import InvertedRows
from lpsketch._core.rows import product
from lpsketch._core.state import storable
from lpsketch._core.types import Array, Matrix, Sparse
from lpsketch._kernels.formulas import Formula

# Typical rows are scaled to about 1. The products of a row beyond these sizes could overflow,
# so it is left out of them and always refined.
OVERFLOWING = {np.dtype(np.float32): 1e30, np.dtype(np.float64): 1e290}


class EncodedQueries(NamedTuple):
    """For a product, the last column of `features` is ones, to pick up each row's bias."""

    features: Array
    bias: Array
    error: Array  # the query's share of a score's rounding error; infinite if it overflows
    tail: Sparse | None = None  # the sparse columns that `features` leaves out
    drift: Array | float = 0.0  # how far rounding the features can move a near row


@storable
class Tile(NamedTuple):
    """Some encoded rows. For a product, the last column of `features` is bias less error."""

    features: Array
    error: Array | None = None
    tail: InvertedRows | None = None
    bias: Array | None = None  # less error, where `features` has no column for it
    rows: Sparse | None = None  # the scaled rows themselves, for a bound that reads them


class Terms(NamedTuple):
    """The parts of a score that is features(x) . features(y) + bias(x) + bias(y)."""

    features: Array  # with one more column, which the methods below fill in place
    bias: Array
    error: Array
    overflows: Array

    def as_queries(self) -> EncodedQueries:
        self.features[self.overflows] = 0
        self.features[:, -1] = 1
        bias = np.where(self.overflows, 0.0, self.bias)
        return EncodedQueries(self.features, bias, np.where(self.overflows, np.inf, self.error))

    def as_tile(self) -> Tile:
        """A row that overflows scores lowest."""
        dtype = self.features.dtype
        self.features[self.overflows] = 0
        lowest = -np.finfo(dtype).max / 4
        self.features[:, -1] = np.where(self.overflows, lowest, self.bias - self.error)
        return Tile(self.features, np.where(self.overflows, np.inf, self.error).astype(dtype))


class Bound(ABC):
    """Gives scores that show which rows are too far. By default they are one matrix product."""

    width: int  # dense features for each row
    dtypes: tuple[type, ...]  # the precisions that are worth trying, cheapest first
    floor = -np.inf  # no row is nearer than this
    head: Array | None = None  # if the other columns of sparse rows are in the tails of its tiles
    formula: Formula  # that it bounds, if it has a head

    @abstractmethod
    def encode_queries(self, X: Matrix, dtype: DTypeLike) -> EncodedQueries: ...

    @abstractmethod
    def encode_rows(self, X: Matrix, dtype: DTypeLike) -> Tile: ...

    @abstractmethod
    def sums_at(self, queries: EncodedQueries, thresholds: Array) -> Array:
        """The thresholds as sums of powers, in the unit of the scores."""

    def scores(self, queries: EncodedQueries, tile: Tile, limits: Array) -> Array:
        """Shape (queries, rows). A score need not be finished once it is above its limit."""
        return product(queries.features, tile.features.T)

    def limits(self, queries: EncodedQueries, thresholds: Array) -> Array:
        """The highest score that a row can have if it is within the query's threshold."""
        with np.errstate(over="ignore", invalid="ignore"):
            limits = self.sums_at(queries, thresholds) - queries.bias + queries.error
            return np.where(np.isnan(limits), np.inf, limits).astype(queries.features.dtype)
