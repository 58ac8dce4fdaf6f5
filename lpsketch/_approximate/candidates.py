"""The sketches that `fit` may choose among, and how each ranks the neighbours in a pool of rows."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lpsketch._approximate.estimate_bound import EstimateBound
from lpsketch._approximate.estimated import EstimatedSearch
from lpsketch._approximate.learned import Overlap, Sketch
from lpsketch._approximate.options import SketchOptions
from lpsketch._approximate.sample import Pool, Sample, n_judged, sample_size
from lpsketch._approximate.shortlists import Shape
from lpsketch._approximate.sketcher import Sketcher
from lpsketch._core.rows import Rows, as_dense
from lpsketch._core.scaling import scaling_sample
from lpsketch._core.threads import MEGABYTE, Runner, spans
from lpsketch._core.types import Array
from lpsketch._core.views import Subset
from lpsketch._exact.choice import ExactSearch
from lpsketch._metrics.base import Metric
from lpsketch._sketch.basis import LearnedBasis
from lpsketch._sketch.estimates import PER_PAIR
from lpsketch._sketch.products import prepare
from lpsketch._sketch.transformer import LpSketchTransformer

# The pool has this many true neighbours of a query for each that is judged.
KNOWN_PER_NEIGHBOUR = 3
POOL_ROWS_PER_BLOCK = 1024
# Coordinates a row. A basis is learned for each group, and the second only if the first is too few.
LEARNED_WIDTHS = (15, 39, 63, 93), (141, 189, 255, 381)
# More would cost minutes to learn, and the products of their codes would not be exact in float32.
MOST_LEARNED_WIDTH = 2040
# Bases for a higher p follow a few extreme values, and rank worse than that for 4.
HIGHEST_LEARNED_P = 8
# Twice as many rows for the basis shortened shortlists by under a tenth.
TAUGHT_ROWS, FEWEST_TAUGHT_ROWS, TAUGHT_BYTES = 2000, 32, 128 * MEGABYTE
RANDOM_COMPONENTS = (16, 32, 64, 128, 256, 512)
# The k at which estimators are compared, when k is free too.
COMPARED_COMPONENTS = 64
# An automatic Gaussian matrix stays under this size. Wider data is hashed.
AUTOMATIC_MATRIX_BYTES = 128 * MEGABYTE


def values_per_component(metric: Metric) -> int:
    return (metric.even_order or 4) - 1


class Candidate(NamedTuple):
    source: LearnedBasis | Sketcher
    shape: Shape
    ranks: Array  # for each true neighbour, how many rows score no worse
    estimator: str = ""  # of one product, for a random projection


class Candidates:
    def __init__(self, exact: ExactSearch, options: SketchOptions, runner: Runner) -> None:
        self.rows, self.metric, self.options, self.runner = (
            exact.stored,
            exact.metric,
            options,
            runner,
        )
        n_rows = len(self.rows)
        # The sample comes from the front, and the rows that teach a basis from the back.
        self.shuffled = np.random.RandomState(options.seed).permutation(n_rows)
        sampled = np.sort(self.shuffled[: sample_size(options, n_rows)])
        runner.say(f"tuning on the exact neighbours of {len(sampled)} of {n_rows} rows")
        count = KNOWN_PER_NEIGHBOUR * n_judged(options, n_rows)
        self.sample = Sample.of(exact, sampled, count, runner)
        self.pool = Pool.of(self.sample, self.shuffled)
        self._pool_rows = Subset(self.rows, self.pool.places)

    def families(self) -> list[Iterator[Candidate]]:
        """Each grows ever wider. In smooth data, the basis for p = 2 ranks best whatever p is."""
        if not self.options.is_learned:
            return [self._random()]
        own = self.metric.even_order
        orders = sorted({2, own if own and own <= HIGHEST_LEARNED_P else 4})
        return [self._learned(order) for order in orders]

    def best_estimator(self, k: int, *, with_l2: bool) -> Candidate:
        """The estimator and centring that rank best at this k, of those that are left open."""
        given = self.options.estimator
        tried: list[Candidate] = []
        estimators = ["difference", "calibrated"] if given in (None, *PER_PAIR) else [str(given)]
        if with_l2:
            estimators.append("l2")
        for center in (False, True) if given is None and not self.rows.is_sparse else (False,):
            # Centring moves no other estimator.
            own = ["calibrated"] if center else estimators
            tried += self._projected(self.sketcher(k, center), own)
        asked = slice(self.options.n_neighbors)
        return min(tried, key=lambda each: np.log1p(each.ranks[:, asked]).sum())

    def beats_shrunk(self, search: EstimatedSearch) -> bool:
        """Whether the search's other estimator finds more of the pool's true neighbours."""
        shrunk = replace(search, stored=Rows(search.stored.take(self.pool.places)))
        rivals, sample = (shrunk, shrunk.without_shrinking()), self.pool.sample
        own, other = (sample.estimated_recall(each, self.runner.quietly()) for each in rivals)
        # A lead of one query's neighbours may be chance, and "shrunk" is the safer choice.
        return other > own + 1 / len(sample.rows)

    def sketcher(self, k: int, center: bool) -> Sketcher:
        automatic = "gaussian" if 8 * k * self.rows.width < AUTOMATIC_MATRIX_BYTES else "hashed"
        transformer = LpSketchTransformer(
            k,
            p=self.metric.sketch_order,
            projection=self.options.projection or automatic,
            center=center,
            random_state=self.options.seed,
        )
        return Sketcher.of(self.rows, transformer, self.runner)

    def _random(self) -> Iterator[Candidate]:
        """The lists of "shrunk" start from "l2", unless another estimator ranks better."""
        k, may_shrink = self.options.n_components, self.options.estimator in (None, "shrunk")
        best = self.best_estimator(k or COMPARED_COMPONENTS, with_l2=may_shrink)
        assert isinstance(best.source, Sketcher)
        if k:
            yield best
            return
        for k in RANDOM_COMPONENTS:
            sketcher = self.sketcher(k, hasattr(best.source.transformer, "mean_"))
            yield from self._projected(sketcher, [best.estimator])

    def _projected(self, sketcher: Sketcher, estimators: list[str]) -> Iterator[Candidate]:
        layout = sketcher.layout
        sketches, overflowed = sketcher.all_finite(self._pool_rows, "plain", self.runner.quietly())
        for estimator in estimators:
            S = prepare(sketches, layout, estimator)
            bound = EstimateBound.of(as_dense(scaling_sample(Rows(S))), layout, estimator)
            queries = bound.encode_queries(S[self.pool.sample.rows], np.float32).features
            tile = bound.encode_rows(S, np.float32)
            scores = queries @ tile.features.T
            scores[:, overflowed | (tile.error == np.inf)] = np.inf
            shape = Shape(layout.p, bound.width, is_learned=False)
            yield Candidate(sketcher, shape, self.pool.ranks(scores), estimator)

    def _learned(self, p: int) -> Iterator[Candidate]:
        rows, groups = self.rows, [list(widths) for widths in LEARNED_WIDTHS]
        if k := self.options.n_components:
            groups = [[min(values_per_component(self.metric) * k, MOST_LEARNED_WIDTH)]]
        affordable = TAUGHT_BYTES / (8 * p * rows.values_per_row)
        affordable = np.clip(affordable, FEWEST_TAUGHT_ROWS, TAUGHT_ROWS)
        n_taught = int(min(affordable, len(rows) // 3 + 1))
        overlap = Overlap.of(is_checked=not self.options.n_candidates)
        for widths in groups:
            taught = rows.take(np.sort(self.shuffled[-max(n_taught, widths[-1] + 1) :]))
            rng, k = np.random.RandomState(self.options.seed), -(-widths[-1] // (p - 1))
            widest = LearnedBasis.of(rows, taught, p, k, rng, self.metric.scales)
            coordinates = self._coordinates(widest)
            for basis in map(widest.first, widths):
                sketch = Sketch.of(coordinates, basis)
                shape = Shape(p, basis.width, is_learned=True)
                scores = sketch.scores(self.pool.sample.rows, basis.signs, overlap)
                yield Candidate(basis, shape, self.pool.ranks(scores))
                if basis.width == widest.width < widths[-1]:
                    return  # the rows have no more directions

    def _coordinates(self, basis: LearnedBasis) -> Array:
        rows, runner = self._pool_rows, self.runner
        blocks = spans(len(rows), min(basis.block_rows(rows, runner), POOL_ROWS_PER_BLOCK))
        return np.vstack(runner.each(lambda s: basis.coordinates(rows[s]), blocks, "tuning"))
