"""Grouping rows by k-means, so that a query can probe the blocks of codes nearest to it."""

import numpy as np
from scipy import sparse

from lpsketch._core.threads import Runner, spans
from lpsketch._core.types import Array

# More rows or more steps hardly shorten a query's scan.
TRAINING_ROWS_PER_CLUSTER, LLOYD_STEPS = 36, 6
SCORES_PER_PRODUCT = 2**17


def k_means(points: Array, count: int, rng: np.random.RandomState, runner: Runner) -> Array:
    """Up to `count` centroids. The libraries' own are slower, or depend on the thread count."""
    points = points[rng.permutation(len(points))[: TRAINING_ROWS_PER_CLUSTER * count]]
    centroids = points[:count]
    for _ in range(LLOYD_STEPS):
        labels = assign(points, centroids, runner)
        sizes = np.bincount(labels)
        shares = (1 / sizes[labels]).astype(np.float32)
        means = sparse.csr_array((shares, (labels, np.arange(len(labels))))) @ points
        centroids = means[sizes > 0]
    return centroids


def assign(points: Array, centroids: Array, runner: Runner) -> Array:
    """`nearest_centroids`, on threads."""
    blocks = spans(len(points), 8 * SCORES_PER_PRODUCT // len(centroids))
    return np.concatenate(runner.each(lambda s: nearest_centroids(points[s], centroids), blocks))


def nearest_centroids(points: Array, centroids: Array) -> Array:
    squares, doubled = np.square(centroids).sum(axis=1), np.ascontiguousarray(-2 * centroids.T)
    labels = np.empty(len(points), np.int64)
    for span in spans(len(points), max(SCORES_PER_PRODUCT // len(centroids), 256)):
        scores = points[span] @ doubled
        scores += squares
        labels[span] = scores.argmin(axis=1)
    return labels


def ranked(scores: Array) -> Array:
    """The places of each query's float32 scores, lowest first, with near ties in any order.

    The bits of a positive float sort as it does. With its place in the lowest bits,
    one sort of integers stands in for a far slower argsort.
    """
    mask = 2 ** scores.shape[1].bit_length() - 1
    keys = (scores - scores.min(axis=1, keepdims=True)).view(np.int32)
    keys &= ~mask
    keys |= np.arange(scores.shape[1], dtype=np.int32)
    keys.sort(axis=1)
    keys &= mask
    return keys
