"""SketchNearestNeighbors and SketchKNeighborsTransformer."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin, clone
from sklearn.utils.validation import check_is_fitted

from lpsketch._core import checks
from lpsketch._core.storage import public
from lpsketch._core.types import Array, Matrix
from lpsketch._neighbors.arguments import read_settings
from lpsketch._neighbors.base import NeighborsBase
from lpsketch._neighbors.docs import with_shared_docs
from lpsketch._neighbors.graphs import MODES, graph
from lpsketch._planning.settings import Settings
from lpsketch._search.pairs import Pairs


class _Unsupervised(NeighborsBase):
    def fit(self, X: ArrayLike, y: object = None) -> Self:
        """Keep the rows of `X`, dense or sparse, and tune the search. `y` is ignored."""
        return self._fit(X, None, partial=False)

    def partial_fit(self, X: ArrayLike, y: object = None) -> Self:
        """Add the rows of `X`. If it fails, the model stays as it was."""
        return self._fit(X, None, partial=True)


@public
@with_shared_docs
class SketchNearestNeighbors(_Unsupervised):
    """scikit-learn's `NearestNeighbors`, at matrix-product speed for even p.

    Parameters
    ----------
    radius : float, default=1.0
        The default for radius queries, which are exact whenever rows are kept.
    $parameters

    Attributes
    ----------
    $attributes

    Examples
    --------
    >>> from lpsketch import SketchNearestNeighbors
    >>> SketchNearestNeighbors(n_neighbors=2).fit([[0], [2], [5]]).kneighbors([[4]])
    (array([[1., 2.]]), array([[2, 1]]))
    """

    def __init__(
        self,
        *,
        n_neighbors: int | None = 5,
        radius: float | None = 1.0,
        algorithm: str = "auto",
        leaf_size: int = 30,
        p: float | None = 4,
        metric: Any = "minkowski",
        metric_params: dict[str, Any] | None = None,
        n_jobs: int | None = None,
        n_components: int | str = "auto",
        projection: str = "auto",
        estimator: str = "auto",
        rerank: bool = True,
        n_candidates: int | str = "auto",
        target_recall: float = 0.99,
        random_state: int | np.random.RandomState | None = 0,
        verbose: int = 0,
    ) -> None:
        self._set_arguments(locals())

    def radius_neighbors(
        self,
        X: ArrayLike | None = None,
        radius: ArrayLike | None = None,
        return_distance: bool = True,
        sort_results: bool = False,
    ) -> Any:
        """The training rows within `radius` of each row of `X`, always nearest first.

        With ``X=None``, those of each training row, leaving that row out. Returns
        ``(distances, indices)``, each an object array of arrays, or only the indices.
        """
        if sort_results and not return_distance:
            raise ValueError("return_distance must be True if sort_results is True.")
        pairs, counts = self._within(X, radius)
        indices = _ragged(pairs.rows, counts)
        return (_ragged(pairs.values, counts), indices) if return_distance else indices

    def radius_neighbors_graph(
        self,
        X: ArrayLike | None = None,
        radius: ArrayLike | None = None,
        mode: str = "connectivity",
        sort_results: bool = False,
    ) -> Matrix:
        """`radius_neighbors` as a CSR graph of ones or, with ``mode="distance"``, of distances."""
        checks.check_option("mode", mode, MODES)
        pairs, counts = self._within(X, radius)
        return graph(pairs.values, pairs.rows, counts, self.n_samples_fit_, mode)

    def _settings(self) -> Settings:
        if self.radius is not None:
            _radii(self.radius, 1)
        return super()._settings()

    def _within(self, X: Any, radius: Any) -> tuple[Pairs, Array]:
        queries = self._queries(X)
        n_queries = self.n_samples_fit_ if X is None else queries.shape[0]
        radii = _radii(self.radius if radius is None else radius, n_queries)
        pairs = self._index.search.radius_neighbors(queries, radii, self._runner())
        if X is None:
            pairs = pairs.where(pairs.queries != pairs.rows)
        return pairs, np.bincount(pairs.queries, minlength=n_queries)


@public
@with_shared_docs
class SketchKNeighborsTransformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, _Unsupervised):
    """scikit-learn's `KNeighborsTransformer`: rows to a graph of their nearest training rows.

    Parameters
    ----------
    mode : {"distance", "connectivity"}, default="distance"
        What the graph holds. "distance" adds one neighbour, as a training row finds itself.
    $parameters

    Attributes
    ----------
    $attributes

    Examples
    --------
    >>> from lpsketch import SketchKNeighborsTransformer
    >>> SketchKNeighborsTransformer(n_neighbors=1).fit_transform([[0], [2], [5]]).toarray()
    array([[0., 2., 0.],
           [2., 0., 0.],
           [0., 3., 0.]])
    """

    mode: str

    def __init__(
        self,
        *,
        mode: str = "distance",
        n_neighbors: int | None = 5,
        algorithm: str = "auto",
        leaf_size: int = 30,
        p: float | None = 4,
        metric: Any = "minkowski",
        metric_params: dict[str, Any] | None = None,
        n_jobs: int | None = None,
        n_components: int | str = "auto",
        projection: str = "auto",
        estimator: str = "auto",
        rerank: bool = True,
        n_candidates: int | str = "auto",
        target_recall: float = 0.99,
        random_state: int | np.random.RandomState | None = 0,
        verbose: int = 0,
    ) -> None:
        self._set_arguments(locals())

    def transform(self, X: ArrayLike) -> Matrix:
        """The CSR graph, of shape (n_queries, n_samples_fit_)."""
        check_is_fitted(self)
        count = self.n_neighbors and self.n_neighbors + (self.mode == "distance")
        return self.kneighbors_graph(X, count, self.mode)

    @property
    def _n_features_out(self) -> int:
        return self.n_samples_fit_

    def _settings(self) -> Settings:
        checks.check_option("mode", self.mode, MODES)
        return read_settings(self, extra_neighbors=self.mode == "distance")


def plain_search(estimator: Any) -> SketchNearestNeighbors:
    """An unfitted search with the settings of any of the four estimators."""
    wanted = "one of lpsketch's neighbours estimators"
    checks.require(isinstance(estimator, NeighborsBase), "estimator", estimator, wanted)
    search, settings = SketchNearestNeighbors(), clone(estimator).get_params(deep=False)
    return search.set_params(**{name: settings[name] for name in settings.keys() & vars(search)})


def _radii(radius: Any, n_queries: int) -> Array:
    radii = np.asarray(radius)
    valid = radii.dtype.kind in "iuf" and radii.shape in ((), (n_queries,)) and (radii >= 0).all()
    checks.require(valid, "radius", radius, "a number of at least 0, or one for each query")
    return np.broadcast_to(radii.astype(np.float64), n_queries)


def _ragged(values: Array, counts: Array) -> Array:
    return np.fromiter(np.split(values, np.cumsum(counts)[:-1]), dtype=object, count=len(counts))
