"""One query of all shards: sending it out in blocks, and joining the answers."""

from itertools import accumulate
from typing import Any, NamedTuple

import dask
import numpy as np

from lpsketch._core.pairs import Neighbours, Pairs
from lpsketch._core.threads import Runner, spans
from lpsketch._core.types import Array
from lpsketch._neighbors.labels import each_output, encode_labels
from lpsketch.distributed import _shards
from lpsketch.distributed._arrays import Block, row_blocks, validate
from lpsketch.distributed._placement import Placement, task

# Queries go out in blocks of this many, so that a lost worker loses little work.
QUERIES_PER_TASK = 4096
# Answers are merged in a tree, so that no task holds those of all shards.
ANSWERS_PER_MERGE = 16


class ShardedSearch(NamedTuple):
    """The `Source` of the wrapped estimator's neighbours."""

    placed: Placement
    sizes: list[int]
    owner: Any  # the `ShardedNeighbors`, which knows the features

    def queries(self, model: Any, X: Any) -> Any:
        return None if X is None else validate(self.owner, X, reset=False)

    def nearest(self, X: Any, count: int, among: Array | None, runner: Runner) -> Neighbours:
        asked, blocks = self._shards_and_blocks(X, among)
        merged = []
        for block in blocks:
            answers = [task(_shards.nearest, *each, block.task, count) for each in asked]
            while len(answers) > 1:
                groups = spans(len(answers), ANSWERS_PER_MERGE)
                answers = [task(_shards.merge, answers[group], count) for group in groups]
            merged.append(task(_shards.shown, asked[0][0], answers[0]))
        distances, indices = zip(*self.placed.compute(merged), strict=True)
        return Neighbours(np.concatenate(distances), np.concatenate(indices))

    def within(self, X: Any, radii: Array, among: Array | None, runner: Runner) -> Pairs:
        asked, blocks = self._shards_and_blocks(X, among)
        tasks, start = [], 0
        for block in blocks:
            part = radii[start : start + block.n_rows]
            tasks += [task(_shards.within, *each, block.task, part, start) for each in asked]
            start += block.n_rows
        return Pairs.joined(self.placed.compute(tasks)).in_order()

    def _shards_and_blocks(self, X: Any, among: Array | None) -> tuple[list[Any], list[Block]]:
        """Each shard that has an allowed row, with its part of the filter. Then the queries."""
        shards = self.placed.shards
        if X is None:
            shards = [task(_shards.self_searching, shard) for shard in shards]
            blocks = [
                Block(span.stop - span.start, task(_shards.own_rows, shard, span.start, span.stop))
                for shard, size in zip(shards, self.sizes, strict=True)
                for span in spans(size, QUERIES_PER_TASK)
            ]
        else:
            blocks = row_blocks(X, QUERIES_PER_TASK)
        if among is None:
            return [(shard, None) for shard in shards], blocks
        parts = zip(shards, np.split(among, np.cumsum(self.sizes)), strict=False)
        return [(shard, part) for shard, part in parts if part.any()], blocks


class ShardedTargets(NamedTuple):
    """Stands in for the wrapped estimator's targets."""

    placed: Placement
    sizes: list[int]
    classes: Any  # None for a regressor

    def take(self, indices: Array) -> Array:
        """The targets of these rows. Each is fetched once, however many queries found it."""
        rows, places = np.unique(indices, return_inverse=True)
        parts = np.split(rows, rows.searchsorted(list(accumulate(self.sizes))[:-1]))
        tasks = map(dask.delayed(_shards.targets_of), self.placed.shards, parts)
        found = np.concatenate(self.placed.compute(list(tasks)))[places]
        if self.classes is None:
            return found
        columns = found.reshape(len(found), len(each_output(self.classes))).T
        return encode_labels(list(columns), self.classes)
