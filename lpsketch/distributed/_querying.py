"""One query of all shards: sending it out in blocks, and joining the answers."""

from itertools import accumulate
from typing import Any

import dask
import numpy as np

from lpsketch._core import checks
from lpsketch._core.threads import spans
from lpsketch._core.types import Array
from lpsketch._search.pairs import Neighbours, Pairs, without_self
from lpsketch.distributed import _shards
from lpsketch.distributed._arrays import Block, row_blocks
from lpsketch.distributed._placement import Placement, task

# Queries go out in blocks of this many, so that a lost worker loses little work.
QUERIES_PER_TASK = 4096
# Answers are merged in a tree, so that no task holds those of all shards.
ANSWERS_PER_MERGE = 16


def kneighbors(placed: Placement, sizes: list[int], X: Any, count: Any) -> Neighbours:
    """``X=None`` stands for the shards' own rows, each left out of its answer."""
    checks.check_count("n_neighbors", count)
    n_rows, count = sum(sizes), int(count)
    searched = count + 1 if X is None else count
    bound = "below" if X is None else "at most"
    wanted = f"{bound} the number of fitted rows, n_samples_fit = {n_rows}"
    checks.require(searched <= n_rows, "n_neighbors", count, wanted)
    merged = []
    asked, blocks = _shards_and_blocks(placed, sizes, X)
    for _, block in blocks:
        answers = [task(_shards.nearest, shard, block, searched) for shard in asked]
        while len(answers) > 1:
            groups = spans(len(answers), ANSWERS_PER_MERGE)
            answers = [dask.delayed(_shards.merge)(answers[group], searched) for group in groups]
        merged += answers
    distances, indices = map(np.concatenate, zip(*placed.compute(merged), strict=True))
    if X is None:
        return without_self((distances, indices), np.arange(n_rows, dtype=np.intp))
    return distances, indices


def within(placed: Placement, sizes: list[int], X: Any, radius: Any) -> tuple[Pairs, Array]:
    """The pairs within the radius, in order, and how many each query has."""
    n_queries = sum(sizes) if X is None else X.shape[0]
    radii = np.asarray(radius)
    wanted = "a number of at least 0, or one for each query"
    checks.require(radii.shape in ((), (n_queries,)), "radius", radius, wanted)
    asked, blocks = _shards_and_blocks(placed, sizes, X)
    tasks, start = [], 0
    for size, block in blocks:
        part = radii[start : start + size] if radii.ndim else radius
        tasks += [task(_shards.within, shard, block, part, start) for shard in asked]
        start += size
    pairs = Pairs.joined(placed.compute(tasks)).in_order()
    if X is None:
        pairs = pairs.where(pairs.queries != pairs.rows)
    return pairs, np.bincount(pairs.queries, minlength=n_queries)


def targets(placed: Placement, sizes: list[int], indices: Array) -> Array:
    """The targets of these rows. Each is fetched once, however many queries found it."""
    rows, places = np.unique(indices, return_inverse=True)
    parts = np.split(rows, rows.searchsorted(list(accumulate(sizes))[:-1]))
    tasks = map(dask.delayed(_shards.targets_of), placed.shards, parts)
    return np.concatenate(placed.compute(list(tasks)))[places]


def _shards_and_blocks(
    placed: Placement, sizes: list[int], X: Any
) -> tuple[list[Any], list[Block]]:
    if X is not None:
        return placed.shards, row_blocks(X, QUERIES_PER_TASK)
    asked = [task(_shards.self_searching, shard) for shard in placed.shards]
    return asked, [
        Block(span.stop - span.start, dask.delayed(_shards.own_rows)(shard, span.start, span.stop))
        for shard, size in zip(asked, sizes, strict=True)
        for span in spans(size, QUERIES_PER_TASK)
    ]
