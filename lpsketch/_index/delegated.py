"""scikit-learn's exact search, for the metrics and the arguments that we do not search."""

from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy, deepcopy
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import sparse
from sklearn import config_context
from sklearn.metrics import DistanceMetric
from sklearn.neighbors import VALID_METRICS, VALID_METRICS_SPARSE, NearestNeighbors

from lpsketch._core.caching import cached_property
from lpsketch._core.checks import is_named
from lpsketch._core.columns import select
from lpsketch._core.masks import Mask, cached_per_mask
from lpsketch._core.pairs import Collector, Nearest, Neighbours, Pairs
from lpsketch._core.rows import Rows, as_float
from lpsketch._core.search import Search, in_blocks
from lpsketch._core.sharing import WARNING_FILTERS
from lpsketch._core.state import storable
from lpsketch._core.threads import BLOCK_BYTES, MEGABYTE, Runner
from lpsketch._core.types import Array, Matrix, State
from lpsketch._core.values import as_builtin
from lpsketch._metrics.names import needs_dense

# Ctrl-C cannot stop a call to scikit-learn, and this many terms take it under a second or so.
TERMS_PER_CALL = 2**27
# Each call may convert all the rows, which this many queries repay.
FEWEST_QUERIES = 16
# By name, scikit-learn refuses these for sparse rows. As objects it takes them, and answers as
# for dense rows. Its objects for some others, such as "mahalanobis", answer wrongly.
SPARSE_AS_OBJECTS = (
    *("minkowski", "p", "chebyshev", "infinity", "seuclidean", "canberra", "hamming"),
    *("dice", "jaccard", "rogerstanimoto", "russellrao", "sokalmichener", "sokalsneath"),
)


@storable
@dataclass(eq=False)
class DelegatedSearch(Search):
    """scikit-learn takes no mask, so the allowed rows get a model of their own."""

    stored: Rows
    arguments: State  # for `NearestNeighbors`, with any p among the `metric_params`

    def __post_init__(self) -> None:
        self.arguments = as_builtin(self.arguments)
        self.is_precomputed = is_named(self.arguments["metric"], "precomputed")

    def checked(self) -> Self:
        """Fit now, so that scikit-learn's errors and warnings come from `fit`."""
        self._model = self._fit(self.arguments)
        metric, options = self.arguments["metric"], self.arguments["metric_params"]
        if options and isinstance(metric, str) and not self.is_precomputed:
            try:  # it reads these only when it is queried
                self._search(self.stored[:1], Nearest(1, 1), None, Runner(1))
            except TypeError as error:
                raise ValueError(
                    f"metric={metric!r} does not take the metric_params {list(options)}: {error}"
                ) from error
        return self

    def search(self, queries: Rows, found: Collector, mask: Mask, runner: Runner) -> None:
        if mask.is_full:
            self._search(queries[:], found, None, runner)
        else:
            self._among(mask)._search(self._columns(queries[:], mask), found, mask.places, runner)

    def prepared(self, runner: Runner) -> Self:
        _ = self._model
        return self

    def with_rows(self, rows: Rows, kept: Array, runner: Runner) -> Self:
        return replace(self, stored=rows)

    @cached_per_mask
    def _among(self, mask: Mask) -> "DelegatedSearch":
        return replace(self, stored=Rows(self._columns(self.stored.take(mask.places), mask)))

    def _columns(self, X: Matrix, mask: Mask) -> Matrix:
        """Precomputed distances to the allowed rows alone. A graph keeps its order and zeros."""
        if not self.is_precomputed:
            return X
        if X.shape[1] != len(self.stored):
            raise ValueError(
                f"X has {X.shape[1]} columns, but there are {len(self.stored)} training rows. "
                "Give the distances to them all, whichever are allowed."
            )
        return X[:, mask.places] if isinstance(X, np.ndarray) else select(X, mask.places)

    def _search(self, X: Matrix, found: Collector, places: Array | None, runner: Runner) -> None:
        def search(span: slice, part: Collector) -> None:
            if part.count:
                pairs = self._nearest(model, X[span], part.count, runner)
            else:
                pairs = self._within(model, X[span], part.thresholds, widest, runner)
            part.hold(pairs if places is None else pairs._replace(rows=places[pairs.rows]))

        (model, X, size, cost), widest = self._plan(X, runner), found.thresholds.max()
        in_blocks(search, found, size, runner, cost)

    def _nearest(self, model: Any, X: Matrix, count: int, runner: Runner) -> Pairs:
        if _has_scratch_memory(model.metric):
            distances = self._pairwise(X)
            rows = distances.argpartition(count - 1)[:, :count].copy()
            nearest = Neighbours(np.take_along_axis(distances, rows, axis=1), rows)
            return Pairs.of_table(*nearest.in_order())
        with _calling_library(runner):
            query = model.kneighbors if _tree(model) is None else _tree(model).query
            return Pairs.of_table(*query(X, count))

    def _within(self, model: Any, X: Matrix, radii: Array, widest: float, runner: Runner) -> Pairs:
        if isinstance(model.metric, DistanceMetric):  # which it refuses for a radius
            distances = self._pairwise(X)
            queries, rows = np.nonzero(distances <= radii[:, None])
            return Pairs(queries, rows, distances[queries, rows]).in_order()
        with _calling_library(runner):
            if _tree(model) is None:
                distances, indices = model.radius_neighbors(X, float(widest))
            else:
                indices, distances = _tree(model).query_radius(X, widest, True)
        queries = np.repeat(np.arange(len(indices)), [len(row) for row in indices])
        pairs = Pairs(queries, np.concatenate(indices), np.concatenate(distances))
        # scikit-learn compares powers, so its distances can round to just over its radius.
        return pairs.within(np.where(radii < widest, radii, np.inf)).in_order()

    def _plan(self, X: Matrix, runner: Runner) -> tuple[NearestNeighbors, Matrix, int, float]:
        """The model, the queries as it takes them, the size of a block, and a query's cost."""
        if self.is_precomputed:
            return self._model, X, X.shape[0], 0
        X, cost = _readable(self.stored.conform(X)), len(self.stored) * self.stored.values_per_row
        size = runner.rows_within(16 * len(self.stored), 16 * BLOCK_BYTES)
        size = min(size, max(int(TERMS_PER_CALL / cost), FEWEST_QUERIES))
        if callable(self._model.metric):  # a function of the user's may not be safe on threads
            return self._model, X, size, 0
        # Our threads, each on its own queries, as scikit-learn's share only a part of the work.
        return copy(self._model).set_params(n_jobs=1), X, size, cost

    def _pairwise(self, X: Matrix) -> Array:
        """By a copy of the metric, as it may keep scratch memory that threads cannot share."""
        return deepcopy(self._model.metric).pairwise(_readable(X), self._rows)

    @cached_property
    def _rows(self) -> Matrix:
        return self.stored[:] if self.is_precomputed else _readable(self.stored[:])

    @cached_property
    def _model(self) -> NearestNeighbors:
        """`fit` has already warned that sparse rows get no tree."""
        return self._fit(self.arguments | ({"algorithm": "brute"} if self.stored.is_sparse else {}))

    def _fit(self, arguments: State) -> NearestNeighbors:
        arguments = dict(arguments, p=None)
        metric, options = arguments["metric"], arguments["metric_params"]
        if _needs_brute_force(arguments):
            arguments.update(algorithm="brute", metric_params={"VI": _inverse(options)})
        if self.stored.is_sparse and isinstance(metric, str):
            is_unweighted_l1_or_l2 = options.get("p") in (1, 2) and options.get("w") is None
            if metric in SPARSE_AS_OBJECTS and not is_unweighted_l1_or_l2:
                metric = DistanceMetric.get_metric(metric, **options)
                arguments.update(metric=metric, metric_params=None, algorithm="brute")
            elif metric not in SPARSE_AS_OBJECTS and _is_dense_only(metric):
                raise needs_dense(metric)
        with WARNING_FILTERS.held():
            return NearestNeighbors(**arguments).fit(self._rows)


def _needs_brute_force(arguments: State) -> bool:
    """A tree's object for "mahalanobis" has scratch memory, which threads cannot share.

    And we delegate a VI only where its signs break the triangle inequality.
    """
    has_matrix = any(arguments["metric_params"].get(name) is not None for name in ("V", "VI"))
    may_take = has_matrix and arguments["algorithm"] != "kd_tree"
    return may_take and is_named(arguments["metric"], "mahalanobis")


def _has_scratch_memory(metric: Any) -> bool:
    return isinstance(metric, DistanceMetric) and "Mahalanobis" in type(metric).__name__


def _inverse(options: State) -> Array:
    return np.linalg.inv(options["V"]) if options.get("VI") is None else options["VI"]


def _is_dense_only(metric: str) -> bool:
    known = any(metric in names for names in VALID_METRICS.values())
    return known and metric not in VALID_METRICS_SPARSE["brute"]


@contextmanager
def _calling_library(runner: Runner) -> Iterator[None]:
    # scikit-learn itself fails on a `working_memory` of inf, or of a narrow NumPy type.
    with config_context(working_memory=runner.memory / MEGABYTE), WARNING_FILTERS.held():
        yield


def _tree(model: NearestNeighbors) -> Any:
    """We query it directly, as the model would empty the warning filters of all threads first."""
    return model._tree


def _readable(X: Matrix) -> Matrix:
    """Sparse rows as scikit-learn's compiled search needs them: float64, int32, not empty.

    Some of its metrics take a stored zero for a value.
    """
    if not sparse.issparse(X) or X.shape[1] >= 2**31:
        return X
    X, shape = as_float(X).copy(), X.shape
    X.eliminate_zeros()
    if not X.nnz:
        X = sparse.csr_array(([0.0], ([0], [0])), shape=shape)
    arrays = X.data, X.indices.astype(np.int32), X.indptr.astype(np.int32)
    return sparse.csr_array(arrays, shape=shape)
