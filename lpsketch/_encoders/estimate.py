"""The encoder for sketches: scores that equal a one-product estimator."""

from typing import Self

import numpy as np
from numpy.typing import DTypeLike

from lpsketch._core.frame import typical
from lpsketch._core.powers import row_dots
from lpsketch._core.types import Array, State
from lpsketch._encoders.encoded import WILD, Bound, Queries, Tile, as_queries, as_tile
from lpsketch._sketch.layout import Layout
from lpsketch._sketch.products import factor


class EstimateEncoder(Bound):
    """Encodes prepared sketches for a one-product estimator.

    Blocks of different powers differ vastly in size. To fit float32, each is centred and
    then scaled against the block that it multiplies. Row 0 of `centres` and `scales` is for
    queries, row 1 for stored rows.
    """

    dtypes: tuple[type, ...] = (np.float32, np.float64)

    def __init__(self, layout: Layout, estimator: str, centres: Array, scales: Array) -> None:
        self.layout, self.estimator = Layout(*layout), estimator
        self.centres, self.scales, self.p = centres, scales, self.layout.p
        self._score_unit = scales[0, 0] * scales[1, 0]
        self.unit = float(self._score_unit ** (1 / self.layout.p))
        self.width = centres.shape[1] + 1

    @classmethod
    def of(cls, sample: Array, layout: Layout, estimator: str) -> Self:
        n_blocks = 1 if layout.learned else layout.p - 1  # learned coordinates share one unit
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

    def state(self) -> State:
        layout = tuple(self.layout)
        return {
            "layout": layout,
            "estimator": self.estimator,
            "centres": self.centres,
            "scales": self.scales,
        }

    def left(self, X: Array, dtype: DTypeLike) -> Queries:
        return as_queries(*self._bounded(X, dtype, 0))

    def right(self, X: Array, dtype: DTypeLike) -> Tile:
        return as_tile(*self._bounded(X, dtype, 1))

    def encode(self, S: Array, dtype: DTypeLike, side: int) -> tuple[Array, Array, Array]:
        """Features with a spare column, biases, and the size that rounding is relative to."""
        with np.errstate(all="ignore"):
            raw, bias = factor(
                np.asarray(S, np.float64), self.layout, self.estimator, as_x=not side
            )
            centred = raw - self.centres[side]
            bias = bias + (centred + self.centres[side] / 2) @ self.centres[1 - side]
            bias /= self._score_unit
            centred /= self.scales[side]
            features = np.empty((len(S), self.width), dtype)
            features[:, :-1] = centred
            return features, bias, row_dots(centred, centred) / 2 + np.abs(bias)

    def _bounded(self, S: Array, dtype: DTypeLike, side: int) -> tuple[Array, Array, Array, Array]:
        features, bias, size = self.encode(S, dtype, side)
        precision = np.finfo(features.dtype)
        # The biases were rounded in float64 before the centres were taken out of them.
        uncentred = size + np.square(self.centres / self.scales).sum()
        slack = float(precision.eps) / 2 * size + 2 * np.finfo(float).eps * uncentred
        wild = ~(size < WILD[features.dtype])
        slack = np.where(wild, 0, 1.1 * (self.width + 8) * slack + float(precision.tiny))
        return features, bias, slack, wild
