"""ShardedNeighbors."""

from typing import Any, Self

import dask
import dask.array as da
import numpy as np
from sklearn.base import BaseEstimator, clone, is_classifier, is_regressor
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from lpsketch._core import checks
from lpsketch._core.storage import Stored
from lpsketch._core.threads import spans
from lpsketch._core.types import Array, State
from lpsketch._distributed import shards
from lpsketch._distributed.arrays import check_dask_rows, row_blocks
from lpsketch._neighbors import classifier
from lpsketch._neighbors.arguments import is_named
from lpsketch._neighbors.regressor import weighted_means
from lpsketch._neighbors.supervised import neighbour_weights
from lpsketch._neighbors.unsupervised import plain_search
from lpsketch._search.pairs import clipped

# Local queries go out in blocks of this many, so that a lost worker loses little work.
QUERIES_A_TASK = 4096
# Answers are merged in a tree, so that no task holds those of all shards.
ANSWERS_A_MERGE = 16


def _classifies(model: "ShardedNeighbors") -> bool:
    return is_classifier(model.estimator)


def _predicts(model: "ShardedNeighbors") -> bool:
    return is_classifier(model.estimator) or is_regressor(model.estimator)


class ShardedNeighbors(Stored, BaseEstimator):
    """Nearest neighbours over a Dask array, with one fitted shard for each chunk of rows.

    Shards stay on the workers. Queries go to each, and their best are merged. Dask refits
    the shards of a lost worker from `X`, to the same state. Pickling gathers all shards.

    Parameters
    ----------
    estimator : SketchNearestNeighbors, SketchKNeighborsClassifier or SketchKNeighborsRegressor
        Gives the settings. With ``rerank=False``, ``estimator="auto"`` is "difference", so
        that all shards estimate alike.

    Attributes
    ----------
    shard_searches_ : list of str
        Each shard's `search_`.
    recall_ : float or None
        The lowest of the shards' `recall_`.
    classes_, n_samples_fit_, n_features_in_
        As in scikit-learn.
    """

    def __init__(self, estimator: Any) -> None:
        self.estimator = estimator

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit the shards and wait for them. `y` may be a Dask array or a local one."""
        search, labels = self._shard_search(), _classifies(self)
        check_dask_rows(X)
        sizes = [size for size in X.chunks[0] if size]
        starts = np.cumsum([0, *sizes]).tolist()
        template = dask.delayed(search, traverse=False)
        fitted = dask.persist(
            *(
                dask.delayed(shards.fit_shard)(template, block, targets, start, labels)
                for block, targets, start in zip(
                    row_blocks(X), self._target_blocks(y, sizes), starts, strict=False
                )
            )
        )
        described = dask.compute(*(dask.delayed(shards.describe)(one, labels) for one in fitted))
        searches, recalls, classes = zip(*described, strict=True)
        self._shards, self._fitted = list(fitted), clone(self.estimator)
        self.shard_searches_ = list(searches)
        self.recall_ = None if None in recalls else min(recalls)
        self.n_samples_fit_, self.n_features_in_ = X.shape
        if labels:
            known = [np.unique(np.concatenate(seen)) for seen in zip(*classes, strict=True)]
            self.classes_ = known if len(known) > 1 else known[0]
        return self

    def kneighbors(
        self, X: Any, n_neighbors: int | None = None, return_distance: bool = True
    ) -> Any:
        """As the estimator's, for a Dask array or local rows. Returns NumPy arrays."""
        distances, indices = self._ask(X, n_neighbors, with_targets=False)
        return (clipped(distances), indices) if return_distance else indices

    @available_if(_predicts)
    def predict(self, X: Any) -> Array:
        """As the estimator's."""
        if _classifies(self):
            return classifier.winners(self._votes(X), self.classes_)
        return weighted_means(*self._neighbour_targets(X))

    @available_if(_classifies)
    def predict_proba(self, X: Any) -> Any:
        """As the classifier's."""
        return classifier.shares(self._votes(X))

    @available_if(_predicts)
    def score(self, X: Any, y: Any) -> float:
        """Accuracy for a classifier, R² for a regressor."""
        measure = accuracy_score if _classifies(self) else r2_score
        return float(measure(np.asarray(y), self.predict(X)))

    def _shard_search(self) -> Any:
        search = plain_search(self.estimator)
        self.estimator._settings()  # so that a bad argument fails here, not on each worker
        if is_named(search.metric, "precomputed"):
            raise ValueError('metric="precomputed" cannot be sharded. Pass the rows themselves.')
        random = search.projection != "learned" and isinstance(search.metric, str)
        if random and not search.rerank and search.estimator == "auto":
            search.estimator = "difference"
        # One seed for all shards, and for any that has to be fitted again.
        return search.set_params(random_state=checks.resolve_seed(search.random_state))

    def _target_blocks(self, y: Any, sizes: list[int]) -> list[Any]:
        if not _predicts(self):
            return [None] * len(sizes)
        y = y if isinstance(y, da.Array) else np.asarray(y)
        if y.shape[:1] != (sum(sizes),):
            raise ValueError(f"X has {sum(sizes)} rows and y has shape {y.shape}. Give one a row.")
        if isinstance(y, da.Array):
            return row_blocks(y.rechunk({0: tuple(sizes)}))
        return np.split(y, np.cumsum(sizes)[:-1])

    def _query_blocks(self, X: Any) -> list[Any]:
        if X is None:
            raise ValueError("X=None is not supported over shards. Pass the training array.")
        if isinstance(X, da.Array):
            check_dask_rows(X, self.n_features_in_)
            return row_blocks(X)
        # The shards check the values, as they alone know whether their metric allows NaN.
        rows = checks.validate_rows(self, X, reset=False, ensure_all_finite=False)
        blocks = (rows[span] for span in spans(rows.shape[0], QUERIES_A_TASK))
        return [dask.delayed(block, traverse=False) for block in blocks]

    def _ask(self, X: Any, n_neighbors: int | None, *, with_targets: bool) -> shards.Answer:
        check_is_fitted(self)
        count = self._fitted.n_neighbors if n_neighbors is None else n_neighbors
        checks.check_count("n_neighbors", count)
        wanted = f"at most the {self.n_samples_fit_} rows that were fitted"
        checks.require(count <= self.n_samples_fit_, "n_neighbors", count, wanted)
        merged = []
        for block in self._query_blocks(X):
            ask = dask.delayed(shards.ask)
            answers = [ask(shard, block, count, with_targets) for shard in self._shards]
            while len(answers) > 1:
                groups = spans(len(answers), ANSWERS_A_MERGE)
                answers = [dask.delayed(shards.merge)(answers[group], count) for group in groups]
            merged += answers
        return list(map(np.concatenate, zip(*dask.compute(*merged), strict=True)))

    def _neighbour_targets(self, X: Any) -> tuple[Array, Array | None]:
        distances, _, targets = self._ask(X, None, with_targets=True)
        return targets, neighbour_weights(distances, self._fitted.weights)

    def _votes(self, X: Any) -> list[Array]:
        labels, weights = self._neighbour_targets(X)
        shape = labels.shape[:2]
        encoded = classifier.encode_labels(
            list(labels.reshape(np.prod(shape), -1).T), self.classes_
        )
        return classifier.count_votes(encoded.reshape(*shape, -1), weights, self.classes_)

    def _stored_attributes(self) -> State:
        attributes = super()._stored_attributes()
        if "_shards" in attributes:
            attributes["_shards"] = [dict(vars(shard)) for shard in dask.compute(*self._shards)]
        return attributes

    def _restore_attributes(self, attributes: State) -> None:
        super()._restore_attributes(attributes)
        if "_shards" in attributes:
            loaded = (shards.Shard(**state) for state in attributes["_shards"])
            self._shards = [dask.delayed(shard, traverse=False) for shard in loaded]
