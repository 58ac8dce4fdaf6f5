"""Shortlists for wide rows, from an exact search of their folds at the search's own p.

A row is cut into chunks, each column gets a random sign, and the chunks are added up. That is a
count sketch. A difference in few columns keeps its norm in it, and one that is spread out is
ranked by its Euclidean norm. Each chunk is rolled by a random turn, or else the lines of an image
would fall on each other at any width near a multiple of theirs.
"""

from dataclasses import replace
from typing import Self

import numpy as np
from scipy import sparse

from lpsketch._approximate.shortlists import Shape, Shortlists, Sketches
from lpsketch._core.caching import cached_property
from lpsketch._core.hashing import mix
from lpsketch._core.masks import Mask
from lpsketch._core.rows import READABLE_DTYPES, Rows, as_dense, as_float, as_sparse
from lpsketch._core.scaling import Scaling, scaling_sample
from lpsketch._core.search import Report, nearest_by
from lpsketch._core.state import record
from lpsketch._core.threads import Runner
from lpsketch._core.types import Array, Matrix
from lpsketch._exact.refine import example_queries
from lpsketch._exact.search import ExactSearch
from lpsketch._kernels.loading import has_numba, loops
from lpsketch._metrics.base import Metric
from lpsketch._metrics.minkowski import Minkowski

# Typical folds are near 1. Clipping the others keeps them within float32.
LARGEST_FOLDED_VALUE = 1e30
# The usual range of the values leaves out this share at each end, in each of so many rows.
RARE_SHARE, RANGED_ROWS = 0.01, 16
NO_LIMITS = -np.inf, np.inf
# Below p = 1, a row is near if it agrees in most columns, however far off the others are. No fold
# of all columns shows that, so this share of a list comes from a fold of a few.
SAMPLED_COLUMNS, SAMPLED_WIDTH, SAMPLED_SHARE = 128, 512, 1 / 6


@record
class Folder:
    """Gives any row its fold."""

    width: int
    seed: int
    n_columns: int
    scales: Array | None  # they stand for feature weights
    limits: tuple[float, float] = NO_LIMITS  # values are clipped to these first
    step: int = 1  # it folds one in so many columns, at random
    scaling: Scaling | None = None  # of the folds, so that float32 keeps their differences

    def fitted(self, rows: Rows) -> Self:
        return replace(self, scaling=Scaling.of(Rows(self._sums(scaling_sample(rows)))))

    def folds(self, X: Matrix) -> Array:
        assert self.scaling
        with np.errstate(all="ignore"):
            folds = as_dense(self.scaling.apply(self._sums(X), np.float32))
        return folds.clip(-LARGEST_FOLDED_VALUE, LARGEST_FOLDED_VALUE, out=folds)

    def all_folds(self, rows: Rows, runner: Runner) -> Array:
        folds = np.empty((len(rows), self.width), np.float32)
        size = runner.rows_within(rows.dtype.itemsize * rows.values_per_row + 24 * self.width)
        return runner.fill(folds, lambda span: self.folds(rows[span]), size, "sketching")

    def _sums(self, X: Matrix) -> Array:
        """In float64, with zero where values of both signs overflow."""
        with np.errstate(all="ignore"):
            if isinstance(X, np.ndarray) and has_numba(is_large_job=True):
                is_exact_in_float32 = X.dtype.itemsize == 1 and self.scales is None
                factors = self._narrow_factors if is_exact_in_float32 else self._dense_factors
                X = X if X.dtype in READABLE_DTYPES else as_float(X)
                sums = loops.fold_rows(X, self.limits, factors, self._dense_turns, self.width)
            else:
                X = as_sparse(X)
                values = as_float(X).data.clip(*self.limits) * self._factors(X.indices)
                chunks, places = np.divmod(X.indices.astype(np.int64), self.width)
                arrays = values, (places + self._turns(chunks)) % self.width, X.indptr
                sums = sparse.csr_array(arrays, shape=(X.shape[0], self.width)).toarray()
        sums[np.isnan(sums)] = 0
        return sums

    def _factors(self, columns: Array) -> Array:
        hashes = self._hashes(columns)
        signs = np.where(hashes & np.uint64(1), -1.0, 1.0)
        signs[(hashes >> np.uint64(32)) % np.uint64(self.step) > 0] = 0
        return signs if self.scales is None else signs * self.scales[columns]

    def _turns(self, chunks: Array) -> Array:
        return (self._hashes(chunks) >> np.uint64(1)).astype(np.int64) % self.width

    def _hashes(self, numbers: Array) -> Array:
        return mix(mix(numbers.astype(np.uint64)) ^ np.uint64(self.seed))

    @cached_property
    def _dense_turns(self) -> Array:
        return self._turns(np.arange(-(-self.n_columns // self.width)))

    @cached_property
    def _dense_factors(self) -> Array:
        return self._factors(np.arange(self.n_columns))

    @cached_property
    def _narrow_factors(self) -> Array:
        return self._dense_factors.astype(np.float32)


@record
class FoldedSketches(Sketches):
    """Equal rows have equal folds, so every list starts with them."""

    folder: Folder
    exact: ExactSearch  # of the folds
    sampled: "FoldedSketches | None" = None  # of a few columns

    n_clusters = 1
    unsketched = np.empty(0, np.int64)

    @classmethod
    def of(
        cls, rows: Rows, metric: Metric, width: int, seed: int, runner: Runner
    ) -> "FoldedSketches":
        def folded(folder: Folder) -> "FoldedSketches":
            folder = folder.fitted(rows)
            return cls(folder, ExactSearch(Rows(folder.all_folds(rows, runner)), ranking))

        assert isinstance(metric, Minkowski)
        ranking = Minkowski(metric.p)
        limits = _usual_range(rows) if ranking.p < 2 else NO_LIMITS
        folder = Folder(width, seed, rows.width, metric.formula.scales, limits)
        if ranking.p >= 1:
            return folded(folder)
        few = replace(folder, width=SAMPLED_WIDTH, step=rows.width // SAMPLED_COLUMNS + 1)
        return replace(folded(folder), sampled=folded(few))

    @property
    def shape(self) -> Shape:
        return Shape(2, self.folder.width, "folded")

    def prepare(self, queries: Rows, length: int, n_probes: int, runner: Runner) -> int:
        self.exact.build_if_repaid(len(queries), self.exact.all_rows, runner)
        return len(queries)

    def shortlists(
        self, X: Matrix, length: int, n_probes: int, mask: Mask, runner: Runner
    ) -> Shortlists:
        rows = self._nearest(X, length, mask, runner)
        if self.sampled and (n_sampled := int(SAMPLED_SHARE * length)):
            others = self.sampled._nearest(X, n_sampled, mask, runner)
            is_new = (others[:, :, None] != rows[:, None]).all(axis=2)
            rows[:, -n_sampled:][is_new] = others[is_new]
        return Shortlists(rows, np.zeros(rows.shape, np.uint16), np.ones(len(rows), bool), 1.0)

    def prepared(self, rows: Rows, runner: Runner) -> Self:
        for X in (rows[:1], *example_queries(rows), as_float(rows[:1], np.float32)):
            self.folder.folds(X)
        sampled = self.sampled and self.sampled.prepared(rows, runner)
        return replace(self, exact=self.exact.prepared(runner), sampled=sampled)

    def with_rows(self, rows: Rows, kept: Array, runner: Runner) -> Self:
        folds = as_dense(self.exact.stored.take(kept))
        if len(rows) > len(kept):
            new = rows.section(slice(len(kept), None))
            folds = np.vstack([folds, self.folder.all_folds(new, runner)])
        sampled = self.sampled and self.sampled.with_rows(rows, kept, runner)
        return replace(self, exact=self.exact.with_rows(Rows(folds), kept, runner), sampled=sampled)

    def report(self) -> Report:
        return Report("sketch", "folded")

    def _nearest(self, X: Matrix, count: int, mask: Mask, runner: Runner) -> Array:
        return nearest_by(
            self.exact.search, Rows(self.folder.folds(X)), count, mask, runner.quietly()
        ).rows


def _usual_range(rows: Rows) -> tuple[float, float]:
    """Three times that of most values in most rows.

    Below p = 2, a fold shrinks a difference that is spread out, but not one in a single column. A
    row with a corrupted cell would then seem far, and be missed where no check could see it.
    """
    sample, ends = as_float(rows.sample(RANGED_ROWS)), []
    for row in range(sample.shape[0]):
        values = sample[row] if isinstance(sample, np.ndarray) else sample[[row]].data
        if len(values := values[values != 0]):
            low, high = np.quantile(values, [RARE_SHARE, 1 - RARE_SHARE], method="nearest")
            has_zeros = len(values) < (1 - RARE_SHARE) * rows.width
            ends.append((min(low, 0), max(high, 0)) if has_zeros else (low, high))
    if not ends:
        return NO_LIMITS
    low, high = map(float, np.quantile(ends, 0.5, axis=0, method="nearest"))
    return (low - (high - low), high + (high - low)) if low < high else NO_LIMITS
