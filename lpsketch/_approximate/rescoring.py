"""Search under an estimator that is too slow for all pairs: it re-scores shortlists.

The lists come from *proxies*, which are estimators of one inner product.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lpsketch._approximate.sketch_scan import SketchScan, signed_root
from lpsketch._core.masks import Mask
from lpsketch._core.pairs import Collector, Nearest, Neighbours, Pairs
from lpsketch._core.rows import Rows, as_dense, as_float
from lpsketch._core.threads import Runner, spans
from lpsketch._core.types import Array
from lpsketch._sketch import estimates
from lpsketch._sketch.differences import expect_pairs
from lpsketch._sketch.layout import Layout
from lpsketch._sketch.products import prepare
from lpsketch._sketch.shrunk import Prior

# Each list's proxy, and its length as a multiple of the first's. "calibrated" collapses far from
# the origin and "difference" is weak on text, so "adaptive" takes both. "l2" reads a third of a
# sketch at p = 4, and a query stops after any such list that surely holds its neighbours.
SHORTLISTS = {
    "margin": [("rescaled", 1)],
    "adaptive": [("calibrated", 1), ("difference", 1)],
    "shrunk": [("l2", 1), ("l2", 4), ("difference", 1)],
}
# An automatic first list has this many rows a neighbour, and at least these.
RESCORED_PER_NEIGHBOUR = 10
FEWEST_RESCORED = {"margin": 100, "adaptive": 100, "shrunk": 50}
EVERY_PAIR_TILE = 512
BYTES_PER_PAIR = 200  # the temporaries of a per-pair estimator


@dataclass(frozen=True, eq=False)
class Rescoring:
    stored: Rows
    mask: Mask
    layout: Layout
    estimator: str
    prior: Prior
    n_candidates: int | str | None  # the length of every list, or "auto", or None for every pair
    scan_for: Callable[[str], SketchScan]

    def length(self, count: int) -> int:
        """Of the first list."""
        length = self.n_candidates or self.mask.count
        if isinstance(length, str):
            length = max(RESCORED_PER_NEIGHBOUR * count, FEWEST_RESCORED[self.estimator])
        return min(max(length, count), self.mask.count)

    def prepare(self, n_queries: int, count: int, runner: Runner) -> int:
        """Do what all blocks of queries share, and return their size. A radius has no `count`."""
        length = self.length(count) if count else self.mask.count
        if self.estimator == "shrunk":
            expect_pairs(n_queries * length, self.layout)
        if length == self.mask.count:
            return runner.rows_within(BYTES_PER_PAIR * (EVERY_PAIR_TILE + count))
        # Later lists of "shrunk" may never be needed, so the first query that does sets them up.
        proxies = ["l2"] if self.estimator == "shrunk" else dict(SHORTLISTS[self.estimator])
        scans = [self.scan_for(proxy).among(self.mask) for proxy in proxies]
        sizes = [scan.prepare(self.stored, length, runner) for scan in scans]
        return min(*sizes, runner.rows_within(2 * BYTES_PER_PAIR * length))

    def search(self, X: Array, found: Collector, runner: Runner) -> None:
        if found.count and self.length(found.count) < self.mask.count:
            found.hold(self._by_lists(X, found.count, runner))
            return
        for span in spans(self.mask.count, EVERY_PAIR_TILE):
            runner.check_interrupt()
            places = self.mask.places[span]
            tile = as_float(as_dense(self.stored.take(places)))
            sums = estimates.pairwise(as_float(X), tile, self.layout, self.estimator, self.prior)
            rows = np.broadcast_to(places, sums.shape)
            found.offer(Pairs.of_table(signed_root(sums, self.layout.p), rows))

    def _by_lists(self, X: Array, count: int, runner: Runner) -> Pairs:
        best, first_length = Pairs.empty(), self.length(count)
        is_pending, n_rows = np.ones(len(X), bool), len(self.stored)
        for proxy, multiple in SHORTLISTS[self.estimator]:
            if not is_pending.any() or (multiple > 1 and self.n_candidates != "auto"):
                continue
            scan, length = self.scan_for(proxy), min(multiple * first_length, self.mask.count)
            pending = np.flatnonzero(is_pending)
            size = scan.among(self.mask).block_size(self.stored, length, runner)
            for span in spans(len(pending), size):
                S = prepare(X[pending[span]], self.layout, proxy)
                nearest = Nearest(len(S), length)
                scan.search(S, nearest, self.mask, runner)
                listed = nearest.pairs().table(length)
                found = self._scored(X, pending[span].repeat(length), listed.rows.ravel())
                if proxy == "l2":
                    is_pending[pending[span]] = self._may_miss(listed, found.table(length), count)
                best = Pairs.joined([best, found.without(best, n_rows)]).nearest(count)
        return best

    def best(self, X: Array, rows: Array, count: int) -> Array:
        """Of each query's `rows`, the `count` that the estimator ranks first."""
        scored = self._scored(X, np.arange(len(X)).repeat(rows.shape[1]), rows.ravel())
        return scored.nearest(count).table(count).rows

    def _scored(self, X: Array, queries: Array, rows: Array) -> Pairs:
        pairs = X, queries, self.stored, rows
        sums = estimates.between(*pairs, self.layout, self.estimator, self.prior)
        return Pairs(queries, rows, signed_root(sums, self.layout.p))

    def _may_miss(self, by_l2: Neighbours, shrunk: Neighbours, count: int) -> Array:
        """Which queries may have a neighbour beyond their lists, which are in order of l2 distance.

        Such a row would need a low ratio of its shrunk distance to its l2 distance. It is granted
        the prior's ratio, or one as far below the list's lowest as that is below the list's median.
        """
        usual = self.prior.ratio ** (1 / self.layout.p)
        with np.errstate(all="ignore"):
            ratios = np.where(shrunk.distances > 0, shrunk.distances / by_l2.distances, usual)
        lowest, median = ratios.min(axis=1), np.median(ratios, axis=1)
        least_beyond = by_l2.distances[:, -1] * np.minimum(lowest * (lowest / median), usual)
        return np.partition(shrunk.distances, count - 1)[:, count - 1] > least_beyond
