"""Stored rows that stand in for queries, to measure recall."""

from typing import NamedTuple

import numpy as np

from lpsketch._approximate.options import SketchOptions
from lpsketch._core.masks import Mask
from lpsketch._core.pairs import Neighbours
from lpsketch._core.rows import Rows, sample_places
from lpsketch._core.search import Search, nearest_by
from lpsketch._core.threads import Runner
from lpsketch._core.types import Array, Matrix
from lpsketch._exact.search import ExactSearch

# For a high target, a shortlist is judged by at least this many neighbours, whatever is asked for.
FEWEST_JUDGED, HIGH_TARGET = 10, 0.95
# The sample is sized so that the target allows it about this many misses.
MISSES_ALLOWED = 30
FEWEST_SAMPLED, MOST_SAMPLED = 256, 2048
# A pool has so many random rows, and about so many neighbours of its queries.
RANDOM_POOL_ROWS, NEAR_POOL_ROWS = 4000, 4000
FEWEST_POOL_QUERIES, MOST_POOL_QUERIES = 32, 128


def n_judged(options: SketchOptions, n_rows: int) -> int:
    fewest = FEWEST_JUDGED if options.target_recall > HIGH_TARGET else 1
    return max(min(max(options.n_neighbors, fewest), n_rows - 1), 1)


def sample_size(options: SketchOptions, n_rows: int) -> int:
    wanted = MISSES_ALLOWED / (n_judged(options, n_rows) * (1 - options.target_recall))
    return min(round(max(min(wanted, MOST_SAMPLED, n_rows / 32), FEWEST_SAMPLED)), n_rows // 2) or 1


def most_missed(missed: Array) -> float:
    """The share missed, plus two standard errors. A query's misses come in clumps."""
    misses = missed.sum(axis=1, dtype=np.int64)
    return float(misses.sum() + 2 * np.sqrt(misses @ misses)) / missed.size


class Sample(NamedTuple):
    """Some stored rows, and their true neighbours among the others."""

    rows: Array
    queries: Matrix
    truth: Neighbours

    @classmethod
    def of(
        cls, exact: ExactSearch, rows: Array, count: int, mask: Mask, runner: Runner
    ) -> "Sample":
        queries, count = exact.stored.take(rows), min(count, mask.count - 1)
        return cls(rows, queries, _others(exact, Rows(queries), rows, count, mask, runner))

    def missed(self, search: Search, count: int, mask: Mask, runner: Runner) -> Array:
        """Which of the neighbours that a search finds, the row itself aside, are too far."""
        count = min(count, self.truth.rows.shape[1])
        distances = _others(search, Rows(self.queries), self.rows, count, mask, runner).distances
        return distances > self.truth.distances[:, count - 1, None] * (1 + 1e-12)

    def estimated_recall(self, search: Search, count: int, runner: Runner) -> float:
        """For a search whose distances are estimates."""
        count, mask = min(count, self.truth.rows.shape[1]), Mask.full(len(search.stored))
        found = _others(
            search, search.as_stored(self.queries, runner), self.rows, count, mask, runner
        )
        return float(np.mean(list(map(np.isin, self.truth.rows[:, :count], found.rows))))


def _others(
    search: Search, queries: Rows, own: Array, count: int, mask: Mask, runner: Runner
) -> Neighbours:
    return nearest_by(search.search, queries, count + 1, mask, runner).without(own)


class Pool(NamedTuple):
    """A few rows that stand in for all, so that sketches can be compared before all are made.

    It has the true neighbours of some sampled rows, and random rows for all the others.
    """

    places: Array  # of its rows among all. The random ones come first.
    n_random: int
    weight: float  # the number of rows that a random one stands for
    sample: Sample  # numbered within the pool

    @classmethod
    def of(cls, sample: Sample, shuffled: Array) -> "Pool":
        """The sampled rows are among the first of `shuffled`, which numbers all rows."""
        random, n_neighbours = shuffled[:RANDOM_POOL_ROWS], max(sample.truth.rows.shape[1], 1)
        count = np.clip(NEAR_POOL_ROWS // n_neighbours, FEWEST_POOL_QUERIES, MOST_POOL_QUERIES)
        some = sample_places(len(sample.rows), count)
        rows, truth = sample.rows[some], sample.truth.rows[some]
        places = np.append(random, np.setdiff1d(truth, random))
        order = places.argsort()
        rows, truth = (order[places.searchsorted(each, sorter=order)] for each in (rows, truth))
        own = Sample(rows, sample.queries[some], Neighbours(sample.truth.distances[some], truth))
        return cls(places, len(random), len(shuffled) / len(random), own)

    def ranks(self, scores: Array) -> Array:
        """For each true neighbour, about how many of all rows score no worse. Spoils `scores`."""
        owners, truth = np.arange(len(scores)), self.sample.truth.rows
        targets = scores[owners[:, None], truth]
        scores[owners[:, None], truth] = scores[owners, self.sample.rows] = np.inf
        ranks, others = np.empty(truth.shape), np.sort(scores[:, : self.n_random])
        for rank, own, other in zip(ranks, targets, others, strict=True):
            rank[:] = np.sort(own).searchsorted(own, "right")
            rank += self.weight * other.searchsorted(own, "right")
        return ranks
