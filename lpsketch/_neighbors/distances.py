"""lp_distances."""

from lpsketch._core.checks import check_order, check_rows, check_same_width
from lpsketch._core.rows import Rows, mirror_upper_triangle
from lpsketch._core.storage import public
from lpsketch._core.threads import Runner
from lpsketch._core.types import Array, MatrixLike
from lpsketch._exact.all_pairs import all_distances
from lpsketch._metrics.minkowski import Minkowski


@public
def lp_distances(X: MatrixLike, Y: MatrixLike | None = None, *, p: float = 4) -> Array:
    """Exact Minkowski distances between all pairs of rows.

    Parameters
    ----------
    X : array or sparse matrix of shape (n_rows_X, n_features)
    Y : array or sparse matrix of shape (n_rows_Y, n_features), default=None
        None means `X`.
    p : float, default=4
        The order: any number above 0, or infinity.

    Returns
    -------
    distances : float64 array of shape (n_rows_X, n_rows_Y)

    Examples
    --------
    >>> from lpsketch import lp_distances
    >>> lp_distances([[0, 0], [1, 1]], [[0, 2]]).round(3)
    array([[2.   ],
           [1.189]])
    """
    check_order(p)
    metric, queries = Minkowski(float(p)), Rows(check_rows(X))
    stored = queries if Y is None else Rows(check_rows(Y, "Y"))
    check_same_width(queries[:], stored[:], "X", "Y")
    result = metric.distances(all_distances(queries, stored, metric, Runner()))
    return mirror_upper_triangle(result) if Y is None else result
