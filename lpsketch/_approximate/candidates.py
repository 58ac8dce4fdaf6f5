"""The learned sketches that `fit` may choose among, and how each ranks a pool of rows."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lpsketch._approximate.learned import Overlap, Sketch
from lpsketch._approximate.options import SketchOptions, sketch_order
from lpsketch._approximate.sample import Pool, Sample, n_judged, sample_size
from lpsketch._approximate.shortlists import Shape
from lpsketch._core.threads import MEGABYTE, Runner, spans
from lpsketch._core.types import Array
from lpsketch._core.views import Subset
from lpsketch._exact.search import ExactSearch
from lpsketch._sketch.basis import LearnedBasis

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
MOST_LEARNING_ROWS, FEWEST_LEARNING_ROWS, LEARNING_BYTES = 2000, 32, 128 * MEGABYTE


class Candidate(NamedTuple):
    basis: LearnedBasis
    shape: Shape
    ranks: Array  # for each true neighbour, how many rows score no worse


class Candidates:
    def __init__(self, exact: ExactSearch, options: SketchOptions, runner: Runner) -> None:
        self.rows, self.metric = exact.stored, exact.metric
        self.options, self.runner = options, runner
        n_rows = len(self.rows)
        # The sample comes from the front, and the rows for a basis from the back.
        self.shuffled = np.random.RandomState(options.seed).permutation(n_rows)
        sampled = np.sort(self.shuffled[: sample_size(options, n_rows)])
        runner.say(f"tuning on the exact neighbours of {len(sampled)} of {n_rows} rows")
        count = KNOWN_PER_NEIGHBOUR * n_judged(options, n_rows)
        self.sample = Sample.of(exact, sampled, count, exact.all_rows, runner)
        self.pool = Pool.of(self.sample, self.shuffled)
        self._pool_rows = Subset(self.rows, self.pool.places)

    def families(self) -> list[Iterator[Candidate]]:
        """Each grows ever wider. In smooth data, the basis for p = 2 ranks best whatever p is."""
        own = self.metric.formula.even_order
        orders = sorted({2, own if own and own <= HIGHEST_LEARNED_P else 4})
        return [self._learned(order) for order in orders]

    def _learned(self, p: int) -> Iterator[Candidate]:
        rows, groups = self.rows, [list(widths) for widths in LEARNED_WIDTHS]
        if k := self.options.n_components:
            groups = [[min((sketch_order(self.metric) - 1) * k, MOST_LEARNED_WIDTH)]]
        affordable = LEARNING_BYTES / (8 * p * rows.values_per_row)
        affordable = np.clip(affordable, FEWEST_LEARNING_ROWS, MOST_LEARNING_ROWS)
        n_basis_rows = int(min(affordable, len(rows) // 3 + 1))
        overlap = Overlap.of(is_checked=not self.options.n_candidates)
        for widths in groups:
            basis_rows = rows.take(np.sort(self.shuffled[-max(n_basis_rows, widths[-1] + 1) :]))
            rng, k = np.random.RandomState(self.options.seed), -(-widths[-1] // (p - 1))
            widest = LearnedBasis.of(rows, basis_rows, p, k, rng, self.metric.formula.scales)
            coordinates = self._coordinates(widest)
            for basis in map(widest.first, widths):
                sketch = Sketch.of(coordinates, basis)
                shape = Shape(p, basis.width, "learned")
                scores = sketch.scores(self.pool.sample.rows, basis.signs, overlap)
                yield Candidate(basis, shape, self.pool.ranks(scores))
                if basis.width == widest.width < widths[-1]:
                    return  # the rows have no more directions

    def _coordinates(self, basis: LearnedBasis) -> Array:
        rows, runner = self._pool_rows, self.runner
        blocks = spans(len(rows), min(basis.block_rows(rows, runner), POOL_ROWS_PER_BLOCK))
        return np.vstack(runner.each(lambda s: basis.coordinates(rows[s]), blocks, "tuning"))
