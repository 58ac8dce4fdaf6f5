"""Points as 8-bit codes: a head of floats, and whole multiples of a scale for the other columns.

What the codes stand for is the *decoded* point. With a sign for each column, the squared distance
of two decoded points is a few products of floats and one of bytes.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from lpsketch._core.powers import row_dots
from lpsketch._core.types import Array
from lpsketch._kernels.interface import (
    CHUNK_COLUMNS,
    ERROR,
    HEAD,
    LARGEST_QUERY_CODE,
    LARGEST_ROW_CODE,
    LONGEST_LANE,
    N_FLOATS,
    QUAD,
    SCALE,
    ByteQueries,
)

# Leading components can be far larger than the rest, and would leave those no digits in a byte.
HEAD_WIDTH = HEAD.stop - HEAD.start
# Rounding lengthens a lane of 32 values by at most half the root of 32.
LONGEST_UNROUNDED_LANE = LONGEST_LANE - 3
# The squares of smaller values could underflow, and so hide the length of a lane.
SMALLEST_SCALE = 1e-17


class Coded(NamedTuple):
    values: Array  # int8 of shape (points, columns after the head)
    floats: Array  # shape (points, N_FLOATS). The error is the distance to the decoded point.
    biases: Array  # at first, each decoded point's signed sum of squares

    @classmethod
    def of(cls, points: Array, signs: Array, largest_code: int = LARGEST_ROW_CODE) -> "Coded":
        """Of float32 points whose squares are finite. Their width is a `coded_width`."""
        head, tail = points[:, :HEAD_WIDTH], points[:, HEAD_WIDTH:]
        squares = np.square(tail)
        scales = np.maximum(
            np.sqrt(squares.max(axis=1)) / largest_code,
            np.sqrt((squares @ _lanes(tail.shape[1])).max(axis=1)) / LONGEST_UNROUNDED_LANE,
        )
        scales = np.maximum(scales, SMALLEST_SCALE)[:, None]
        values = np.rint(tail / scales)
        decoded = values * scales
        errors = np.subtract(decoded, tail, out=squares)
        floats = np.empty((len(points), N_FLOATS), np.float32)
        floats[:, SCALE], floats[:, HEAD] = scales[:, 0], head
        floats[:, ERROR] = np.sqrt(row_dots(errors, errors))
        biases = np.einsum("ij,ij,j->i", head, head, signs[:HEAD_WIDTH], dtype=np.float64)
        # The squares of the codes add up exactly in float32, as no lane is long.
        signed = row_dots(values, values * signs[HEAD_WIDTH:])
        biases += signed * np.square(scales[:, 0], dtype=np.float64)
        return cls(values.astype(np.int8), floats, biases)

    @classmethod
    def empty(cls, n_points: int, width: int) -> "Coded":
        values = np.empty((n_points, width - HEAD_WIDTH), np.int8)
        return cls(values, np.empty((n_points, N_FLOATS), np.float32), np.empty(n_points))

    def decoded(self) -> Array:
        return np.hstack([self.floats[:, HEAD], self.values * self.floats[:, SCALE, None]])

    def write(self, span: slice, coded: "Coded") -> None:
        self.values[span], self.floats[span], self.biases[span] = coded

    def joined(self, other: "Coded") -> "Coded":
        return Coded(*map(np.concatenate, zip(self, other, strict=True)))


def coded_queries(points: Array, signs: Array) -> tuple[ByteQueries, Coded]:
    """A row then scores its bias, less twice its signed product with the decoded query."""
    coded = Coded.of(points * signs, signs, LARGEST_QUERY_CODE)
    lanes, factors = _lanes(coded.values.shape[1]), -2 * coded.floats
    factors[:, ERROR] = 0
    sums = np.empty((len(points), 1 + lanes.shape[1]), np.int32)
    sums[:, 1:] = coded.values @ lanes
    sums[:, 0] = sums[:, 1:].sum(axis=1)
    return ByteQueries(coded.values, sums, factors), coded


def coded_width(width: int) -> int:
    """The head and at least one quad."""
    return HEAD_WIDTH + QUAD * max(-(-(width - HEAD_WIDTH) // QUAD), 1)


def rotation(signs: Array, rng: np.random.RandomState) -> tuple[Array, Array]:
    """A map to coordinates that are of like sizes after the head, and the signs of those."""
    width = coded_width(len(signs))
    signs, matrix = np.append(signs, np.ones(width - len(signs))), np.eye(len(signs), width)
    for sign in (1, -1):
        own = HEAD_WIDTH + np.flatnonzero(signs[HEAD_WIDTH : len(matrix)] == sign)
        matrix[np.ix_(own, own)] = np.linalg.qr(rng.standard_normal((len(own), len(own))))[0]
    return matrix.astype(np.float32), signs.astype(np.float32)


@lru_cache(maxsize=16)
def _lanes(width: int) -> Array:
    """Shape (columns, lanes), with a one where a column belongs to a lane."""
    columns = np.arange(width)
    lanes = 2 * (columns // CHUNK_COLUMNS) + columns % QUAD // 2
    return (lanes[:, None] == np.arange(lanes[-1] + 1)).astype(np.float32)
