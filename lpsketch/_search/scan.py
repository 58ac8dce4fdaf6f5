"""The blocked scan, and selection from its scores."""

from collections.abc import Iterable, Iterator
from types import ModuleType

import numpy as np

from lpsketch._core.threads import spans
from lpsketch._core.types import Array
from lpsketch._encoders.encoded import Queries, Tile, scores
from lpsketch._kernels import loading
from lpsketch._search.pairs import Pairs

Tiles = Iterable[tuple[int, Tile]]  # each with the index of its first row

# What a score can take in all if it becomes a candidate, as it does when all rows tie.
BYTES_A_SCORE = 64
# With four groups for each row wanted, about a seventh more rows pass than are needed.
GROUPS_A_WANTED_ROW = 4
# Scores are read once, for the minima of groups of this many. All else works on those.
GROUP = 8
# Fewer queries than this cannot fill the compiled kernel's vector lanes.
FEWEST_COMPILED_QUERIES = 8
# The kernel takes scores in pieces that are still in L2 cache.
SCORES_A_COMPILED_PIECE = 2**18


def _groups(values: Array, size: int) -> Array:
    """Rows in interleaved groups, so that sorted data spreads over them. Drops any left over."""
    count = len(values) // size
    return values[: size * count].reshape(size, count, *values.shape[1:])


class Ceiling:
    """For each query, a score that `count` of the rows seen so far are sure to be under.

    Partitioning whole rows of scores would cost more than computing them. The `count`-th
    smallest of the minima of groups is nearly as tight.
    """

    def __init__(self, queries: Queries, count: int) -> None:
        self._lowest = np.full((len(queries.slack), count), np.inf, queries.features.dtype)
        self._slack = (2 * queries.slack).astype(queries.features.dtype)
        self.count = count
        self._seen = 0

    def lowered(self, bounds: Array) -> Array:
        """Take in upper bounds, each for another row, of shape (rows, queries)."""
        self._seen += len(bounds)
        size = min(self._seen // (GROUPS_A_WANTED_ROW * self.count), 2 * GROUP, len(bounds))
        if size > 1:
            bounds = _groups(bounds, size).min(axis=0)
        pooled = np.concatenate([self._lowest, bounds.T], axis=1)
        pooled.partition(self.count - 1, axis=1)
        self._lowest = pooled[:, : self.count]
        return self._lowest[:, -1] + self._slack


def _hits(tile_scores: Array, slack: Array | None, limit: Ceiling | Array) -> tuple[Array, Array]:
    """The flat places of the scores under the limit, and the limit that they met."""
    wanted = limit.count if isinstance(limit, Ceiling) else 1
    size = max(1, min(len(tile_scores) // (GROUPS_A_WANTED_ROW * wanted), GROUP))
    groups = _groups(tile_scores, size)
    minima = groups.min(axis=0)
    if isinstance(limit, Ceiling):
        bounds = minima if slack is None else minima + 2 * _groups(slack, size).max(axis=0)[:, None]
        limit = limit.lowered(bounds)
    opened = np.flatnonzero(minima <= limit)
    members = groups.reshape(size, -1).take(opened, axis=1)
    member, which = np.nonzero(members <= limit[opened % len(limit)])
    left_over = np.flatnonzero(tile_scores[size * len(minima) :] <= limit)
    return np.concatenate([member * minima.size + opened[which], groups.size + left_over]), limit


def candidates(queries: Queries, tiles: Tiles, limit: Ceiling | Array) -> Iterator[Pairs]:
    """The pairs that `limit` cannot exclude, in batches that ties cannot make large."""
    held: list[Pairs] = []
    n_held = most = 0

    def still_under(ceiling: Array) -> Pairs:
        pairs = Pairs.joined(held)
        return pairs.where(np.flatnonzero(pairs.values <= ceiling[pairs.queries]))

    for start, tile in tiles:
        tile_scores = scores(tile, queries)
        hits, ceiling = _hits(tile_scores, tile.slack, limit)
        rows, which = np.divmod(hits, len(ceiling))
        held.append(Pairs(which, rows + start, tile_scores.ravel()[hits]))
        n_held, most = n_held + len(hits), max(most, tile_scores.size // 4)
        if n_held > most:
            held = [still_under(ceiling)]
            n_held = len(held[0].rows)
            if 2 * n_held > most:
                yield held.pop()
                n_held = 0
    if held:
        yield still_under(ceiling)


def shortlists(queries: Queries, tiles: Tiles, count: int) -> Array:
    """For each query, the `count` rows of lowest score, in order. Shape (queries, count)."""
    if len(queries.slack) == 1:
        return _single_shortlist(queries, tiles, count)[None]
    kernels = loading.kernels()
    if kernels and len(queries.slack) >= FEWEST_COMPILED_QUERIES:
        return _compiled_shortlists(kernels, queries, iter(tiles), count)
    best = Pairs.none()
    for batch in candidates(queries, tiles, Ceiling(queries, count)):
        best = Pairs.joined([best, batch]).best(count)
    return best.table(count)[1]


def contenders(values: Array, count: int) -> Array:
    """The places of one query's `count` lowest scores, their ties and a few more, ascending.

    For one query, calls to NumPy cost more than the work, so this makes few of them.
    """
    size = min(len(values) // (GROUPS_A_WANTED_ROW * count), GROUP**2)
    if not size:
        return np.arange(len(values))
    minima = _groups(values, size).min(axis=0)
    minima.partition(count - 1)
    return (values <= minima[count - 1]).nonzero()[0]


def _single_shortlist(queries: Queries, tiles: Tiles, count: int) -> Array:
    rows, values = np.empty(0, np.intp), np.empty(0, np.float32)
    for start, tile in tiles:
        flat = scores(tile, queries).ravel()
        hits = contenders(flat, count)
        rows, values = np.concatenate([rows, hits + start]), np.concatenate([values, flat[hits]])
        best = values.argsort(kind="stable")[:count]
        rows, values = rows[best], values[best]
    return rows


def _compiled_shortlists(
    kernels: ModuleType, queries: Queries, tiles: Iterator[tuple[int, Tile]], count: int
) -> Array:
    # Empty heaps take in most of the first rows. A ceiling from those halves all the work.
    start, tile = next(tiles)
    first = scores(tile, queries)
    heaps = kernels.empty_heaps(Ceiling(queries, count).lowered(first).view(np.int32), count)
    kernels.push_scores(first.view(np.int32), start, heaps)
    for start, tile in tiles:
        for span in spans(len(tile.features), SCORES_A_COMPILED_PIECE // len(heaps)):
            piece = scores(Tile(tile.features[span]), queries)
            kernels.push_scores(piece.view(np.int32), start + span.start, heaps)
    return np.sort(heaps, axis=1) & 0xFFFFFFFF
