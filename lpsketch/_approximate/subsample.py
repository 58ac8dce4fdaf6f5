"""Choosing how to estimate from a random projection, by the neighbours within a few rows."""

from dataclasses import replace

import numpy as np

from lpsketch._approximate.estimate_bound import EstimateBound
from lpsketch._approximate.estimated import EstimatedSearch
from lpsketch._approximate.options import SketchOptions, sketch_order
from lpsketch._approximate.sample import FEWEST_SAMPLED, Pool, Sample
from lpsketch._approximate.sketcher import Sketcher
from lpsketch._core.rows import Rows, as_dense, product
from lpsketch._core.scaling import scaling_sample
from lpsketch._core.threads import Runner
from lpsketch._core.types import Array
from lpsketch._core.views import Subset
from lpsketch._exact.search import ExactSearch
from lpsketch._sketch.estimates import PER_PAIR
from lpsketch._sketch.products import prepare
from lpsketch._sketch.transformer import LpSketchTransformer

# With this share of wide rows and so few queries, the choice costs less than sketching them all.
SUBSAMPLED_SHARE, FEWEST_QUERIES = 1 / 12, 64
# So many values, and so many terms of their exact search, cost little in any case.
CHEAP_VALUES, CHEAP_TERMS = 2**21, 2**29
FEWEST_ROWS, MOST_ROWS = 128, 4000


class Subsample:
    """Some of the rows, and the exact neighbours among them of a few."""

    def __init__(self, exact: ExactSearch, options: SketchOptions, runner: Runner) -> None:
        self.metric, self.options, self.runner = exact.metric, options, runner.quietly()
        rows, rng = exact.stored, np.random.RandomState(options.seed)
        size = max(SUBSAMPLED_SHARE * len(rows), CHEAP_VALUES / rows.values_per_row, FEWEST_ROWS)
        size = min(max(min(int(size), MOST_ROWS), 4 * options.n_neighbors), len(rows))
        self.places = np.sort(rng.permutation(len(rows))[:size])
        self.rows, shuffled = Subset(rows, self.places), rng.permutation(size)
        affordable = CHEAP_TERMS / (size * rows.values_per_row)
        n_queries = min(int(np.clip(affordable, FEWEST_QUERIES, FEWEST_SAMPLED)), size // 2) or 1
        own, queries = ExactSearch(self.rows, self.metric), np.sort(shuffled[:n_queries])
        self.sample = Sample.of(own, queries, options.n_neighbors, own.all_rows, self.runner)
        self.pool = Pool.of(self.sample, shuffled)

    def sketcher(self, k: int, center: bool) -> Sketcher:
        assert self.options.projection
        transformer = LpSketchTransformer(
            k,
            p=sketch_order(self.metric),
            projection=self.options.projection,
            center=center,
            random_state=self.options.seed,
        )
        return Sketcher.of(self.rows, transformer, self.runner)

    def best_estimator(self, k: int, *, with_l2: bool) -> tuple[Sketcher, str]:
        """The centring and the estimator of one product that rank best, of those left open."""
        given, tried = self.options.estimator, []
        estimators = ["difference", "calibrated"] if given in (None, *PER_PAIR) else [str(given)]
        if with_l2:
            estimators.append("l2")
        for center in (False, True) if given is None and not self.rows.is_sparse else (False,):
            sketcher = self.sketcher(k, center)
            pooled = Subset(self.rows, self.pool.places)
            sketches, overflowed = sketcher.all_finite(pooled, "plain", self.runner)
            for estimator in ["calibrated"] if center else estimators:
                ranks = self._ranks(sketches, overflowed, sketcher, estimator)
                tried.append((np.log1p(ranks).sum(), sketcher, estimator))
        _, sketcher, estimator = min(tried, key=lambda each: each[0])
        return sketcher, estimator

    def measured(self, search: EstimatedSearch) -> EstimatedSearch:
        """With its recall among these rows, and without "shrunk" if that finds fewer of them."""
        if len(self.places) == 1:
            return replace(search, known_recall=1.0)
        own = replace(search, stored=Rows(search.stored.take(self.places)))
        recall = self.sample.estimated_recall(own, own.n_neighbors, self.runner)
        if search.ranker != search.estimator:
            other = self.sample.estimated_recall(
                own.without_shrinking(), own.n_neighbors, self.runner
            )
            # A lead of one query's neighbours may be chance, and "shrunk" is the safer choice.
            if other > recall + 1 / len(self.sample.rows):
                return replace(search.without_shrinking(), known_recall=other)
        return replace(search, known_recall=recall)

    def _ranks(
        self, sketches: Array, overflowed: Array, sketcher: Sketcher, estimator: str
    ) -> Array:
        S = prepare(sketches, sketcher.layout, estimator)
        bound = EstimateBound.of(as_dense(scaling_sample(Rows(S))), sketcher.layout, estimator)
        queries = bound.encode_queries(S[self.pool.sample.rows], np.float32).features
        tile = bound.encode_rows(S, np.float32)
        scores = product(queries, tile.features.T)
        scores[:, overflowed | (tile.error == np.inf)] = np.inf
        return self.pool.ranks(scores)
