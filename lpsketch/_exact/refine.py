"""True distances for chosen pairs, from their differences."""

import numpy as np

from lpsketch._core.pairs import Collector, Pairs, Within
from lpsketch._core.rows import Rows, as_dense, as_float, values_per_row
from lpsketch._core.threads import spans
from lpsketch._core.types import Array, Matrix
from lpsketch._core.views import Transformed
from lpsketch._kernels.loading import loops
from lpsketch._metrics.base import Metric

# Without the compiled loop, a step's temporaries should stay in cache. Sparse ones need long steps.
DENSE_VALUES_PER_STEP, SPARSE_VALUES_PER_STEP = 2**16, 2**17


class Refiner:
    """From a block of queries to stored rows, by the compiled loops."""

    def __init__(self, stored: Rows, metric: Metric, X: Matrix) -> None:
        if not (stored.is_transformed or stored.is_sparse or stored.is_readable):
            stored = Transformed(stored, _as_readable)
        self.stored, self.metric = stored, metric
        # Differences of such values are screened in float32. Distances are always in float64.
        is_narrow = np.result_type(stored.dtype, X.dtype, np.float32) == np.float32
        is_narrow = is_narrow and metric.formula.scales is None and not stored.is_sparse
        self.X = as_float(X, np.float32 if is_narrow else np.float64)

    def offer(self, pairs: Pairs, found: Collector, *, rough: bool = False) -> Array:
        """Give `found` the pairs, and return their reduced distances, or NaN if too far for it.

        A `rough` one may be off by ROUGH_ERROR of itself.
        """
        queries, rows = (each.astype(np.int64, copy=False) for each in (pairs.queries, pairs.rows))
        distances, is_kept = pairs.distances, False
        if len(distances) < len(rows) and self.stored.is_sparse:
            distances = true_distances(self.stored, self.metric, self.X, pairs)
        elif len(distances) < len(rows):
            distances, is_kept = np.empty(len(rows)), True
            for part in self.stored.locate(rows, scaled_later=True):
                own = Pairs(queries[part.where], rows[part.where])
                arguments = part, as_dense(self.X), own, self.metric.formula, found, rough
                distances[part.where] = loops.refine(*arguments)
        if not found.count:
            found.offer(Pairs(queries, rows, distances))
        elif not is_kept:
            loops.push(found.heaps, Pairs(queries, rows, distances))
        return distances

    def distances(self, pairs: Pairs, *, rough: bool = False) -> Array:
        return self.offer(pairs, Within(np.full(self.X.shape[0], np.inf)), rough=rough)


def true_distances(stored: Rows, metric: Metric, X: Matrix, pairs: Pairs) -> Array:
    """The reduced distances from `X[pairs.queries]` to those rows, by the metric's own formula."""
    most = SPARSE_VALUES_PER_STEP if stored.is_sparse else DENSE_VALUES_PER_STEP
    result, X = np.empty(len(pairs.rows)), as_float(X)
    step = int(most / max(stored.values_per_row, values_per_row(X)))
    for part, where, places, _ in stored.locate(pairs.rows):
        own = np.arange(len(result))[where]
        for span in spans(len(own), step):
            rows = as_float(part[places[span]])
            result[own[span]] = metric.formula.paired(rows, X[pairs.queries[own[span]]])
    return metric.snapped(result) if stored.is_sparse else result


def example_queries(stored: Rows) -> list[Matrix]:
    """One row in each dtype that a `Refiner` of these rows can give its queries."""
    X = stored[:1]
    dtypes = {np.result_type(X.dtype, np.float32), np.dtype(np.float64)}
    return [as_float(X, dtype) for dtype in dtypes]


def _as_readable(X: Matrix) -> Matrix:
    return as_float(X, np.float32 if np.can_cast(X.dtype, np.float32) else np.float64)
