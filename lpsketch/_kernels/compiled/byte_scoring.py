"""Scoring 8-bit codes cluster by cluster, so that each is fetched once for a block of queries."""

from typing import Any

import numpy as np

from lpsketch._core.pairs import Pairs
from lpsketch._core.types import Array
from lpsketch._kernels.arrays import (
    BYTE_BLOCK_ROWS,
    ERROR,
    N_FLOATS,
    NO_KEY,
    POSITION_BITS,
    SCALE,
    Boxes,
    ByteCodes,
    ByteQueries,
)
from lpsketch._kernels.compiled import vectors as v
from lpsketch._kernels.compiled.jit import Out, inlined, loop, outlined
from lpsketch._kernels.compiled.multiplying import GROUP_QUERIES, QUAD_BYTES, multiply
from lpsketch._kernels.compiled.vectors import LANES

# A scan returns for new limits once it has found this many rows for each query, or in all.
PASSED_PER_QUERY, FEWEST_PASSED = 8, 256
# It also returns after this many products of two bytes, so that it can be interrupted.
MOST_TERMS = 2**34
NO_LIMIT = np.finfo(np.float32).max


def byte_scan(
    codes: ByteCodes, queries: ByteQueries, limits: Array, boxes: Boxes, first_visit: int
) -> tuple[Pairs, int, int]:
    """The rows that score at most `limits`, which are finite and in float32, in some visits.

    The visits are all pairs of a cluster and a query, cluster by cluster. Also returns the next
    visit, and the number of codes that were multiplied.
    """
    most_found = max(PASSED_PER_QUERY * len(limits), FEWEST_PASSED)
    found = np.empty(
        (2, most_found + GROUP_QUERIES * BYTE_BLOCK_ROWS * codes.most_blocks), np.int64
    )
    arrays = codes.values, codes.floats, codes.biases, codes.rows, codes.first_blocks
    inputs = *arrays, *queries, limits, *boxes
    visit, count, n_terms = _byte_scan(*inputs, first_visit, most_found, *_scratch(), found)
    return Pairs(*found[:, :count]), visit, n_terms


def lowest_scores(codes: ByteCodes, queries: ByteQueries, probes: Array, count: int) -> Array:
    """The keys of each query's `count` best rows, in order, and NO_KEY where it has no more.

    `probes` has a row of int32 for each query: the distinct clusters to score.
    """
    n_queries = len(probes)
    keys = np.full((n_queries, -(-2 * count // LANES) * LANES + 3 * LANES), NO_KEY)
    kept = np.full(n_queries, NO_LIMIT), np.zeros(n_queries, np.int64), keys
    links = np.empty(len(codes.first_blocks), np.int64), np.empty(probes.size, np.int64)
    arrays = codes.values, codes.floats, codes.biases, codes.first_blocks, *queries
    _lowest_scores(*arrays, probes, count, *links, *_scratch(), *kept)
    keys = keys[:, : max(kept[1].max(), count)]
    keys.sort()
    return keys[:, :count]


def _scratch() -> tuple[Array, Array, Array]:
    """For a group's members, and for their products and scores with a block."""
    shape = GROUP_QUERIES, BYTE_BLOCK_ROWS
    return np.zeros(GROUP_QUERIES, np.int64), np.empty(shape, np.int32), np.empty(shape, np.float32)


@inlined
def _matrix(array: Array) -> Any:
    return v.pointer(array, 0), array.size // len(array)


@inlined
def _rows_of(matrix: Any, members: Any) -> Any:
    start, width = matrix
    return (
        v.advanced(start, members[0] * width),
        v.advanced(start, members[1] * width),
        v.advanced(start, members[2] * width),
        v.advanced(start, members[3] * width),
    )


@inlined
def _group(queries: Any, members: Any, size: int) -> Any:
    """Where each member's values, sums, factors and limit are. The first fills any spare place."""
    for spare in range(size, GROUP_QUERIES):
        members[spare] = members[0]
    values, sums, factors, limits = queries
    return (
        _rows_of(values, members),
        _rows_of(sums, members),
        _rows_of(factors, members),
        _rows_of(limits, members),
    )


@inlined
def _score_block(block: int, codes: Any, group: Any, products: Any, scores: Any) -> int:
    """Write a group's scores. Returns a bit for each lane in which one is within its limit."""
    (values, floats, biases, n_quads), (query_values, query_sums, factors, limits) = codes, group
    multiply(
        v.advanced(values, block * n_quads * QUAD_BYTES),
        n_quads,
        query_values,
        query_sums,
        products,
    )
    passed = 0
    for first in range(0, BYTE_BLOCK_ROWS, LANES):
        own = v.advanced(floats, block * N_FLOATS * BYTE_BLOCK_ROWS + first)
        a = b = c = d = v.load(biases, block * BYTE_BLOCK_ROWS + first)
        for place in range(ERROR, N_FLOATS):
            column = v.load(own, place * BYTE_BLOCK_ROWS)
            a, b = a + column * factors[0][place], b + column * factors[1][place]
            c, d = c + column * factors[2][place], d + column * factors[3][place]
        scales, sums = v.load(own, SCALE * BYTE_BLOCK_ROWS), (a, b, c, d)
        for member in range(GROUP_QUERIES):
            place = member * BYTE_BLOCK_ROWS + first
            product = v.converted(v.load(products, place), np.float32)
            total = sums[member] + scales * factors[member][SCALE] * product
            v.store(scores, place, total)
            passed |= v.at_most(total, limits[member][0])
    return passed


@inlined
def _passing(scores: Any, limit: float) -> int:
    """A bit for each of a block's rows."""
    return v.at_most(v.load(scores, 0), limit) | v.at_most(v.load(scores, LANES), limit) << LANES


@inlined
def _squared_gap(box: Any, point: Any) -> float:
    x = v.load(point, 0)
    gaps = v.maximum(v.maximum(v.load(box, 0) - x, x - v.load(box, LANES)), 0)
    return v.total(gaps * gaps)


@loop
def _byte_scan(
    values: Array,
    floats: Array,
    biases: Array,
    rows: Array,
    first_blocks: Array,
    query_values: Array,
    query_sums: Array,
    factors: Array,
    limits: Array,
    corners: Array,
    points: Array,
    reaches: Array,
    visit: int,
    most_found: int,
    members: Out,
    products: Out,
    scores: Out,
    found: Out,
) -> tuple[int, int, int]:
    codes = v.pointer(values, 0), v.pointer(floats, 0), v.pointer(biases, 0), values.shape[1]
    queries = _matrix(query_values), _matrix(query_sums), _matrix(factors), _matrix(limits)
    n_queries, group = len(limits), v.pointer(members, 0)
    cluster, query = divmod(visit, n_queries)
    count = n_terms = 0
    while cluster < len(corners) and count < most_found and n_terms < MOST_TERMS:
        # Probe.
        size, box = 0, v.pointer(corners, 2 * LANES * cluster)
        while query < n_queries and size < GROUP_QUERIES:
            group[size] = query
            size += _squared_gap(box, v.pointer(points, LANES * query)) <= reaches[query]
            query += 1
        own = _group(queries, group, size)
        for block in range(first_blocks[cluster], first_blocks[cluster + 1] if size else 0):
            # Score.
            n_terms += size * values.shape[1] * QUAD_BYTES
            if not _score_block(block, codes, own, v.pointer(products, 0), v.pointer(scores, 0)):
                continue
            # Select.
            for member in range(size):
                passed = _passing(
                    v.pointer(scores, member * BYTE_BLOCK_ROWS), limits[group[member]]
                )
                while passed:
                    found[0, count], found[1, count] = (
                        group[member],
                        rows[block, v.first_lane(passed)],
                    )
                    passed, count = passed & (passed - 1), count + 1
        if query == n_queries:
            cluster, query = cluster + 1, 0
    return cluster * n_queries + query, count, n_terms


@inlined
def _key(score: Any, position: int) -> Any:
    bits = np.int64(np.float32(score).view(np.int32))
    return ((bits ^ ((bits >> 31) & (2**31 - 1))) + 2**31) << POSITION_BITS | position


@inlined
def _score_of(key: int) -> Any:
    bits = (key >> POSITION_BITS) - 2**31
    return np.int32(bits ^ ((bits >> 31) & (2**31 - 1))).view(np.float32)


@outlined
def _thin(keys: Any, length: int, count: int) -> tuple[int, int]:
    """Keep the lowest `count` keys, or a few more. Returns their number, and a key above them."""
    low = high = keys[0]
    for place in range(length):
        low, high = min(low, keys[place]), max(high, keys[place])
    n_kept = length
    while n_kept > count + count // 4:
        middle, n_within = low + (high - low) // 2, 0
        for start in range(0, length, LANES):
            n_within += v.count_lanes(v.at_most(v.load(keys, start), middle))
        if n_within < count:
            low = middle + 1
        else:
            high, n_kept = middle, n_within
    n_kept = 0
    for place in range(length):
        key = keys[n_kept] = keys[place]
        n_kept += key <= high
    for place in range(n_kept, length):
        keys[place] = NO_KEY
    return n_kept, high


@loop
def _lowest_scores(
    values: Array,
    floats: Array,
    biases: Array,
    first_blocks: Array,
    query_values: Array,
    query_sums: Array,
    factors: Array,
    probes: Array,
    count: int,
    last_visits: Out,
    earlier_visits: Out,
    members: Out,
    products: Out,
    scores: Out,
    limits: Out,
    lengths: Out,
    keys: Out,
) -> None:
    """A query's keys pile up until they fill their row, and are then thinned to lower its limit."""
    codes = v.pointer(values, 0), v.pointer(floats, 0), v.pointer(biases, 0), values.shape[1]
    queries = _matrix(query_values), _matrix(query_sums), _matrix(factors), _matrix(limits)
    room, group = keys.shape[1], v.pointer(members, 0)
    # Probe: link up the visits to each cluster.
    for cluster in range(len(last_visits)):
        last_visits[cluster] = -1
    for visit in range(probes.size):
        cluster = v.pointer(probes, visit)[0]
        earlier_visits[visit], last_visits[cluster] = last_visits[cluster], visit
    cluster = 0
    while cluster < len(first_blocks) - 1:
        size, visit = 0, last_visits[cluster]
        while visit >= 0 and size < GROUP_QUERIES:
            group[size], visit = visit // probes.shape[1], earlier_visits[visit]
            size += 1
        own = _group(queries, group, size)
        for block in range(first_blocks[cluster], first_blocks[cluster + 1] if size else 0):
            # Score.
            if not _score_block(block, codes, own, v.pointer(products, 0), v.pointer(scores, 0)):
                continue
            # Select.
            for member in range(size):
                query, own_scores = group[member], v.pointer(scores, member * BYTE_BLOCK_ROWS)
                own_keys, length = v.pointer(keys, query * room), lengths[query]
                passed = _passing(own_scores, limits[query])
                while passed:
                    lane = v.first_lane(passed)
                    own_keys[length] = _key(own_scores[lane], block * BYTE_BLOCK_ROWS + lane)
                    passed, length = passed & (passed - 1), length + 1
                if length > room - BYTE_BLOCK_ROWS:
                    length, highest = _thin(own_keys, length, count)
                    limits[query] = _score_of(highest)
                lengths[query] = length
        last_visits[cluster] = visit
        if visit < 0:
            cluster += 1
    for query in range(len(keys)):
        lengths[query] = _thin(v.pointer(keys, query * room), lengths[query], count)[0]
