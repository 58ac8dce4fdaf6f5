"""Comparing encoders on a pool of rows, to find the one whose queries cost least."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lpsketch._approximate.encoders import Encoder, LearnedEncoder, RandomEncoder, encoding_cost
from lpsketch._approximate.estimated import EstimatedSearch
from lpsketch._approximate.options import SketchOptions
from lpsketch._approximate.quantized import scoring_cost
from lpsketch._approximate.sample import Sample, n_judged
from lpsketch._approximate.search import EXPECTED_PLACE, WITNESSES_PER_NEIGHBOUR
from lpsketch._approximate.sketcher import Sketcher
from lpsketch._core.caching import cached_property
from lpsketch._core.checks import is_even
from lpsketch._core.norms import Norm
from lpsketch._core.rows import Rows
from lpsketch._core.threads import MEGABYTE, Runner
from lpsketch._core.types import Array, Matrix
from lpsketch._core.views import Subset
from lpsketch._exact import costs
from lpsketch._exact.choice import ExactSearch
from lpsketch._sketch.estimates import PER_PAIR
from lpsketch._sketch.transformer import LpSketchTransformer

POOL_ROWS, POOL_QUERIES = 4000, 128
# On images, lists grow as this power of the number of rows, and end this much longer than needed.
LENGTH_EXPONENT, OVERSHOOT = 0.3, 1.4
# A query scores about this many times the root of the number of rows.
SCORED_PER_ROOT = 22
# Coordinates a row. A basis is learned for each group, and the second only if the first is too few.
LEARNED_WIDTHS = (15, 39, 63, 93), (141, 189, 255, 381)
# More would cost minutes to learn, and overflow the scores.
MOST_LEARNED_WIDTH = 2040
# Bases for a higher p follow a few extreme values, and rank worse than that for 4.
HIGHEST_LEARNED_P = 8
# Twice as many rows for the basis shortened shortlists by under a tenth.
BASIS_ROWS, FEWEST_BASIS_ROWS, BASIS_BYTES = 2000, 32, 128 * MEGABYTE
RANDOM_COMPONENTS = (16, 32, 64, 128, 256, 512)
# The k at which estimators are compared, when k is free too.
COMPARED_COMPONENTS = 64
# An automatic Gaussian matrix stays under this size. Wider data is hashed.
AUTOMATIC_MATRIX_BYTES = 128 * MEGABYTE
# A wider encoder is tried only while it could be this much cheaper.
WORTH_WIDENING = 1.3
# A shortlist must be this many times as long as the mean place of its witnesses, for a recall
# of 0.99. Misses are taken to fall as the square of that factor.
SAFETY = 6.0


def safety_for(target_recall: float) -> float:
    return SAFETY * (0.01 / (1 - target_recall)) ** 0.5


def values_per_component(p: float) -> int:
    return int(p) - 1 if is_even(p) else 3


class Choice(NamedTuple):
    shortfall: float  # the neighbours that the user's own n_candidates would miss
    cost: float
    encoder: Encoder

    def merit(self) -> tuple[float, float]:
        """Lower is better: first come as near the target as any encoder can."""
        return self.shortfall, self.cost


@dataclass
class Comparison:
    rows: Rows
    norm: Norm
    options: SketchOptions
    runner: Runner

    @cached_property
    def shuffled(self) -> Array:
        """Samples come from the front, and the rows that teach a basis from the back."""
        return np.random.RandomState(self.options.seed).permutation(len(self.rows))

    def best_learned(self) -> Encoder:
        """In smooth data, the basis for p = 2 ranks best whatever p is."""
        p = self.norm.p
        orders = sorted({2, int(p) if is_even(p) and p <= HIGHEST_LEARNED_P else 4})
        choices = (self._cheapest(self._learned(order)) for order in orders)
        return min(choices, key=Choice.merit).encoder

    def best_estimator(self, k: int) -> RandomEncoder:
        """The estimator and centring that rank best at this k, of those that are left open."""
        given, tried = self.options.estimator, []
        estimators = ["difference", "calibrated"] if given in (None, *PER_PAIR) else [str(given)]
        if given == "shrunk":
            estimators.append("l2")
        for center in (False, True) if given is None and not self.rows.is_sparse else (False,):
            sketcher = self.sketcher(k, center)
            # Centring does not move the difference estimator.
            names = [name for name in estimators if not (center and name == "difference")]
            tried += [RandomEncoder.of(self.rows, sketcher, name) for name in names]
        if len(tried) == 1:
            return tried[0]
        asked = slice(self.options.n_neighbors)
        return min(tried, key=lambda each: np.log1p(self._random_ranks(each)[:, asked]).sum())

    def beats_shrunk(self, search: EstimatedSearch) -> bool:
        """Whether the search's other estimator finds more of the pool's true neighbours."""
        shrunk = replace(search, stored=Rows(search.stored.take(self.shuffled[:POOL_ROWS])))
        rivals, sample = (shrunk, shrunk.without_shrinking()), self._sample
        own, other = (sample.estimated_recall(each, self.runner.quietly()) for each in rivals)
        # A lead of one query's neighbours may be chance, and "shrunk" is the safer choice.
        return other > own + 1 / len(sample.rows)

    def best_random(self) -> Encoder:
        best = self.best_estimator(self.options.n_components or COMPARED_COMPONENTS)
        if self.options.n_components:
            return best
        sketchers = (self.sketcher(k, best.sketcher.transformer.center) for k in RANDOM_COMPONENTS)
        tried = (RandomEncoder.of(self.rows, sketcher, best.estimator) for sketcher in sketchers)
        return self._cheapest((each, self._random_ranks(each)) for each in tried).encoder

    def sketcher(self, k: int, center: bool) -> Sketcher:
        automatic = "gaussian" if 8 * k * self.rows.width < AUTOMATIC_MATRIX_BYTES else "hashed"
        transformer = LpSketchTransformer(
            k,
            p=int(self.norm.p),
            projection=self.options.projection or automatic,
            center=center,
            random_state=self.options.seed,
        )
        return Sketcher.of(self.rows, transformer, self.runner)

    def _learned(self, p: int) -> Iterator[tuple[Encoder, Array]]:
        """Ever wider bases for `p`, each with the ranks that it gives."""
        rows, step = self.rows, values_per_component(self.norm.p)
        groups = [list(widths) for widths in LEARNED_WIDTHS]
        if self.options.n_components:
            groups = [[min(step * self.options.n_components, MOST_LEARNED_WIDTH)]]
        affordable = BASIS_BYTES / (8 * p * rows.values_per_row)
        n_taught = int(min(np.clip(affordable, FEWEST_BASIS_ROWS, BASIS_ROWS), len(rows) // 3 + 1))
        for widths in groups:
            taught = rows.take(np.sort(self.shuffled[-max(n_taught, widths[-1] + 1) :]))
            rng, k = np.random.RandomState(self.options.seed), -(-widths[-1] // (p - 1))
            widest = LearnedEncoder.of(rows, taught, p, k, rng, self.norm.scales)
            coordinates = self._encoded_pool(widest.coordinates, widest)
            for encoder in map(widest.first, widths):
                queries = encoder.queries_from(coordinates[self._sample.rows])
                yield encoder, self._ranks(queries, encoder.rows_from(coordinates))
                if encoder.width == widest.width < widths[-1]:
                    return  # the rows have no more directions

    def _cheapest(self, tried: Iterator[tuple[Encoder, Array]]) -> Choice:
        """Of encoders that grow wider, the one whose queries cost least at the target."""
        options, n_rows, seen = self.options, len(self.rows), []
        for encoder, ranks in tried:
            ranks, count = ranks * (n_rows / len(self._pool)) ** LENGTH_EXPONENT, ranks.shape[1]
            depths = ranks.sum(axis=1) / max(count, 1) - EXPECTED_PLACE * count
            lengths = OVERSHOOT * safety_for(options.target_recall) * depths
            length, shortfall = float(np.minimum(np.maximum(lengths, count), n_rows).mean()), 0.0
            if options.n_candidates:
                length, asked = options.n_candidates, ranks[:, : options.n_neighbors]
                shortfall = max(
                    np.sum(asked > length) - (1 - options.target_recall) * asked.size, 0
                )
            seen.append(Choice(shortfall, self._cost(encoder, length), encoder))
            best = min(seen, key=Choice.merit)
            hoped = self._cost(encoder, min(length, 4 * count))
            if not best.shortfall and WORTH_WIDENING * hoped > best.cost:
                break
        return best

    def _cost(self, encoder: Encoder, length: float) -> float:
        rows, width, root = self.rows, encoder.width, len(self.rows) ** 0.5
        is_learned = isinstance(encoder, LearnedEncoder)
        scoring = len(rows) * (costs.SCORE + costs.PRODUCT_TERM * width)
        if is_learned and not self.options.n_candidates:
            scoring = scoring_cost(width, 2 * root, min(SCORED_PER_ROOT * root, len(rows)))
        return encoding_cost(rows, encoder) + scoring + length * costs.candidate(rows, self.norm.p)

    @cached_property
    def _pool(self) -> Rows:
        return Subset(self.rows, self.shuffled[:POOL_ROWS])

    @cached_property
    def _sample(self) -> Sample:
        rows = np.arange(min(POOL_QUERIES, len(self._pool) // 2 + 1))
        count = WITNESSES_PER_NEIGHBOUR * n_judged(self.options, len(self._pool))
        return Sample.of(ExactSearch(self._pool, self.norm), rows, count, self.runner)

    def _encoded_pool(self, function: Callable[[Matrix], Array], encoder: Encoder) -> Array:
        pool, size = self._pool, encoder.block_rows(self.rows, self.runner)
        return np.vstack(
            self.runner.map(lambda span: function(pool[span]), len(pool), size, "tuning")
        )

    def _random_ranks(self, encoder: RandomEncoder) -> Array:
        queries = encoder.encode_queries(self._sample.queries)
        return self._ranks(queries, self._encoded_pool(encoder.encode_rows, encoder))

    def _ranks(self, queries: Array, vectors: Array) -> Array:
        """For each true neighbour, how many other rows of the pool score no worse."""
        scores, own = queries @ vectors.T, self._sample.rows
        scores[own, own] = np.inf
        targets = np.take_along_axis(scores, self._sample.truth.rows, axis=1)
        scores.sort()
        pairs = zip(scores, targets, strict=True)
        return np.array([row.searchsorted(at, "right") for row, at in pairs])
