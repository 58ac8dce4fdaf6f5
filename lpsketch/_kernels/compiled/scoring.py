"""Scoring blocks of 4-bit codes by table look-ups, and selecting the lowest scores."""

from typing import Any

import numpy as np

from lpsketch._core.types import Array
from lpsketch._kernels.compiled import vectors as v
from lpsketch._kernels.compiled.jit import inlined, loop, outlined, read_only
from lpsketch._kernels.compiled.powers import Power, by_kind, power_of
from lpsketch._kernels.compiled.shuffle import BYTE_LANES, load_bytes, look_up
from lpsketch._kernels.compiled.vectors import LANES
from lpsketch._kernels.interface import (
    BLOCK_ROWS,
    COLUMNS_PER_GROUP,
    HIGHEST_SCORE,
    N_BINS,
    Codes,
    Scanned,
    Tables,
    aligned_zeros,
)

# A scan returns for new limits once it has found this many rows for each query.
FOUND_PER_QUERY = 8
# It also returns after this many look-ups for each query, so that it can be interrupted.
MOST_LOOK_UPS = 2**23
# With four groups for each score wanted, about a seventh more scores pass than are needed.
GROUPS_PER_KEY = 4


def block_scores(codes: Codes, tables: Tables, blocks: Array) -> Array:
    scores = np.empty((len(blocks), blocks.shape[1] * BLOCK_ROWS), np.uint16)
    # Block by block, so that each is fetched once for all the queries that probe it.
    visits = blocks.astype(np.min_scalar_type(len(codes.padding))).argsort(None, kind="stable")
    inputs = read_only(codes.packed, codes.padding, tables.entries, tables.columns, blocks, visits)
    _block_scores(*inputs, _combining(tables), scores)
    return scores


def table_scan(
    codes: Codes, tables: Tables, limits: Array, last_rows: Array, first_tile: int
) -> Scanned:
    tile_blocks = codes.packed.shape[2]
    found = np.empty((2, len(limits) * (tile_blocks * BLOCK_ROWS + FOUND_PER_QUERY)), np.int64)
    scores = aligned_zeros((tile_blocks, BLOCK_ROWS), np.uint16)
    inputs = read_only(*codes, tables.entries, tables.columns, limits, last_rows)
    tile, count, n_look_ups = _table_scan(*inputs, _combining(tables), first_tile, scores, found)
    return Scanned(found[0, :count], found[1, :count], tile, n_look_ups)


def lowest_places(scores: Array, count: int) -> Array:
    keys = np.empty((len(scores), count), np.int64)
    kept, places = np.empty(scores.shape[1] + LANES, np.uint16), np.empty(scores.shape[1], np.int64)
    _lowest_keys(*read_only(scores), kept, places, keys)
    keys.sort(axis=1)
    return keys & (2**32 - 1)


def _combining(tables: Tables) -> Power:
    return power_of(np.inf if tables.take_largest else 1)


_accumulate = by_kind(
    lambda x, power: v.saturating_add(x[0], x[1]), Largest=lambda x, power: v.maximum(x[0], x[1])
)


@inlined
def _offsets(columns: Any, first: int, stride: int) -> Any:
    """Where a group of columns starts in a tile. As a tuple, they stay in registers."""
    return (
        columns[first] * stride,
        columns[first + 1] * stride,
        columns[first + 2] * stride,
        columns[first + 3] * stride,
        columns[first + 4] * stride,
        columns[first + 5] * stride,
        columns[first + 6] * stride,
        columns[first + 7] * stride,
    )


@inlined
def _add_group(
    before: Any, after: Any, codes: Any, offsets: Any, entries: Any, power: Power
) -> Any:
    """Add a group of columns to the 64 scores of a block, and return the lowest of each lane."""
    low = high = load_bytes(codes, 0) & 0
    for step in range(COLUMNS_PER_GROUP):
        both = load_bytes(codes, offsets[step])
        low = _accumulate((low, look_up(entries, step * N_BINS, both & 15)), power)
        high = _accumulate((high, look_up(entries, step * N_BINS, both >> 4)), power)
    low_pairs, high_pairs = v.viewed(low, np.uint16), v.viewed(high, np.uint16)
    a = _accumulate((v.load(before, 0), low_pairs & 255), power)
    b = _accumulate((v.load(before, LANES), low_pairs >> 8), power)
    c = _accumulate((v.load(before, 2 * LANES), high_pairs & 255), power)
    d = _accumulate((v.load(before, 3 * LANES), high_pairs >> 8), power)
    v.store(after, 0, a)
    v.store(after, LANES, b)
    v.store(after, 2 * LANES, c)
    v.store(after, 3 * LANES, d)
    return v.minimum(v.minimum(a, b), v.minimum(c, d))


@inlined
def _passing(scores: Any, limit: int) -> int:
    """A bit for each of a block's scores that is at most `limit`."""
    passed = 0
    for start in range(0, BLOCK_ROWS, LANES):
        passed |= v.at_most(v.load(scores, start), limit) << start
    return passed


@loop
def _table_scan(
    packed: Array,
    padding: Array,
    rows: Array,
    entries: Array,
    columns: Array,
    limits: Array,
    last_rows: Array,
    power: Power,
    tile: int,
    scores: Array,
    found: Array,
) -> tuple[int, int, int]:
    """A tile stays in cache for all queries. Its blocks drop out as their scores pass the limit."""
    n_tiles, width, tile_blocks, _ = packed.shape
    stride, count, n_look_ups = tile_blocks * BYTE_LANES, 0, 0
    most_found, most_look_ups = FOUND_PER_QUERY * len(limits), MOST_LOOK_UPS * len(limits)
    while tile < n_tiles and count < most_found and n_look_ups < most_look_ups:
        first_position = tile * tile_blocks * BLOCK_ROWS
        for query in range(len(limits)):
            limit, alive = limits[query], (1 << tile_blocks) - 1  # a bit for each block
            # Score.
            for first in range(0, width, COLUMNS_PER_GROUP):
                offsets = _offsets(v.pointer(columns, query * width), first, stride)
                table = v.pointer(entries, (query * width + first) * N_BINS)
                start = v.pointer(scores, 0) if first else v.pointer(padding, first_position)
                n_look_ups += v.count_lanes(alive) * BLOCK_ROWS * COLUMNS_PER_GROUP
                waiting, alive = alive, 0
                while waiting:
                    block = v.first_lane(waiting)
                    waiting &= waiting - 1
                    codes = v.pointer(packed, tile * width * stride + block * BYTE_LANES)
                    before = v.advanced(start, block * BLOCK_ROWS)
                    after = v.pointer(scores, block * BLOCK_ROWS)
                    lowest = _add_group(before, after, codes, offsets, table, power)
                    alive |= np.int64(v.at_most(lowest, limit) != 0) << block
                if not alive:
                    break
            # Select.
            while alive:
                place = v.first_lane(alive) * BLOCK_ROWS
                alive &= alive - 1
                own, own_rows = v.pointer(scores, place), v.pointer(rows, first_position + place)
                passed = _passing(own, limit)
                while passed:
                    lane = v.first_lane(passed)
                    passed &= passed - 1
                    if own[lane] < limit or own_rows[lane] < last_rows[query]:
                        found[0, count], found[1, count] = query, own_rows[lane]
                        count += 1
        tile += 1
    return tile, count, n_look_ups


@loop
def _block_scores(
    packed: Array,
    padding: Array,
    entries: Array,
    columns: Array,
    blocks: Array,
    visits: Array,
    power: Power,
    scores: Array,
) -> None:
    _, width, tile_blocks, _ = packed.shape
    stride = tile_blocks * BYTE_LANES
    for turn in range(len(visits)):
        visit = visits[turn]
        query, block = visit // blocks.shape[1], v.pointer(blocks, visit)[0]
        tile, block_in_tile = divmod(block, tile_blocks)
        codes = v.pointer(packed, tile * width * stride + block_in_tile * BYTE_LANES)
        before, after = (
            v.pointer(padding, block * BLOCK_ROWS),
            v.pointer(scores, visit * BLOCK_ROWS),
        )
        for first in range(0, width, COLUMNS_PER_GROUP):
            offsets = _offsets(v.pointer(columns, query * width), first, stride)
            table = v.pointer(entries, (query * width + first) * N_BINS)
            _add_group(before, after, codes, offsets, table, power)
            before = after


@outlined
def _nth_lowest(scores: Any, length: int, count: int, highest: int) -> tuple[int, int]:
    """The `count`-th lowest score, by bisection, and the number of scores below it."""
    low, n_below = 0, 0
    while low < highest:
        middle, n_within = (low + highest) // 2, 0
        for start in range(0, length, LANES):
            n_within += v.count_lanes(v.at_most(v.load(scores, start), middle))
        if n_within < count:
            low, n_below = middle + 1, n_within
        else:
            highest = middle
    return low, n_below


@loop
def _lowest_keys(scores: Array, kept: Array, places: Array, keys: Array) -> None:
    """A key is a score with its place in the low bits.

    The minima of interleaved groups give a first cut, which few scores pass.
    """
    length, count = scores.shape[1], keys.shape[1]
    n_groups = min(-(-GROUPS_PER_KEY * count // LANES) * LANES, length)
    few, few_places = v.pointer(kept, 0), v.pointer(places, 0)
    for query in range(len(scores)):
        own, out = v.pointer(scores, query * length), v.pointer(keys, query * count)
        for group in range(0, n_groups, LANES):
            v.store(few, group, v.load(own, group))
        for start in range(n_groups, length, n_groups):
            for group in range(0, min(n_groups, length - start), LANES):
                v.store(few, group, v.minimum(v.load(few, group), v.load(own, start + group)))
        cut, n_few = _nth_lowest(few, n_groups, count, HIGHEST_SCORE)[0], 0
        for start in range(0, length, BLOCK_ROWS):
            passed = _passing(v.advanced(own, start), cut)
            while passed:
                place = start + v.first_lane(passed)
                few[n_few], few_places[n_few] = own[place], place
                passed, n_few = passed & (passed - 1), n_few + 1
        v.store(few, n_few, v.filled(np.uint16(HIGHEST_SCORE)))
        cut, n_below = _nth_lowest(few, n_few, count, cut)
        n_keys, n_ties = 0, count - n_below
        for turn in range(n_few):
            if few[turn] < cut or (few[turn] == cut and n_ties):
                n_ties -= few[turn] == cut
                out[n_keys] = (np.int64(few[turn]) << 32) + few_places[turn]
                n_keys += 1
