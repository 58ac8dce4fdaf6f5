"""Each query's best rows, and sorting. The order is by distance, and then by row."""

from typing import Any

import numpy as np

from lpsketch._core.types import Array
from lpsketch._kernels.compiled.jit import inlined, loop, outlined, read_only
from lpsketch._kernels.compiled.vectors import pointer
from lpsketch._kernels.interface import Heaps

# A bucket sort gives up once its insertions have made this many moves for each pair.
MOST_MOVES = 16


def push(heaps: Heaps, queries: Array, rows: Array, distances: Array) -> None:
    _push(*heaps, *read_only(queries, rows, distances))


def sort_heaps(heaps: Heaps) -> None:
    _sort_heaps(*heaps)


def pair_order(queries: Array, rows: Array, distances: Array, thresholds: Array) -> Array | None:
    order, counts = np.empty(len(rows), np.int64), np.bincount(queries, minlength=len(thresholds))
    firsts = np.cumsum(counts, dtype=np.int64) - counts
    with np.errstate(all="ignore"):
        scales = np.nan_to_num((counts - 1) / thresholds, posinf=0)
    inputs = read_only(queries, rows, distances, firsts, scales)
    return order if _bucket_sort(*inputs, np.zeros(len(rows) + 1, np.int64), order) else None


@inlined
def precedes(distance: float, row: int, other_distance: float, other_row: int) -> bool:
    return (distance < other_distance) | ((distance == other_distance) & (row < other_row))


@outlined
def replace_top(distances: Any, rows: Any, size: int, distance: float, row: int) -> None:
    place, child = 0, 1
    while child < size:
        sibling = min(child + 1, size - 1)
        if precedes(distances[child], rows[child], distances[sibling], rows[sibling]):
            child = sibling
        if not precedes(distance, row, distances[child], rows[child]):
            break
        distances[place], rows[place] = distances[child], rows[child]
        place, child = child, 2 * child + 1
    distances[place], rows[place] = distance, row


@loop
def _push(best: Array, best_rows: Array, queries: Array, rows: Array, distances: Array) -> None:
    size = best.shape[1]
    for pair in range(len(rows)):
        start = queries[pair] * size
        heap, heap_rows = pointer(best, start), pointer(best_rows, start)
        if precedes(distances[pair], rows[pair], heap[0], heap_rows[0]):
            replace_top(heap, heap_rows, size, distances[pair], rows[pair])


@loop
def _sort_heaps(best: Array, best_rows: Array) -> None:
    size = best.shape[1]
    for query in range(len(best)):
        heap, heap_rows = pointer(best, query * size), pointer(best_rows, query * size)
        for last in range(size - 1, 0, -1):
            distance, row = heap[last], heap_rows[last]
            heap[last], heap_rows[last] = heap[0], heap_rows[0]
            replace_top(heap, heap_rows, last, distance, row)


@inlined
def _bucket(first: int, distance: float, scale: float) -> int:
    return first + np.int64(distance * scale) if scale else first


@loop
def _bucket_sort(
    queries: Array,
    rows: Array,
    distances: Array,
    firsts: Array,
    scales: Array,
    ends: Array,
    order: Array,
) -> bool:
    """Each query has as many buckets as pairs, spread evenly up to its threshold."""
    for pair in range(len(rows)):
        ends[_bucket(firsts[queries[pair]], distances[pair], scales[queries[pair]]) + 1] += 1
    for bucket in range(len(rows)):
        ends[bucket + 1] += ends[bucket]
    moves_left = MOST_MOVES * len(rows)
    for pair in range(len(rows)):
        bucket = _bucket(firsts[queries[pair]], distances[pair], scales[queries[pair]])
        order[ends[bucket]] = pair
        ends[bucket] += 1
    for start in range(len(rows)):
        pair, place = order[start], start
        while place > firsts[queries[pair]]:
            other = order[place - 1]
            if not precedes(distances[pair], rows[pair], distances[other], rows[other]):
                break
            order[place], place = other, place - 1
        order[place], moves_left = pair, moves_left - (start - place)
        if moves_left < 0:
            return False
    return True
