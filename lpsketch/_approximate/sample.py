"""Stored rows that stand in for queries, to measure recall."""

from typing import NamedTuple

import numpy as np

from lpsketch._approximate.estimated import EstimatedSearch
from lpsketch._approximate.options import SketchOptions
from lpsketch._core.masks import Mask
from lpsketch._core.rows import Rows
from lpsketch._core.threads import Runner
from lpsketch._core.types import Array, Matrix
from lpsketch._exact.choice import ExactSearch
from lpsketch._exact.pairs import Neighbours

# For a high target, a shortlist is judged by at least this many neighbours, whatever is asked for.
FEWEST_JUDGED, HIGH_TARGET = 10, 0.95
# The sample is sized so that the target allows it about this many misses.
MISSES_ALLOWED = 30
FEWEST_SAMPLED, MOST_SAMPLED = 256, 2048


def n_judged(options: SketchOptions, n_rows: int) -> int:
    fewest = FEWEST_JUDGED if options.target_recall > HIGH_TARGET else 1
    return max(min(max(options.n_neighbors, fewest), n_rows - 1), 1)


def sample_size(options: SketchOptions, n_rows: int) -> int:
    wanted = MISSES_ALLOWED / (n_judged(options, n_rows) * (1 - options.target_recall))
    return min(round(max(min(wanted, MOST_SAMPLED, n_rows / 32), FEWEST_SAMPLED)), n_rows // 2)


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
    def of(cls, exact: ExactSearch, rows: Array, count: int, runner: Runner) -> "Sample":
        queries = exact.stored.take(rows)
        count = min(count + 1, len(exact.stored))
        found = exact.nearest(Rows(queries), count, exact.all_rows, runner)
        return cls(rows, queries, found.without(rows))

    def missed(self, found: Neighbours) -> Array:
        """Which of the neighbours that a search found, the row itself aside, are too far."""
        distances = found.without(self.rows).distances
        return distances > self.truth.distances[:, distances.shape[1] - 1, None] * (1 + 1e-12)

    def estimated_recall(self, search: EstimatedSearch, runner: Runner) -> float:
        """For a search whose distances are estimates."""
        count = min(search.n_neighbors, self.truth.rows.shape[1])
        queries, mask = search.sketched(self.queries, runner), Mask.full(len(search.stored))
        rows = search.nearest(queries, count + 1, mask, runner).without(self.rows).rows
        return float(np.mean(list(map(np.isin, self.truth.rows[:, :count], rows))))
