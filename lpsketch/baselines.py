"""The two sampling methods that Li, Mahoney and She (2010, section 2) compare sketches with.

Both estimators return a matrix of shape (len(X), len(Y)), as `SketchedLpMetric.pairwise`
does. The variances take their rows as the functions of `lpsketch.theory` do.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn.utils.random import sample_without_replacement

from lpsketch._core import checks, powers
from lpsketch._core.columns import compact, select
from lpsketch._core.rows import as_float, as_sparse, places_in_runs, reduce_rows, stack
from lpsketch._core.types import Array, Matrix, MatrixLike, Sparse
from lpsketch._neighbors.distances import lp_distances
from lpsketch._sketch import limits, pairing

__all__ = [
    "column_sampling",
    "column_sampling_variance",
    "conditional_random_sampling",
    "conditional_random_sampling_variance",
]


def column_sampling(
    X: MatrixLike,
    Y: MatrixLike | None = None,
    *,
    n_components: int = 256,
    p: int = 4,
    root: bool = True,
    random_state: int | np.random.RandomState | None = None,
) -> Array:
    """Eq. 2: distances from k columns, drawn with replacement.

    With ``root=False``, the unbiased estimates of ``sum(|x - y|**p)``.
    """
    first, second, rng = _read(X, Y, n_components, p, random_state)
    width, p = first.shape[1], int(p)
    k = limits.check_components(n_components, limits.MOST_SKETCH_WIDTH)
    limits.check_output(first.shape[0] + second.shape[0], 8 * k)
    drawn = rng.randint(0, width, n_components, dtype=np.int64)
    columns, places = np.unique(drawn, return_inverse=True)
    first, second = (
        select(rows, columns).toarray()[:, places] if sparse.issparse(rows) else rows[:, drawn]
        for rows in (first, second)
    )
    distances = lp_distances(first, second, p=p)
    if not root:
        scale = np.where(distances > 0, width / k, 0.0)
        return pairing.times_power(scale, distances, p, "A sum of |x - y|**p")
    return pairing.times_power((width / k) ** (1 / p), distances, 1, "A distance")


def conditional_random_sampling(
    X: MatrixLike,
    Y: MatrixLike | None = None,
    *,
    n_components: int = 256,
    p: int = 4,
    root: bool = True,
    random_state: int | np.random.RandomState | None = None,
) -> Array:
    """Distances from each row's first k non-zeros, in one random order of the columns.

    A pair is compared over the columns that both rows have seen whole, and scaled up from
    there. Rows of at most k non-zeros give exact distances. `root` is as in `column_sampling`.
    """
    first, second, rng = _read(X, Y, n_components, p, random_state)
    checks.require(n_components > 1, "n_components", n_components, "at least 2 for this method")
    both = as_sparse(stack([as_sparse(as_float(rows)) for rows in (first, second)])).copy()
    both.eliminate_zeros()
    kept, positions, seen = _first_nonzeros(both, n_components, rng)
    others, their_seen = kept[first.shape[0] :], seen[first.shape[0] :]
    p, (sums, units) = int(p), np.empty((2, first.shape[0], second.shape[0]))
    for row in range(len(sums)):
        differences = others - kept[np.full(len(their_seen), row)]
        shared = np.minimum(seen[row], their_seen)
        counted = positions[differences.indices] < np.repeat(shared, np.diff(differences.indptr))
        sizes = np.where(counted, np.abs(differences.data), 0.0)
        if np.isinf(sizes).any():
            raise pairing.out_of_range("A difference between the rows", "large")
        units[row] = pairing.unit_for(reduce_rows(np.maximum, sizes, differences.indptr), p)
        sizes /= np.repeat(units[row], np.diff(differences.indptr))
        sums[row] = reduce_rows(np.add, sizes**p, differences.indptr) * (both.shape[1] / shared)
    if root:
        return pairing.times_power(powers.root(sums, p), units, 1, "A distance")
    return pairing.times_power(sums, units, p, "A sum of |x - y|**p")


def column_sampling_variance(x: ArrayLike, y: ArrayLike, n_components: int, *, p: int = 4) -> Any:
    """Eq. 3: the variance of `column_sampling` with ``root=False``."""
    _check(n_components, p)
    return pairing.each_pair(lambda pair, width: _variance(pair, width, p, n_components), x, y)


def conditional_random_sampling_variance(
    x: ArrayLike, y: ArrayLike, n_components: int, *, p: int = 4
) -> Any:
    """Eq. 4: eq. 3 times the denser row's share of non-zeros.

    It is an approximation for k well below the number of non-zeros, and too high near it.
    """
    _check(n_components, p)

    def of_pair(pair: Array, width: int) -> float:
        return _variance(pair, width, p, n_components, np.count_nonzero(pair, axis=1).max() / width)

    return pairing.each_pair(of_pair, x, y)


def _variance(pair: Array, width: int, p: int, k: int, share: float = 1.0) -> float:
    """`share` times eq. 3, as a sum of squares. The columns that `pair` leaves out are zero."""
    differences, unit = pairing.scaled_differences(pair, int(p))
    terms = differences**p
    mean = terms.sum() / width
    spread = width * (np.square(terms - mean).sum() + (width - len(terms)) * mean**2)
    return pairing.times_power(share * spread / k, unit, 2 * int(p), "The variance")


def _first_nonzeros(X: Sparse, k: int, rng: np.random.RandomState) -> tuple[Sparse, Array, Array]:
    """The kept entries, each column's position, and how many positions each row has seen whole."""
    width = X.shape[1]
    columns, X = compact(X)
    positions = rng.permutation(sample_without_replacement(width, len(columns), random_state=rng))
    order = np.argsort(positions)
    X, positions = X[:, order].sorted_indices(), positions[order]
    counts = np.diff(X.indptr)
    seen = np.full(X.shape[0], width, np.int64)
    seen[counts > k] = positions[X.indices[X.indptr[:-1][counts > k] + k - 1]]
    X.data[places_in_runs(counts) >= k] = 0
    X.eliminate_zeros()
    return X, positions, seen


def _check(n_components: int, p: int) -> None:
    limits.check_components(n_components, limits.MOST_COUNTED_COMPONENTS)
    limits.check_summed_p(p)


def _read(X: Any, Y: Any, k: int, p: int, seed: Any) -> tuple[Matrix, Matrix, Any]:
    _check(k, p)
    first = checks.check_rows(X)
    second = first if Y is None else checks.check_rows(Y, "Y")
    checks.check_same_width(first, second, "X", "Y")
    return first, second, np.random.RandomState(checks.resolve_seed(seed))
