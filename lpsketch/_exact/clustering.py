"""Grouping rows by k-means, so that a query can probe the blocks of codes nearest to it."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from lpsketch._core.rows import Rows, product, sample_places
from lpsketch._core.threads import Runner, spans
from lpsketch._core.types import Array, Matrix
from lpsketch._core.views import Subset

# More rows or more steps hardly shorten a query's scan.
TRAINING_ROWS_PER_CLUSTER, LLOYD_STEPS = 36, 6
SCORES_PER_PRODUCT, ASSIGNED_PER_STEP = 2**17, 8192
# More centroids than this are grouped in turn. A point then finds its nearest group, and meets
# only the centroids around that. So its cost hardly grows with their number.
MOST_UNGROUPED, CENTROIDS_PER_GROUP, CENTROIDS_AROUND_GROUP = 512, 48, 256


class Centroids:
    def __init__(self, points: Array, runner: Runner) -> None:
        self.points, self.groups = points, None
        self._squares = np.square(points).sum(axis=1)
        self._doubled = np.ascontiguousarray(-2 * points.T)
        if len(points) > MOST_UNGROUPED:
            groups = self.groups = k_means(points, len(points) // CENTROIDS_PER_GROUP, runner)
            scores = runner.alone(lambda: groups.points @ self._doubled + self._squares)
            self._around = scores.argsort(kind="stable")[:, :CENTROIDS_AROUND_GROUP]
            self._local = [Centroids(points[around], runner) for around in self._around]

    @classmethod
    def of(
        cls, rows: Rows, points_of: Callable[[Matrix], Array], count: int, size: int, runner: Runner
    ) -> "Centroids":
        """Up to `count`, from the points of a sample that is read `size` rows at a time."""
        sample = Subset(rows, sample_places(len(rows), TRAINING_ROWS_PER_CLUSTER * count))
        parts = runner.each(lambda span: points_of(sample[span]), spans(len(sample), size))
        return k_means(np.vstack(parts), count, runner)

    def __len__(self) -> int:
        return len(self.points)

    def nearest(self, points: Array) -> Array:
        labels = np.empty(len(points), np.int64)
        if self.groups:
            for group, own in enumerate(members(self.groups.nearest(points), len(self.groups))):
                labels[own] = self._around[group, self._local[group].nearest(points[own])]
            return labels
        for span in spans(len(points), SCORES_PER_PRODUCT // len(self)):
            scores = product(points[span], self._doubled)
            scores += self._squares
            labels[span] = scores.argmin(axis=1)
        return labels

    def assign(self, points: Array, runner: Runner) -> Array:
        """`nearest`, on threads."""
        size = min(max(len(points) // 4, 1024), ASSIGNED_PER_STEP)
        return np.concatenate(
            runner.each(lambda s: self.nearest(points[s]), spans(len(points), size))
        )


def k_means(points: Array, count: int, runner: Runner) -> Centroids:
    """Up to `count` centroids. The libraries' own are slower, or depend on the thread count."""
    chosen = np.random.RandomState(0).permutation(len(points))
    points = points[chosen[: TRAINING_ROWS_PER_CLUSTER * count]]
    centroids = Centroids(points[:count], runner)
    for _ in range(LLOYD_STEPS):
        labels = centroids.assign(points, runner)
        sizes = np.bincount(labels)
        shares = (1 / sizes[labels]).astype(np.float32)
        means = sparse.csr_array((shares, (labels, np.arange(len(labels))))) @ points
        centroids = Centroids(means[sizes > 0], runner)
    return centroids


def by_label(labels: Array) -> Array:
    """A stable argsort of labels from 0 on. In few bits, NumPy takes a radix sort."""
    return labels.astype(np.min_scalar_type(labels.max(initial=0))).argsort(kind="stable")


def members(labels: Array, n_clusters: int) -> list[Array]:
    return np.split(by_label(labels), np.bincount(labels, minlength=n_clusters).cumsum()[:-1])
