"""True distances for chosen pairs, from their differences."""

import numpy as np

from lpsketch._core.caching import cached_property
from lpsketch._core.norms import Norm
from lpsketch._core.rows import Rows, as_float
from lpsketch._core.types import Array, Matrix
from lpsketch._kernels.loading import kernels

# Within these limits, float32 neither leaves its range nor rounds by as much as ROUGHNESS.
ROUGHNESS, HIGHEST_ROUGH_P, ROUGH_WIDTHS = 1e-3, 12, range(64, 2**15)
SMALLEST_ROUGH_SUM, LARGEST_ROUGH_SUM = 1e-11, 1e37


class Measurer:
    """From a block of queries to stored rows. A pair is `X[queries[i]]` and `stored[rows[i]]`."""

    def __init__(self, stored: Rows, norm: Norm, X: Matrix) -> None:
        self.stored, self.norm, self.X = stored, norm, X

    def true(self, queries: Array, rows: Array, ceilings: Array | None = None) -> Array:
        """In float64. A measure may be NaN if it is above its query's ceiling."""
        result, pair_sums, norm = np.empty(len(rows)), kernels().pair_sums, self.norm
        ceilings = np.full(self.X.shape[0], np.inf) if ceilings is None else ceilings
        for part, where, local in self.stored.locate(rows):
            sums = pair_sums(part, local, self._doubles, queries[where], norm, ceilings)
            result[where] = norm.measures(*sums)
        return result

    def rough(self, queries: Array, rows: Array) -> Array:
        """Two to four times as fast, and right to within `ROUGHNESS` of themselves."""
        if not self._suits_float32:
            return self.true(queries, rows)
        sums, rough_sums, p = np.empty(len(rows), np.float32), kernels().rough_sums, self.norm.p
        for part, where, local in self.stored.locate(rows):
            narrow = np.result_type(self.X.dtype, part.dtype, np.float32) == np.float32
            X = self._singles if narrow else self._doubles
            sums[where] = rough_sums(part, local, X, queries[where], p)
        with np.errstate(divide="ignore"):
            result = (np.exp(np.log(sums) / np.float32(p)) if 1 < p < np.inf else sums).astype(
                float
            )
        if len(
            unsafe := np.flatnonzero(~((sums > SMALLEST_ROUGH_SUM) & (sums < LARGEST_ROUGH_SUM)))
        ):
            result[unsafe] = self.true(queries[unsafe], rows[unsafe])
        return result

    def screened(self, queries: Array, rows: Array, ceilings: Array) -> Array:
        """As `true`, and faster if most pairs are above their ceilings."""
        # At p = inf so many rows tie with the ceiling that a rough measure would not settle them.
        if not (self._suits_float32 and self.norm.p < np.inf and np.isfinite(ceilings).all()):
            return self.true(queries, rows, ceilings)
        near = np.flatnonzero(self.rough(queries, rows) <= ceilings[queries] * (1 + ROUGHNESS))
        result = np.full(len(rows), np.nan)
        result[near] = self.true(queries[near], rows[near], ceilings)
        return result

    @cached_property
    def _suits_float32(self) -> bool:
        (p, weights), rows = self.norm, self.stored
        suits = 0.5 <= p <= HIGHEST_ROUGH_P or p == np.inf
        return suits and weights is None and not rows.is_sparse and rows.width in ROUGH_WIDTHS

    @cached_property
    def _doubles(self) -> Matrix:
        return as_float(self.X)

    @cached_property
    def _singles(self) -> Matrix:
        return as_float(self.X, np.float32)


def distances(stored: Rows, rows: Array, X: Matrix, queries: Array, p: float) -> Array:
    return Norm(p).distances(Measurer(stored, Norm(p), X).true(queries, rows))
