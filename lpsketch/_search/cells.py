"""Learned codes grouped into cells, so that a query scans only the cells nearest to it.

The scan is most of a query's time, and most rows lie in cells that hold no neighbour.
"""

import warnings
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.cluster.vq import kmeans2

from lpsketch._core.caching import cached_property
from lpsketch._core.threads import spans
from lpsketch._core.types import Array, State
from lpsketch._search import recall
from lpsketch._search.pairs import Pairs
from lpsketch._search.scan import contenders

# Smaller cells prune little more, and their products are too small to run at full speed.
CELL_ROWS, MOST_CELLS = 1000, 256
# A query's own cell gives its ceiling, so it should hold several shortlists.
SHORTLISTS_A_CELL = 8
FEWEST_CELLS = 12
CLUSTERED_ROWS_A_CELL, LLOYD_STEPS = 128, 8
# Of the misses that the target allows, skipped cells get this share and the shortlist the rest.
MISS_SHARE = 0.3
# Scanning more than this share of the rows by cell is no faster than scanning all.
WORTHWHILE_SHARE = 0.6
SCORES_A_PRODUCT = 2**18


def shortlist_target(target: float) -> float:
    """What a shortlist must reach for a search by cells to reach `target`."""
    return 1 - (1 - MISS_SHARE) * (1 - target)


class _Cell(NamedTuple):
    rows: Array
    codes: Array  # a column for each row, in one piece of memory so that reads run ahead


@dataclass(frozen=True, eq=False)
class Cells:
    """A query takes cells in order of nearness until it has seen `reach` rows."""

    codes: Array
    router: Array  # scores like codes: the squared distance to each centre, less a constant
    labels: Array
    reach: int

    @classmethod
    def of(cls, codes: Array, signs: Array, size: int, rng: np.random.RandomState) -> Self | None:
        """Cells that reach all rows, for shortlists of `size`. None if there would be too few."""
        count = min(len(codes) // max(CELL_ROWS, SHORTLISTS_A_CELL * size), MOST_CELLS)
        if count < FEWEST_CELLS or not len(signs):
            return None
        few = codes[rng.permutation(len(codes))[: CLUSTERED_ROWS_A_CELL * count], :-1]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # an empty cell does no harm
            centres = kmeans2(
                few.astype(float), few[:count].astype(float), LLOYD_STEPS, minit="matrix"
            )[0]
        centres = centres.astype(np.float32)
        squares = np.square(centres).sum(axis=1)
        blocks = (codes[span, :-1] for span in spans(len(codes), SCORES_A_PRODUCT // count))
        labels = [
            (squares - 2 * (psi @ centres.T)).argmin(axis=1).astype(np.uint8) for psi in blocks
        ]
        return cls(
            codes, np.column_stack([centres * signs, squares]), np.concatenate(labels), len(codes)
        )

    def tuned(
        self, left: Array, sample: recall.Sample, count: int, target: float, size: int
    ) -> tuple[Self | None, Array]:
        """Cells with the reach that `target` needs, if that pays, and the neighbours missed."""
        before = np.take_along_axis(self._rows_before(left), self.labels[sample.judged], axis=1)
        ranks = sample.worse_of(before + 1)
        needed = recall.needed_size(ranks, count, 1 - MISS_SHARE * (1 - target), len(self.codes))
        if needed > WORTHWHILE_SHARE * len(self.codes):
            return None, np.zeros(ranks.shape, bool)
        reach = max(needed, size)
        return replace(self, reach=reach), ranks > reach

    def state(self) -> State:
        return {"router": self.router, "labels": self.labels, "reach": self.reach}

    def shortlists(self, left: Array, size: int) -> Array:
        """For each query, the `size` rows of lowest score in its cells. `size` <= `reach`."""
        before = self._rows_before(left)
        if len(left) == 1:
            return self._single_shortlist(left[0], before[0] < self.reach, size)[None]
        ceilings = np.full(len(left), np.inf, np.float32)
        # Own cells go first. They give each query a ceiling that few other rows come under.
        found = self._under(left, before == 0, ceilings, size, lower=True)
        found += self._under(
            left, (before > 0) & (before < self.reach), ceilings, size, lower=False
        )
        return Pairs.joined(found).lowest(size)

    @cached_property
    def _sizes(self) -> Array:
        return np.bincount(self.labels, minlength=len(self.router))

    @cached_property
    def _cells(self) -> list[_Cell]:
        members = np.split(np.argsort(self.labels, kind="stable"), self._sizes.cumsum()[:-1])
        return [_Cell(rows, np.ascontiguousarray(self.codes[rows].T)) for rows in members]

    def _rows_before(self, left: Array) -> Array:
        """For each query and cell, the number of rows in the cells that are nearer."""
        order = (left @ self.router.T).argsort(axis=1)
        sizes = self._sizes[order]
        before = np.empty_like(sizes)
        before[np.arange(len(left))[:, None], order] = sizes.cumsum(axis=1) - sizes
        return before

    def _single_shortlist(self, left: Array, taken: Array, size: int) -> Array:
        cells = [self._cells[number] for number in taken.nonzero()[0].tolist()]
        values = np.concatenate([left.dot(cell.codes) for cell in cells])
        hits = contenders(values, size)
        found = np.concatenate([cell.rows for cell in cells])[hits]
        return found[np.lexsort((found, values[hits]))[:size]]

    def _under(
        self, left: Array, taken: Array, ceilings: Array, size: int, *, lower: bool
    ) -> list[Pairs]:
        """The pairs in the `taken` cells that are under the ceilings, which it may `lower`."""
        found, n_held = [Pairs.none()], 0
        for number in np.flatnonzero(taken.any(axis=0) & (self._sizes > 0)):
            (rows, codes), visitors = self._cells[number], np.flatnonzero(taken[:, number])
            for span in spans(len(visitors), SCORES_A_PRODUCT // len(rows)):
                queries = visitors[span]
                scores = left[queries] @ codes
                if lower and len(rows) >= size:
                    ceilings[queries] = np.partition(scores, size - 1)[:, size - 1]
                hits = np.flatnonzero(scores <= ceilings[queries, None])
                which, places = np.divmod(hits, len(rows))
                found.append(Pairs(queries[which], rows[places], scores.ravel()[hits]))
                n_held += len(hits)
                if n_held > SHORTLISTS_A_CELL * size * len(left):  # as when many rows tie
                    found, n_held = [Pairs.joined(found).best(size)], 0
        return found
