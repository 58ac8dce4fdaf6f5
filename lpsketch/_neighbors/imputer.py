"""SketchKNNImputer."""

from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.impute import KNNImputer, MissingIndicator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from lpsketch._core import checks
from lpsketch._core.rows import as_dense
from lpsketch._core.snapshots import reader, snapshot, writer
from lpsketch._core.storage import Stored, public
from lpsketch._core.threads import Runner, spans
from lpsketch._core.types import Array, MatrixLike
from lpsketch._core.values import is_missing
from lpsketch._metrics.names import needs_dense
from lpsketch._neighbors.donors import Donors, Gaps
from lpsketch._neighbors.unsupervised import SketchNearestNeighbors
from lpsketch._neighbors.weights import check_weights, neighbour_weights


@public
@dataclass(repr=False, eq=False)
class SketchKNNImputer(Stored, OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """scikit-learn's `KNNImputer`: a gap gets the mean of the nearest rows that have that column.

    The search is exact, and equal distances go to the lower index. A row that has no column in
    common with any such row gets the column's mean.

    Parameters
    ----------
    missing_values : number or NaN, default=np.nan
        What marks a gap. NaN also stands for None, `pd.NA`, nulls and masked cells.
    n_neighbors : int, default=5
        The number of rows that each value comes from.
    weights : {"uniform", "distance"} or callable, default="uniform"
        How those rows count. A callable maps an array of distances to one of weights.
    metric : "nan_euclidean" or callable, default="nan_euclidean"
        A callable is left to scikit-learn.
    copy : bool, default=True
        If False, `transform` fills a writable array of floats in place.
    add_indicator : bool, default=False
        Append a column of zeros and ones for each column that had gaps in `fit`.
    keep_empty_features : bool, default=False
        Whether a column that had no value in `fit` is filled with zeros, or else dropped.
    n_jobs : int or None, default=None
        Threads. None takes as many as BLAS may use.

    Attributes
    ----------
    indicator_, n_features_in_, feature_names_in_
        As in scikit-learn.

    Examples
    --------
    >>> from lpsketch import SketchKNNImputer
    >>> X = [[0, 1], [1, 3], [9, 50], [0.4, float("nan")]]
    >>> SketchKNNImputer(n_neighbors=2).fit_transform(X)[3]
    array([0.4, 2. ])
    """

    _: KW_ONLY
    missing_values: Any = np.nan
    n_neighbors: int = 5
    weights: Any = "uniform"
    metric: Any = "nan_euclidean"
    copy: bool = True
    add_indicator: bool = False
    keep_empty_features: bool = False
    n_jobs: int | None = None

    _stored_keys: ClassVar = {name: name for name in ("_search", "_means", "_patterns", "_gappy")}

    @writer
    def fit(self, X: MatrixLike, y: Any = None) -> Self:
        """Keep the dense rows of `X`. `y` is ignored."""
        rows = self._with_nan(self._validated(X, reset=True))
        rows.flags.writeable = False  # so that the search does not copy them again
        self._search = SketchNearestNeighbors(metric="nan_euclidean", n_jobs=self.n_jobs).fit(rows)
        has_value = ~np.isnan(rows)
        with np.errstate(invalid="ignore"):  # an empty column has a mean of NaN
            self._means = rows.sum(axis=0, dtype=float, where=has_value) / has_value.sum(axis=0)
        self._gappy = ~has_value.all(axis=0)
        keys = [column.tobytes() for column in np.packbits(has_value, axis=0).T]
        numbers = {key: number for number, key in enumerate(keys)}
        self._patterns = np.array([numbers[key] for key in keys])
        return self

    @writer
    def build_index(self) -> Self:
        """Build the index and compile its loops now, as the other estimators do."""
        check_is_fitted(self)
        self._search = snapshot(self._search, n_jobs=self.n_jobs).build_index()
        return self

    @reader
    def transform(self, X: MatrixLike) -> Array:
        """`X` with its gaps filled, in its own dtype if that is a float."""
        check_is_fitted(self)
        X, memory = self._validated(X, reset=False), Runner(self.n_jobs).memory
        indicators = [self._is_gap(X[:, self._gappy])] if self.add_indicator else []
        filled = X if not self.copy and X.flags.writeable else np.empty(X.shape, X.dtype)
        # At worst every cell is a gap, which takes a few indices and its donors.
        for span in spans(len(X), memory // (2 * X.shape[1] * (64 + 40 * self.n_neighbors))):
            filled[span] = self._filled(self._with_nan(X[span]), memory // 2)
        filled[:, np.isnan(self._means) & self._is_kept] = 0
        filled = filled if self._is_kept.all() else filled[:, self._is_kept]
        return np.hstack([filled, *indicators]) if indicators else filled

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """The names of the columns that are kept, and then those of any indicators."""
        names = super().get_feature_names_out(input_features)
        gappy = names[self._gappy] if self.add_indicator else []
        added = [f"missingindicator_{name}" for name in gappy]
        return np.array([*names[self._is_kept], *added], object)

    @property
    def indicator_(self) -> MissingIndicator | None:
        check_is_fitted(self)
        if not self.add_indicator:
            return None
        indicator = MissingIndicator(missing_values=self._marker, error_on_new=False)
        return indicator.fit(self._marked(self._search._fit_X))

    def __sklearn_is_fitted__(self) -> bool:
        return "_search" in vars(self)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self._marker is np.nan
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    @property
    def _marker(self) -> Any:
        given = self.missing_values
        is_nan = is_missing(type(given)) or (isinstance(given, Real) and given != given)
        return np.nan if is_nan else given

    @property
    def _is_kept(self) -> Array:
        return ~np.isnan(self._means) | self.keep_empty_features

    def _validated(self, X: Any, *, reset: bool) -> Array:
        wanted = "a number or NaN"
        checks.require(isinstance(self._marker, Real), "missing_values", self._marker, wanted)
        checks.check_count("n_neighbors", self.n_neighbors)
        check_weights(self.weights)
        if not callable(self.metric):
            checks.check_option("metric", self.metric, ["nan_euclidean"])
        for name in ("copy", "add_indicator", "keep_empty_features"):
            checks.check_flag(name, getattr(self, name))
        checks.check_n_jobs(self.n_jobs)
        if sparse.issparse(X):
            raise needs_dense("nan_euclidean")
        finite = "allow-nan" if self._marker is np.nan else True
        X = as_dense(checks.validate_rows(self, X, reset=reset, ensure_all_finite=finite))
        return X if X.dtype.kind == "f" else X.astype(np.float64)

    def _is_gap(self, X: Array) -> Array:
        return np.isnan(X) if self._marker is np.nan else self._marker == X

    def _with_nan(self, X: Array) -> Array:
        """A copy."""
        rows = np.array(X, order="C")
        rows[self._is_gap(X)] = np.nan
        return rows

    def _marked(self, X: Any) -> Array:
        return np.where(np.isnan(X), self._marker, X)

    def _filled(self, X: Array, memory: int) -> Array:
        if callable(self.metric):
            return self._filled_by_scikit_learn(X)
        search = snapshot(self._search, n_jobs=self.n_jobs, weights=self.weights)
        donors, filled = Donors(search, self._patterns, self.n_neighbors, memory), X.copy()
        for gaps, found in donors.of(X, Gaps(*np.nonzero(np.isnan(X) & ~np.isnan(self._means)))):
            weights = neighbour_weights(found, search)
            values = np.nan_to_num(donors.rows[found.rows, gaps.columns[:, None]])
            totals, means = weights.sum(axis=1), self._means[gaps.columns]
            filled[gaps] = np.divide(
                (weights * values).sum(axis=1), totals, means, where=totals != 0
            )
        return filled

    def _filled_by_scikit_learn(self, X: Array) -> Array:
        options = {name: getattr(self, name) for name in ("n_neighbors", "weights", "metric")}
        imputer = KNNImputer(missing_values=self._marker, keep_empty_features=True, **options)
        imputer.set_output(transform="default").fit(self._marked(self._search._fit_X))
        return imputer.transform(self._marked(X))
