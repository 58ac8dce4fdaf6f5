"""Rows to float32 vectors whose products estimate distances, up to a constant for each query.

A row's vector ends in its bias, and a query's in a one that picks the bias up.
"""

from typing import Self, TypeAlias

import numpy as np

from lpsketch._approximate.estimate_bound import QUERY_SIDE, ROW_SIDE, EstimateBound
from lpsketch._approximate.sketcher import Sketcher
from lpsketch._core.rows import Rows
from lpsketch._core.scaling import scaling_sample
from lpsketch._core.threads import Runner
from lpsketch._core.types import Array, Matrix, State
from lpsketch._exact import costs
from lpsketch._sketch.basis import RESIDUAL_WEIGHT, LearnedBasis
from lpsketch._sketch.products import prepare

# Typical rows have coordinates near 1. Products of larger ones than these could overflow, so such
# a row scores last and such a query is searched exactly. No query is then near such a row.
LARGEST_ROW_VALUE, LARGEST_QUERY_VALUE = 1e15, 1e7
LAST_SCORE = np.finfo(np.float32).max / 4


def _as_queries(vectors: Array) -> Array:
    """A query that overflows becomes all zeros, its last column too."""
    vectors[:, -1] = 1
    vectors[~(np.abs(vectors).max(axis=1) < LARGEST_QUERY_VALUE)] = 0
    return vectors


def _as_rows(vectors: Array) -> Array:
    overflows = ~(np.abs(vectors[:, :-1]).max(axis=1, initial=0) < LARGEST_ROW_VALUE)
    overflows |= ~(np.abs(vectors[:, -1]) < LARGEST_ROW_VALUE**2)
    vectors[overflows] = 0
    vectors[overflows, -1] = LAST_SCORE
    return vectors


class LearnedEncoder(LearnedBasis):
    def encode_queries(self, X: Matrix) -> Array:
        return self.queries_from(self.coordinates(X))

    def encode_rows(self, X: Matrix) -> Array:
        return self.rows_from(self.coordinates(X))

    def queries_from(self, coordinates: Array) -> Array:
        vectors = np.empty((len(coordinates), self.width), np.float32)
        with np.errstate(all="ignore"):
            vectors[:, :-1] = coordinates[:, 1 : self.width] * (-2 * self.signs)
        vectors[~(np.abs(coordinates[:, 0]) < LARGEST_QUERY_VALUE**2)] = np.inf
        return _as_queries(vectors)

    def rows_from(self, coordinates: Array) -> Array:
        vectors = np.empty((len(coordinates), self.width), np.float32)
        vectors[:, :-1] = coordinates[:, 1 : self.width]
        with np.errstate(all="ignore"):
            explained = self.explained(vectors[:, :-1])
            vectors[:, -1] = explained + RESIDUAL_WEIGHT * (coordinates[:, 0] - explained)
        return _as_rows(vectors)

    def explained(self, psi: Array) -> Array:
        """The part of a row's quadratic form that its coordinates account for."""
        return np.square(psi) @ self.signs


class RandomEncoder:
    """For a random projection, with a one-product estimator."""

    def __init__(self, sketcher: Sketcher, bound: EstimateBound) -> None:
        self.sketcher, self.bound = sketcher, bound
        self.estimator, self.width = bound.estimator, bound.width

    @classmethod
    def of(cls, rows: Rows, sketcher: Sketcher, estimator: str) -> Self:
        sample = prepare(sketcher.finite(scaling_sample(rows))[0], sketcher.layout, estimator)
        return cls(sketcher, EstimateBound.of(sample, sketcher.layout, estimator))

    def state(self) -> State:
        return {"kind": "random", "sketcher": self.sketcher.state(), "inner": self.bound.state()}

    def block_rows(self, rows: Rows, runner: Runner) -> int:
        """Room for a copy of the rows and for their powers."""
        layout, is_centred = self.sketcher.layout, self.sketcher.transformer.center
        values = rows.width if is_centred else rows.values_per_row
        size = runner.rows_for_product(8 * ((layout.p + 1) * values + 2 * layout.width))
        return min(size, self.sketcher.prepare(rows, runner))

    def encode_queries(self, X: Matrix) -> Array:
        return _as_queries(self._vectors(X, QUERY_SIDE))

    def encode_rows(self, X: Matrix) -> Array:
        return _as_rows(self._vectors(X, ROW_SIDE))

    def _vectors(self, X: Matrix, side: int) -> Array:
        sketches, overflowed = self.sketcher.finite(X)
        sketches = prepare(sketches, self.sketcher.layout, self.estimator)
        terms = self.bound.terms(sketches, np.float32, side)
        with np.errstate(over="ignore"):
            terms.features[:, -1] = terms.bias
        terms.features[overflowed | terms.overflows] = np.inf
        return terms.features


Encoder: TypeAlias = LearnedEncoder | RandomEncoder


def encoder_from_state(state: State) -> Encoder:
    if state["kind"] == "learned":
        return LearnedEncoder.from_state(state)
    bound = EstimateBound.from_state(state["inner"])
    return RandomEncoder(Sketcher.from_state(state["sketcher"]), bound)


def encoding_cost(rows: Rows, encoder: Encoder) -> float:
    """Of one row, from its powers below the encoder's p."""
    p = encoder.p if isinstance(encoder, LearnedEncoder) else encoder.sketcher.layout.p
    width = encoder.width
    per_value = 25 + 0.3 * width if rows.is_sparse else 1 + costs.PRODUCT_TERM * width
    return (p - 1) * rows.values_per_row * per_value


def encode_all(rows: Rows, encoder: Encoder, runner: Runner) -> Array:
    vectors = np.empty((len(rows), encoder.width), np.float32)
    size = encoder.block_rows(rows, runner)
    return runner.fill(vectors, lambda span: encoder.encode_rows(rows[span]), size, "sketching")
