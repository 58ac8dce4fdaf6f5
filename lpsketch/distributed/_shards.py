"""What runs on the workers: fitting one shard, searching it, and merging shards' answers."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import joblib
import numpy as np
from scipy import sparse
from sklearn.base import clone
from sklearn.utils.multiclass import check_classification_targets

from lpsketch._approximate.estimated import EstimatedSearch
from lpsketch._approximate.shrinking import Shrinking
from lpsketch._core.pairs import Neighbours, Pairs
from lpsketch._core.rows import Rows, stack
from lpsketch._core.snapshots import snapshot
from lpsketch._core.state import storable
from lpsketch._core.types import Array, Matrix
from lpsketch._neighbors.classifier import SketchKNeighborsClassifier
from lpsketch._neighbors.regressor import SketchKNeighborsRegressor
from lpsketch._neighbors.unsupervised import SketchNearestNeighbors
from lpsketch._sketch.layout import Layout
from lpsketch._sketch.shrunk import pool_places


@storable
@dataclass(eq=False)
class Shard:
    search: SketchNearestNeighbors
    targets: Array | None
    first_row: int

    def __sizeof__(self) -> int:
        """Dask reads this, and so sends queries to shards, not shards to queries."""
        return self.search._index.held().nbytes


class Estimating(NamedTuple):
    """What the shards of sketches must agree on, as `EstimatedSearch` names it."""

    estimator: str
    shrinking: Shrinking | None


@dataclass(eq=False)
class Summary:
    """What the client knows of a shard."""

    n_rows: int
    search: str
    metric: tuple[Any, dict[str, Any]]
    target_shape: tuple[int, ...]  # of one row's target
    labels: list[tuple[Array, Array]]  # for each output of a classifier: its labels, their counts
    sketch_metric: Any  # the shard's `metric_`, if its distances are estimates
    estimating: Estimating | None
    is_built: bool
    sketch: tuple[Array, Layout] | None  # its first, if it keeps only sketches


def fit_shard(search: Any, X: Matrix, y: Any, first_row: int, labels: bool) -> Shard:
    if y is not None:
        reader = SketchKNeighborsClassifier() if labels else SketchKNeighborsRegressor()
        y = reader._check_targets(y, X.shape[0]).copy()
        if labels:
            check_classification_targets(y)
    # A block may be a view of the user's array, so it is taken as a batch is.
    return Shard(clone(search).partial_fit(X), y, first_row)


def summarise(shard: Shard, labels: bool) -> Summary:
    search, targets = shard.search, np.empty(0) if shard.targets is None else shard.targets
    columns = targets.reshape(len(targets), -1).T if labels else ()
    estimated = _estimated(shard)
    return Summary(
        search.n_samples_fit_,
        search.search_,
        (search.effective_metric_, search.effective_metric_params_),
        targets.shape[1:],
        [np.unique(column, return_counts=True) for column in columns],
        search.metric_ if estimated else None,
        Estimating(estimated.estimator, estimated.shrinking) if estimated else None,
        search._index.is_built,
        (np.array(estimated.stored[:1]), estimated.layout) if estimated else None,
    )


def _estimated(shard: Shard) -> EstimatedSearch | None:
    search = shard.search._index.segments[0].search
    return search if isinstance(search, EstimatedSearch) else None


def pooled_sketches(shard: Shard, n_rows: int) -> Matrix:
    """The shard's part of the pool that a prior for `n_rows` in all is learned from."""
    search = _estimated(shard)
    assert search
    places = pool_places(n_rows, search.layout) - shard.first_row
    return search.stored.take(places[(places >= 0) & (places < len(search.stored))])


def learned_from_pool(shard: Shard, pool: list[Matrix], n_rows: int, known: Shrinking) -> Shrinking:
    search, sketches = _estimated(shard), Rows(stack(pool))
    assert search
    return known.learned(sketches, n_rows, search.layout.holding(*pool))


def estimating_as(shard: Shard, wanted: Estimating) -> Shard:
    search = _estimated(shard)
    assert search
    search = replace(search, estimator=wanted.estimator, shrinking=wanted.shrinking)
    index, model = shard.search._index, snapshot(shard.search)
    segments = (replace(index.segments[0], search=search),)
    model._hold(replace(index, segments=segments, is_built=False))
    return replace(shard, search=model)


def recall_of(shard: Shard) -> float | None:
    return shard.search.recall_


def with_index(shard: Shard) -> Shard:
    return replace(shard, search=snapshot(shard.search).build_index())


def checksum(shard: Shard) -> str:
    return joblib.hash([own_rows(shard, 0, shard.search.n_samples_fit_), shard.targets])


def unchanged(shard: Shard, expected: str) -> Shard:
    if checksum(shard) != expected:
        raise RuntimeError(
            "A lost shard was fitted again, and the Dask frame gave its rows in another order, as "
            "it may after a shuffle. Call fit again. A frame read from files keeps its order."
        )
    return shard


def sketches_rows(search: Any) -> bool:
    """Whether it takes rows and keeps only their sketches."""
    return not search.rerank and isinstance(search.metric, str)


def self_searching(shard: Shard) -> Shard:
    """The shard as one whose queries are of the kind that it stores, be that rows or sketches."""
    search = shard.search
    if not sketches_rows(search):
        return shard
    sketches = search._index.rows()[:]
    metric, estimated = search.metric_, _estimated(shard)
    # Where "shrunk" ranks and "difference" serves a radius, "auto" does the same.
    if estimated and metric.estimator != estimated.estimator:
        metric = clone(metric).set_params(estimator="auto")
    direct = SketchNearestNeighbors(metric=metric, n_candidates=search.n_candidates)
    direct.fit(sketches)
    # Extreme values are sketched in a unit of the shard's own. Distances from zero show it.
    given = search._within(sparse.csr_array((1, search.n_features_in_)), np.inf)[0].distances
    stored = direct._within(np.zeros((1, sketches.shape[1])), np.inf)[0].distances
    if not np.isclose(given.sum(), stored.sum(), rtol=0.01, atol=0):
        raise ValueError(
            "With rerank=False and values this far from 1, shards cannot compare their sketches, "
            "as X=None needs. Rescale the rows and fit again, or pass them as X."
        )
    return Shard(direct, None, shard.first_row)


def own_rows(shard: Shard, start: int, stop: int) -> Matrix:
    return shard.search._index.rows()[start:stop]


def targets_of(shard: Shard, indices: Array) -> Array:
    assert shard.targets is not None
    return shard.targets[indices - shard.first_row]


def nearest(shard: Shard, among: Array | None, X: Matrix, count: int) -> Neighbours:
    """By reduced distances, and estimated ones keep their signs, so that they can be merged."""
    search = shard.search
    count = min(count, search.n_samples_fit_ if among is None else int(among.sum()))
    distances, indices = search._index.nearest(search._queries(X), count, among, search._runner())
    return Neighbours(distances, indices.astype(np.intp) + shard.first_row)


def merge(answers: list[Neighbours], count: int) -> Neighbours:
    distances, rows = Neighbours(*map(np.hstack, zip(*answers, strict=True))).in_order()
    return Neighbours(distances[:, :count].copy(), rows[:, :count].copy())


def shown(shard: Shard, found: Neighbours) -> Neighbours:
    return shard.search._index.shown(found)


def within(shard: Shard, among: Array | None, X: Matrix, radius: Any, first_query: int) -> Pairs:
    pairs = shard.search._within(X, radius, among)[0]
    queries, rows = pairs.queries.astype(np.intp), pairs.rows.astype(np.intp)
    return Pairs(queries + first_query, rows + shard.first_row, pairs.distances)
