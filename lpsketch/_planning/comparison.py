"""Trying encoders on a share of the rows, to find the one whose queries cost least."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import tee
from typing import NamedTuple

import numpy as np

from lpsketch._core.rows import Rows
from lpsketch._core.threads import Runner
from lpsketch._core.types import Array, Matrix
from lpsketch._encoders.combined import CombinedEncoder
from lpsketch._encoders.learned import LearnedEncoder
from lpsketch._encoders.random import RandomEncoder
from lpsketch._planning import costs, encoders
from lpsketch._search import recall
from lpsketch._search.codes import Encoder
from lpsketch._search.settings import Settings

# The k at which estimators are compared, when k is free too.
TRIAL_COMPONENTS = 64
# Each width among the choices is about this many times the one before, or more.
WIDTH_STEP = 1.25
# A second scan can pay only where a query costs this many times the first.
RERANKING_DOMINATES = 3


class Choice(NamedTuple):
    """An encoder, with what its trial found, if it had one."""

    encoder: Encoder
    shortfall: int = 0  # how many candidates the user's own n_candidates lacks
    cost: float = 0.0  # of a query

    def merit(self) -> tuple[int, float]:
        """Lower is better: first come as near the target as any encoder can."""
        return self.shortfall, self.cost


@dataclass
class Trial:
    """Compares encoders by where they rank the sample's neighbours among a pool of rows."""

    rows: Rows
    settings: Settings
    sample: recall.Sample | None  # None if there is only one row
    rng: np.random.RandomState
    runner: Runner

    def __post_init__(self) -> None:
        self._count = self.settings.n_neighbors
        if self.sample is not None:
            self.sample = self.sample.first(recall.shallow_depth(self._count))
            n_pooled = encoders.pool_rows(len(self.rows))
            pool = np.sort(self.rng.permutation(len(self.rows))[:n_pooled])
            sampled = np.union1d(self.sample.judged, self.sample.indices)
            self._involved = np.union1d(pool, sampled)
            self._pool = np.searchsorted(self._involved, pool)

    def best_learned(self) -> Choice:
        rows, p = self.rows, self.settings.p
        components = encoders.learned_components(rows, self.settings)
        others = np.arange(len(rows))
        others = others if self.sample is None else np.delete(others, self.sample.indices)
        wanted = max(encoders.basis_rows(rows, p), (p - 1) * (self.settings.n_components or 0) + 1)
        taught = rows.take(np.sort(self.rng.permutation(others)[:wanted]))
        widest = LearnedEncoder.of(rows, taught, p, components[-1], self.rng)
        if self.sample is None or len(components) == 1:
            return Choice(widest)
        own, again = tee(self._narrowings(widest, components))
        best = self._cheapest(own)
        if p == 2 or best.cost < RERANKING_DOMINATES * self._cost(best.encoder, 0):
            return best
        widths = [(p - 1) * k for k in components]
        euclidean = self._narrowings(
            LearnedEncoder.of(rows, taught, 2, widths[-1], self.rng), widths
        )
        combined = self._cheapest(
            (CombinedEncoder(first, second), recall.shared_ranks([first_ranks, second_ranks]))
            for (first, first_ranks), (second, second_ranks) in zip(again, euclidean, strict=True)
        )
        return min(best, combined, key=Choice.merit)

    def best_ranking(self, k: int) -> RandomEncoder:
        """The estimator and centring that rank best at this k."""
        tried = list(encoders.random_encoders(self.rows, self.settings, k, self.runner))
        if self.sample is None or len(tried) == 1:
            return tried[0]
        return min(tried, key=lambda e: np.log1p(self._random_ranks(e)[:, : self._count]).mean())

    def best_random(self) -> Choice:
        best = self.best_ranking(self.settings.n_components or TRIAL_COMPONENTS)
        if self.sample is None or self.settings.n_components:
            return Choice(best)
        center = best.sketcher.transformer.center
        sketchers = (
            encoders.fit_sketcher(self.rows, self.settings, k, center, self.runner)
            for k in encoders.RANDOM_COMPONENTS
        )
        tried = (RandomEncoder.of(self.rows, sketcher, best.estimator) for sketcher in sketchers)
        return self._cheapest((encoder, self._random_ranks(encoder)) for encoder in tried)

    def _narrowings(
        self, widest: LearnedEncoder, components: list[int]
    ) -> Iterator[tuple[LearnedEncoder, Array]]:
        assert self.sample is not None
        coordinates = self._encode(widest.coordinates, widest)
        own = coordinates[np.searchsorted(self._involved, self.sample.indices)]
        for encoder in map(widest.narrowed, components):
            yield (
                encoder,
                self._ranks(encoder.left_from(own).features, encoder.codes_from(coordinates)),
            )

    def _cheapest(self, tried: Iterator[tuple[Encoder, Array]]) -> Choice:
        """Of encoders that grow wider, the one whose queries cost least at the target."""
        settings, seen = self.settings, []
        for encoder, ranks in tried:
            size = recall.needed_size(ranks, self._count, settings.target_recall, len(self.rows))
            shortfall = max(0, size - settings.n_candidates) if settings.n_candidates else 0
            seen.append(
                Choice(encoder, shortfall, self._cost(encoder, settings.n_candidates or size))
            )
            best = min(seen, key=Choice.merit)
            if not best.shortfall and WIDTH_STEP * self._cost(encoder, 0) > best.cost:
                break
        return best

    def _cost(self, encoder: Encoder, size: int) -> float:
        return costs.shortlist_query(self.rows, self.settings.p, encoder.width, size)

    def _encode(self, function: Callable[[Matrix], Array], encoder: Encoder) -> Array:
        def block(span: slice) -> Array:
            return function(self.rows.take(self._involved[span]))

        size = encoder.block_rows(self.rows, self.runner)
        return np.concatenate(self.runner.map(block, len(self._involved), size, "tuning"))

    def _random_ranks(self, encoder: RandomEncoder) -> Array:
        assert self.sample is not None
        left = encoder.left(self.sample.queries).features
        return self._ranks(left, self._encode(encoder.codes, encoder))

    def _ranks(self, left: Array, codes: Array) -> Array:
        assert self.sample is not None
        places = np.searchsorted(self._involved, self.sample.judged)
        pool = Rows(codes[self._pool])
        ranks = recall.neighbour_ranks(self.sample, left, Rows(codes), places, self.runner, pool)
        return self.sample.worse_of(ranks * len(self.rows) // len(pool))
