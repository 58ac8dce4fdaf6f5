"""The cost model, in nanoseconds of one core. It is never timed, so that two fits agree.

The constants were read off profiles on one machine. Only their ratios matter, and only to
within a half or so. `python -m benchmarks.planner` checks the choices that they lead to.
"""

from collections.abc import Callable
from typing import NamedTuple

from lpsketch._core.rows import Rows


class Terms(NamedTuple):
    """One value of one pair, by the kind of p."""

    linear: float  # 1 and inf
    low: float  # 2, 3 and 4
    whole: float
    root: float  # 0.5 and 1.5
    fractional: float

    def at(self, p: float) -> float:
        if p in (1, float("inf")):
            return self.linear
        if p % 1 == 0:
            return self.low if p <= 4 else self.whole
        return self.root if p in (0.5, 1.5) else self.fractional


# Each is for NumPy, then for numba.
GAP = Terms(0.45, 0.9, 1.0, 1.5, 4.2), Terms(0.048, 0.052, 0.13, 0.11, 0.14)
VERIFIED_VALUE = Terms(0.7, 0.7, 1.0, 1.3, 5.0), Terms(0.08, 0.08, 0.2, 0.25, 1.0)
FETCHED_BYTE = 0.09  # a row cannot be verified faster than it comes from memory
CANDIDATE = 120.0, 60.0  # selecting and merging one
SCANNED_CODE, SCANNED_FLOAT = (3.0, 1.2), (0.045, 0.03)

PRODUCT_TERM = 0.027  # one multiply-add of a float32 matrix product
MIXED_TERM = 0.3  # of a sparse matrix times a dense one
SPARSE_TERM = 6.0  # the cross terms of a column that two sparse rows share
SCORE = {False: 0.9, True: 4.0}  # selecting from one score: dense, sparse
LIFTED_VALUE = {False: 0.6, True: 25.0}  # one power of one value
SPARSE_VALUE = 12.0  # verifying one, besides its power
TREE_NEIGHBOUR, TREE_ROW = 300.0, 30.0
TREE_AT_INFINITY = 2.0  # SciPy's is this much slower there
TREE_VALUE = Terms(0.8, 12.0, 12.0, 12.0, 12.0)  # but p = 2 is as p = 1

# A query scans about this many times the root of the number of rows, longer attempts included.
SCANNED_ROOTS = 22
# A sketch's sizes must not depend on what is installed, so they assume NumPy for this share.
NUMPY_SHARE = 0.15


class Cost(NamedTuple):
    numpy: float
    numba: float

    @classmethod
    def of(cls, by_kernels: Callable[[bool], float]) -> "Cost":
        return cls(float(by_kernels(False)), float(by_kernels(True)))

    @property
    def blended(self) -> float:
        return NUMPY_SHARE * self.numpy + (1 - NUMPY_SHARE) * self.numba

    @property
    def saving(self) -> float:
        """What numba saves, in seconds on two cores."""
        return max(self.numpy - self.numba, 0) / 2e9


def verifying(rows: Rows, p: float) -> Cost:
    """Of one pair."""
    if rows.is_sparse:
        return Cost.of(
            lambda _: CANDIDATE[0] + (SPARSE_VALUE + VERIFIED_VALUE[0].at(p)) * rows.values_per_row
        )
    fetching = FETCHED_BYTE * rows.parts[0].itemsize
    return Cost.of(lambda i: CANDIDATE[i] + max(VERIFIED_VALUE[i].at(p), fetching) * rows.width)


def encoding(rows: Rows, order: int, width: int) -> float:
    """Encoding one row as `width` floats, from its powers below `order`."""
    term = MIXED_TERM if rows.is_sparse else PRODUCT_TERM
    return (order - 1) * rows.values_per_row * (LIFTED_VALUE[rows.is_sparse] + term * width)


class Shortlisting(NamedTuple):
    """The work of one query through a shortlist."""

    order: int
    width: int
    n_scanned: float
    length: float

    def cost(self, rows: Rows, p: float) -> Cost:
        scan = Cost.of(lambda i: self.n_scanned * (SCANNED_CODE[i] + SCANNED_FLOAT[i] * self.width))
        pair, encoded = verifying(rows, p), encoding(rows, self.order, self.width)
        return Cost.of(lambda i: encoded + scan[i] + self.length * pair[i])
