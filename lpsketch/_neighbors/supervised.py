"""What classifiers and regressors share: keeping targets, and finding those of neighbours."""

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import MultiOutputMixin
from sklearn.utils import check_array

from lpsketch._core.checks import is_small_and_valid, quietly
from lpsketch._core.rows import Rows, as_dense
from lpsketch._core.threads import spans
from lpsketch._core.types import Array
from lpsketch._core.values import check_unmasked
from lpsketch._index.settings import Settings
from lpsketch._neighbors.base import Updatable
from lpsketch._neighbors.parameters import SketchParameters
from lpsketch._neighbors.queries import NearestQueries, RadiusQueries
from lpsketch._neighbors.weights import check_weights, queries_of, radius_weights


class Neighbourhoods(NamedTuple):
    """The targets and weights of all neighbours, query after query, and how many each query has."""

    targets: Array
    weights: Array
    counts: Array
    left_out: Array | None = None  # the queries' own targets, if they are the training rows

    def sums(self, values: Array) -> Array:
        """For each query, the sum of its neighbours' `values`."""
        return np.bincount(queries_of(self.counts), values, len(self.counts))

    def blocks(self, n_queries: int) -> Iterator["Neighbourhoods"]:
        stop = 0
        for span in spans(len(self.counts), n_queries):
            counts = self.counts[span]
            start, stop = stop, stop + int(counts.sum())
            left_out = None if self.left_out is None else self.left_out[span]
            yield Neighbourhoods(
                self.targets[start:stop], self.weights[start:stop], counts, left_out
            )


class Supervised(MultiOutputMixin, Updatable):
    weights: Any
    _targets: Rows
    _stored_keys = Updatable._stored_keys | {"_targets": "_targets"}

    def _settings(self) -> Settings:
        check_weights(self.weights)
        return super()._settings()

    def _read_targets(self, y: Any) -> Array:
        return quietly(check_array, y, ensure_2d=False, dtype=None, input_name="y", estimator=self)

    def _check_targets(self, y: Any, n_rows: int) -> Array:
        check_given(self, y)
        check_unmasked(y, "y")
        y = y.copy() if is_small_and_valid(y) else self._read_targets(as_dense(y))
        if len(y) != n_rows:
            raise ValueError(
                f"Found input variables with inconsistent numbers of samples: {[n_rows, len(y)]}. "
                "Give one target for each row of X."
            )
        return y

    def _keep_targets(self, y: Array, *, first: bool) -> None:
        if not first and y.shape[1:] != self._targets.parts[0].shape[1:]:
            raise ValueError(
                f"y has shape {y.shape}, but earlier targets had {self._targets.parts[0].shape}. "
                "Give the same outputs in every batch."
            )
        self._targets = Rows(y) if first else self._targets.append(y)

    def _all_targets(self) -> Array:
        return as_dense(self._targets.take(np.arange(self.n_samples_fit_)))

    def _left_out(self, X: Any) -> Array | None:
        return self._all_targets() if X is None else None

    def _drop_targets(self, is_removed: Array) -> None:
        self._targets = Rows(as_dense(self._targets[:]).compress(~is_removed, axis=0))


@dataclass(repr=False, eq=False)
class SupervisedBase(Supervised, NearestQueries, SketchParameters):
    n_neighbors: int | None = 5
    _: KW_ONLY
    weights: Any = "uniform"


class RadiusSupervised(Supervised, RadiusQueries):
    def _neighbourhoods(self, X: Any) -> Neighbourhoods:
        pairs, counts = self._within(X, None)
        weights = radius_weights(pairs.distances, counts, self)
        targets = as_dense(self._targets.take(pairs.rows))
        return Neighbourhoods(targets, weights, counts, self._left_out(X))


def check_given(model: Any, y: Any) -> None:
    if y is None:
        raise ValueError(
            f"This {type(model).__name__} estimator requires y to be passed, "
            "but the target y is None."
        )
