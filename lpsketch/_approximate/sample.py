"""Stored rows that stand in for queries, to measure recall."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lpsketch._approximate.estimated import EstimatedSearch
from lpsketch._approximate.options import SketchOptions
from lpsketch._approximate.search import ShortlistSearch
from lpsketch._core.masks import Mask
from lpsketch._core.rows import Rows, sample_places
from lpsketch._core.threads import Runner
from lpsketch._core.types import Array, Matrix
from lpsketch._exact.choice import ExactSearch
from lpsketch._exact.pairs import Neighbours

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
        queries = exact.stored.take(rows)
        found = exact.nearest(Rows(queries), min(count + 1, mask.count), mask, runner)
        return cls(rows, queries, found.without(rows))

    def missed(self, search: ShortlistSearch, count: int, mask: Mask, runner: Runner) -> Array:
        """Which of the neighbours that a search finds, the row itself aside, are too far.

        A sampled row takes a place in its own list, so it is given one more of everything.
        """
        sizes, count = search.sizes, min(count, self.truth.rows.shape[1])
        sizes = sizes._replace(n_neighbors=sizes.n_neighbors + 1, length=sizes.length + 1)
        found = replace(search, sizes=sizes).nearest(Rows(self.queries), count + 1, mask, runner)
        distances = found.without(self.rows).distances
        return distances > self.truth.distances[:, distances.shape[1] - 1, None] * (1 + 1e-12)

    def estimated_recall(self, search: EstimatedSearch, runner: Runner) -> float:
        """For a search whose distances are estimates."""
        count = min(search.n_neighbors, self.truth.rows.shape[1])
        queries, mask = search.sketched(self.queries, runner), Mask.full(len(search.stored))
        rows = search.nearest(queries, count + 1, mask, runner).without(self.rows).rows
        return float(np.mean(list(map(np.isin, self.truth.rows[:, :count], rows))))


def recall_of(search: ShortlistSearch, count: int, mask: Mask, runner: Runner) -> float:
    """That which tuning found or, if there was none, that of a sample of the allowed rows."""

    def measured() -> float:
        rows = mask.places[sample_places(mask.count, FEWEST_SAMPLED)]
        sample = Sample.of(search.exact, rows, count, mask, runner)
        return 1 - float(sample.missed(search, count, mask, runner).mean())

    if search.sizes.recall is not None:
        return search.sizes.recall
    return mask.derived((search, "recall"), measured) if mask.count > 1 else 1.0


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
