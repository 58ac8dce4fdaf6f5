"""The blocked scan, and selection from its scores."""

from collections.abc import Iterable, Iterator

import numpy as np

from lpsketch._core.types import Array
from lpsketch._encoders.encoded import Queries, Tile, scores
from lpsketch._search import compiled
from lpsketch._search.pairs import Pairs

Tiles = Iterable[tuple[int, Tile]]  # each with the index of its first row

# With four groups for each row wanted, about a seventh more rows pass than are needed.
GROUPS_A_WANTED_ROW = 4
LARGEST_GROUP = 64
# Fewer queries than this cannot fill the compiled kernel's vector lanes.
FEWEST_COMPILED_QUERIES = 8


class Ceiling:
    """For each query, a score that `count` of the rows seen so far are sure to be under.

    Partitioning whole rows of scores would cost more than computing them. The minima of
    interleaved groups take one cheap pass, and their `count`-th smallest is nearly as tight.
    """

    def __init__(self, queries: Queries, count: int) -> None:
        self._lowest = np.full((len(queries.slack), count), np.inf, queries.features.dtype)
        self._slack = (2 * queries.slack).astype(queries.features.dtype)
        self._seen = 0

    def lowered(self, tile_scores: Array, slack: Array | None) -> Array:
        n_rows, count = len(tile_scores), self._lowest.shape[1]
        self._seen += n_rows
        size = max(1, min(self._seen // (GROUPS_A_WANTED_ROW * count), LARGEST_GROUP, n_rows))
        whole = n_rows - n_rows % size
        minima = tile_scores[:whole].reshape(size, whole // size, -1).min(axis=0)
        if slack is not None:
            minima += 2 * slack[:whole].reshape(size, -1).max(axis=0)[:, None]
        pooled = np.concatenate([self._lowest, minima.T], axis=1)
        pooled.partition(count - 1, axis=1)
        self._lowest = pooled[:, :count]
        return self._lowest[:, -1] + self._slack


def candidates(queries: Queries, tiles: Tiles, limit: Ceiling | Array) -> Iterator[Pairs]:
    """The pairs that `limit` cannot exclude, in batches that ties cannot make large."""
    held: list[Pairs] = []
    n_held = 0

    def still_under(ceiling: Array) -> Pairs:
        pairs = Pairs.joined(held)
        return pairs.where(np.flatnonzero(pairs.values <= ceiling[pairs.queries]))

    for start, tile in tiles:
        tile_scores = scores(tile, queries)
        ceiling = limit.lowered(tile_scores, tile.slack) if isinstance(limit, Ceiling) else limit
        hits = np.flatnonzero(tile_scores <= ceiling)
        rows, which = np.divmod(hits, len(ceiling))
        held.append(Pairs(which, rows + start, tile_scores.ravel()[hits]))
        n_held += len(hits)
        if 4 * n_held > tile_scores.size:
            held = [still_under(ceiling)]
            n_held = len(held[0].rows)
            if 8 * n_held > tile_scores.size:
                yield held.pop()
                n_held = 0
    if held:
        yield still_under(ceiling)


def shortlists(queries: Queries, tiles: Tiles, count: int) -> Array:
    """For each query, the `count` rows of lowest score, in order. Shape (queries, count)."""
    kernels = compiled.kernels()
    if kernels and len(queries.slack) >= FEWEST_COMPILED_QUERIES:
        values = np.full((len(queries.slack), count), np.inf, np.float32)
        rows = np.zeros(values.shape, np.intp)
        for start, tile in tiles:
            kernels.push_scores(scores(tile, queries), start, values, rows)
        kernels.sort_heaps(values, rows)
        return rows
    best = Pairs.none()
    for batch in candidates(queries, tiles, Ceiling(queries, count)):
        best = Pairs.joined([best, batch]).best(count)
    return best.table(count)[1]
