"""Scanning cells for shortlists, and keeping each query's best rows."""

from typing import Any

import numpy as np

from lpsketch._core.types import Array
from lpsketch._kernels import plain
from lpsketch._kernels.compiled import vectors as v
from lpsketch._kernels.compiled.vectors import LANES, helper, loop, read_only

# Keeping more than this in order by insertion is slower than NumPy's sort.
MOST_INSERTED = 256
EARLY_SHARE = 8  # one visit in so many


def lowest(
    left: Array, codes: Array, starts: Array, rows: Array, visits: Array, size: int
) -> Array:
    keys = np.empty((len(left), 2 * size + LANES), np.int64)
    _lowest(*read_only(left, codes, starts, rows, visits), size, keys)
    return np.sort(keys[:, :size]) & plain.ROW_BITS


def merge(best: Array, best_rows: Array, queries: Array, rows: Array, values: Array) -> None:
    if best.shape[1] > MOST_INSERTED:
        plain.merge(best, best_rows, queries, rows, values)
    else:
        _merge(best, best_rows, *read_only(queries, rows, values))


def places(wanted: Array, listed: Array) -> Array:
    found = np.empty(wanted.shape, np.int64)
    # A hash table, at most a quarter full.
    table = np.empty(4 << listed.shape[1].bit_length(), np.int64)
    _places(*read_only(wanted, listed), table, found)
    return found


@helper
def _flipped(bits: int) -> np.int32:
    """The bits of a float32 as an integer that sorts as the float does, or the reverse."""
    return np.int32(bits ^ ((bits >> 31) & 0x7FFFFFFF))


@v.outlined
def _select(keys: Any, low: int, high: int, last: int, slack: int) -> int:
    """Partition the distinct `keys[low:high]` at `last` or up to `slack` later, and say where.

    No branch depends on their values.
    """
    while high - low > 1:
        a, b, c = low, (low + high) // 2, high - 1
        median = max(min(keys[a], keys[b]), min(max(keys[a], keys[b]), keys[c]))
        keys[a if keys[a] == median else b if keys[b] == median else c] = keys[c]
        split = low
        for i in range(low, c):
            key = keys[i]
            keys[i] = keys[split]
            keys[split] = key
            split += key < median
        keys[c] = keys[split]
        keys[split] = median
        if last <= split <= last + slack:
            return split
        low, high = (split + 1, high) if split < last else (low, split)
    return last


@helper
def _shorten(query: int, count: int, slack: int, lists: Any) -> None:
    """Cut a list to its `size` lowest and up to `slack` more, which gives it a lower ceiling."""
    keys, counts, _, ceiling_bits, _, _, size = lists
    start = query * (2 * size + LANES)
    last = _select(keys, start, start + count, start + size - 1, slack)
    ceiling_bits[query], counts[query] = _flipped(keys[last] >> 32), last + 1 - start


@helper
def _offer(scores: Any, query: int, valid: int, first: int, lists: Any) -> None:
    """Add the rows under a query's ceiling to its list."""
    keys, counts, ceilings, _, rows, bits, size = lists
    mask = v.at_most(scores, ceilings[query]) & valid
    if not mask:
        return
    v.store(bits, 0, v.viewed(scores + 0, np.int32))  # -0.0 becomes 0.0
    start, count = query * (2 * size + LANES), counts[query]
    while mask:
        lane = v.first_lane(mask)
        keys[start + count] = (np.int64(_flipped(bits[lane])) << 32) + rows[first + lane]
        mask, count = mask & (mask - 1), count + 1
    counts[query] = count
    if count >= 2 * size:
        _shorten(query, count, lists[-1] // 3, lists)


@helper
def _scan_cell(left: Any, width: int, codes: Any, cell: Any, visitors: Any, lists: Any) -> None:
    """16 rows against four of the cell's visitors at a time, which fills the registers."""
    (start, stop, ahead, end), (queries, low, high) = cell, visitors
    # The processor does not foresee reads by column, so the next cell is fetched meanwhile.
    ahead, end, share = (
        ahead * width,
        end * width,
        (end - ahead) * width * LANES // (stop - start) + 1,
    )
    for first in range(start, stop, LANES):
        valid, origin = (1 << min(stop - first, LANES)) - 1, start * width + first - start
        for line in range(ahead, min(ahead + share, end), LANES):
            v.prefetch(codes, line)
        ahead += share
        for turn in range(low, high, 4):
            i, j = queries[turn], queries[min(turn + 1, high - 1)]
            k, m = queries[min(turn + 2, high - 1)], queries[min(turn + 3, high - 1)]
            a = b = c = d = v.filled(np.float32(0))
            for column in range(width):
                y = v.load(codes, origin + column * (stop - start))
                a, b = a + y * left[i * width + column], b + y * left[j * width + column]
                c, d = c + y * left[k * width + column], d + y * left[m * width + column]
            _offer(a, i, valid, first, lists)
            _offer(b, j, valid * (j != i), first, lists)
            _offer(c, k, valid * (k != j), first, lists)
            _offer(d, m, valid * (m != k), first, lists)


@loop
def _lowest(
    left: Array, codes: Array, starts: Array, rows: Array, visits: Array, size: int, keys: Array
) -> None:
    (n_queries, width), n_cells = left.shape, len(starts) - 1
    # Visitors by cell. Early visits come first: they set ceilings that few other rows pass.
    n_early = visits.shape[1] // EARLY_SHARE + 1
    ends, visitors = np.zeros(2 * n_cells + 2, np.int64), np.empty(visits.size, np.int64)
    for query in range(n_queries):
        for turn in range(visits.shape[1]):
            ends[visits[query, turn] + n_cells * (turn >= n_early) + 2] += 1
    for slot in range(1, len(ends)):
        ends[slot] += ends[slot - 1]
    for query in range(n_queries):
        for turn in range(visits.shape[1]):
            slot = visits[query, turn] + n_cells * (turn >= n_early) + 1
            visitors[ends[slot]] = query
            ends[slot] += 1

    counts, bits = np.zeros(n_queries, np.int64), np.zeros(LANES, np.int32)
    ceilings = np.full(n_queries, np.inf, np.float32)
    lists = (
        v.pointer(keys),
        v.pointer(counts),
        v.pointer(ceilings),
        v.pointer(ceilings.view(np.int32)),
        v.pointer(rows),
        v.pointer(bits),
        size,
    )
    for phase in (0, n_cells):
        cell = -1
        for following in range(n_cells + 1):
            if following < n_cells and ends[phase + following] == ends[phase + following + 1]:
                continue
            if cell >= 0:
                here = v.pointer(visitors), ends[phase + cell], ends[phase + cell + 1]
                spans = (
                    starts[cell],
                    starts[cell + 1],
                    starts[following],
                    starts[min(following + 1, n_cells)],
                )
                _scan_cell(v.pointer(left), width, v.pointer(codes), spans, here, lists)
            cell = following
        for query in range(n_queries):
            if counts[query] > size:
                _shorten(query, counts[query], 0 if phase else size // 8, lists)
    v.keep((visitors, counts, bits, ceilings))


@loop
def _merge(best: Array, best_rows: Array, queries: Array, rows: Array, values: Array) -> None:
    for i in range(len(rows)):
        query, row, value, place = queries[i], rows[i], values[i], best.shape[1]
        while place and value <= best[query, place - 1]:
            if value == best[query, place - 1] and row > best_rows[query, place - 1]:
                break
            if place < best.shape[1]:
                best[query, place] = best[query, place - 1]
                best_rows[query, place] = best_rows[query, place - 1]
            place -= 1
        if place < best.shape[1]:
            best[query, place], best_rows[query, place] = value, row


@loop
def _places(wanted: Array, listed: Array, table: Array, found: Array) -> None:
    length, mask = listed.shape[1], len(table) - 1
    for query in range(len(listed)):
        for slot in range(len(table)):
            table[slot] = length
        for place in range(length):
            slot = (listed[query, place] * 0x9E3779B1 >> 16) & mask
            while table[slot] < length:
                slot = (slot + 1) & mask
            table[slot] = place
        for i in range(wanted.shape[1]):
            slot = (wanted[query, i] * 0x9E3779B1 >> 16) & mask
            while table[slot] < length and listed[query, table[slot]] != wanted[query, i]:
                slot = (slot + 1) & mask
            found[query, i] = table[slot]


CACHED = _lowest, _merge, _places
