"""The nearest rows that a block of queries has found, and what they say about its shortlists."""

import numpy as np

from lpsketch._approximate.shortlists import Shortlists
from lpsketch._core.pairs import NO_ROW, Collector, Nearest, Neighbours, Pairs
from lpsketch._core.rows import as_float, largest_magnitudes
from lpsketch._core.types import Array
from lpsketch._exact.refine import Refiner
from lpsketch._kernels.arrays import ROUGH_ERROR
from lpsketch._kernels.loading import loops
from lpsketch._metrics.minkowski import Minkowski

# The neighbours alone would be too few witnesses.
WITNESSES_PER_NEIGHBOUR = 2
# A perfect list has them at a mean place of half their number. This much of that is no sign.
EXPECTED_PLACE = 0.4
# A further cluster finds a missed neighbour more cheaply than a longer list does.
PROBES_WEIGHT = 1.5
# A query is an outsider if it is this many times as far from its witnesses as they are from each
# other. Where it must be marked by few columns too, far fewer queries qualify, so the ratio can be
# lower. At 1.05, a rare class that four columns of 6000 mark lost 3% of its neighbours in folds.
OUTSIDER_RATIO, MARKED_OUTSIDER_RATIO = 1.05, 0.95
# Each of so many witnesses is compared with so many others.
N_ANCHORS, N_COMPARED = 2, 5


class Witnesses:
    """For checked lists, distances are rough until `answers`, which also refuses outsiders."""

    def __init__(self, refiner: Refiner, count: int, *, is_checked: bool) -> None:
        self.refiner, self.is_checked = refiner, is_checked
        self.nearest = Nearest(refiner.X.shape[0], count)

    def depths(self, queries: Array, listed: Shortlists) -> Array:
        """Refine new lists. Returns how deep the witnesses lie in each, and in its probes.

        Their mean place is steadier than the last, which lets lucky queries stop too soon.
        """
        self.nearest.forget(queries)
        distances, is_row = np.full(listed.rows.shape, np.nan), listed.rows >= 0
        pairs = Pairs(queries.repeat(is_row.sum(axis=1)), listed.rows[is_row])
        distances[is_row] = self.refiner.offer(pairs, self.nearest, rough=self.is_checked)
        is_witness = distances <= self.nearest.thresholds[queries, None]
        counts = np.maximum(is_witness.sum(axis=1), 1)
        places = is_witness @ np.arange(1.0, is_witness.shape[1] + 1) / counts
        probes = np.where(is_witness, listed.probes, 0).sum(axis=1) / counts + 0.5
        return np.array([places - EXPECTED_PLACE * counts, PROBES_WEIGHT * probes])

    def add(self, queries: Array, rows: Array) -> None:
        """Refine some distinct pairs, which the lists may have held."""
        is_new = (self.nearest.heaps.rows[queries] != rows[:, None]).all(axis=1)
        self.refiner.offer(
            Pairs(queries[is_new], rows[is_new]), self.nearest, rough=self.is_checked
        )

    def answer(self, nearest: Collector, is_answered: Array, most_marks: float) -> None:
        """Leaves the other queries empty. Only these rows and near ties get exact distances."""
        loops.sort_heaps(self.nearest.heaps)
        found, count = self.nearest.pairs().table(self.nearest.count), nearest.count
        if self.is_checked and most_marks:
            ratio = (
                OUTSIDER_RATIO if most_marks >= self.refiner.stored.width else MARKED_OUTSIDER_RATIO
            )
            is_outsider = self._is_outsider(found, ratio)
            if most_marks < np.inf and len(doubted := np.flatnonzero(is_outsider)):
                is_outsider[doubted] = self._is_marked(doubted, found, most_marks)
            is_answered = is_answered & ~is_outsider
        limits = found.distances[:, count - 1, None] * (1 + 2 * ROUGH_ERROR)
        is_wanted = (found.distances <= limits) & (found.rows != NO_ROW) & is_answered[:, None]
        self.refiner.offer(Pairs(np.nonzero(is_wanted)[0], found.rows[is_wanted]), nearest)
        loops.sort_heaps(nearest.heaps)

    def _is_outsider(self, found: Neighbours, ratio: float) -> Array:
        """Whether each query is farther from the rows found than they are apart.

        Its true neighbours may then be of a kind that the sketches rank last. The farther half
        of the witnesses is compared, as the nearer may hold the query itself or a few of its kind.
        Only their more distant pairs count, as the others may be near copies.
        """
        count, is_short = found.rows.shape[1], found.rows[:, -1] == NO_ROW
        middle, rows = (count - 1) // 2, np.where(is_short[:, None], 0, found.rows)
        spread = np.linspace(middle, count - 1, N_ANCHORS + N_COMPARED).round().astype(int)
        is_anchor = np.arange(len(spread)) % (len(spread) // N_ANCHORS + 1) == 0
        anchors, others = rows[:, spread[is_anchor]], rows[:, spread[~is_anchor]]
        stored = self.refiner.stored
        refiner = Refiner(stored, self.refiner.metric, stored.take(anchors.ravel()))
        pairs = Pairs(
            np.arange(anchors.size).repeat(N_COMPARED), np.tile(others, N_ANCHORS).ravel()
        )
        between = np.sort(refiner.distances(pairs, rough=True).reshape(len(rows), -1))
        with np.errstate(over="ignore"):
            apart = between[:, between.shape[1] // 2 :].mean(axis=1)
            return is_short | (found.distances[:, middle:].mean(axis=1) > ratio * apart)

    def _is_marked(self, queries: Array, found: Neighbours, most_marks: float) -> Array:
        """Whether so few columns may make up the distance from each to its last witness."""
        refiner, last = self.refiner, found.rows[queries, -1]
        metric, rows = refiner.metric, refiner.stored.take(np.where(last == NO_ROW, 0, last))
        assert isinstance(metric, Minkowski)
        with np.errstate(all="ignore"):
            peaks = largest_magnitudes(as_float(refiner.X[queries]) - as_float(rows))
            scales = metric.formula.scales
            peaks *= most_marks ** (1 / metric.p) * (1 if scales is None else scales.max())
        return ~(peaks < found.distances[queries, -1]) | (last == NO_ROW)
