"""ShardedNeighbors."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate
from math import inf
from typing import Any, ClassVar, Self

import dask
import numpy as np
from sklearn.base import BaseEstimator, clone, is_classifier
from sklearn.utils import Tags, get_tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from lpsketch._core import checks
from lpsketch._core.snapshots import reader, writer
from lpsketch._core.storage import Stored
from lpsketch._core.threads import Runner
from lpsketch._core.types import Array, Matrix, State
from lpsketch._core.values import numeric
from lpsketch._neighbors.borrowing import kept_from_batch
from lpsketch._neighbors.classifier import SketchKNeighborsClassifier
from lpsketch._neighbors.cv import SketchKNeighborsClassifierCV, SketchKNeighborsRegressorCV
from lpsketch._neighbors.labels import warn_of_column_vector
from lpsketch._neighbors.outliers import SketchLocalOutlierFactor
from lpsketch._neighbors.queries import NearestQueries, RadiusQueries
from lpsketch._neighbors.sources import forwarded
from lpsketch._neighbors.supervised import check_given
from lpsketch._neighbors.unsupervised import SketchKNeighborsTransformer, bare_search
from lpsketch._neighbors.weights import class_weights
from lpsketch._sketch.recognition import check_comparable
from lpsketch.distributed import _arrays, _labels, _querying, _shards
from lpsketch.distributed._placement import Placement, task
from lpsketch.distributed._shards import Summary


def _if_wrapped_has(name: str) -> Callable[[Any], Any]:
    return available_if(lambda model: hasattr(model._wrapped, name))


def _as_wrapped(method: Callable[..., Any]) -> Any:
    return _if_wrapped_has(method.__name__)(forwarded(method, lambda model: model._view()))


class ShardedNeighbors(Stored, BaseEstimator):
    """A neighbours estimator over a Dask array, with one fitted shard for each chunk of rows.

    Shards stay on the workers. Queries go to each, and their best are merged. Dask refits
    the shards of a lost worker from `X`, to the same state. Pickling gathers all shards.

    It has the tags and methods of `estimator`. They take Dask arrays, Dask frames or local
    rows, and return local results. Local training rows make one shard. Dask frames and series
    given to one call are computed together, so they stay aligned after a shuffle. If a refitted
    shard's rows then come in another order, queries raise an error.

    Parameters
    ----------
    estimator : a neighbours estimator of lpsketch
        Gives the settings, as they stand at `fit`. The CV estimators and
        `SketchLocalOutlierFactor` cannot be sharded. All shards estimate alike: they share one
        prior, and with ``rerank=False``, ``estimator="auto"`` is always "shrunk".

    Attributes
    ----------
    shard_searches_ : list of str
        Each shard's `search_`.
    recall_ : float or None
        The lowest of the shards' `recall_`.
    metric_ : SketchedLpMetric or None
        The metric of every shard, where distances are estimated from sketches.
    classes_, outputs_2d_, outlier_label_
        As the estimator's, where it has them.
    effective_metric_, effective_metric_params_, n_samples_fit_, n_features_in_, feature_names_in_
        As in scikit-learn.
    """

    _shards: list[Any]
    _summaries: list[Summary]
    _sent: dict[str, Any]
    _stored_keys: ClassVar = {
        "_fitted": "_fitted",
        "_shards": "_shards",
        "_template": None,
        "_summaries": None,
        "_sent": None,
    }

    def __init__(self, estimator: Any) -> None:
        self.estimator = estimator

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit the shards and wait for them. `y` may be a Dask array or a local one."""
        return self._fit(X, y, None, partial=False)

    def partial_fit(self, X: Any, y: Any = None, classes: Any = None) -> Self:
        """Add a shard for each chunk of rows. If it fails, the model stays as it was.

        A classifier's first call needs `classes`: all labels, or a list of them for each output.
        In a later call, any new ones among `classes` are added to `classes_`.
        """
        if classes is None and is_classifier(self) and not self.__sklearn_is_fitted__():
            raise ValueError("classes must be passed on the first call to partial_fit.")
        return self._fit(X, y, classes, partial=True)

    @writer
    def build_index(self) -> Self:
        """Build every shard's index, on its worker. Shards that are added later get one too."""
        check_is_fitted(self)
        self._renew(range(len(self._shards)), _shards.with_index)
        return self

    kneighbors = _as_wrapped(NearestQueries.kneighbors)
    kneighbors_graph = _as_wrapped(NearestQueries.kneighbors_graph)
    radius_neighbors = _as_wrapped(RadiusQueries.radius_neighbors)
    radius_neighbors_graph = _as_wrapped(RadiusQueries.radius_neighbors_graph)
    predict = _as_wrapped(SketchKNeighborsClassifier.predict)
    predict_proba = _as_wrapped(SketchKNeighborsClassifier.predict_proba)
    transform = _as_wrapped(SketchKNeighborsTransformer.transform)

    @_if_wrapped_has("score")
    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Accuracy for a classifier, R² for a regressor."""
        X, y, sample_weight = _arrays.computed_together(X, y, sample_weight)
        y, sample_weight = (
            each.compute() if dask.is_dask_collection(each) else each for each in (y, sample_weight)
        )
        return float(self._view().score(X, y, sample_weight=sample_weight))

    @_if_wrapped_has("fit_transform")
    @writer
    def fit_transform(self, X: Any, y: Any = None) -> Matrix:
        """As the transformer's."""
        [X] = _arrays.computed_together(X)
        return self.fit(X, y)._view()._training_graph(X)

    @_if_wrapped_has("get_feature_names_out")
    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """As the transformer's."""
        return self._view().get_feature_names_out(input_features)

    @property
    def recall_(self) -> float | None:
        """The shards are asked now, as they may have yet to measure theirs."""
        check_is_fitted(self)
        placed = Placement(self._shards, self._sent)
        recalls = placed.compute([task(_shards.recall_of, shard) for shard in placed.shards])
        return None if None in recalls else min(recalls)

    def __sklearn_is_fitted__(self) -> bool:
        return "_shards" in vars(self)

    def __sklearn_tags__(self) -> Tags:
        if isinstance(self._wrapped, BaseEstimator):
            return get_tags(self._wrapped)
        return super().__sklearn_tags__()

    @property
    def _wrapped(self) -> Any:
        """The estimator as it stood at `fit`, or before that as it stands."""
        return vars(self).get("_fitted", self.estimator)

    @writer
    def _fit(self, X: Any, y: Any, classes: Any, *, partial: bool) -> Self:
        first = not (partial and self.__sklearn_is_fitted__())
        if first:
            search = _shard_search(self.estimator)
            for name in self._fitted_attributes():
                delattr(self, name)
            self._fitted = clone(self.estimator)
            self._template = search
            self._shards, self._summaries, self._sent = [], [], {}
        X, y = _arrays.computed_together(X, y)
        may_reorder = _arrays.is_frame(X) or _arrays.is_frame(y)
        is_built = not first and self._summaries[0].is_built
        self._add_shards(_arrays.validate(self, X, reset=first), y, may_reorder)
        self._share_one_prior(first=first)
        if is_built:
            unbuilt = [place for place, each in enumerate(self._summaries) if not each.is_built]
            self._renew(unbuilt, _shards.with_index)
        if is_classifier(self):
            earlier = None if first else self.classes_
            self.classes_: Any = _labels.agreed_classes(self._summaries, classes, earlier)
            class_weights(self._fitted.class_weight, self.classes_)  # so that bad ones fail now
        self._report()
        if hasattr(self._fitted, "outlier_label"):
            self.outlier_label_ = self._view()._outlier_labels()
        return self

    def _add_shards(self, X: Any, y: Any, may_reorder: bool) -> None:
        placed, classifies = Placement(self._shards, self._sent), is_classifier(self)
        # Dask may read local rows again, to refit a lost shard.
        X = X if dask.is_dask_collection(X) else kept_from_batch(X, X, Runner())
        blocks = _arrays.row_blocks(X, X.shape[0])
        sizes = [block.n_rows for block in blocks]
        starts = accumulate(sizes, initial=sum(self._sizes))
        search = dask.delayed(self._template, traverse=False)
        parts = zip(blocks, self._target_blocks(y, sizes), starts, strict=False)
        fitted = placed.persist(
            [
                task(_shards.fit_shard, search, block.task, targets, start, classifies)
                for block, targets, start in parts
            ]
        )
        if may_reorder and placed.client:
            # The check becomes part of what Dask runs to recover a lost shard.
            checksums = placed.compute([task(_shards.checksum, shard) for shard in fitted])
            pairs = zip(fitted, checksums, strict=True)
            fitted = placed.persist([task(_shards.unchanged, *pair) for pair in pairs])
        added = placed.compute([task(_shards.summarise, shard, classifies) for shard in fitted])
        self._shards = self._shards + fitted
        self._summaries = self._summaries + added
        if first_sketch := self._summaries[0].sketch:
            others = np.vstack([each.sketch[0] for each in added])
            check_comparable(others, *first_sketch)
        earlier, new = self._summaries[0].target_shape, added[0].target_shape
        if new != earlier:
            raise ValueError(
                f"Each row of y has shape {new}, but earlier targets had {earlier}. "
                "Give the same outputs in every batch."
            )

    def _share_one_prior(self, *, first: bool) -> None:
        """Shards must estimate alike. They get the prior that one model of all rows would learn."""
        if not self._summaries[0].estimating:
            return
        estimator, shrinking = self._summaries[0].estimating
        if _shards.sketches_rows(self._template) and self._fitted.estimator == "auto":
            estimator = "difference"  # for radius queries, as with a `SketchedLpMetric`
        placed, n_rows = Placement(self._shards, self._sent), sum(self._sizes)
        if shrinking and shrinking.due_at < inf and (first or n_rows >= shrinking.due_at):
            pool = [task(_shards.pooled_sketches, shard, n_rows) for shard in placed.shards]
            learning = task(_shards.learned_from_pool, placed.shards[0], pool, n_rows, shrinking)
            [shrinking] = placed.compute([learning])
        wanted = _shards.Estimating(estimator, shrinking)
        stale = [i for i, each in enumerate(self._summaries) if each.estimating != wanted]
        self._renew(stale, _shards.estimating_as, wanted)

    def _renew(self, places: Sequence[int], change: Callable[..., Any], *arguments: Any) -> None:
        """Replace some shards by what `change` makes of each."""
        placed = Placement(self._shards, self._sent)
        renewed = placed.persist([task(change, placed.shards[i], *arguments) for i in places])
        tasks = [task(_shards.summarise, shard, is_classifier(self)) for shard in renewed]
        summaries = placed.compute(tasks)
        self._shards, self._summaries = list(self._shards), list(self._summaries)
        for place, shard, summary in zip(places, renewed, summaries, strict=True):
            self._shards[place], self._summaries[place] = shard, summary

    def _target_blocks(self, y: Any, sizes: list[int]) -> list[Any]:
        if not get_tags(self).target_tags.required:
            return [None] * len(sizes)
        check_given(self, y)
        if not is_classifier(self) and not dask.is_dask_collection(y):
            y = numeric(y, "y")  # before a frame's dates become numbers
        y = _arrays.read_targets(y, sum(sizes))
        if is_classifier(self) and y.shape[1:] == (1,):
            warn_of_column_vector(stacklevel=7)
            y = y[:, 0]
        return _arrays.target_blocks(y, sizes)

    def _report(self) -> None:
        """Set the fitted attributes that follow from the shards' summaries."""
        self.shard_searches_ = [summary.search for summary in self._summaries]
        self.metric_ = self._summaries[0].sketch_metric
        self.n_samples_fit_ = sum(self._sizes)
        self.effective_metric_, self.effective_metric_params_ = self._summaries[0].metric
        if is_classifier(self):
            self.outputs_2d_ = isinstance(self.classes_, list)

    @property
    def _sizes(self) -> list[int]:
        return [summary.n_rows for summary in self._summaries]

    def _fitted_attributes(self) -> State:
        return {name: value for name, value in vars(self).items() if name.endswith("_")}

    @reader
    def _view(self) -> Any:
        """The wrapped estimator, with the shards in place of its own search and targets."""
        check_is_fitted(self)
        placed, classes = Placement(self._shards, self._sent), getattr(self, "classes_", None)
        return self._fitted._answering_from(
            _querying.ShardedSearch(placed, self._sizes, self),
            _targets=_querying.ShardedTargets(placed, self._sizes, classes),
            _class_counts=partial(_labels.class_counts, self._summaries, classes),
            **self._fitted_attributes(),
        )

    def _to_stored(self, attributes: State) -> State:
        if "_shards" in attributes:
            attributes["_shards"] = list(Placement(attributes["_shards"], {}, send=False).gather())
        return attributes

    def _restore(self, attributes: State) -> None:
        super()._restore(attributes)
        if "_shards" in attributes:
            loaded = vars(self)["_shards"]
            self._shards = [dask.delayed(shard, traverse=False) for shard in loaded]
            self._summaries = [_shards.summarise(shard, is_classifier(self)) for shard in loaded]
            self._template, self._sent = clone(loaded[0].search), {}
            self._report()


def _shard_search(estimator: Any) -> Any:
    """The unfitted search of every shard."""
    if isinstance(estimator, SketchLocalOutlierFactor):
        raise ValueError(
            "SketchLocalOutlierFactor cannot be sharded. Shard a SketchKNeighborsTransformer, "
            'and give its graph to LocalOutlierFactor(metric="precomputed").'
        )
    if isinstance(estimator, SketchKNeighborsClassifierCV | SketchKNeighborsRegressorCV):
        raise ValueError(
            f"{type(estimator).__name__} cannot be sharded. Fit it on a sample of the rows, and "
            "shard its best_estimator_."
        )
    search = bare_search(estimator)
    clone(estimator)._settings()  # so that a bad argument fails here, not on each worker
    if get_tags(search).input_tags.pairwise:
        raise ValueError('metric="precomputed" cannot be sharded. Pass the rows themselves.')
    if _shards.sketches_rows(search):
        if search.projection == "learned":
            raise ValueError(
                'rerank=False with projection="learned" cannot be sharded, as each shard would '
                "estimate by a projection of its own. Choose a random one, or set rerank=True."
            )
        search.estimator = "shrunk" if search.estimator == "auto" else search.estimator
    # One seed for all shards, and for any that has to be fitted again.
    return search.set_params(random_state=checks.resolve_seed(search.random_state))
