"""What all the estimators share: fitting, checking rows, and storage."""

import warnings
from typing import Any, ClassVar, Self

from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.neighbors import BallTree, KDTree, sort_graph_by_row_values
from sklearn.utils import Tags, check_array
from sklearn.utils.validation import check_is_fitted, validate_data

from lpsketch._core import checks
from lpsketch._core.rows import Rows, as_dense
from lpsketch._core.snapshots import writer
from lpsketch._core.storage import Stored
from lpsketch._core.threads import Runner
from lpsketch._core.types import Matrix, State
from lpsketch._core.values import numeric, within_float64
from lpsketch._index.index import Index
from lpsketch._index.settings import Settings
from lpsketch._neighbors.arguments import effective_metric, is_named, read_settings
from lpsketch._neighbors.borrowing import Watch, kept_by_fit, kept_from_batch
from lpsketch._sketch.recognition import ROWS_CHECKED, check_layout, read_layout, recognise


class NeighborsBase(Stored, BaseEstimator):
    """Subclasses spell out their signatures, which is where scikit-learn reads the arguments."""

    n_neighbors: int | None
    metric: Any
    n_jobs: int | None
    verbose: int
    radius: float | None = None  # scikit-learn's estimators all have this attribute
    _index: Index
    _watch: Watch
    _stored_keys: ClassVar[dict[str, str | None]] = {"_index": "_index", "_watch": None}

    # scikit-learn's own estimators copy these two and `_fit_X` from a namesake given as X.
    _fit_method, _tree = "brute", None

    @property
    def _fit_X(self) -> Matrix:
        if self._index.settings.route in ("estimates", "sketches"):
            raise AttributeError("A model of sketches keeps no rows. Pass the rows instead.")
        return self._search().search.stored[:]

    def _set_arguments(self, arguments: dict[str, Any]) -> None:
        self.__dict__.update({name: value for name, value in arguments.items() if name != "self"})

    def __sklearn_is_fitted__(self) -> bool:
        return "_index" in vars(self)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.pairwise = is_named(self.metric, "precomputed")
        tags.input_tags.positive_only = tags.input_tags.pairwise
        tags.input_tags.allow_nan = is_named(self.metric, "nan_euclidean")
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
        settings = self._settings() if first else self._index.settings
        if first:
            self.effective_metric_, self.effective_metric_params_ = effective_metric(self)
        else:
            self._watch.check()
        rows = self._validate(X, settings, reset=first)
        self._take_targets(y, rows.shape[0], first=first, classes=classes)
        rows = kept_from_batch(rows) if partial else kept_by_fit(rows)
        if first:
            _warn_if_sketches(rows, settings)
            self._index = Index.build(Rows(rows), settings, self._runner())
        else:
            self._index = self._index.extended(rows, self._runner())
        self._watch = Watch(self._index.search.stored)
        self.n_samples_fit_ = len(self._index.search.stored)
        self.__dict__.update(self._index.search.report()._asdict())
        self._finish_fit(rows)
        return self

    def _validate(self, X: Any, settings: Settings, *, reset: bool) -> Matrix:
        if is_named(self.effective_metric_, "precomputed"):
            return self._validate_precomputed(X, reset=reset)
        finite = "allow-nan" if is_named(self.effective_metric_, "nan_euclidean") else True
        rows = checks.validate_rows(self, X, reset=reset, ensure_all_finite=finite)
        if settings.route == "sketches":
            few = as_dense(Rows(rows).spread(ROWS_CHECKED))
            check_layout(few, read_layout(few, int(settings.norm.p), settings.matrices))
        return rows

    def _validate_precomputed(self, X: Any, *, reset: bool) -> Matrix:
        """A graph's order and explicit zeros mean something, so it is not made canonical."""
        X = numeric(X, "X")
        if sparse.issparse(X):
            X = sparse.csr_array(sort_graph_by_row_values(X, copy=True))
        options = {"accept_sparse": "csr", "ensure_non_negative": True}
        if reset:
            return within_float64(validate_data(self, X, **options), "X")
        # As in scikit-learn, a query's columns are matched to the training rows by place alone.
        return within_float64(check_array(X, input_name="X", estimator=self, **options), "X")

    def _queries(self, X: Any) -> Matrix | None:
        if not self.__sklearn_is_fitted__():
            check_is_fitted(self)
        return None if X is None else self._validate(X, self._index.settings, reset=False)

    def _search(self) -> Index:
        """The index, provided that its rows are still those that it was built on."""
        self._watch.check()
        return self._index

    def _runner(self) -> Runner:
        checks.check_n_jobs(self.n_jobs)
        return Runner(self.n_jobs, self.verbose)

    def _to_stored(self, attributes: State) -> State:
        if "_index" in attributes:
            attributes["_watch"].check()
            attributes["_index"] = attributes["_index"].state()
        return attributes

    def _restore(self, attributes: State) -> None:
        super()._restore(attributes)
        if "_index" in attributes:
            self._index = Index.from_state(attributes["_index"])
            self._watch = Watch(self._index.search.stored)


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
