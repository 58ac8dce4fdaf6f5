"""Scoring blocks of 4-bit codes by table look-ups, and selecting the lowest scores."""

from typing import Any

import numpy as np

from lpsketch._core.pairs import Pairs
from lpsketch._core.rows import aligned_zeros
from lpsketch._core.types import Array
from lpsketch._kernels.arrays import (
    BLOCK_ROWS,
    COLUMNS_PER_GROUP,
    HIGHEST_SCORE,
    N_BINS,
    POSITION_BITS,
    Codes,
    Probes,
    Tables,
)
from lpsketch._kernels.compiled import vectors as v
from lpsketch._kernels.compiled.jit import Out, inlined, loop, outlined
from lpsketch._kernels.compiled.powers import Power, by_kind, power_of
from lpsketch._kernels.compiled.shuffle import BYTE_LANES, load_bytes, look_up
from lpsketch._kernels.compiled.vectors import LANES

# A scan returns for new limits once it has found this many rows for each query, or in all.
FOUND_PER_QUERY, FEWEST_FOUND = 8, 128
# It also returns after this many look-ups, so that it can be interrupted.
MOST_LOOK_UPS = 2**32
# With four groups for each score wanted, about a seventh more scores pass than are needed.
GROUPS_PER_KEY = 4
# The first query of a block finds a tile's codes in memory, so it asks for them this far ahead.
COLUMNS_AHEAD = 3 * COLUMNS_PER_GROUP
EVEN_BITS = 0x5555555555555555


def table_scan(
    codes: Codes, tables: Tables, limits: Array, last_rows: Array, first_tile: int
) -> tuple[Pairs, int, int]:
    """The rows of some tiles that score under `limits`, or at them if before `last_rows`.

    A negative limit skips its query. Also returns the next tile, and the number of look-ups.
    """
    tile_blocks = codes.packed.shape[2]
    most_found = max(FOUND_PER_QUERY * len(limits), FEWEST_FOUND)
    found = np.empty((2, most_found + len(limits) * tile_blocks * BLOCK_ROWS), np.int64)
    scores = aligned_zeros((tile_blocks, BLOCK_ROWS), np.uint16)
    inputs = *codes, tables.entries, tables.columns, limits, last_rows
    tile, count, n_look_ups = _table_scan(*inputs, _combining(tables), first_tile, scores, found)
    return Pairs(*found[:, :count]), tile, n_look_ups


def lowest_positions(codes: Codes, tables: Tables, probes: Probes, count: int) -> Array:
    """Where each query's `count` best rows among its probes are in the codes, best first.

    The tables must have their columns in the order of the codes.
    """
    blocks = np.empty((len(probes.clusters), probes.n_blocks), np.int64)
    scores = np.empty((len(blocks), blocks.shape[1] * BLOCK_ROWS), np.uint16)
    last_runs = np.empty(len(probes.first_blocks), np.int64)
    runs = np.empty((blocks.size, 3), np.int64)
    order = probes.clusters, probes.first_blocks
    _list_probes(*order, blocks, last_runs, runs)
    inputs = codes.packed, codes.padding, tables.entries, tables.columns[0]
    _score_probes(*inputs, blocks, last_runs, runs, _combining(tables), scores)
    few, places = np.empty(scores.shape[1] + LANES, np.uint16), np.empty(scores.shape[1], np.int64)
    keys = np.empty((len(blocks), count), np.int64)
    _lowest_positions(scores, blocks, few, places, keys)
    keys.sort()
    return keys & (2**POSITION_BITS - 1)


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


@inlined
def _prefetch_group(tile: Any, columns: Any, stride: int, alive: int) -> None:
    """Ask for a group's codes in the blocks that are alive. Two blocks share a cache line."""
    lines = (alive | alive >> 1) & EVEN_BITS
    while lines:
        start = v.first_lane(lines) * BYTE_LANES
        lines &= lines - 1
        for step in range(COLUMNS_PER_GROUP):
            v.prefetch(tile, start + columns[step] * stride)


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
    scores: Out,
    found: Out,
) -> tuple[int, int, int]:
    """A tile stays in cache for all queries. Its blocks drop out as their scores pass the limit."""
    n_tiles, width, tile_blocks, _ = packed.shape
    stride, count, n_look_ups = tile_blocks * BYTE_LANES, 0, 0
    all_blocks = (1 << tile_blocks) - 1  # a bit for each
    most_found = found.shape[1] - len(limits) * tile_blocks * BLOCK_ROWS
    while tile < n_tiles and count < most_found and n_look_ups < MOST_LOOK_UPS:
        first_position = tile * tile_blocks * BLOCK_ROWS
        following = v.pointer(packed, min(tile + 1, n_tiles - 1) * width * stride)
        for first in range(0, min(COLUMNS_AHEAD, width), COLUMNS_PER_GROUP):
            _prefetch_group(following, v.pointer(columns, first), stride, all_blocks)
        for query in range(len(limits)):
            limit, alive = limits[query], all_blocks
            if limit < 0:
                continue
            # Score.
            for first in range(0, width, COLUMNS_PER_GROUP):
                if not query and first + COLUMNS_AHEAD < width:
                    ahead = v.pointer(columns, first + COLUMNS_AHEAD)
                    _prefetch_group(v.pointer(packed, tile * width * stride), ahead, stride, alive)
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
def _list_probes(
    clusters: Array, first_blocks: Array, blocks: Out, last_runs: Out, runs: Out
) -> None:
    """List each query's blocks, and link up the runs of blocks that lie in one cluster.

    A run is its first place in `blocks`, its number of blocks, and the cluster's run before.
    """
    n_blocks, n_runs = blocks.shape[1], 0
    for cluster in range(len(last_runs)):
        last_runs[cluster] = -1
    for query in range(len(blocks)):
        rank = turn = 0
        while turn < n_blocks:
            cluster = clusters[query, rank]
            size = min(first_blocks[cluster + 1] - first_blocks[cluster], n_blocks - turn)
            for place in range(size):
                blocks[query, turn + place] = first_blocks[cluster] + place
            runs[n_runs, 0], runs[n_runs, 1] = query * n_blocks + turn, size
            runs[n_runs, 2], last_runs[cluster] = last_runs[cluster], n_runs
            rank, turn, n_runs = rank + 1, turn + size, n_runs + 1


@loop
def _score_probes(
    packed: Array,
    padding: Array,
    entries: Array,
    columns: Array,
    blocks: Array,
    last_runs: Array,
    runs: Array,
    power: Power,
    scores: Out,
) -> None:
    """Cluster by cluster, so that each is fetched once for all the queries that probe it."""
    _, width, tile_blocks, _ = packed.shape
    stride = tile_blocks * BYTE_LANES
    offsets = _offsets(v.pointer(columns, 0), 0, stride)
    for cluster in range(len(last_runs)):
        run = last_runs[cluster]
        while run >= 0:
            start, size, run = runs[run, 0], runs[run, 1], runs[run, 2]
            query = start // blocks.shape[1]
            for place in range(start, start + size):
                block = v.pointer(blocks, place)[0]
                tile, block_in_tile = divmod(block, tile_blocks)
                codes = v.pointer(packed, tile * width * stride + block_in_tile * BYTE_LANES)
                before = v.pointer(padding, block * BLOCK_ROWS)
                after = v.pointer(scores, place * BLOCK_ROWS)
                for first in range(0, width, COLUMNS_PER_GROUP):
                    table = v.pointer(entries, (query * width + first) * N_BINS)
                    _add_group(
                        before, after, v.advanced(codes, first * stride), offsets, table, power
                    )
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


@inlined
def _select(scores: Any, length: int, count: int, few: Any, places: Any) -> None:
    """Put the places of the `count` lowest scores first in `places`. Ties go to the earlier.

    The minima of interleaved groups give a first cut, which few scores pass.
    """
    n_groups = min(-(-GROUPS_PER_KEY * count // LANES) * LANES, length)
    for group in range(0, n_groups, LANES):
        lowest = v.load(scores, group)
        for start in range(group + n_groups, length, n_groups):
            lowest = v.minimum(lowest, v.load(scores, start))
        v.store(few, group, lowest)
    # For a literal argument, numba would compile `_nth_lowest` again.
    cut, n_few = _nth_lowest(few, n_groups, count, np.int64(HIGHEST_SCORE))[0], np.int64(0)
    for start in range(0, length, BLOCK_ROWS):
        passed = _passing(v.advanced(scores, start), cut)
        while passed:
            place = start + v.first_lane(passed)
            few[n_few], places[n_few] = scores[place], place
            passed, n_few = passed & (passed - 1), n_few + 1
    v.store(few, n_few, v.filled(np.uint16(HIGHEST_SCORE)))
    cut, n_below = _nth_lowest(few, n_few, count, cut)
    n_kept, n_ties = 0, count - n_below
    for turn in range(n_few):
        is_kept_tie = (few[turn] == cut) & (n_ties > 0)
        places[n_kept] = places[turn]
        n_kept += (few[turn] < cut) | is_kept_tie
        n_ties -= is_kept_tie


@loop
def _lowest_positions(scores: Array, blocks: Array, few: Out, places: Out, keys: Out) -> None:
    length, count = scores.shape[1], keys.shape[1]
    for query in range(len(keys)):
        own = v.pointer(scores, query * length)
        _select(own, length, count, v.pointer(few, 0), v.pointer(places, 0))
        for slot in range(count):
            turn, lane = divmod(places[slot], BLOCK_ROWS)
            position = blocks[query, turn] * BLOCK_ROWS + lane
            keys[query, slot] = (np.int64(own[places[slot]]) << POSITION_BITS) + position
