"""What runs on the workers: fitting one shard, searching it, and merging shards' answers."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.utils import check_array
from sklearn.utils.multiclass import check_classification_targets

from lpsketch._core.types import Array, Matrix
from lpsketch._neighbors.unsupervised import SketchNearestNeighbors

# Distances, indices and, if asked for, targets, each with a row for each query.
Answer = list[Array]


@dataclass(eq=False)
class Shard:
    search: SketchNearestNeighbors
    targets: Array | None
    first_row: int

    def __sizeof__(self) -> int:
        """Dask reads this, and so sends queries to shards, not shards to queries."""
        return self.search._index.search.stored.nbytes


def fit_shard(search: Any, X: Matrix, y: Any, first_row: int, labels: bool) -> Shard:
    if y is not None:
        y = check_array(y, ensure_2d=False, dtype=None if labels else "numeric", input_name="y")
        if labels:
            y = y.ravel() if y.shape[1:] == (1,) else y
            check_classification_targets(y)
    return Shard(clone(search).fit(X), y, first_row)


def describe(shard: Shard, labels: bool) -> tuple[str, float | None, list[Array]]:
    """What the shard chose, its recall, and its labels for each output."""
    classes = []
    if labels and shard.targets is not None:
        classes = list(map(np.unique, shard.targets.reshape(len(shard.targets), -1).T))
    return shard.search.search_, shard.search.recall_, classes


def ask(shard: Shard, X: Matrix, count: int, with_targets: bool) -> Answer:
    search = shard.search
    distances, indices = search._kneighbors(search._queries(X), min(count, search.n_samples_fit_))
    targets = [shard.targets[indices]] if with_targets and shard.targets is not None else []
    return [distances, indices + shard.first_row, *targets]


def merge(answers: list[Answer], count: int) -> Answer:
    """The best `count`. The answers are in the order of their rows, so ties go to the lower."""
    joined = [np.concatenate(parts, axis=1) for parts in zip(*answers, strict=True)]
    best = np.argsort(joined[0], axis=1, kind="stable")[:, :count]
    return [part[np.arange(len(best))[:, None], best] for part in joined]
