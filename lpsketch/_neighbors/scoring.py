"""Scoring many values of m and `weights` from one search."""

from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
from sklearn.model_selection import cross_validate

from lpsketch._core.pairs import Neighbours
from lpsketch._core.rows import as_dense
from lpsketch._core.snapshots import snapshot
from lpsketch._core.threads import Runner
from lpsketch._core.types import Array, Matrix
from lpsketch._neighbors.grid import Setting
from lpsketch._neighbors.sources import OwnIndex

Scorer = Callable[[Any, Any, Any], Any]


def scores_of(
    model: Any, settings: list[Setting], scorer: Scorer, X: Any, y: Any, folds: list[Any]
) -> Array:
    """Of shape (settings, folds). Without folds it fits `model`, and leaves each row out."""

    def score(model: Any, X: Any, y: Any) -> dict[str, float]:
        source = Searched(model, X, is_left_out=not folds)
        model = model._answering_from(source, _are_shares_pooled=not folds)
        values = (scorer(snapshot(model, **setting), X, as_dense(y)) for setting in settings)
        return {str(place): _one_number(value) for place, value in enumerate(values)}

    if not folds:
        return np.array([[value] for value in score(model.fit(X, y), X, y).values()])
    # With metadata routing on, scikit-learn 1.6 fails on the default `params`.
    results = cross_validate(model, X, y, cv=folds, scoring=score, params={}, error_score="raise")
    return np.array([results[f"test_{place}"] for place in range(len(settings))])


class Searched(OwnIndex):
    """Answers for the rows `X` from one search, for as many neighbours as the model has."""

    def __init__(self, model: Any, X: Any, *, is_left_out: bool) -> None:
        super().__init__(model._index)
        self.given, self.checked = X, None if is_left_out else super().queries(model, X)
        count = model._n_searched(self.checked, None)
        self.found = super().nearest(self.checked, count, None, model._runner())

    def queries(self, model: Any, X: Any) -> Matrix | None:
        if X is self.given:
            return self.checked
        if self.checked is None and X is not None:
            raise ValueError(
                "Only the X that the scorer is given has leave-one-out predictions. Predict for "
                "that very object, and select from the result."
            )
        return super().queries(model, X)

    def nearest(self, X: Any, count: int, among: Array | None, runner: Runner) -> Neighbours:
        if X is not self.checked or among is not None or count > self.found.rows.shape[1]:
            return super().nearest(X, count, among, runner)
        return Neighbours(self.found.distances[:, :count], self.found.rows[:, :count])


def _one_number(score: Any) -> float:
    score = score.item() if isinstance(score, np.ndarray | np.generic) and not score.ndim else score
    if not isinstance(score, Real):
        raise ValueError(f"scoring must return one number, but it returned {score!r}.")
    return float(score)
