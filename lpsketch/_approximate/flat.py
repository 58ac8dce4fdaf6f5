"""Sketches in float32, which a query scores all at once by a matrix product."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from lpsketch._approximate.encoders import Encoder, RandomEncoder, encode_all, encoder_from_state
from lpsketch._approximate.ranking import SURROUNDING_ROWS, Listed, Ranking
from lpsketch._core.masks import Mask
from lpsketch._core.rows import Rows
from lpsketch._core.threads import Runner
from lpsketch._core.types import Array, Matrix, State
from lpsketch._exact import costs
from lpsketch._exact.bounded_scan import contenders
from lpsketch._exact.pairs import Pairs
from lpsketch._sketch import estimates
from lpsketch._sketch.shrunk import NO_PRIOR, Prior, learned_prior


@dataclass(frozen=True, eq=False)
class FlatSketches:
    encoder: Encoder
    vectors: Array
    rescorer: str | None = None  # a per-pair estimator that helps to choose the shortlist
    whole: Rows | None = None  # the transformer's output, for the rescorer
    prior: Prior = NO_PRIOR  # for the rescorer "shrunk"

    n_blocks = 0  # nothing is probed

    @classmethod
    def of(cls, rows: Rows, encoder: Encoder, rescorer: str | None, runner: Runner) -> Self:
        whole, prior = _whole(rows, encoder, runner) if rescorer else None, None
        if whole and rescorer == "shrunk":
            assert isinstance(encoder, RandomEncoder)
            prior = learned_prior(whole, encoder.sketcher.layout)
        return cls(encoder, encode_all(rows, encoder, runner), rescorer, whole, prior or NO_PRIOR)

    def moved_to(self, rows: Rows, known: Array, runner: Runner) -> tuple[Self, Array]:
        """As `Search.moved_to`, and the rows that it leaves to exact search, which are none."""
        vectors, whole = self.vectors[known], self.whole and Rows(self.whole.take(known))
        if len(rows) > len(known):
            new = rows.section(slice(len(known), None))
            vectors = np.vstack([vectors, encode_all(new, self.encoder, runner)])
            if whole is not None:
                whole = whole.append(_whole(new, self.encoder, runner)[:])
        return replace(self, vectors=vectors, whole=whole), np.empty(0, np.int64)

    def ranking(self, X: Matrix, mask: Mask) -> Ranking:
        return FlatRanking(self, X, mask)

    def scoring_cost(self, n_probes: float) -> float:
        return len(self.vectors) * (costs.SCORE + costs.PRODUCT_TERM * self.encoder.width)

    def score_bytes(self, n_probes: int) -> int:
        return 6 * len(self.vectors)

    def state(self) -> State:
        return {
            "kind": "flat",
            "encoder": self.encoder.state(),
            "vectors": self.vectors,
            "rescorer": self.rescorer,
            "whole": self.whole,
            "prior": tuple(self.prior),
        }

    @classmethod
    def from_state(cls, state: State) -> Self:
        encoder = encoder_from_state(state["encoder"])
        prior = Prior(*state.get("prior", NO_PRIOR))
        return cls(encoder, state["vectors"], state["rescorer"], state["whole"], prior)


def _whole(rows: Rows, encoder: Encoder, runner: Runner) -> Rows:
    assert isinstance(encoder, RandomEncoder)
    sketcher, size = encoder.sketcher, encoder.block_rows(rows, runner)
    sketches = np.empty((len(rows), sketcher.layout.width))
    return Rows(runner.fill(sketches, lambda span: sketcher.finite(rows[span])[0], size))


class FlatRanking:
    allowed_share: Array | float = 1.0

    def __init__(self, sketches: FlatSketches, X: Matrix, mask: Mask) -> None:
        vectors = sketches.encoder.encode_queries(X)
        self.sketches, self.X, self.is_served = sketches, X, vectors[:, -1] != 0
        self.scores, self.n_given = vectors @ sketches.vectors.T, 0
        self.n_allowed = mask.count
        if not mask.is_full:
            n_rows = self.scores.shape[1]
            queries, rows = np.divmod(
                contenders(self.scores, min(SURROUNDING_ROWS, n_rows)), n_rows
            )
            self.allowed_share = np.bincount(queries, mask.allowed[rows]) / np.bincount(queries)
            self.scores += np.where(mask.allowed, np.float32(0), np.float32(np.nan))

    def next_best(self, length: int, n_probes: int) -> Listed:
        rows = self._rescored(length) if self.sketches.rescorer else self._lowest(length)
        np.put_along_axis(self.scores, rows, np.inf, axis=1)
        places = np.broadcast_to(np.arange(self.n_given, self.n_given + length), rows.shape)
        self.n_given += length
        return Listed(rows, places, np.zeros(rows.shape, np.int64))

    def keep(self, queries: Array) -> None:
        if len(queries) < len(self.scores):
            self.scores, self.X = self.scores[queries], self.X[queries]

    def _lowest(self, length: int) -> Array:
        places = contenders(self.scores, length)
        queries, rows = np.divmod(places, self.scores.shape[1])
        return Pairs(queries, rows, self.scores.ravel()[places]).nearest(length).table(length).rows

    def _rescored(self, length: int) -> Array:
        """Half the places keep the scan's order. The rescorer fills the rest from the next rows."""
        encoder, whole = self.sketches.encoder, self.sketches.whole
        rescorer = self.sketches.rescorer
        assert isinstance(encoder, RandomEncoder) and whole and rescorer
        rows = self._lowest(min(2 * length, self.n_allowed - self.n_given))
        kept, rest = np.hsplit(rows, [length // 2])
        queries, rows = np.arange(len(rest)).repeat(rest.shape[1]), rest.ravel()
        S, n_open = encoder.sketcher.finite(self.X)[0], length - length // 2
        layout, prior = encoder.sketcher.layout, self.sketches.prior
        values = estimates.between(S, queries, whole, rows, layout, rescorer, prior)
        return np.hstack([kept, Pairs(queries, rows, values).nearest(n_open).table(n_open).rows])
