"""SketchNearestNeighbors and SketchKNeighborsTransformer."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin, clone
from sklearn.neighbors import KNeighborsTransformer, NearestNeighbors
from sklearn.utils.validation import check_is_fitted

from lpsketch._core import checks
from lpsketch._core.pairs import Neighbours, Pairs
from lpsketch._core.snapshots import writer
from lpsketch._core.storage import public
from lpsketch._core.types import Graph, MatrixLike
from lpsketch._core.values import as_builtin
from lpsketch._index.settings import Settings
from lpsketch._metrics.names import kind_of
from lpsketch._neighbors.arguments import read_settings
from lpsketch._neighbors.base import NeighborsBase, Updatable
from lpsketch._neighbors.parameters import SketchParameters, with_shared_docs
from lpsketch._neighbors.queries import MODES, NearestQueries, RadiusQueries, graph


class Unsupervised(Updatable):
    def fit(self, X: MatrixLike, y: object = None) -> Self:
        """Keep the rows of `X`, dense or sparse, and set up the search. `y` is ignored."""
        return self._fit(X, None, partial=False)

    def partial_fit(self, X: MatrixLike, y: object = None) -> Self:
        """Add the rows of `X`. If it fails, the model stays as it was."""
        return self._fit(X, None, partial=True)


class GraphTransformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Unsupervised):
    mode: str

    @writer
    def fit_transform(self, X: MatrixLike, y: object = None) -> Graph:
        """`fit`, then the graph of the training rows, in which each is at zero from itself."""
        return self._fit(X, None, partial=False)._training_graph(X)

    def _training_graph(self, X: MatrixLike) -> Graph:
        """Some metrics put a row, such as one of zeros, at 1 or NaN from itself."""
        if not kind_of(self.metric):
            return self.transform(X)
        pairs = self._with_own_rows(X)
        counts = np.bincount(pairs.queries, minlength=self.n_samples_fit_)
        return graph(pairs.distances, pairs.rows, counts, self.n_samples_fit_, self.mode)

    def _with_own_rows(self, X: MatrixLike) -> Pairs:
        """The pairs of `transform`. A row that has no neighbour at zero gets itself there."""
        raise NotImplementedError

    @property
    def _n_features_out(self) -> int:
        return self.n_samples_fit_

    def _settings(self) -> Settings:
        checks.check_option("mode", self.mode, MODES)
        return super()._settings()


@NearestNeighbors.register
@public
@with_shared_docs
@dataclass(repr=False, eq=False)
class SketchNearestNeighbors(Unsupervised, NearestQueries, RadiusQueries, SketchParameters):
    """scikit-learn's `NearestNeighbors`, fast at every p.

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

    _: KW_ONLY
    n_neighbors: int | None = 5
    radius: float | None = 1.0


@KNeighborsTransformer.register
@public
@with_shared_docs
@dataclass(repr=False, eq=False)
class SketchKNeighborsTransformer(GraphTransformer, NearestQueries, SketchParameters):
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

    _: KW_ONLY
    mode: str = "distance"
    n_neighbors: int | None = 5

    def transform(self, X: MatrixLike) -> Graph:
        """The CSR graph, of shape (n_queries, n_samples_fit_)."""
        check_is_fitted(self)
        return self.kneighbors_graph(X, self._n_in_graph(), self.mode)

    def _n_in_graph(self) -> int | None:
        count = as_builtin(self.n_neighbors)
        return count + 1 if count and self.mode == "distance" else count

    def _with_own_rows(self, X: MatrixLike) -> Pairs:
        found = Neighbours(*self.kneighbors(X, self._n_in_graph()))
        strays = np.flatnonzero(found.distances[:, 0] != 0)
        others = Neighbours(found.distances[strays], found.rows[strays]).without(strays)
        found.distances[strays, 0], found.rows[strays, 0] = 0, strays
        found.distances[strays, 1:], found.rows[strays, 1:] = others
        return Pairs.of_table(*found)

    def _settings(self) -> Settings:
        checks.check_option("mode", self.mode, MODES)
        return read_settings(self, extra_neighbors=1 if self.mode == "distance" else 0)


def bare_search(estimator: Any) -> SketchNearestNeighbors:
    """An unfitted search with the settings of any of the estimators."""
    wanted = "one of lpsketch's neighbours estimators"
    checks.require(isinstance(estimator, NeighborsBase), "estimator", estimator, wanted)
    search, settings = SketchNearestNeighbors(), clone(estimator).get_params(deep=False)
    settings.setdefault("target_recall", 1.0)  # the radius estimators are always exact
    return search.set_params(**{name: settings[name] for name in settings.keys() & vars(search)})
