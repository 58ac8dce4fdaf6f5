"""The shapes that encoders produce."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from lpsketch._core.columns import InvertedRows
from lpsketch._core.types import Array, Matrix

# Encoders scale typical rows to about 1. Beyond these sizes a row is "wild": its products
# could overflow, so it is left out of them and compared by differences alone.
WILD = {np.dtype(np.float32): 1e30, np.dtype(np.float64): 1e290}


class Queries(NamedTuple):
    """left(x). For a product, its last column is ones, to pick up each stored row's bias."""

    features: Array
    bias: Array
    slack: Array  # the query's share of the rounding of a score; infinite if it is wild
    tail: Matrix = None  # the sparse columns that `features` leaves out
    margin: Array | float = 0.0  # the rounding of the features, as a distance
    residual: Array | float = 0.0  # the size of what a learned basis leaves out


class Tile(NamedTuple):
    """right(y) for some stored rows. For a product, its last column is bias less slack."""

    features: Matrix
    slack: Array | None = None
    tail: InvertedRows | None = None
    bias: Array | None = None  # less slack, where `features` has no column for it


class Bound(ABC):
    """An encoder whose scores show which rows are too far. By default they are one product."""

    p: float
    width: int  # dense features for each row
    dtypes: tuple[type, ...]  # the precisions that are worth trying, cheapest first
    unit: float  # a score of 1 stands for this distance
    tail_overlap = 0.0  # the columns outside `features` that two sparse rows share
    is_loose = False  # whether more than rounding lies between a score and the truth

    @abstractmethod
    def left(self, X: Matrix, dtype: DTypeLike) -> Queries: ...

    @abstractmethod
    def right(self, X: Matrix, dtype: DTypeLike) -> Tile: ...

    def scores(self, queries: Queries, tile: Tile, limits: Array) -> Array:
        """Shape (queries, rows). A score need not be finished once it is above its limit."""
        return queries.features @ tile.features.T

    def limits(self, queries: Queries, ceilings: Array) -> Array:
        """The highest score that a row can have if its measure is within the query's ceiling."""
        with np.errstate(over="ignore", invalid="ignore"):
            limits = self.sums_at(queries, ceilings) - queries.bias + queries.slack
            return np.where(np.isnan(limits), np.inf, limits).astype(queries.features.dtype)

    def sums_at(self, queries: Queries, ceilings: Array) -> Array:
        """The ceilings as sums of powers. An estimated distance may be negative."""
        reach = (ceilings + 1e-12 * np.abs(ceilings)) / self.unit
        return np.copysign(np.abs(reach) ** self.p, reach)


def as_queries(features: Array, bias: Array, slack: Array, wild: Array) -> Queries:
    """Complete `features`, whose last column is spare, in place."""
    features[wild] = 0
    features[:, -1] = 1
    return Queries(features, np.where(wild, 0.0, bias), np.where(wild, np.inf, slack))


def as_tile(features: Array, bias: Array, slack: Array, wild: Array) -> Tile:
    """Complete `features`, whose last column is spare, in place. Wild rows score lowest."""
    features[wild] = 0
    features[:, -1] = np.where(wild, -np.finfo(features.dtype).max / 4, bias - slack)
    return Tile(features, np.where(wild, np.inf, slack).astype(features.dtype))


def shortlist_queries(features: Array, size: Array) -> Queries:
    """As `as_queries`. A query is wild well before a stored row, so that none near it is."""
    nothing = np.zeros(len(features))
    return as_queries(features, nothing, nothing, ~(size < WILD[features.dtype] ** 0.5))


def shortlist_codes(features: Array, bias: Array, size: Array) -> Array:
    """The features of a tile without slack. Wild rows score highest."""
    wild = ~(size < WILD[features.dtype])
    features[wild] = 0
    features[:, -1] = np.where(wild, np.finfo(features.dtype).max / 4, bias)
    return features
