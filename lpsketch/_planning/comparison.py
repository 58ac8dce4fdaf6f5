"""Comparing encoders on a pool of rows, to find the one whose queries cost least."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lpsketch._core.caching import cached_property
from lpsketch._core.rows import Rows
from lpsketch._core.selection import Selection
from lpsketch._core.threads import Runner
from lpsketch._core.types import Array, Matrix
from lpsketch._encoders.learned import LearnedEncoder
from lpsketch._encoders.random import RandomEncoder
from lpsketch._planning import costs, encoders
from lpsketch._planning.sample import Sample, n_judged, sample_size
from lpsketch._planning.schedule import n_cells, spare_for
from lpsketch._planning.settings import Settings
from lpsketch._search.exact import ExactSearch
from lpsketch._search.index import RowIndex
from lpsketch._search.shortlist import EXPECTED_PLACE, WITNESSES_A_NEIGHBOUR
from lpsketch._search.sketches import Encoder

POOL_ROWS, POOL_QUERIES = 5000, 160
# On images, lists grow as this power of the number of rows, and end this much longer than needed.
LENGTH_EXPONENT, OVERSHOOT = 0.3, 1.4
# The k at which estimators are compared, when k is free too.
COMPARED_COMPONENTS = 64
# A wider encoder is tried only while it could be this much cheaper.
WORTH_WIDENING = 1.15


class Choice(NamedTuple):
    encoder: Encoder
    work: costs.Shortlisting
    shortfall: float = 0.0  # the recall that the user's own n_candidates lacks
    cost: float = 0.0

    def merit(self) -> tuple[float, float]:
        """Lower is better: first come as near the target as any encoder can."""
        return self.shortfall, self.cost


@dataclass
class Comparison:
    index: RowIndex  # for exact search
    settings: Settings
    runner: Runner

    @property
    def rows(self) -> Rows:
        return self.index.distinct

    def full_sample(self) -> Sample | None:
        """Rows that no basis was taught, with their neighbours among all. None for a single row."""
        size = sample_size(self.settings, len(self.rows))
        if not size:
            return None
        self.runner.say(f"tuning on the exact neighbours of {size} of {len(self.rows)} rows")
        return self._sample_of(self.rows, np.sort(self._shuffled[:size]))

    def best_learned(self) -> Choice:
        orders = encoders.learned_orders(self.settings.p)
        return min((self._cheapest(self._learned(order)) for order in orders), key=Choice.merit)

    def best_ranking(self, k: int) -> RandomEncoder:
        """The estimator and centring that rank best at this k."""
        tried = list(encoders.random_encoders(self.rows, self.settings, k, self.runner))
        if len(tried) == 1:
            return tried[0]
        return min(
            tried,
            key=lambda encoder: np.log1p(
                self._random_ranks(encoder)[:, : self.settings.n_neighbors]
            ).sum(),
        )

    def best_random(self) -> Choice:
        best = self.best_ranking(self.settings.n_components or COMPARED_COMPONENTS)
        center = best.sketcher.transformer.center
        sketchers = (
            encoders.fit_sketcher(self.rows, self.settings, k, center, self.runner)
            for k in encoders.RANDOM_COMPONENTS
        )
        wider = (RandomEncoder.of(self.rows, sketcher, best.estimator) for sketcher in sketchers)
        tried = [best] if self.settings.n_components else wider
        return self._cheapest((encoder, self._random_ranks(encoder)) for encoder in tried)

    @cached_property
    def _shuffled(self) -> Array:
        """Samples come from the front, and the rows that teach a basis from the back."""
        return np.random.RandomState(self.settings.seed).permutation(len(self.rows))

    @cached_property
    def _pool(self) -> Rows:
        return Selection(self.rows, self._shuffled[:POOL_ROWS])

    @cached_property
    def _sample(self) -> Sample:
        return self._sample_of(self._pool, np.arange(min(POOL_QUERIES, len(self._pool) // 2 + 1)))

    def _sample_of(self, rows: Rows, indices: Array) -> Sample:
        plan = self.index.exact_plan
        plan = plan._replace(saving=plan.saving * len(rows) / len(self.rows))
        count = WITNESSES_A_NEIGHBOUR * n_judged(self.settings, len(rows))
        return Sample.of(ExactSearch(rows, self.index.norm, plan), indices, count, self.runner)

    def _learned(self, order: int) -> Iterator[tuple[Encoder, Array]]:
        widths = encoders.learned_widths(self.rows, self.settings, order)
        n_taught = max(encoders.basis_rows(self.rows, order), widths[-1] + 1)
        taught = self.rows.take(np.sort(self._shuffled[-n_taught:]))
        rng, k = np.random.RandomState(self.settings.seed), -(-widths[-1] // (order - 1))
        widest = LearnedEncoder.of(self.rows, taught, order, k, rng, self.index.norm.scales)
        coordinates = self._encode(widest.coordinates, widest)
        for encoder in map(widest.first, widths):
            left = encoder.left_from(coordinates[self._sample.indices]).features
            yield encoder, self._ranks(left, encoder.codes_from(coordinates))

    def _cheapest(self, tried: Iterator[tuple[Encoder, Array]]) -> Choice:
        """Of encoders that grow wider, the one whose queries cost least at the target."""
        settings, n_rows, seen = self.settings, len(self.rows), []
        for encoder, ranks in tried:
            ranks = ranks * (n_rows / len(self._pool)) ** LENGTH_EXPONENT
            spare, count = OVERSHOOT * spare_for(settings.target_recall), ranks.shape[1]
            lengths = np.maximum(
                spare * (ranks.sum(axis=1) / max(count, 1) - EXPECTED_PLACE * count), count
            )
            length, shortfall = float(np.minimum(lengths, n_rows).mean()), 0.0
            if settings.n_candidates:
                length, asked = settings.n_candidates, ranks[:, : settings.n_neighbors]
                shortfall = max(
                    np.sum(asked > length) - (1 - settings.target_recall) * asked.size, 0
                )
            learned = isinstance(encoder, LearnedEncoder)
            in_cells = learned and n_cells(settings, n_rows)
            scanned = min(costs.SCANNED_ROOTS * n_rows**0.5, n_rows) if in_cells else n_rows
            order = encoder.p if isinstance(encoder, LearnedEncoder) else int(settings.p)
            work = costs.Shortlisting(order, encoder.width, scanned, length)
            seen.append(Choice(encoder, work, shortfall, self._cost(work)))
            best = min(seen, key=Choice.merit)
            shortest = 2 * count
            hoped = self._cost(work._replace(length=min(length, shortest)))
            if not best.shortfall and WORTH_WIDENING * hoped > best.cost:
                break
        return best

    def _cost(self, work: costs.Shortlisting) -> float:
        return work.cost(self.rows, self.settings.p).blended

    def _encode(self, function: Callable[[Matrix], Array], encoder: Encoder) -> Array:
        size = encoder.block_rows(self.rows, self.runner)
        blocks = self.runner.map(
            lambda span: function(self._pool[span]), len(self._pool), size, "tuning"
        )
        return np.concatenate(blocks)

    def _random_ranks(self, encoder: RandomEncoder) -> Array:
        left = encoder.left(self._sample.queries).features
        return self._ranks(left, self._encode(encoder.codes, encoder))

    def _ranks(self, left: Array, codes: Array) -> Array:
        """For each true neighbour, how many other rows of the pool score no worse."""
        scores, own = left @ codes.T, self._sample.indices
        scores[own, own] = np.inf
        targets = np.take_along_axis(scores, self._sample.neighbours, axis=1)
        scores.sort()
        return np.array(
            [row.searchsorted(at, "right") for row, at in zip(scores, targets, strict=True)]
        )
