"""Scores that equal a one-product estimator on sketches, but for their rounding."""

from typing import Self

import numpy as np
from numpy.typing import DTypeLike

from lpsketch._core.rows import as_dense, row_dots
from lpsketch._core.scaling import typical
from lpsketch._core.threads import spans
from lpsketch._core.types import Array, Matrix
from lpsketch._exact.scan.bound import OVERFLOWING, Bound, EncodedQueries, Terms, Tile
from lpsketch._sketch.layout import Layout
from lpsketch._sketch.products import factor

# The rows of `centres` and `scales`.
QUERY_SIDE, ROW_SIDE = 0, 1
# Rows are encoded twice as fast in steps whose temporaries stay in cache.
ENCODED_PER_STEP = 2**17


class EstimateBound(Bound):
    """Encodes prepared sketches for a one-product estimator.

    Blocks of different powers differ vastly in size. To fit float32, each is centred and
    then scaled against the block that it multiplies.
    """

    dtypes: tuple[type, ...] = (np.float32, np.float64)

    def __init__(self, layout: Layout, estimator: str, centres: Array, scales: Array) -> None:
        self.layout, self.estimator = layout, estimator
        self.centres, self.scales = centres, scales
        self.p = 2 if estimator == "l2" else layout.p
        self._score_unit = scales[0, 0] * scales[1, 0]
        self.unit = float(self._score_unit ** (1 / self.p))
        self.width = centres.shape[1] + 1

    @classmethod
    def of(cls, sample: Array, layout: Layout, estimator: str) -> Self:
        # Learned coordinates share one unit.
        n_blocks = 1 if layout.learned or estimator == "l2" else layout.p - 1
        with np.errstate(all="ignore"):
            sides = np.array([factor(sample, layout, estimator, as_x=x)[0] for x in (True, False)])
            sides = np.nan_to_num(sides, nan=0, posinf=0, neginf=0)
            centres = np.sort(sides, axis=1)[:, len(sample) // 2].copy()
            # The small share of the raw size gives constant data a scale too.
            sizes = np.abs(sides - centres[:, None]) + 1e-12 * np.abs(sides)
            sizes = sizes.reshape(2, len(sample), n_blocks, -1).max(axis=3)
        roots = np.sqrt([[typical(block) or 1.0 for block in side.T] for side in sizes])
        scales = roots.prod(axis=0).max() * roots / roots[::-1]
        return cls(
            layout, estimator, centres, np.repeat(scales, centres.shape[1] // n_blocks, axis=1)
        )

    def encode_queries(self, X: Matrix, dtype: DTypeLike) -> EncodedQueries:
        return self.terms(as_dense(X), dtype, QUERY_SIDE).as_queries()

    def encode_rows(self, X: Matrix, dtype: DTypeLike) -> Tile:
        S = as_dense(X)
        features, errors = np.empty((len(S), self.width), dtype), np.empty(len(S), dtype)
        for span in spans(len(S), ENCODED_PER_STEP // S.shape[1]):
            tile = self.terms(S[span], dtype, ROW_SIDE).as_tile()
            features[span], errors[span] = tile.features, tile.error
        return Tile(features, errors)

    def sums_at(self, queries: EncodedQueries, thresholds: Array) -> Array:
        """An estimated distance may be negative."""
        reach = (thresholds + 1e-12 * np.abs(thresholds)) / self.unit
        return np.copysign(np.abs(reach) ** self.p, reach)

    def terms(self, S: Array, dtype: DTypeLike, side: int) -> Terms:
        features = np.empty((len(S), self.width), dtype)
        precision = np.finfo(features.dtype)
        with np.errstate(all="ignore"):
            S = np.asarray(S, np.float64)
            raw, bias = factor(S, self.layout, self.estimator, as_x=side == QUERY_SIDE)
            centred = raw - self.centres[side]
            bias = bias + (centred + self.centres[side] / 2) @ self.centres[1 - side]
            bias /= self._score_unit
            centred /= self.scales[side]
            features[:, :-1] = centred
            size = row_dots(centred, centred) / 2 + np.abs(bias)
        # The biases were rounded in float64 before the centres were taken out of them.
        uncentred = size + np.square(self.centres / self.scales).sum()
        error = float(precision.eps) / 2 * size + 2 * np.finfo(float).eps * uncentred
        overflows = ~(size < OVERFLOWING[features.dtype])
        error = np.where(overflows, 0, 1.1 * (self.width + 8) * error + float(precision.tiny))
        return Terms(features, bias, error, overflows)
