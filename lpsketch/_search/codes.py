"""What a shortlist search keeps for each row, and the candidates that it draws from that."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from lpsketch._core.caching import cached_property
from lpsketch._core.hashing import fingerprints
from lpsketch._core.rows import Rows
from lpsketch._core.threads import Runner, spans
from lpsketch._core.types import Array, Matrix, State
from lpsketch._encoders.combined import CombinedEncoder
from lpsketch._encoders.encoded import Queries, Tile
from lpsketch._encoders.learned import LearnedEncoder
from lpsketch._encoders.random import RandomEncoder, Sketcher
from lpsketch._search import recall
from lpsketch._search.estimated import estimated_distances
from lpsketch._search.pairs import Pairs, matches
from lpsketch._search.scan import BYTES_A_SCORE, shortlists

# Each of an encoder's `views` is a span of its columns that is scanned on its own.
Encoder = LearnedEncoder | CombinedEncoder | RandomEncoder
ENCODERS: dict[str, type[Encoder]] = {
    "learned": LearnedEncoder,
    "combined": CombinedEncoder,
    "random": RandomEncoder,
}

# 4 MB of scores. Smaller tiles fit the cache better, and lose it again in calls to NumPy.
SCORES_A_TILE = 2**20


@dataclass(frozen=True, eq=False)
class CodedRows:
    encoder: Encoder
    codes: Rows
    prints: Rows
    rescorer: str | None = None  # a per-pair estimator that helps to choose the shortlist
    sketches: Rows | None = None  # for the rescorer

    @classmethod
    def of(cls, rows: Rows, encoder: Encoder, rescorer: str | None, runner: Runner) -> Self:
        def filled(out: Array, function: Callable[[Matrix], Array]) -> Rows:
            size = encoder.block_rows(rows, runner)
            return Rows(runner.fill(out, lambda span: function(rows[span]), size, "sketching"))

        # Stored by column, codes are scanned twice as fast for a single query.
        codes = filled(np.empty((len(rows), encoder.width), np.float32, "F"), encoder.codes)
        coded = cls(encoder, codes, filled(np.empty(len(rows), np.uint64), fingerprints))
        if rescorer is None:
            return coded
        sketcher = coded._sketcher
        sketches = np.empty((len(rows), sketcher.layout.width))
        return replace(
            coded, rescorer=rescorer, sketches=filled(sketches, lambda X: sketcher.finite(X)[0])
        )

    def __len__(self) -> int:
        return len(self.codes)

    def extended(self, rows: Rows, runner: Runner) -> Self:
        new = self.of(rows, self.encoder, self.rescorer, runner)
        return replace(
            self,
            codes=self.codes.append(new.codes[:]),
            prints=self.prints.append(new.prints[:]),
            sketches=self.sketches and new.sketches and self.sketches.append(new.sketches[:]),
        )

    def first(self, n_rows: int) -> Self:
        """The first rows, without a rescorer."""
        span = slice(n_rows)
        return type(self)(self.encoder, self.codes.section(span), self.prints.section(span))

    def state(self) -> State:
        return {
            "encoder": self.encoder.state(),
            "codes": self.codes,
            "prints": self.prints,
            "rescorer": self.rescorer,
            "sketches": self.sketches,
        }

    @classmethod
    def from_state(cls, state: State) -> Self:
        kind = ENCODERS[state["encoder"]["kind"]]
        restored: State = {"encoder": kind.from_state(state["encoder"])}
        return cls(**state | restored)

    def left_of(self, sample: recall.Sample, runner: Runner) -> Array:
        """The sample's rows, encoded as queries."""
        queries = Rows(sample.queries)
        return runner.fill(
            np.empty((len(queries), self.encoder.width), np.float32),
            lambda span: self.encoder.left(queries[span]).features,
            self.encoder.block_rows(queries, runner),
        )

    def ranks(self, sample: recall.Sample, runner: Runner, left: Array | None = None) -> Array:
        """The shortlist that each true neighbour needs. `left` is `left_of`, if it is at hand."""
        left = self.left_of(sample, runner) if left is None else left
        sides = ((left[:, view], self.codes.columns(view)) for view in self.encoder.views)
        ranks = [recall.neighbour_ranks(sample, *side, sample.judged, runner) for side in sides]
        return recall.shared_ranks(list(map(sample.worse_of, ranks)))

    def shortlists(
        self, X: Matrix, queries: Queries, count: int, size: int, runner: Runner
    ) -> Array:
        """About `size` rows for each query, of which `count` or more are distinct."""
        views = self.encoder.views
        if self.rescorer is None or self.sketches is None:
            share = max(count, size // len(views))
            return np.hstack([self._scan(queries, view, share, runner) for view in views])
        # Half the places keep the scan's order, which is what tuning measured. The rescorer
        # fills the other half from the rows that come next.
        rows = self._scan(queries, views[0], min(2 * size, len(self)), runner)
        kept, rest = np.hsplit(rows, [size // 2])
        which = np.repeat(np.arange(len(rest)), rest.shape[1])
        S, layout = self._sketcher.finite(X)[0], self._sketcher.layout
        values = estimated_distances(self.sketches, rest.ravel(), S, which, layout, self.rescorer)
        places = size - size // 2
        return np.hstack([kept, Pairs(which, rest.ravel(), values).best(places).table(places)[1]])

    def equal_rows(self, X: Matrix, listed: Array) -> tuple[Array, Array]:
        """Queries, and rows that equal them but are not among those `listed` for them.

        A sketch need not put a row nearest to itself, least of all an outlier.
        """
        wanted = fingerprints(X)
        which, rows = matches(*self._sorted_prints, wanted, wanted, listed.shape[1])
        if not len(rows):
            return which, rows
        stride = len(self)
        new = ~np.isin(which * stride + rows, np.arange(len(listed))[:, None] * stride + listed)
        return which[new], rows[new]

    @property
    def _sketcher(self) -> Sketcher:
        assert isinstance(self.encoder, RandomEncoder)
        return self.encoder.sketcher

    @cached_property
    def _sorted_prints(self) -> tuple[Array, Array]:
        prints = self.prints[:]
        order = np.argsort(prints, kind="stable")
        return prints[order], order

    def _scan(self, queries: Queries, view: slice, size: int, runner: Runner) -> Array:
        step = min(SCORES_A_TILE, runner.rows_within(BYTES_A_SCORE, 2**30)) // len(queries.slack)
        tiles = (
            (start + span.start, Tile(part[span, view]))
            for part, start in zip(self.codes.parts, self.codes.starts, strict=False)
            for span in spans(len(part), step)
        )
        return shortlists(queries._replace(features=queries.features[:, view]), tiles, size)
