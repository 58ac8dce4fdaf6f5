"""Searching a k-d tree."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from lpsketch._core.pairs import NO_ROW, Collector, Pairs
from lpsketch._core.types import Array
from lpsketch._kernels.arrays import Tree
from lpsketch._kernels.compiled import vectors as v
from lpsketch._kernels.compiled.heaps import precedes, replace_top
from lpsketch._kernels.compiled.jit import Out, inlined, loop
from lpsketch._kernels.compiled.powers import approximate_power, combine
from lpsketch._kernels.compiled.ratios import by_formula, screened_by_ratio
from lpsketch._kernels.compiled.refining import (
    SCREEN_LIMIT,
    as_arguments,
    reduced_distance,
    screen_scale,
)
from lpsketch._kernels.compiled.vectors import LANES
from lpsketch._kernels.formulas import Formula

DEEPEST_TREE = 64
# A radius search makes room for this many pairs at a time.
PAIRS_PER_CALL = 2**15


def search_tree(
    tree: Tree, X: Array, formula: Formula, limits: tuple[Array, int, Array], found: Collector
) -> Iterator[tuple[Pairs, int]]:
    """The pairs that belong in `found`, with their distances, and the number of nodes visited.

    `limits` has a boolean for each row that is allowed, the nodes that a query may visit besides
    one for each row that it finds, and a boolean that is set for each query that needs more.
    """
    scratch = np.empty(DEEPEST_TREE, np.int64), np.empty(DEEPEST_TREE), np.empty(X.shape[1] + LANES)
    inputs, heaps = (*tree, X, *as_arguments(formula), *limits), found.part(slice(None)).heaps
    first, room = 0, Pairs.empty(0 if found.count else PAIRS_PER_CALL + tree.rows.size)
    while first < len(X):
        first, count, n_nodes = _search(*inputs, first, *heaps, room, *scratch)
        yield Pairs.of_table(*heaps) if found.count else room.where(np.arange(count)), n_nodes


@inlined
def _box_distance(x: Any, box: Any, width: int, point: Any, factors: Any, power: Any) -> float:
    """To the nearest point of the box, by the very function that a row's distance comes from."""
    for column in range(0, width, LANES):
        low, high = v.load_before(box, column, width), v.load_before(box, width + column, 2 * width)
        v.store(point, column, v.minimum(v.maximum(v.load_before(x, column, width), low), high))
    distance = reduced_distance(x, point, width, factors, power)
    # A ratio that is not defined at one point of a box may be so at the others.
    return distance if distance < np.inf else 0.0


@inlined
def _screened_by_powers(
    x: Any, values: Any, width: int, factors: Any, threshold: float, power: Any
) -> int:
    _, scales, is_weighted = factors
    scale, sums = screen_scale(threshold, power, 8), v.filled(np.float32(0))
    for column in range(width):
        factor = scale * scales[column] if is_weighted else scale
        if 0 < factor < np.inf:
            differences = (v.load(values, column * LANES) - x[column]) * factor
            terms = approximate_power(v.converted(differences, np.float32), power)
            sums = combine((sums, terms), power)
    return v.at_most(sums, SCREEN_LIMIT)


# A bit for each of 16 rows in float64 that may be within the threshold.
_screened = by_formula(_screened_by_powers, screened_by_ratio)


@loop
def _search(
    boxes: Array,
    first_rows: Array,
    first_groups: Array,
    values: Array,
    rows: Array,
    X: Array,
    weighting: Array,
    power: Any,
    allowed: Array,
    most_nodes: int,
    is_abandoned: Out,
    first_query: int,
    best: Out,
    best_rows: Out,
    found: Pairs,
    nodes: Out,
    bounds: Out,
    point: Out,
) -> tuple[int, int, int]:
    """Fill the heaps or, if `found` has room, list the rows that beat their tops.

    Returns the numbers of queries that are done, of pairs listed and of nodes visited.
    """
    n_leaves, width, size = len(first_groups) - 1, values.shape[1], best.shape[1]
    factors = v.pointer(weighting, 0), v.pointer(weighting, width), weighting.size > 0
    y, count, n_visited = v.pointer(point, 0), 0, 0
    for query in range(first_query, len(X)):
        if count > PAIRS_PER_CALL:
            return query, count, n_visited
        x = v.pointer(X, query * width)
        heap, heap_rows = v.pointer(best, query * size), v.pointer(best_rows, query * size)
        nodes[0], bounds[0], depth = 1, 0.0, 1
        first_pair, last_visit = count, n_visited + most_nodes
        while depth:
            if n_visited > last_visit:
                is_abandoned[query], count = True, first_pair
                break
            depth -= 1
            node = nodes[depth]
            # A node that can at best tie is searched only if it holds a lower row.
            if not precedes(bounds[depth], first_rows[node], heap[0], heap_rows[0]):
                continue
            if first_rows[node] == NO_ROW:
                continue
            n_visited += 1
            if node < n_leaves:
                near, far = 2 * node, 2 * node + 1
                box = v.pointer(boxes, 2 * near * width)
                near_bound = _box_distance(x, box, width, y, factors, power)
                box = v.pointer(boxes, 2 * far * width)
                far_bound = _box_distance(x, box, width, y, factors, power)
                if precedes(far_bound, first_rows[far], near_bound, first_rows[near]):
                    near, far, near_bound, far_bound = far, near, far_bound, near_bound
                nodes[depth], bounds[depth] = far, far_bound
                nodes[depth + 1], bounds[depth + 1] = near, near_bound
                depth += 2
                continue
            for group in range(first_groups[node - n_leaves], first_groups[node - n_leaves + 1]):
                leaf = v.pointer(values, group * width * LANES)
                passed = _screened(x, leaf, width, factors, heap[0], power)
                while passed:
                    lane = v.first_lane(passed)
                    passed &= passed - 1
                    row = rows[group, lane]
                    if row == NO_ROW or not precedes(bounds[depth], row, heap[0], heap_rows[0]):
                        continue
                    if not allowed[row]:
                        continue
                    for column in range(width):
                        y[column] = leaf[column * LANES + lane]
                    distance = reduced_distance(x, y, width, factors, power)
                    if not precedes(distance, row, heap[0], heap_rows[0]):
                        continue
                    last_visit += 1  # a scan would have to refine this row too
                    if len(found.rows):
                        found.queries[count], found.rows[count] = query, row
                        found.distances[count] = distance
                        count += 1
                    else:
                        replace_top(heap, heap_rows, size, distance, row)
    return len(X), count, n_visited
