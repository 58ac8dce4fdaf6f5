"""The two kinds of query: the nearest rows, and the rows within a radius; also as graphs."""

from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn import get_config

from lpsketch._core import checks
from lpsketch._core.pairs import Neighbours, Pairs
from lpsketch._core.snapshots import reader
from lpsketch._core.types import Array, Graph, Matrix, MatrixLike
from lpsketch._index.settings import Settings
from lpsketch._neighbors.base import NeighborsBase

MODES = ("connectivity", "distance")


class NearestQueries(NeighborsBase):
    @reader
    def kneighbors(
        self,
        X: MatrixLike | None = None,
        n_neighbors: int | None = None,
        return_distance: bool = True,
        *,
        among: ArrayLike | None = None,
    ) -> Any:
        """The nearest training rows to each row of `X`, nearest first.

        Parameters
        ----------
        X : array or sparse matrix of shape (n_queries, n_features), or None
            The queries. None takes the training rows, and leaves each out of its own answer.
        n_neighbors : int or None
            How many to find. None takes the model's own number, and any other needs no refit.
        return_distance : bool
            If False, only the indices are returned.
        among : array of bool or of int, or None
            The training rows that may be found, as a mask or by their numbers. None is all.

        Returns
        -------
        distances : array of shape (n_queries, n_neighbors)
            They are true distances, unless the model keeps only sketches.
        indices : array of shape (n_queries, n_neighbors)
            The numbers of the training rows.
        """
        found = self._kneighbors(self._queries(X), n_neighbors, among)
        return (found.shown, found.rows) if return_distance else found.rows

    @reader
    def kneighbors_graph(
        self,
        X: MatrixLike | None = None,
        n_neighbors: int | None = None,
        mode: str = "connectivity",
        *,
        among: ArrayLike | None = None,
    ) -> Graph:
        """`kneighbors` as a CSR graph of shape (n_queries, n_samples_fit_).

        It holds ones or, with ``mode="distance"``, distances, of which zeros are stored too.
        """
        checks.check_option("mode", mode, MODES)
        distances, indices = self.kneighbors(X, n_neighbors, among=among)
        counts = np.full(len(indices), indices.shape[1])
        return graph(distances, indices, counts, self.n_samples_fit_, mode)

    def _kneighbors(self, X: Matrix | None, n_neighbors: Any, among: Any = None) -> Neighbours:
        allowed = self._allowed(among)
        count = self._n_searched(X, n_neighbors, allowed)
        found = self._source.nearest(X, count, allowed, self._runner())
        if X is None:
            found = found.without(np.arange(self.n_samples_fit_, dtype=np.intp))
        return found

    def _n_searched(self, X: Matrix | None, n_neighbors: Any, allowed: Array | None = None) -> int:
        count = self.n_neighbors if n_neighbors is None else n_neighbors
        checks.check_count("n_neighbors", count)
        assert count is not None
        count, n_rows = int(count), self.n_samples_fit_
        # A training row finds itself, so it needs one neighbour more.
        searched = count + 1 if X is None else count
        if allowed is not None and searched > np.count_nonzero(allowed):
            reason = ", as no row is its own neighbour" if X is None else ""
            raise ValueError(
                f"among allows {np.count_nonzero(allowed)} rows, but n_neighbors = {count} needs "
                f"{searched}{reason}. Ask for fewer neighbours, or allow more rows."
            )
        if searched > n_rows:
            relation, n_queries = ("<", n_rows) if X is None else ("<=", X.shape[0])
            raise ValueError(
                f"Expected n_neighbors {relation} n_samples_fit, but n_neighbors = {count}, "
                f"n_samples_fit = {n_rows}, n_samples = {n_queries}. "
                "Ask for fewer neighbours, or fit more rows."
            )
        return searched


class RadiusQueries(NeighborsBase):
    n_neighbors: int | None = None  # as in scikit-learn, unless it is an argument

    @reader
    def radius_neighbors(
        self,
        X: MatrixLike | None = None,
        radius: ArrayLike | None = None,
        return_distance: bool = True,
        sort_results: bool = False,
        *,
        among: ArrayLike | None = None,
    ) -> Any:
        """The training rows within `radius` of each row of `X`, nearest first.

        Parameters
        ----------
        X, return_distance, among
            As for `kneighbors`.
        radius : float, array of shape (n_queries,), or None
            Rows at this distance or less are found. None takes the model's own radius.
        sort_results : bool
            It has no effect, as the results are always sorted.

        Returns
        -------
        distances, indices : object arrays of shape (n_queries,)
            Each entry is an array with one value for each neighbour of that query.
        """
        if sort_results and not return_distance:
            raise ValueError("return_distance must be True if sort_results is True.")
        pairs, counts = self._within(X, radius, among)
        indices = ragged(pairs.rows, counts)
        return (ragged(pairs.distances, counts), indices) if return_distance else indices

    @reader
    def radius_neighbors_graph(
        self,
        X: MatrixLike | None = None,
        radius: ArrayLike | None = None,
        mode: str = "connectivity",
        sort_results: bool = False,
        *,
        among: ArrayLike | None = None,
    ) -> Graph:
        """`radius_neighbors` as a graph like that of `kneighbors_graph`."""
        checks.check_option("mode", mode, MODES)
        pairs, counts = self._within(X, radius, among)
        return graph(pairs.distances, pairs.rows, counts, self.n_samples_fit_, mode)

    def _settings(self) -> Settings:
        if self.radius is not None:
            _radii(self.radius, 1)
        return super()._settings()

    def _within(self, X: Any, radius: Any, among: Any = None) -> tuple[Pairs, Array]:
        queries = self._queries(X)
        n_queries = self.n_samples_fit_ if queries is None else queries.shape[0]
        radii = _radii(self.radius if radius is None else radius, n_queries)
        pairs = self._source.within(queries, radii, self._allowed(among), self._runner())
        if X is None:
            pairs = pairs.where(pairs.queries != pairs.rows)
        return pairs, np.bincount(pairs.queries, minlength=n_queries)


def _radii(radius: Any, n_queries: int) -> Array:
    radii = np.asarray(radius)
    valid = radii.dtype.kind in "iuf" and radii.shape in ((), (n_queries,)) and (radii >= 0).all()
    checks.require(valid, "radius", radius, "a number of at least 0, or one for each query")
    return np.broadcast_to(radii.astype(np.float64), n_queries)


def ragged(values: Array, counts: Array) -> Array:
    # Slices by hand, as `np.split` is several times as slow.
    edges = pairwise(accumulate(counts.tolist(), initial=0))
    return np.fromiter((values[start:stop] for start, stop in edges), object, len(counts))


def graph(distances: Array, indices: Array, counts: Array, n_columns: int, mode: str) -> Graph:
    """Rows stay sorted by distance, and zero distances stay as explicit entries."""
    values = distances.ravel() if mode == "distance" else np.ones(indices.size)
    # SciPy's graph routines take only 32-bit indices.
    index = np.int32 if max(indices.size, n_columns) < 2**31 else np.int64
    indptr: Array = np.zeros(len(counts) + 1, index)
    np.cumsum(counts, dtype=index, out=indptr[1:])
    as_array = get_config().get("sparse_interface") == "sparray"
    kind = sparse.csr_array if as_array else sparse.csr_matrix
    columns: Array = indices.ravel().astype(index)
    return kind((values, columns, indptr), shape=(len(counts), n_columns))
