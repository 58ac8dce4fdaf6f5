"""Each query's best rows, in a max-heap that is ordered by distance and then by row."""

from typing import Any

from lpsketch._core.pairs import Neighbours, Pairs
from lpsketch._core.types import Array
from lpsketch._kernels.compiled.jit import Out, inlined, loop, outlined
from lpsketch._kernels.compiled.vectors import pointer


def push(heaps: Neighbours, pairs: Pairs) -> None:
    """Keep those pairs that beat the top of their heap. Ties go to the lower row."""
    _push(*heaps, *pairs)


def sort_heaps(heaps: Neighbours) -> None:
    """Put each heap in order, farthest first."""
    _sort_heaps(*heaps)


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
def _push(best: Out, best_rows: Out, queries: Array, rows: Array, distances: Array) -> None:
    size = best.shape[1]
    for pair in range(len(rows)):
        start = queries[pair] * size
        heap, heap_rows = pointer(best, start), pointer(best_rows, start)
        if precedes(distances[pair], rows[pair], heap[0], heap_rows[0]):
            replace_top(heap, heap_rows, size, distances[pair], rows[pair])


@loop
def _sort_heaps(best: Out, best_rows: Out) -> None:
    size = best.shape[1]
    for query in range(len(best)):
        distances, rows = pointer(best, query * size), pointer(best_rows, query * size)
        for last in range(size - 1, 0, -1):
            distance, row = distances[last], rows[last]
            distances[last], rows[last] = distances[0], rows[0]
            replace_top(distances, rows, last, distance, row)
        for near in range(size // 2):
            far = size - 1 - near
            distances[near], distances[far] = distances[far], distances[near]
            rows[near], rows[far] = rows[far], rows[near]
