"""scikit-learn's exact search, for the metrics and the rows that we do not search."""

import warnings
from contextlib import AbstractContextManager
from copy import copy, deepcopy
from typing import Any, Self

import numpy as np
from scipy import sparse
from sklearn import config_context
from sklearn.metrics import DistanceMetric
from sklearn.neighbors import VALID_METRICS, VALID_METRICS_SPARSE, NearestNeighbors

from lpsketch._core.caching import cached_property
from lpsketch._core.columns import compact, select
from lpsketch._core.masks import Mask
from lpsketch._core.rows import Rows, as_float, as_sparse, stack
from lpsketch._core.threads import BLOCK_BYTES, MEGABYTE, Runner
from lpsketch._core.types import Array, Matrix, State
from lpsketch._core.values import as_builtin
from lpsketch._exact.blocks import nearest_in_blocks
from lpsketch._exact.pairs import Neighbours, Pairs

# These ignore a column of zeros, so sparse rows too wide for scikit-learn can be narrowed.
WIDTH_FREE_METRICS = (
    *("minkowski", "euclidean", "l2", "manhattan", "cityblock", "l1", "chebyshev"),
    *("cosine", "canberra"),
)
WIDEST_UNNARROWED = 2**24
# Each call may convert all the rows, which this many queries repay.
FEWEST_QUERIES = 128
# By name, scikit-learn refuses these for sparse rows. As objects it takes them, and answers as
# for dense rows. Its objects for some others, such as "mahalanobis", answer wrongly.
SPARSE_AS_OBJECTS = (
    *("minkowski", "p", "chebyshev", "infinity", "seuclidean", "canberra", "hamming", "haversine"),
    *("dice", "jaccard", "rogerstanimoto", "russellrao", "sokalmichener", "sokalsneath"),
)


class DelegatedSearch:
    """A `Search`. `arguments` go to `NearestNeighbors`, with any p among the `metric_params`.

    scikit-learn takes no mask, so the allowed rows get a model of their own.
    """

    def __init__(self, stored: Rows, arguments: dict[str, Any]) -> None:
        self.stored, self.arguments = stored, as_builtin(arguments)
        self.is_precomputed = isinstance(arguments["metric"], str) and (
            arguments["metric"] == "precomputed"
        )

    def checked(self) -> Self:
        """Fit now, so that scikit-learn's errors and warnings come from `fit`."""
        # Refused only here, so that stored models of this kind still answer.
        if self.stored.is_sparse and self.arguments["metric"] == "haversine":
            raise _needs_dense("haversine")
        if self._is_wide():
            self._fit(compact(as_sparse(self.stored.spread(2)))[1])
        else:
            self._model = self._fit(self.stored[:])
        return self

    def nearest(self, queries: Rows, count: int, mask: Mask, runner: Runner) -> Neighbours:
        found = self._among(mask)._nearest(self._columns(queries[:], mask), count, runner)
        return found if mask.is_full else found._replace(rows=mask.places[found.rows])

    def within(self, queries: Rows, radii: Array, mask: Mask, runner: Runner) -> Pairs:
        pairs = self._among(mask)._within(self._columns(queries[:], mask), radii, runner)
        return pairs if mask.is_full else pairs._replace(rows=mask.places[pairs.rows])

    def build_index(self, runner: Runner) -> None:
        if not self._is_wide():
            _ = self._model

    def moved_to(self, rows: Rows, known: Array, runner: Runner) -> Self:
        return type(self)(rows, self.arguments)

    def state(self, *, with_index: bool) -> State:
        return {"arguments": self.arguments}

    def _among(self, mask: Mask) -> Self:
        def allowed_rows() -> Rows:
            return Rows(self._columns(self.stored.take(mask.places), mask))

        if mask.is_full:
            return self
        return mask.derived(self, lambda: type(self)(allowed_rows(), self.arguments))

    def _columns(self, X: Matrix, mask: Mask) -> Matrix:
        """Precomputed distances to the allowed rows alone. A graph keeps its order and zeros."""
        if mask.is_full or not self.is_precomputed:
            return X
        if X.shape[1] != len(self.stored):
            raise ValueError(
                f"X has {X.shape[1]} columns, but there are {len(self.stored)} training rows. "
                "Give the distances to them all, whichever are allowed."
            )
        return X[:, mask.places] if isinstance(X, np.ndarray) else select(X, mask.places)

    def _nearest(self, X: Matrix, count: int, runner: Runner) -> Neighbours:
        model, X, stored = self._model_for(X)
        if _has_scratch_memory(model.metric):
            return _nearest_by_object(model.metric, X, _readable(stored[:]), count, runner)
        if self.is_precomputed or not isinstance(model.metric, str):
            with _within_memory(runner):
                return Neighbours(*model.kneighbors(X, count))

        def search(span: slice) -> Neighbours:
            with _within_memory(runner):
                return Neighbours(*serial.kneighbors(X[span], count))

        # Our threads, each on its own queries, as scikit-learn's share only a part of the work.
        serial = copy(model).set_params(n_jobs=1)
        size = runner.rows_within(16 * len(self.stored), 16 * BLOCK_BYTES)
        cost = len(self.stored) * self.stored.values_per_row
        return nearest_in_blocks(
            search, (X.shape[0], count), max(size, FEWEST_QUERIES), runner, cost
        )

    def _within(self, X: Matrix, radii: Array, runner: Runner) -> Pairs:
        model, X, stored = self._model_for(X)
        if isinstance(model.metric, DistanceMetric):
            return _within_by_object(model.metric, X, _readable(stored[:]), radii, runner)
        with _within_memory(runner):
            distances, indices = model.radius_neighbors(X, float(radii.max()))
        queries = np.repeat(np.arange(len(indices)), [len(row) for row in indices])
        pairs = Pairs(queries, np.concatenate(indices), np.concatenate(distances))
        # scikit-learn compares powers, so its distances can round to just over its radius.
        limits = np.where(radii < radii.max(), radii, np.inf)
        return pairs.within(limits).in_order()

    @cached_property
    def _model(self) -> NearestNeighbors:
        return self._refit(self.stored[:])

    def _is_wide(self) -> bool:
        return (
            self.stored.is_sparse
            and self.stored.width > WIDEST_UNNARROWED
            and self.arguments["metric"] in WIDTH_FREE_METRICS
            and self.arguments["metric_params"].get("w") is None
        )

    def _model_for(self, X: Matrix) -> tuple[NearestNeighbors, Matrix, Rows]:
        """The model, and the queries and stored rows in its columns."""
        if self.is_precomputed:
            return self._model, X, self.stored
        X = self.stored.conform(X)
        if not self._is_wide():
            return self._model, _readable(X), self.stored
        both = compact(as_sparse(stack([self.stored[:], X])))[1]
        stored, X = both[: len(self.stored)], both[len(self.stored) :]
        return self._refit(stored), _readable(X), Rows(stored)

    def _refit(self, X: Matrix) -> NearestNeighbors:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # `fit` has given them already
            return self._fit(X)

    def _fit(self, X: Matrix) -> NearestNeighbors:
        arguments: State = dict(self.arguments, p=None)
        metric, options = arguments["metric"], arguments["metric_params"]
        if self.is_precomputed:
            return NearestNeighbors(**arguments).fit(X)
        if _needs_brute_force(arguments):
            arguments.update(algorithm="brute", metric_params={"VI": _inverse(options)})
        if sparse.issparse(X) and isinstance(metric, str):
            is_unweighted_l1_or_l2 = options.get("p") in (1, 2) and options.get("w") is None
            if metric in SPARSE_AS_OBJECTS and not is_unweighted_l1_or_l2:
                metric = DistanceMetric.get_metric(metric, **options)
                arguments.update(metric=metric, metric_params=None, algorithm="brute")
            elif metric not in SPARSE_AS_OBJECTS and _is_dense_only(metric):
                raise _needs_dense(metric)
        return NearestNeighbors(**arguments).fit(_readable(X))


def _needs_brute_force(arguments: State) -> bool:
    """A tree's object for "mahalanobis" has scratch memory, which threads cannot share.

    And we delegate a VI only where rounding or its signs break the triangle inequality.
    """
    is_named = isinstance(arguments["metric"], str) and arguments["metric"] == "mahalanobis"
    has_matrix = any(arguments["metric_params"].get(name) is not None for name in ("V", "VI"))
    return is_named and has_matrix and arguments["algorithm"] != "kd_tree"


def _has_scratch_memory(metric: Any) -> bool:
    return isinstance(metric, DistanceMetric) and "Mahalanobis" in type(metric).__name__


def _inverse(options: State) -> Array:
    return np.linalg.inv(options["V"]) if options.get("VI") is None else options["VI"]


def _needs_dense(metric: str) -> ValueError:
    return ValueError(
        f"Metric {metric!r} not valid for sparse input: it needs dense rows. "
        "Pass X.toarray(), or choose another metric."
    )


def _is_dense_only(metric: str) -> bool:
    known = any(metric in names for names in VALID_METRICS.values())
    return known and metric not in VALID_METRICS_SPARSE["brute"]


def _within_memory(runner: Runner) -> AbstractContextManager[None]:
    """scikit-learn itself fails on a `working_memory` of inf, or of a narrow NumPy type."""
    return config_context(working_memory=runner.memory / MEGABYTE)


def _pairwise(metric: DistanceMetric, X: Matrix, stored: Matrix) -> Array:
    """By a copy of the object, as it may keep scratch memory that threads cannot share."""
    return deepcopy(metric).pairwise(_readable(X), stored)


def _nearest_by_object(
    metric: DistanceMetric, X: Matrix, stored: Matrix, count: int, runner: Runner
) -> Neighbours:
    def find(span: slice) -> Neighbours:
        distances = _pairwise(metric, X[span], stored)
        rows = distances.argpartition(count - 1)[:, :count]
        return Neighbours(np.take_along_axis(distances, rows, axis=1), rows).in_order()

    size = runner.rows_within(16 * stored.shape[0], 16 * BLOCK_BYTES)
    return nearest_in_blocks(find, (X.shape[0], count), size, runner)


def _within_by_object(
    metric: DistanceMetric, X: Matrix, stored: Matrix, radii: Array, runner: Runner
) -> Pairs:
    """A radius search, which scikit-learn refuses for a metric that is given as an object."""

    def find(span: slice) -> Pairs:
        distances = _pairwise(metric, X[span], stored)
        queries, rows = np.nonzero(distances <= radii[span, None])
        return Pairs(queries + span.start, rows, distances[queries, rows]).in_order()

    return Pairs.joined(runner.map(find, X.shape[0], runner.rows_within(8 * stored.shape[0])))


def _readable(X: Matrix) -> Matrix:
    """Sparse rows as scikit-learn's compiled search needs them: float64, int32, not empty."""
    if not sparse.issparse(X) or X.shape[1] >= 2**31:
        return X
    X, shape = as_float(X), (X.shape[0], max(X.shape[1], 1))
    if not X.nnz:
        X = sparse.csr_array(([0.0], ([0], [0])), shape=shape)
    arrays = X.data, X.indices.astype(np.int32), X.indptr.astype(np.int32)
    return sparse.csr_array(arrays, shape=shape)
