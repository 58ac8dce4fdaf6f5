"""The exact scan of sketches under an estimator that is one inner product."""

import numpy as np

from lpsketch._approximate.estimate_bound import EstimateBound
from lpsketch._core.masks import Mask
from lpsketch._core.powers import root
from lpsketch._core.rows import Rows, as_dense
from lpsketch._core.scaling import scaling_sample
from lpsketch._core.threads import Runner
from lpsketch._core.types import Array
from lpsketch._exact.bounded_scan import BoundedScan, contenders
from lpsketch._exact.encoded import OVERFLOWING
from lpsketch._exact.pairs import Collector, Nearest, Neighbours, Pairs
from lpsketch._sketch import estimates
from lpsketch._sketch.layout import Layout

# Typical rows have features near 1. Beside a query with larger ones than this, they all tie.
LARGEST_FEATURE = 1e7


def signed_root(sums: Array, p: int) -> Array:
    return np.copysign(root(np.abs(sums), p), sums)


class SketchScan(BoundedScan):
    """Queries and `stored` have been through `prepare` for the estimator."""

    def __init__(self, stored: Rows, layout: Layout, estimator: str) -> None:
        bound = EstimateBound.of(as_dense(scaling_sample(stored)), layout, estimator)
        super().__init__(stored, bound)
        self.layout, self.estimator, self.p = layout, estimator, bound.p

    def nearest(self, S: Array, count: int, mask: Mask, runner: Runner) -> Neighbours:
        found = Nearest(len(S), count)
        self.search(S, found, mask, runner)
        return found.result()

    def search(self, S: Array, found: Collector, mask: Mask, runner: Runner) -> None:
        def offer(queries: Array, rows: Array, found: Collector) -> None:
            sums = estimates.between(S, queries, self.stored, rows, self.layout, self.estimator)
            found.add(Pairs(queries, rows, signed_root(sums, self.p)))

        self.narrowed(mask).scan(S, offer, found, mask, runner)

    def rank(self, S: Array, found: dict[Mask, Nearest], runner: Runner) -> Array:
        """Collect the best rows of each mask by their float32 scores, which suffice for a list.

        Returns which queries are near enough to the rows for those scores to mean anything.
        """
        queries, tiles = self.bound.encode_queries(S, np.float32), self.tile_spans(runner)
        for step in self.steps(tiles, len(S), runner):
            runner.check_interrupt()
            span = slice(tiles[step][0].start, tiles[step][-1].stop)
            scores = self._scores(queries, tiles[step], queries.error, runner)
            # A row that overflows scores lowest, so that a scan refines it. Here it goes last.
            overflowing = scores[0] < -OVERFLOWING[scores.dtype] * 1e6
            scores[:, overflowing] *= -1
            for mask, best in found.items():
                own = scores if mask.is_full else np.where(mask.allowed[span], scores, np.nan)
                if np.isinf(best.thresholds).any():
                    places = contenders(own, min(best.count, own.shape[1]))
                else:
                    places = np.flatnonzero(own < best.thresholds.astype(np.float32)[:, None])
                which, rows = np.divmod(places, own.shape[1])
                best.add(Pairs(which, rows + span.start, own.take(places).astype(np.float64)))
        return (np.abs(queries.features).max(axis=1) < LARGEST_FEATURE) & (queries.error < np.inf)
