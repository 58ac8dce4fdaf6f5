"""Counting the overlaps of a set with 512 others at once, by adding up their bitmaps.

The counts are *bit-sliced*: plane b is a bitmap that holds bit b of all 512 of them.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from lpsketch._core.pairs import NO_ROW, Collector, Pairs
from lpsketch._core.rows import aligned_zeros
from lpsketch._core.types import Array
from lpsketch._kernels.arrays import BITMAP_ROWS, BITMAPS_PER_STEP, Bitmaps, SetQueries
from lpsketch._kernels.compiled import vectors as v
from lpsketch._kernels.compiled.heaps import precedes, replace_top
from lpsketch._kernels.compiled.jit import Out, inlined, loop
from lpsketch._kernels.compiled.vectors import LANES
from lpsketch._kernels.formulas import SetRatio

# A scan returns after listing this many pairs, or adding this many bitmaps, to be interruptible.
PAIRS_PER_LIST, MOST_BITMAPS = 2**16, 2**26
# The first four planes stay in registers.
MOST_PLANES, PLANES_IN_REGISTERS = 32, 4


def bit_scan(
    bitmaps: Bitmaps, queries: SetQueries, ratio: SetRatio, allowed: Array, found: Collector
) -> Iterator[Pairs]:
    """The pairs that belong in `found`, with their distances, in several steps."""
    n_queries, heaps = len(queries.sizes), found.part(slice(None)).heaps
    scratch = aligned_zeros((MOST_PLANES + 1, LANES), np.uint32), np.zeros(n_queries, np.int64)
    visit, room = 0, Pairs.empty(0 if found.count else PAIRS_PER_LIST + BITMAP_ROWS)
    while visit < (len(bitmaps.words) + 1) * n_queries:
        visit, count = _bit_scan(*bitmaps, *queries, ratio, allowed, visit, *heaps, room, *scratch)
        yield room.where(np.arange(count))
    if found.count:
        yield Pairs.of_table(*heaps)


@inlined
def _add(plane: Any, a: Any, b: Any) -> Any:
    """A carry-save adder: the plane with two bitmaps added, and the carry to the next."""
    odd = a ^ b
    return plane ^ odd, (a & b) | (plane & odd)


@inlined
def _add_four(ones: Any, twos: Any, words: Any, columns: Any, first: int) -> Any:
    a, b = v.load(words, columns[first] * LANES), v.load(words, columns[first + 1] * LANES)
    c, d = v.load(words, columns[first + 2] * LANES), v.load(words, columns[first + 3] * LANES)
    ones, early = _add(ones, a, b)
    ones, late = _add(ones, c, d)
    twos, carry = _add(twos, early, late)
    return ones, twos, carry


@inlined
def _add_eight(ones: Any, twos: Any, fours: Any, words: Any, columns: Any, first: int) -> Any:
    ones, twos, early = _add_four(ones, twos, words, columns, first)
    ones, twos, late = _add_four(ones, twos, words, columns, first + 4)
    fours, carry = _add(fours, early, late)
    return ones, twos, fours, carry


@inlined
def _count(words: Any, columns: Any, size: int, planes: Any) -> int:
    """Fill the planes with the overlaps, and return how many of them that takes."""
    ones = twos = fours = eights = v.filled(np.uint32(0))
    n_planes = PLANES_IN_REGISTERS
    while size >> n_planes:
        v.store(planes, n_planes * LANES, ones)
        n_planes += 1
    for first in range(0, size, BITMAPS_PER_STEP):
        ones, twos, fours, early = _add_eight(ones, twos, fours, words, columns, first)
        ones, twos, fours, late = _add_eight(ones, twos, fours, words, columns, first + 8)
        eights, carry = _add(eights, early, late)
        for place in range(PLANES_IN_REGISTERS, n_planes):
            plane = v.load(planes, place * LANES)
            v.store(planes, place * LANES, plane ^ carry)
            carry = carry & plane
    v.store(planes, 0, ones)
    v.store(planes, LANES, twos)
    v.store(planes, 2 * LANES, fours)
    v.store(planes, 3 * LANES, eights)
    return n_planes


@inlined
def _at_least(planes: Any, n_planes: int, least: int) -> Any:
    """The bitmap of the counts that reach `least`. The highest bit that differs decides."""
    passed = v.filled(np.uint32(2**32 - 1))
    for place in range(n_planes):
        plane = v.load(planes, place * LANES)
        passed = passed & plane if least >> place & 1 else passed | plane
    return passed


@inlined
def _distance(size: int, other_size: int, overlap: int, ratio: SetRatio, if_empty: float) -> float:
    """As `SetRatio.of_overlaps`."""
    n_unequal = size + other_size - 2 * overlap
    divisor = ratio.offset + ratio.size_of_one * n_unequal + ratio.size_of_both * overlap
    return ratio.term_of_one * n_unequal / divisor if divisor else if_empty


@inlined
def _may_win(size: int, overlap: int, block: Any, top: Any, ratio: SetRatio) -> bool:
    """Whether a row of the block could beat the top of the heap. A smaller set is nearer."""
    smallest, first_row = block
    return precedes(_distance(size, max(smallest, overlap), overlap, ratio, 0.0), first_row, *top)


@inlined
def _least_overlap(guess: int, size: int, block: Any, top: Any, ratio: SetRatio) -> int:
    """With which a row may win, or one beyond `size`."""
    least = guess
    while least and _may_win(size, least - 1, block, top, ratio):
        least -= 1
    while least <= size and not _may_win(size, least, block, top, ratio):
        least += 1
    return least


@loop
def _bit_scan(
    words: Array,
    sizes: Array,
    rows: Array,
    first_rows: Array,
    columns: Array,
    query_sizes: Array,
    first_blocks: Array,
    ratio: SetRatio,
    allowed: Array,
    first_visit: int,
    best: Out,
    best_rows: Out,
    found: Pairs,
    room: Out,
    leasts: Out,
) -> tuple[int, int]:
    """Each query visits its first block, and then all queries visit each other block in turn.

    Fills the heaps or, if `found` has room, lists pairs. Returns the next visit, and their number.
    """
    n_visits, n_best = (len(words) + 1) * len(columns), best.shape[1]
    planes, count, n_added = v.pointer(room, 0), 0, 0
    turn, query = divmod(first_visit, len(columns))
    query -= 1
    for visit in range(first_visit, n_visits):
        if count > PAIRS_PER_LIST or n_added > MOST_BITMAPS:
            return visit, count
        query += 1
        if query == len(columns):
            turn, query = turn + 1, 0
        block, size = turn - 1 if turn else first_blocks[query], query_sizes[query]
        if first_blocks[query] < 0 or (turn and block == first_blocks[query]):
            continue
        # Score.
        heap, heap_rows = v.pointer(best, query * n_best), v.pointer(best_rows, query * n_best)
        bounds, top = (sizes[block, 0], first_rows[block]), (heap[0], heap_rows[0])
        least = leasts[query] = _least_overlap(leasts[query], size, bounds, top, ratio)
        if least > min(size, sizes[block, BITMAP_ROWS - 1]):
            continue
        own_words = v.pointer(words, block * words.shape[1] * LANES)
        n_planes = _count(own_words, v.pointer(columns, query * columns.shape[1]), size, planes)
        n_added += size + BITMAPS_PER_STEP
        # Select. The overlaps are exact, so nothing is left to refine.
        passed = _at_least(planes, n_planes, least)
        v.store(planes, MOST_PLANES * LANES, passed)
        lanes = v.at_most(v.filled(np.uint32(1)), passed)
        while lanes:
            lane = v.first_lane(lanes)
            lanes, bits = lanes & (lanes - 1), np.int64(planes[MOST_PLANES * LANES + lane])
            while bits:
                bit = v.first_lane(bits)
                bits, row, overlap = bits & (bits - 1), rows[block, 32 * lane + bit], 0
                if row == NO_ROW or not allowed[row]:
                    continue
                for place in range(n_planes):
                    overlap |= (np.int64(planes[place * LANES + lane]) >> bit & 1) << place
                other_size = sizes[block, 32 * lane + bit]
                distance = _distance(size, other_size, overlap, ratio, ratio.if_empty)
                if not precedes(distance, row, heap[0], heap_rows[0]):
                    continue
                if len(found.rows):
                    found.queries[count], found.rows[count] = query, row
                    found.distances[count] = distance
                    count += 1
                else:
                    replace_top(heap, heap_rows, n_best, distance, row)
    return n_visits, count
