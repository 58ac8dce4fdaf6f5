"""Estimators that vote and build graphs as usual, on neighbours that were found elsewhere."""

from typing import Any

from lpsketch._core.types import Matrix
from lpsketch._search.pairs import Neighbours


def view(model: Any, **replacements: Any) -> Any:
    """A shallow copy of `model` with some attributes or methods replaced, for brief use.

    Every public query goes through `_queries`, then `_kneighbors` or `_within`, then `_targets`.
    """
    result = object.__new__(type(model))  # `copy` would store and restore the whole index
    vars(result).update(vars(model), **replacements)
    return result


def left_out(model: Any, rows: Any, found: Neighbours, setting: dict[str, Any]) -> Any:
    """`model` under `setting`, answering for its training `rows` from the start of `found`."""

    def queries(X: Any) -> None:
        if X is not None and X is not rows:
            raise ValueError(
                "Only the X that the scorer is given has leave-one-out predictions. Predict for "
                "that very object, and select from the result."
            )

    def kneighbors(X: Matrix, n_neighbors: Any) -> Neighbours:
        count = setting["n_neighbors"] if n_neighbors is None else n_neighbors
        distances, indices = found
        if count not in range(1, indices.shape[1] + 1):
            return model._kneighbors(None, count)
        return distances[:, :count].copy(), indices[:, :count].copy()

    return view(model, _queries=queries, _kneighbors=kneighbors, **setting)
