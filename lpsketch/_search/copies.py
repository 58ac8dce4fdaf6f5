"""Equal rows. A search sees only the first of each, and its copies are put back afterwards."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from lpsketch._core.caching import cached_property
from lpsketch._core.hashing import fingerprints
from lpsketch._core.norms import Norm
from lpsketch._core.rows import Rows
from lpsketch._core.threads import Runner
from lpsketch._core.types import Array
from lpsketch._kernels.plain import places_in_runs
from lpsketch._search.pairs import Nearest, Neighbours, Pairs
from lpsketch._search.verify import Measurer


def all_fingerprints(rows: Rows, runner: Runner) -> Array:
    size = runner.rows_within(24 * rows.values_per_row)
    return runner.fill(np.empty(len(rows), np.uint64), lambda span: fingerprints(rows[span]), size)


@dataclass(frozen=True, eq=False)
class Copies:
    prints: Array
    originals: Array  # for each row, the first that equals it

    @classmethod
    def none(cls) -> Self:
        return cls(np.empty(0, np.uint64), np.empty(0, np.intp))

    def covering(self, rows: Rows, runner: Runner) -> Self:
        """The copies among `rows`, which start with those that are known."""
        known = len(self.prints)
        prints = np.append(self.prints, all_fingerprints(rows.section(slice(known, None)), runner))
        _, firsts, groups = np.unique(prints, return_index=True, return_inverse=True)
        originals = np.append(self.originals, firsts[groups[known:]])
        suspects = known + np.flatnonzero(originals[known:] != np.arange(known, len(rows)))

        def confirm(span: slice) -> None:  # unequal rows can share a fingerprint
            some = suspects[span]
            X, which = rows.take(some), np.arange(len(some))
            unequal = some[Measurer(rows, Norm(1), X).true(which, originals[some]) != 0]
            originals[unequal] = unequal

        runner.map(confirm, len(suspects), runner.rows_within(32 * rows.values_per_row))
        return type(self)(prints, originals)

    @cached_property
    def distinct(self) -> Array:
        return np.flatnonzero(self.originals == np.arange(len(self.originals)))

    def in_neighbours(self, found: Neighbours, count: int) -> Neighbours:
        """From the nearest distinct rows, the `count` nearest of all."""
        values, sizes = found[0], np.minimum(np.diff(self._members[1])[found[1]], count)
        last = (sizes.cumsum(axis=1) >= count).argmax(axis=1)
        needed = values <= values[np.arange(len(values)), last][:, None]
        nearest = Nearest(len(values), count)
        nearest.add(self.in_pairs(Pairs.of_table(*found).where(needed.ravel()), count))
        return nearest.values, nearest.rows

    def in_pairs(self, pairs: Pairs, most: int) -> Pairs:
        """Each pair with a distinct row, repeated for up to `most` of the rows that equal it."""
        members, starts = self._members
        sizes = np.minimum(starts[pairs.rows + 1] - starts[pairs.rows], most)
        rows = members[starts[pairs.rows].repeat(sizes) + places_in_runs(sizes)]
        return Pairs(pairs.queries.repeat(sizes), rows, pairs.values.repeat(sizes))

    @cached_property
    def _members(self) -> tuple[Array, Array]:
        sizes = np.bincount(self.originals)[self.distinct]
        return np.argsort(self.originals, kind="stable"), np.append(0, sizes.cumsum())
