"""Putting the pairs of a radius search in order, by dealing each query's into buckets."""

from typing import Any

import numpy as np

from lpsketch._core.types import Array
from lpsketch._kernels.compiled.heaps import precedes, replace_top, sort_heap
from lpsketch._kernels.compiled.jit import Out, inlined, loop
from lpsketch._kernels.compiled.vectors import pointer
from lpsketch._kernels.interface import NO_ROW, Found

# Most distances lie near the radius, so buckets of equal width must outnumber them.
BUCKETS_PER_PAIR = 3
# Insertion then finishes the order. If ties or a far row have crowded a bucket, a heap takes over.
MOST_MOVES_PER_PAIR = 16


def sort_pairs(pairs: Found, radii: Array) -> Found:
    queries, rows = (column.astype(np.int64, copy=False) for column in pairs[:2])
    counts, result = np.zeros(len(radii), np.int64), Found.room_for(len(rows))
    _group(queries, rows, pairs.distances, radii, counts, np.empty_like(counts), *result)
    longest = counts.max(initial=0)
    scratch = np.empty(longest), *np.empty((2, longest), np.int64)
    _sort_groups(counts, *result[1:], *scratch, np.empty(BUCKETS_PER_PAIR * longest, np.int64))
    return result.first(counts.sum())


@loop
def _group(
    queries: Array,
    rows: Array,
    distances: Array,
    radii: Array,
    counts: Out,
    places: Out,
    new_queries: Out,
    new_rows: Out,
    new_distances: Out,
) -> None:
    """Copy the pairs within `radii`, query by query, and count those of each."""
    for pair in range(len(rows)):
        counts[queries[pair]] += distances[pair] <= radii[queries[pair]]
    start = 0
    for query in range(len(counts)):
        places[query] = start
        start += counts[query]
    for pair in range(len(rows)):
        query = queries[pair]
        if distances[pair] <= radii[query]:
            place = places[query]
            new_queries[place], new_rows[place] = query, rows[pair]
            new_distances[place], places[query] = distances[pair], place + 1


@inlined
def _find_buckets(distances: Any, size: int, n_buckets: int, buckets: Any) -> None:
    """They start at the lowest distance above zero, as a query's own row is far below the rest."""
    low, high = np.inf, 0.0
    for place in range(size):
        if 0 < distances[place] < low:
            low = distances[place]
        if distances[place] > high:
            high = distances[place]
    for place in range(size):
        if distances[place] <= low:
            buckets[place] = 0
        elif distances[place] >= high:
            buckets[place] = n_buckets - 1
        else:
            buckets[place] = int((distances[place] - low) / (high - low) * (n_buckets - 1))


@inlined
def _insert(distances: Any, rows: Any, place: int) -> int:
    """Move a pair down to where it belongs among those before it, and return how far that is."""
    distance, row, free = distances[place], rows[place], place
    while free and precedes(distance, row, distances[free - 1], rows[free - 1]):
        distances[free], rows[free] = distances[free - 1], rows[free - 1]
        free -= 1
    distances[free], rows[free] = distance, row
    return place - free


@inlined
def _sort_by_heap(old_distances: Any, old_rows: Any, size: int, distances: Any, rows: Any) -> None:
    for place in range(size):
        distances[place], rows[place] = np.inf, NO_ROW
    for old in range(size):
        replace_top(distances, rows, size, old_distances[old], old_rows[old])
    sort_heap(distances, rows, size)


@loop
def _sort_groups(
    counts: Array,
    all_rows: Out,
    all_distances: Out,
    old_distances: Out,
    old_rows: Out,
    buckets: Out,
    starts: Out,
) -> None:
    first = 0
    for size in counts:
        distances, rows = pointer(all_distances, first), pointer(all_rows, first)
        n_buckets = BUCKETS_PER_PAIR * size
        _find_buckets(distances, size, n_buckets, buckets)
        for bucket in range(n_buckets):
            starts[bucket] = 0
        for place in range(size):
            old_distances[place], old_rows[place] = distances[place], rows[place]
            starts[buckets[place]] += 1
        end = 0
        for bucket in range(n_buckets):
            end += starts[bucket]
            starts[bucket] = end
        # Filling each bucket from its end keeps tied rows in order, and leaves it with its start.
        for old in range(size - 1, -1, -1):
            starts[buckets[old]] -= 1
            place = starts[buckets[old]]
            distances[place], rows[place] = old_distances[old], old_rows[old]
        n_moves = 0
        for place in range(1, size):
            n_moves += _insert(distances, rows, place)
            if n_moves > MOST_MOVES_PER_PAIR * size:
                _sort_by_heap(old_distances, old_rows, size, distances, rows)
                break
        first += size
