"""Equal rows. A search sees only the first of each, and its duplicates are put back afterwards."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from lpsketch._core.caching import cached_property
from lpsketch._core.hashing import all_row_hashes, row_hashes
from lpsketch._core.norms import Norm
from lpsketch._core.rows import Rows, places_in_runs
from lpsketch._core.threads import Runner
from lpsketch._core.types import Array
from lpsketch._exact.pairs import Neighbours, Pairs
from lpsketch._exact.refine import Refiner

# Equal rows are set aside if this share of a sample repeats. Fewer cost a search little.
REPEATED_SHARE, SAMPLE_ROWS, SAMPLE_VALUES = 0.02, 1000, 2**18
# So do any number among fewer rows than this.
FEWEST_ROWS = 2000


def has_repeats(rows: Rows) -> bool:
    if len(rows) < FEWEST_ROWS:
        return False
    size = int(np.clip(SAMPLE_VALUES / rows.values_per_row, 64, SAMPLE_ROWS))
    drawn = np.unique(np.random.RandomState(0).randint(len(rows), size=size, dtype=np.int64))
    return len(np.unique(row_hashes(rows.take(drawn)))) < (1 - REPEATED_SHARE) * len(drawn)


@dataclass(frozen=True, eq=False)
class Duplicates:
    hashes: Array
    originals: Array  # for each row, the first that equals it

    @classmethod
    def none(cls) -> Self:
        return cls(np.empty(0, np.uint64), np.empty(0, np.intp))

    def covering(self, rows: Rows, runner: Runner) -> Self:
        """The duplicates among `rows`, which start with those that are known."""
        known = len(self.hashes)
        hashes = np.append(self.hashes, all_row_hashes(rows.section(slice(known, None)), runner))
        _, firsts, groups = np.unique(hashes, return_index=True, return_inverse=True)
        originals = np.append(self.originals, firsts[groups[known:]])
        suspects = known + np.flatnonzero(originals[known:] != np.arange(known, len(rows)))

        def confirm(span: slice) -> None:  # unequal rows can share a hash
            some = suspects[span]
            refiner = Refiner(rows, Norm(np.inf), rows.take(some))
            unequal = some[refiner.distances(np.arange(len(some)), originals[some]) != 0]
            originals[unequal] = unequal

        runner.map(confirm, len(suspects), runner.rows_within(32 * rows.values_per_row))
        return type(self)(hashes, originals)

    @cached_property
    def distinct(self) -> Array:
        return np.flatnonzero(self.originals == np.arange(len(self.originals)))

    def in_neighbours(self, found: Neighbours, count: int) -> Neighbours:
        """From the nearest distinct rows, the `count` nearest of all."""
        distances, sizes = found.distances, np.minimum(np.diff(self._members[1])[found.rows], count)
        last = (sizes.cumsum(axis=1) >= count).argmax(axis=1)
        needed = distances <= distances[np.arange(len(distances)), last][:, None]
        pairs = self.in_pairs(Pairs.of_table(*found).where(needed.ravel()), count)
        return pairs.nearest(count).table(count)

    def in_pairs(self, pairs: Pairs, most: int) -> Pairs:
        """Each pair with a distinct row, repeated for up to `most` of the rows that equal it."""
        members, starts = self._members
        sizes = np.minimum(starts[pairs.rows + 1] - starts[pairs.rows], most)
        rows = members[starts[pairs.rows].repeat(sizes) + places_in_runs(sizes)]
        return Pairs(pairs.queries.repeat(sizes), rows, pairs.distances.repeat(sizes))

    @cached_property
    def _members(self) -> tuple[Array, Array]:
        sizes = np.bincount(self.originals)[self.distinct]
        return np.argsort(self.originals, kind="stable"), np.append(0, sizes.cumsum())
