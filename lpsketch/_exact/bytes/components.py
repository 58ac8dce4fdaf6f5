"""The principal components that the 8-bit scan keeps of each row, and how many of them."""

from typing import NamedTuple, Self

import numpy as np

from lpsketch._core.linalg import orthonormal
from lpsketch._core.rows import Rows, as_dense, as_float, product, row_dots
from lpsketch._core.scaling import Scaling, typical
from lpsketch._core.state import storable
from lpsketch._core.types import Array, Matrix
from lpsketch._exact import costs
from lpsketch._exact.bytes.index import HEAD_WIDTH, rotation
from lpsketch._kernels.arrays import BOX_WIDTH, QUAD
from lpsketch._metrics.base import Metric

# Typical rows have a length near the root of their width. Beyond this, scores could overflow.
LONGEST_ROW = 1e12
# Sampled rows that are longer than the typical one by the root of this would hide the others.
OUTLYING_SQUARES = 1e3
# Components are learned from so many rows for each. Other rows seek their nearest in a pool, to
# show how many pass the bound at each width.
BASIS_ROWS_PER_COMPONENT, POOL_ROWS, POOL_SEARCHES, SAMPLED_VALUES = 10, 1536, 48, 2**22
# Widths after the head. A later group is tried only if it could be so many times as cheap.
# Nor is it if the earlier ones cost so many times as much as the rows' own columns do.
WORTH_MORE_COMPONENTS, HOPELESS = 1.4, 4
TAIL_WIDTHS = (12, 28, 44, 64, 96, 128), (160, 192, 224, 256), (320, 384, 512), (640, 768, 1024)
# The cost of building is spread over this many queries.
QUERIES_SERVED = 5000
# Some queries come alone, and wait for the codes to be fetched. This is its mean cost for a byte.
FETCHED_BYTE = 0.002
# For each neighbour, the rows that pass the bound grow as this power of the number of rows.
SURVIVORS_EXPONENT = 0.3
# The error of a point's codes, over the length of its tail.
USUAL_ERROR = 0.012


class Projected(NamedTuple):
    leading: Array  # the coordinates that boxes bound
    points: Array
    roundings: Array  # how far each may be from its exact value. Infinite, for zeros, if too long


@storable
class Components(NamedTuple):
    scaling: Scaling
    # Its first BOX_WIDTH columns give `leading`, and the others `points`. Or else it is a list of
    # the rows' own columns, for rows that vary about as much in every direction.
    matrix: Array
    stretch: float  # neither part makes any vector longer by more than this factor

    @classmethod
    def of(
        cls, rows: Rows, metric: Metric, most_widths: tuple[int, int], byte_cost: float
    ) -> tuple[Self, float]:
        """The cheapest, and what a query is expected to cost. There is room for more columns."""

        def cost(width: int, survivors: float) -> float:
            building = width * component_cost(rows) / QUERIES_SERVED
            return building + _query_cost(rows, metric, width, byte_cost + FETCHED_BYTE, survivors)

        (most_width, n_columns), rng = most_widths, np.random.RandomState(0)
        n_sampled = POOL_ROWS + BASIS_ROWS_PER_COMPONENT * min(most_width, TAIL_WIDTHS[1][-1])
        sample = rows.sample(min(n_sampled, max(SAMPLED_VALUES // rows.width, 2 * most_width)))
        scaling, sample = _centred(rows, rng.permutation(as_dense(sample)), metric)
        pool, basis_rows = np.split(sample, [min(POOL_ROWS, len(sample) // 3)])
        columns = np.argsort(-row_dots(basis_rows.T, basis_rows.T))[: n_columns - n_columns % QUAD]
        left = _survivors(pool, pool[:, columns], [len(columns)], len(rows))[len(columns)]
        by_columns = cost(len(columns), left) if len(columns) >= BOX_WIDTH else np.inf
        width, basis = most_width, np.empty((rows.width, 0), np.float32)
        for tails in TAIL_WIDTHS:
            count = min(HEAD_WIDTH + tails[-1], most_width)
            basis = basis if basis.shape[1] >= count else _principal(basis_rows, count)
            tried = width, *(HEAD_WIDTH + tail for tail in tails)
            widths = sorted({min(each, count, basis.shape[1]) for each in tried})
            survivors = _survivors(pool, product(pool, basis[:, :count]), widths, len(rows))
            width = min(widths, key=lambda k: cost(k, survivors[k]))
            own = cost(width, survivors[width])
            is_enough = width < count or own < WORTH_MORE_COMPONENTS * cost(width, 1)
            if is_enough or width == most_width or own > HOPELESS * by_columns:
                break
        if by_columns < own:
            expected = _query_cost(rows, metric, len(columns), byte_cost, left)
            return cls(scaling, columns, 1 + 1e-6), expected
        leading = np.pad(basis, ((0, 0), (0, BOX_WIDTH)))[:, :BOX_WIDTH]
        turned = product(basis[:, :width], rotation(np.ones(width), rng)[0])
        stretch = max(_stretch(leading), _stretch(turned))
        expected = _query_cost(rows, metric, width, byte_cost, survivors[width])
        return cls(scaling, np.hstack([leading, turned]), stretch), expected

    @property
    def width(self) -> int:
        return len(self.matrix) if self.matrix.ndim == 1 else self.matrix.shape[1] - BOX_WIDTH

    def project(self, X: Matrix) -> Projected:
        """Scaling rounds each value once, and each coordinate is a sum of `n_terms` products.

        So a coordinate is off by at most (n_terms + 8) 2^-24 of the row's length, times the
        stretch, or by underflow. We allow twice that for each.
        """
        with np.errstate(all="ignore"):
            values = as_dense(self.scaling.apply(X, np.float32))
            lengths = np.sqrt(row_dots(values, values))
        is_too_long = ~(lengths < LONGEST_ROW)
        values[is_too_long], lengths[is_too_long] = 0, np.inf
        if self.matrix.ndim == 1:
            points = values.take(self.matrix, axis=1)
            return Projected(points[:, :BOX_WIDTH], points, 2.0**-20 * lengths + 1e-14)
        n_terms, n_coordinates = self.matrix.shape
        share = (n_terms + 8) * 2.0**-23 * n_coordinates**0.5 * self.stretch
        both = product(values, self.matrix)
        return Projected(both[:, :BOX_WIDTH], both[:, BOX_WIDTH:], share * lengths + 1e-14)


def _centred(rows: Rows, sample: Array, metric: Metric) -> tuple[Scaling, Array]:
    """A scaling whose origin is the mean of the ordinary sampled rows, and those rows under it."""
    scaling = Scaling.of(rows, metric.formula.scales)
    assert scaling.origin is not None
    with np.errstate(all="ignore"):
        values = scaling.apply(sample, np.float32)
        squares = row_dots(values, values)
        is_ordinary = squares <= min(OUTLYING_SQUARES * typical(squares), LONGEST_ROW)
        shares = is_ordinary / max(is_ordinary.sum(), 1)
        mean = (shares @ as_float(sample)).astype(scaling.origin.dtype)
        scaling = scaling._replace(origin=np.where(np.isfinite(mean), mean, scaling.origin))
        values = as_dense(scaling.apply(sample[is_ordinary], np.float32))
        return scaling, values[row_dots(values, values) < LONGEST_ROW]


def _principal(sample: Array, count: int) -> Array:
    """About `count` orthonormal directions, in falling order of the sample's variance."""
    if 2 * count > sample.shape[1]:
        return np.linalg.eigh(sample.T @ sample)[1][:, ::-1].copy()
    # One step of subspace iteration, from some of the rows themselves.
    sample = sample[: BASIS_ROWS_PER_COMPONENT * count]
    starts = sample[: count + count // 4]
    space = orthonormal(product(sample.T, orthonormal(product(sample, starts.T))))
    inner = product(sample, space)
    return space @ np.linalg.eigh(inner.T @ inner)[1][:, : -count - 1 : -1].copy()


def component_cost(rows: Rows) -> float:
    """Building the index, for each component: projecting, clustering and coding the rows."""
    return len(rows) * (4 + costs.PRODUCT_TERM * (rows.width + 256))


def scoring_cost(rows: Rows, width: int, byte_cost: float, n_scored: float) -> float:
    """One query's codes, its first neighbours, and its scores for so many rows."""
    fixed = 12000 + rows.width * (costs.ENCODED_VALUE + costs.PRODUCT_TERM * width)
    return fixed + n_scored * (costs.BYTE_ROW + byte_cost * width)


def _query_cost(
    rows: Rows, metric: Metric, width: int, byte_cost: float, survivors: float
) -> float:
    """The more rows, the more of them the boxes skip. A loose threshold doubles the survivors."""
    scoring = scoring_cost(rows, width, byte_cost, min(len(rows), 20 * len(rows) ** 0.7))
    return scoring + 2 * costs.USUAL_NEIGHBOURS * survivors * costs.refining(rows, metric)


def _survivors(pool: Array, points: Array, widths: list[int], n_rows: int) -> dict[int, float]:
    """For each width, about how many rows its bound leaves to refine for each neighbour."""
    if len(pool) < 2:
        return dict.fromkeys(widths, 1.0)
    searching = np.arange(0, len(pool), -(-len(pool) // POOL_SEARCHES))
    counts, done = {}, 0
    nearest = _squared_distances(pool, searching)
    nearest[np.arange(len(searching)), searching] = np.inf
    bounds, nearest = np.where(nearest < np.inf, 0, nearest), np.sqrt(nearest.min(axis=1))
    growth = max(n_rows / (costs.USUAL_NEIGHBOURS * len(pool)), 1) ** SURVIVORS_EXPONENT
    for width in widths:
        bounds += _squared_distances(points[:, done:width], searching)
        errors = USUAL_ERROR * np.linalg.norm(points[searching, HEAD_WIDTH:width], axis=1)
        n_passed = np.count_nonzero(bounds <= np.square(nearest + 2 * errors)[:, None])
        counts[width], done = growth * n_passed / len(searching), width
    return counts


def _squared_distances(points: Array, searching: Array) -> Array:
    squares = row_dots(points, points)
    return np.maximum(squares[searching, None] + squares - 2 * points[searching] @ points.T, 0)


def _stretch(matrix: Array) -> float:
    """At least the matrix's norm, whose square is at most its Gram matrix's largest row sum."""
    wide = matrix.astype(np.float64)
    return max(float(np.abs(wide.T @ wide).sum(axis=1).max()) ** 0.5, 1) * (1 + 1e-6)
