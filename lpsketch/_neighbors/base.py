"""What all the estimators share: fitting, checking rows, and storage."""

import warnings
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.neighbors import BallTree, KDTree
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from lpsketch._core import checks
from lpsketch._core.checks import is_named
from lpsketch._core.rows import Rows
from lpsketch._core.snapshots import snapshot, writer
from lpsketch._core.storage import Stored
from lpsketch._core.threads import Runner
from lpsketch._core.types import Array, Matrix, State
from lpsketch._index.index import Index
from lpsketch._index.settings import Settings
from lpsketch._index.storing import index_from, state_of
from lpsketch._metrics.names import takes_nan
from lpsketch._neighbors.arguments import effective_metric, read_settings
from lpsketch._neighbors.borrowing import kept_by_fit, kept_from_batch
from lpsketch._neighbors.selection import selected
from lpsketch._neighbors.sources import OwnIndex, Source, validated
from lpsketch._sketch.recognition import recognise


class NeighborsBase(Stored, BaseEstimator):
    n_neighbors: int | None
    metric: Any
    n_jobs: int | None
    verbose: int = 0  # the radius estimators have no such argument
    radius: float | None = None  # scikit-learn's estimators all have this attribute
    _source: Source
    _stored_keys: ClassVar[dict[str, str | None]] = {"_source": "_index"}

    # scikit-learn's own estimators copy these two and `_fit_X` from a namesake given as X.
    _fit_method, _tree = "brute", None

    @writer
    def build_index(self) -> Self:
        """Build the index and compile its loops now, so that no later query has to.

        The index is then stored with the model, and `partial_fit` and `remove` keep it up, until
        the next `fit`. Call this again after opening a stored model, to load the loops.
        """
        check_is_fitted(self)
        self._hold(self._index.built(self._runner()))
        return self

    @property
    def recall_(self) -> float | None:
        """A folded or random search measures it now, by an exact search for a sample of rows."""
        check_is_fitted(self)
        return self._index.recall(self._runner())

    @property
    def _index(self) -> Index:
        """Provided that its rows are still those that it was built on."""
        if not isinstance(self._source, OwnIndex):
            raise AttributeError("This model's rows are kept elsewhere.")
        return self._source.unchanged()

    @property
    def _fit_X(self) -> Matrix:
        if self._index.settings.route in ("estimates", "sketches"):
            raise AttributeError("A model of sketches keeps no rows. Pass the rows instead.")
        return self._index.rows()[:]

    def __sklearn_is_fitted__(self) -> bool:
        return "_source" in vars(self)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.pairwise = is_named(self.metric, "precomputed")
        tags.input_tags.positive_only = tags.input_tags.pairwise
        tags.input_tags.allow_nan = takes_nan(self.metric)
        return tags

    def _settings(self) -> Settings:
        return read_settings(self)

    def _take_targets(self, y: Any, n_rows: int, *, first: bool, classes: Any) -> None:
        """Check and keep the targets of new rows. Unsupervised estimators have none."""

    def _finish_fit(self, rows: Matrix) -> None:
        """Learn what needs the search, which now holds these new rows."""

    @writer
    def _fit(self, X: Any, y: Any, *, partial: bool, classes: Any = None) -> Self:
        if isinstance(X, BaseEstimator | KDTree | BallTree):
            raise ValueError(f"X is a {type(X).__name__}. Pass the rows that it was built from.")
        first = not (partial and self.__sklearn_is_fitted__())
        index = None if first else self._index
        settings = self._settings() if index is None else index.settings
        if first:
            self.effective_metric_, self.effective_metric_params_ = effective_metric(self)
        rows = validated(self, X, settings, reset=first)
        self._take_targets(y, rows.shape[0], first=first, classes=classes)
        runner = self._runner()
        if settings.route != "estimates":  # which keeps only their sketches
            rows = (kept_from_batch if partial else kept_by_fit)(rows, X, runner)
        if index is None:
            _warn_if_sketches(rows, settings)
            self._hold(Index.of(Rows(rows), settings, runner))
        else:
            self._hold(index.extended(rows, runner))
        self._finish_fit(rows)
        return self

    def _hold(self, index: Index) -> None:
        self._source, self.n_samples_fit_ = OwnIndex(index), len(index)
        report = index.report()._asdict()
        self.__dict__.update({name: value for name, value in report.items() if name.endswith("_")})

    def _answering_from(self, source: Source, **attributes: Any) -> Self:
        """A shallow copy whose neighbours come from `source`, with some attributes replaced."""
        return snapshot(self, _source=source, **attributes)

    def _queries(self, X: Any) -> Matrix | None:
        if not self.__sklearn_is_fitted__():
            check_is_fitted(self)
        return self._source.queries(self, X)

    def _allowed(self, among: ArrayLike | None) -> Array | None:
        return None if among is None else selected(among, "among", self.n_samples_fit_)

    def _runner(self) -> Runner:
        checks.check_n_jobs(self.n_jobs)
        return Runner(self.n_jobs, self.verbose)

    def _to_stored(self, attributes: State) -> State:
        if "_source" in attributes:
            attributes["_source"] = state_of(attributes["_source"].unchanged(), Runner())
        return attributes

    def _restore(self, attributes: State) -> None:
        if "_source" in attributes:
            attributes["_source"] = OwnIndex(index_from(attributes["_source"]))
        super()._restore(attributes)


class Updatable(NeighborsBase):
    """For the estimators that have `partial_fit`."""

    @writer
    def remove(self, rows: ArrayLike) -> Self:
        """Remove training rows, given by a mask or by their numbers. Later rows move up.

        The model then holds ``np.delete(X, rows, axis=0)``. If it fails, it stays as it was.
        """
        check_is_fitted(self)
        is_removed = selected(rows, "rows", self.n_samples_fit_)
        if is_removed.all():
            raise ValueError(
                f"rows names all {len(is_removed)} training rows, and a model must keep at least "
                "one. To start again, call fit."
            )
        numbers = np.flatnonzero(is_removed)
        self._hold(self._index.without(numbers, self._runner()))
        self._drop_targets(is_removed)
        return self

    def _drop_targets(self, is_removed: Array) -> None:
        """Forget the targets of removed rows. Unsupervised estimators have none."""


def _warn_if_sketches(rows: Matrix, settings: Settings) -> None:
    metric = settings.delegate.get("metric")
    if settings.route == "sketches" or sparse.issparse(rows) or callable(metric):
        return
    if layout := recognise(rows):
        matrices = "" if layout.matrices == "shared" else f", matrices={layout.matrices!r}"
        warnings.warn(
            "X looks like the output of LpSketchTransformer, and distances between sketches taken "
            f"as raw rows mean nothing. Pass metric=SketchedLpMetric(p={layout.p}{matrices}).",
            stacklevel=5,
        )
