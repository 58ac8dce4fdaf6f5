"""True distances for chosen pairs, from their differences."""

import numpy as np

from lpsketch._core.rows import Rows, as_float, values_per_row
from lpsketch._core.threads import spans
from lpsketch._core.types import Array, Matrix
from lpsketch._core.views import Transformed, is_transformed
from lpsketch._exact import costs
from lpsketch._exact.pairs import Collector, Nearest, Pairs
from lpsketch._kernels.interface import Candidates, is_readable
from lpsketch._kernels.loading import add_overrun, compiled_kernels, kernels, overrun, with_fallback
from lpsketch._metrics.base import Metric

SPARSE_VALUES_PER_STEP = 2**18
# Only ties or a wide radius bring this many pairs at once, and no forecast counts on those.
UNFORESEEN_PAIRS = 2**17


class Refiner:
    """From a block of queries to stored rows. A pair is `X[queries[i]]` and `stored[rows[i]]`."""

    def __init__(self, stored: Rows, metric: Metric, X: Matrix) -> None:
        if not is_transformed(stored) and not all(map(_is_readable, stored.parts)):
            stored = Transformed(stored, _as_readable)
        self.stored, self.metric, self.kernels = stored, metric, kernels()
        # Differences of such values are screened in float32. Distances are always in float64.
        is_narrow = np.result_type(stored.dtype, X.dtype, np.float32) == np.float32
        is_narrow = is_narrow and metric.scales is None and not stored.is_sparse
        self.X = as_float(X, np.float32 if is_narrow else np.float64)

    def offer(self, queries: Array, rows: Array, found: Collector, *, rough: bool = False) -> Array:
        """Add the pairs to `found`. Returns their distances, which may be NaN if too far for it."""
        if len(rows) > UNFORESEEN_PAIRS and not self.stored.is_sparse:
            add_overrun(len(rows) * costs.refining_in_numpy(self.stored, self.metric))
            compiled_kernels(is_large_job=overrun() > costs.LARGE_JOB)
            self.kernels = kernels()
        keep = isinstance(found, Nearest) and not self.stored.is_sparse
        distances = self._refine(queries, rows, found, keep, rough)
        if not keep:
            found.add(Pairs(queries, rows, distances))
        return distances

    def distances(
        self, queries: Array, rows: Array, found: Collector | None = None, *, rough: bool = False
    ) -> Array:
        """The reduced distance of every pair, or NaN if it is too far for `found`.

        A `rough` one may be off by ROUGH_ERROR of itself.
        """
        found = found or Nearest(self.X.shape[0], 1)
        return self._refine(queries, rows, found, False, rough)

    def _refine(
        self, queries: Array, rows: Array, found: Collector, keep: bool, rough: bool
    ) -> Array:
        queries, rows = queries.astype(np.int64, copy=False), rows.astype(np.int64, copy=False)
        if type(self.stored) is Rows and len(self.stored.parts) == 1:
            pairs = Candidates(queries, rows, rows)
            return self._in_part(self.stored.parts[0], pairs, found, keep, rough)
        result = np.empty(len(rows))
        for part, where, places, measures in self.stored.locate(rows):
            places = places.astype(np.int64, copy=False)
            pairs = Candidates(queries[where], rows[where], places, measures)
            result[where] = self._in_part(part, pairs, found, keep, rough)
        return result

    def _in_part(
        self, part: Matrix, pairs: Candidates, found: Collector, keep: bool, rough: bool
    ) -> Array:
        if not (isinstance(part, np.ndarray) and isinstance(self.X, np.ndarray)):
            return self._sparse_distances(part, pairs)
        part = part.view(np.uint8) if part.dtype.kind == "b" else part
        return self.kernels.refine(
            part, self.X, pairs, self.metric.formula, found.heaps, keep, rough
        )

    def _sparse_distances(self, part: Matrix, pairs: Candidates) -> Array:
        result = np.empty(len(pairs.rows))
        step = int(SPARSE_VALUES_PER_STEP / (values_per_row(part) + values_per_row(self.X)))
        for span in spans(len(result), step):
            rows = as_float(part[pairs.places[span]])
            result[span] = self.metric.formula.paired(rows, self.X[pairs.queries[span]])
        return self.metric.evened(result)


def example_queries(stored: Rows) -> list[Matrix]:
    """One row in each dtype that a `Refiner` of these rows can give its queries."""
    X = stored[:1]
    dtypes = {np.result_type(X.dtype, np.float32), np.dtype(np.float64)}
    return [as_float(X, dtype) for dtype in dtypes]


def pair_distances(stored: Rows, rows: Array, X: Matrix, queries: Array, metric: Metric) -> Array:
    refiner = Refiner(stored, metric, X)
    return metric.distances(with_fallback(lambda: refiner.distances(queries, rows)))


def _is_readable(part: Matrix) -> bool:
    return not isinstance(part, np.ndarray) or is_readable(part)


def _as_readable(X: Matrix) -> Matrix:
    return as_float(X, np.float32 if np.can_cast(X.dtype, np.float32) else np.float64)
