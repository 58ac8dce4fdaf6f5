"""The shape that every encoder produces, and the product that scores it."""

from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import DTypeLike

from lpsketch._core.columns import InvertedRows
from lpsketch._core.types import Array, Matrix

# Encoders scale typical rows to about 1. Beyond these sizes a row is "wild": its products
# could overflow, so it is left out of them and compared by differences alone.
WILD = {np.dtype(np.float32): 1e30, np.dtype(np.float64): 1e290}


class Queries(NamedTuple):
    """left(x), with a last column of ones to pick up each stored row's bias."""

    features: Array
    bias: Array
    slack: Array  # the query's share of the rounding bound; infinite if it is wild
    tail: Matrix = None  # the sparse columns that `features` leaves out


class Tile(NamedTuple):
    """right(y) for some stored rows, with bias less slack as the last column.

    With s = `scores`, the encoded distance lies between s + bias(x) - slack(x) and
    s + bias(x) + slack(x) + 2 slack(y). A tile that only makes shortlists has no slack.
    """

    features: Array
    slack: Array | None = None
    tail: InvertedRows | None = None


class BoundedEncoder(Protocol):
    """An encoder whose scores are right to within their slack."""

    width: int  # dense features for each row
    dtypes: tuple[type, ...]  # the precisions that are worth trying, cheapest first
    unit: float  # a score of 1 stands for this distance

    def left(self, X: Matrix, dtype: DTypeLike) -> Queries: ...

    def right(self, X: Matrix, dtype: DTypeLike) -> Tile: ...


def scores(tile: Tile, queries: Queries) -> Array:
    """Shape (stored rows, queries): BLAS is fastest this way round on thin features."""
    result = tile.features @ queries.features.T
    if tile.tail is not None:
        tile.tail.add_cross_terms(queries.tail, result)
    return result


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
