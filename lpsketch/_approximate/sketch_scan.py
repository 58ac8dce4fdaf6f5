"""The exact scan of sketches under an estimator that is one inner product."""

import numpy as np

from lpsketch._approximate.estimate_bound import EstimateBound
from lpsketch._core.masks import Mask
from lpsketch._core.powers import root
from lpsketch._core.rows import Rows, as_dense
from lpsketch._core.scaling import scaling_sample
from lpsketch._core.threads import Runner
from lpsketch._core.types import Array
from lpsketch._exact.bounded_scan import BoundedScan
from lpsketch._exact.pairs import Collector, Nearest, Neighbours, Pairs
from lpsketch._sketch import estimates
from lpsketch._sketch.layout import Layout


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
