"""Measuring how long a shortlist must be, on stored rows that stand in for queries."""

from typing import NamedTuple

import numpy as np

from lpsketch._core.rows import Rows
from lpsketch._core.threads import Runner, spans
from lpsketch._core.types import Array, Matrix
from lpsketch._search.base import Search
from lpsketch._search.pairs import without_self
from lpsketch._search.settings import Settings

# The tuning sample is sized so that the target allows it about this many misses.
MISSES_ALLOWED = 50
FEWEST_SAMPLED, MOST_SAMPLED = 256, 2048
# Nearer neighbours are easier to find, so judging a small m by this many is on the safe
# side, and gives a small sample enough pairs.
FEWEST_JUDGED = 5
# Standard errors between the sample's recall and the target.
SAFETY = 3.0
# Real queries are often a little harder than training rows.
HEADROOM = 1.15
SIZE_STEP = 1.06
# Neighbours before a jump in distance by this factor are near copies, as jitter makes. Any data
# has such jumps among the first few, so after the j-th neighbour it must also exceed 1 + 1 / j.
COPY_GAP = 1.2
MOST_COPIES = 64
RANK_TILE_ROWS = 2**16


def sample_size(n_rows: int, settings: Settings) -> int:
    judged = max(settings.n_neighbors, FEWEST_JUDGED)
    wanted = MISSES_ALLOWED / (judged * (1 - settings.target_recall))
    # Small sets settle for fewer rows, and so for a wider safety margin.
    size = max(min(wanted, MOST_SAMPLED, n_rows / 32), FEWEST_SAMPLED)
    return min(round(size), n_rows // 2)


def shallow_depth(count: int) -> int:
    """As `depth_for`, for trials and audits, which must be cheap."""
    return 2 * max(count, FEWEST_JUDGED)


def depth_for(count: int) -> int:
    """How many true neighbours to find, to judge `count`. See `needed_size` for why more."""
    return max(32, 1 << (2 * count - 1).bit_length())


class Sample(NamedTuple):
    """Some stored rows, and their true neighbours among the others.

    A row's near copies are easy to find, and a new query may have none. So each row is judged
    both by its nearest neighbours and by those beyond its copies.
    """

    indices: Array
    queries: Matrix
    distances: Array
    neighbours: Array
    n_copies: Array
    beyond_copies: Array

    @classmethod
    def of(
        cls,
        search: Search,
        indices: Array,
        depth: int,
        runner: Runner,
        most_copies: int = MOST_COPIES,
    ) -> "Sample":
        queries, n_others = search.stored.take(indices), len(search.stored) - 1
        found = search.kneighbors(queries, min(depth + most_copies, n_others) + 1, runner)
        distances, rows = without_self(found, indices)
        depth = min(depth, n_others)
        near = distances[:, : rows.shape[1] - depth + 1]
        places = np.arange(1, near.shape[1])
        gaps = near[:, 1:] / np.maximum(COPY_GAP, 1 + 1 / places) > near[:, :-1]
        n_copies = (gaps * places).max(axis=1, initial=0)
        beyond = np.take_along_axis(rows, n_copies[:, None] + np.arange(depth), axis=1)
        return cls(indices, queries, distances[:, :depth], rows[:, :depth], n_copies, beyond)

    @property
    def judged(self) -> Array:
        return np.hstack([self.neighbours, self.beyond_copies])

    def worse_of(self, ranks: Array) -> Array:
        """From the ranks of `judged`, the worse of a query's with its copies and without them.

        A neighbour that equals its query ranks 0: those are looked up, not scanned for.
        """
        nearest, beyond = np.hsplit(ranks, 2)
        n_copies = self.n_copies[:, None]
        without = np.where(n_copies > 0, np.maximum(beyond - n_copies, 1), 0)
        return np.maximum(np.where(self.distances > 0, nearest, 0), without)

    def first(self, depth: int) -> "Sample":
        return self._replace(
            distances=self.distances[:, :depth],
            neighbours=self.neighbours[:, :depth],
            beyond_copies=self.beyond_copies[:, :depth],
        )

    def recall_of(self, search: Search, count: int, runner: Runner) -> float:
        """The share of the true `count` nearest that `search` returns."""
        truth = self.neighbours[:, :count]
        found = search.kneighbors(self.queries, truth.shape[1] + 1, runner)
        indices = without_self(found, self.indices)[1]
        return float(np.mean([np.isin(*pair) for pair in zip(truth, indices, strict=True)]))


def neighbour_ranks(
    sample: Sample,
    left: Array,
    codes: Rows,
    places: Array,
    runner: Runner,
    among: Rows | None = None,
) -> Array:
    """How many other rows score no worse than each of `sample.judged`, coded at `places`.

    `among` gives the codes to count, if not all.
    """
    among = codes if among is None else among

    def count(span: slice) -> Array:
        own = codes.take(places[span].ravel()).reshape(*places[span].shape, -1)
        terms = own * left[span, None]
        # Scores within rounding of a neighbour's could land on either side of it.
        targets = terms.sum(axis=2) + 4 * np.finfo(np.float32).eps * np.abs(terms).sum(axis=2)
        ranks = np.zeros(targets.shape, np.int64)
        for tile in spans(len(among), RANK_TILE_ROWS):
            for rank, row, target in zip(ranks, left[span] @ among[tile].T, targets, strict=True):
                rank += np.searchsorted(np.sort(row[row <= target.max()]), target, side="right")
        if among is codes:
            itself = (codes.take(sample.indices[span]) * left[span]).sum(axis=1, keepdims=True)
            ranks -= itself <= targets
        return ranks

    row_bytes = 4 * min(len(among), RANK_TILE_ROWS) + 12 * places.shape[1] * codes.width
    ranks = np.concatenate(runner.map(count, len(left), runner.rows_within(row_bytes)))
    return np.maximum(ranks, 1)


def shared_ranks(ranks: list[Array]) -> Array:
    """The ranks in a shortlist that is divided equally among several orders."""
    return len(ranks) * np.minimum.reduce(ranks)


def needed_size(ranks: Array, count: int, target: float, n_rows: int) -> int:
    """The shortlist that holds `target` of the `count` nearest, with a safety margin.

    Stored rows may be nearer to each other than new queries are to them, with no gap to show it.
    So the shortlist is never less than its share of what the sample's full depth needs.
    """
    depth = ranks.shape[1]
    judged = min(max(count, FEWEST_JUDGED), depth)
    size = max(_size(ranks, judged, target), _size(ranks, depth, target) * judged / depth)
    return int(min(max(np.ceil(HEADROOM * size), 2 * count), n_rows))


def _size(ranks: Array, count: int, target: float) -> float:
    ranks = np.where(np.cumsum(ranks > 0, axis=1) <= count, ranks, 0)
    allowed = (1 - target) * np.count_nonzero(ranks)
    if allowed <= SAFETY:
        # Too few pairs to show the target even with no miss. Take misses to fall as 1 / size.
        return ranks.max() * SAFETY / allowed if allowed else np.inf
    size = max(1.0, np.quantile(ranks[ranks > 0], target))
    while True:
        # Misses come in clumps, so the error is taken over queries, not over pairs.
        misses = np.count_nonzero(ranks > size, axis=1)
        if misses.sum() + SAFETY * np.sqrt(misses @ misses + 1) <= allowed:
            return size
        size *= SIZE_STEP


def recall_at(ranks: Array, count: int, size: int) -> float:
    return float(np.mean(ranks[:, :count] <= size))
