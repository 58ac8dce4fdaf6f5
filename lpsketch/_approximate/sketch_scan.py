"""The exact scan of sketches under an estimator that is one inner product."""

import numpy as np

from lpsketch._approximate.estimate_bound import EstimateBound
from lpsketch._core.masks import Mask
from lpsketch._core.pairs import Collector, Pairs
from lpsketch._core.powers import root
from lpsketch._core.rows import Rows, as_dense
from lpsketch._core.scaling import scaling_sample
from lpsketch._core.threads import Runner, spans
from lpsketch._core.types import Array
from lpsketch._exact.pruner import Budget
from lpsketch._exact.scan.bounded import BoundedScan, contenders
from lpsketch._sketch import estimates
from lpsketch._sketch.layout import Layout

# Typical rows have features near 1. Beside a query with larger ones than this, they all tie.
LARGEST_FEATURE = 1e7
# Beyond any score of a row that does not overflow.
LAST_SCORE = 1e36
# Long lists are selected fastest from many scores at once.
RANKED_BYTES, BYTES_PER_RANKED = 2**27, 12


def signed_root(sums: Array, p: int) -> Array:
    return np.copysign(root(np.abs(sums), p), sums)


class SketchScan(BoundedScan):
    """Queries and `stored` have been through `prepare` for the estimator."""

    def __init__(self, stored: Rows, layout: Layout, estimator: str) -> None:
        bound = EstimateBound.of(as_dense(scaling_sample(stored)), layout, estimator)
        super().__init__(stored, bound)
        self.layout, self.estimator, self.p = layout, estimator, bound.p

    def search(self, S: Array, found: Collector, mask: Mask, runner: Runner) -> None:
        for queries, rows, _ in self.among(mask).candidates(S, found, mask, Budget(len(S), runner)):
            sums = estimates.between(S, queries, self.stored, rows, self.layout, self.estimator)
            found.offer(Pairs(queries, rows, signed_root(sums, self.p)))

    def ranked(
        self, S: Array, counts: dict[Mask, int], last: Array, runner: Runner
    ) -> tuple[list[Array], Array]:
        """So many best rows of each mask, by their float32 scores, which suffice for a shortlist.

        The rows in `last` rank after all others, and so do those that overflow. Also returns which
        queries are near enough to the rows for such scores to mean anything.
        """
        queries, tiles = self.bound.encode_queries(S, np.float32), self.tile_spans(runner)
        best = dict.fromkeys(counts, Pairs.empty())
        most_scores = runner.rows_within(BYTES_PER_RANKED, RANKED_BYTES)
        for step in spans(len(tiles), most_scores // (len(S) * tiles[0].stop)):
            runner.check_interrupt()
            span = slice(tiles[step][0].start, tiles[step][-1].stop)
            scores = self._scores(queries, tiles[step], queries.error, runner)
            # A bound gives a row that overflows the lowest score there is.
            scores[:, scores[0] < -LAST_SCORE] = LAST_SCORE
            scores[:, last[(span.start <= last) & (last < span.stop)] - span.start] = LAST_SCORE
            for mask, count in counts.items():
                own = scores if mask.is_full else np.where(mask.allowed[span], scores, np.nan)
                places = contenders(own, min(count, own.shape[1]))
                which, rows = np.divmod(places, own.shape[1])
                new = Pairs(which, rows + span.start, own.take(places))
                best[mask] = Pairs.joined([best[mask], new]).nearest(count)
        is_near = np.abs(queries.features).max(axis=1) < LARGEST_FEATURE
        lists = [best[mask].table(count).rows for mask, count in counts.items()]
        return lists, is_near & (queries.error < np.inf)
