"""Stored rows that stand in for queries, to measure recall."""

from typing import Any, NamedTuple

import numpy as np

from lpsketch._core.rows import Rows
from lpsketch._core.threads import Runner
from lpsketch._core.types import Array, Matrix
from lpsketch._kernels.plain import places
from lpsketch._planning.settings import Settings
from lpsketch._search.pairs import without_self

# For a high target, a shortlist is judged by at least this many neighbours, whatever is asked for.
FEWEST_JUDGED, HIGH_TARGET = 10, 0.95
# The sample is sized so that the target allows it about this many misses.
MISSES_ALLOWED = 30
FEWEST_SAMPLED, MOST_SAMPLED = 256, 2048


def n_judged(settings: Settings, n_rows: int) -> int:
    fewest = FEWEST_JUDGED if settings.target_recall > HIGH_TARGET else 1
    return max(min(max(settings.n_neighbors, fewest), n_rows - 1), 1)


def sample_size(settings: Settings, n_rows: int) -> int:
    wanted = MISSES_ALLOWED / (n_judged(settings, n_rows) * (1 - settings.target_recall))
    return min(round(max(min(wanted, MOST_SAMPLED, n_rows / 32), FEWEST_SAMPLED)), n_rows // 2)


def miss_range(missed: Array) -> tuple[float, float]:
    """The share missed, less and plus two standard errors. A query's misses come in clumps."""
    misses = missed.sum(axis=1)
    total, error = misses.sum(), 2 * np.sqrt(misses @ misses)
    return float(total - error) / missed.size, float(total + error) / missed.size


class Sample(NamedTuple):
    """Some stored rows, and their true neighbours among the others."""

    indices: Array
    queries: Matrix
    values: Array
    neighbours: Array

    @classmethod
    def of(cls, exact: Any, indices: Array, count: int, runner: Runner) -> "Sample":
        queries = exact.stored.take(indices)
        found = exact.kneighbors(Rows(queries), min(count + 1, len(exact.stored)), runner)
        return cls(indices, queries, *without_self(found, indices))

    def missed(self, search: Any, count: int, runner: Runner) -> Array:
        """Which of the neighbours that a search of the rows returns are too far."""
        count = min(count, self.values.shape[1])
        found = without_self(search.kneighbors(Rows(self.queries), count + 1, runner), self.indices)
        return found[0] > self.values[:, count - 1 : count] * (1 + 1e-12)

    def recall_of(self, search: Any, count: int, runner: Runner) -> float:
        """For a search whose distances are estimates."""
        truth = self.neighbours[:, :count]
        found = search.kneighbors(self.queries, truth.shape[1] + 1, runner)
        return float(np.mean(places(truth, without_self(found, self.indices)[1]) < truth.shape[1]))
