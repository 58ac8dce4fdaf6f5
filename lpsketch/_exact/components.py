"""The principal components that the 8-bit scan keeps of each row, and how many of them."""

from typing import NamedTuple, Self

import numpy as np

from lpsketch._core.linalg import orthonormal, product
from lpsketch._core.powers import row_dots
from lpsketch._core.rows import Rows, as_dense, as_float
from lpsketch._core.scaling import Scaling, typical
from lpsketch._core.types import Array, Matrix, State
from lpsketch._exact import costs
from lpsketch._exact.byte_codes import HEAD_WIDTH, rotation
from lpsketch._kernels.interface import BOX_WIDTH
from lpsketch._metrics.base import Metric

# Typical rows have a length near the root of their width. Beyond this, scores could overflow.
LONGEST_ROW = 1e12
# Sampled rows that are longer than the typical one by the root of this would hide the others.
OUTLYING_SQUARES = 1e3
# Components are learned from so many rows for each. Other rows seek their nearest in a pool, to
# show how many pass the bound at each width.
TAUGHT_PER_COMPONENT, POOL_ROWS, POOL_SEARCHES, SAMPLED_VALUES = 10, 1536, 48, 2**22
# Widths after the head. A later group is tried only if it could be so many times as cheap.
WORTH_MORE_COMPONENTS = 1.4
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


class Components(NamedTuple):
    scaling: Scaling
    matrix: Array  # its first BOX_WIDTH columns give `leading`, and the others `points`
    stretch: float  # neither part makes any vector longer by more than this factor

    @classmethod
    def of(
        cls, rows: Rows, metric: Metric, most_width: int, byte_cost: float
    ) -> tuple[Self, float]:
        """The cheapest, and what a query is expected to cost with them."""
        n_sampled = POOL_ROWS + TAUGHT_PER_COMPONENT * min(most_width, TAIL_WIDTHS[1][-1])
        sample = rows.sample(min(n_sampled, max(SAMPLED_VALUES // rows.width, 2 * most_width)))
        rng = np.random.RandomState(0)
        scaling, sample = _centred(rows, rng.permutation(as_dense(sample)), metric)
        pool, taught = np.split(sample, [min(POOL_ROWS, len(sample) // 3)])
        width, basis = most_width, np.empty((rows.width, 0), np.float32)
        for tails in TAIL_WIDTHS:
            count = min(HEAD_WIDTH + tails[-1], most_width)
            basis = basis if basis.shape[1] >= count else _principal(taught, count)
            tried = width, *(HEAD_WIDTH + tail for tail in tails)
            widths = {min(each, count, basis.shape[1]) for each in tried}
            survivors = _survivors(pool, basis[:, :count], sorted(widths), len(rows))
            width = int(min(widths, key=lambda k: _cost(rows, k, byte_cost, survivors[k])))
            own, least = (_cost(rows, width, byte_cost, n) for n in (survivors[width], 1))
            if width < count or width == most_width or own < WORTH_MORE_COMPONENTS * least:
                break
        leading = np.pad(basis, ((0, 0), (0, BOX_WIDTH)))[:, :BOX_WIDTH]
        turned = product(basis[:, :width], rotation(np.ones(width), rng)[0])
        stretch = max(_stretch(leading), _stretch(turned))
        expected = costs.usual_byte_scan(rows, width, byte_cost, survivors[width])
        return cls(scaling, np.hstack([leading, turned]), stretch), expected

    @property
    def width(self) -> int:
        return self.matrix.shape[1] - BOX_WIDTH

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
        n_terms, n_coordinates = self.matrix.shape
        share = (n_terms + 8) * 2.0**-23 * n_coordinates**0.5 * self.stretch
        both = product(values, self.matrix)
        return Projected(both[:, :BOX_WIDTH], both[:, BOX_WIDTH:], share * lengths + 1e-14)

    def state(self) -> State:
        return self._asdict() | {"scaling": self.scaling._asdict()}

    @classmethod
    def from_state(cls, state: State) -> Self:
        return cls(Scaling(**state["scaling"]), state["matrix"], state["stretch"])


def _centred(rows: Rows, sample: Array, metric: Metric) -> tuple[Scaling, Array]:
    """A scaling whose origin is the mean of the ordinary sampled rows, and those rows under it."""
    scaling = Scaling.of(rows, metric.scales)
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
    sample = sample[: TAUGHT_PER_COMPONENT * count]
    starts = sample[: count + count // 4]
    space = orthonormal(product(sample.T, orthonormal(product(sample, starts.T))))
    inner = product(sample, space)
    return space @ np.linalg.eigh(inner.T @ inner)[1][:, : -count - 1 : -1].copy()


def _cost(rows: Rows, width: int, byte_cost: float, survivors: float) -> float:
    building = width * costs.byte_component(rows) / QUERIES_SERVED
    return building + costs.usual_byte_scan(rows, width, byte_cost + FETCHED_BYTE, survivors)


def _survivors(pool: Array, basis: Array, widths: list[int], n_rows: int) -> dict[int, float]:
    """For each width, about how many rows its bound leaves to refine for each neighbour."""
    if len(pool) < 2:
        return dict.fromkeys(widths, 1.0)
    searching = np.arange(0, len(pool), -(-len(pool) // POOL_SEARCHES))
    points, counts, done = product(pool, basis), {}, 0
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
