"""Search that scans sketches for a shortlist, and ranks it by true distance."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np

from lpsketch._core.hashing import fingerprints
from lpsketch._core.rows import Rows
from lpsketch._core.threads import Runner, spans
from lpsketch._core.types import Array, Matrix, State
from lpsketch._encoders.combined import CombinedEncoder
from lpsketch._encoders.encoded import Queries, Tile
from lpsketch._encoders.learned import LearnedEncoder
from lpsketch._encoders.random import RandomEncoder
from lpsketch._search import compiled, recall
from lpsketch._search.base import BlockSearch, Report
from lpsketch._search.cells import Cells
from lpsketch._search.estimated import estimated_distances
from lpsketch._search.exact import ExactSearch
from lpsketch._search.pairs import Neighbours, Pairs, matches
from lpsketch._search.scan import shortlists
from lpsketch._sketch.metric import SketchedLpMetric

# Each of an encoder's `views` is a span of its columns that is scanned on its own.
Encoder = LearnedEncoder | CombinedEncoder | RandomEncoder
ENCODERS: dict[str, type[Encoder]] = {
    "learned": LearnedEncoder,
    "combined": CombinedEncoder,
    "random": RandomEncoder,
}

# Each cell meets only some of a block's queries, so blocks are larger where there are cells.
QUERIES_A_BLOCK = {False: 256, True: 1024}
# 4 MB of scores. Smaller tiles fit the cache better, and lose it again in calls to NumPy.
SCORES_A_TILE = 2**20
BYTES_A_SCORE = 64  # if it becomes a candidate, as it does when all rows tie
# Rows from `partial_fit` are searched exactly until they are this share of all rows.
FRESH_SHARE = 1 / 64


def for_each_row(
    function: Callable[[Matrix], Array], rows: Rows, size: int, runner: Runner
) -> Array:
    """`function` of every block, in one array that is allocated once."""
    first = function(rows[:1])
    # Codes, the float32 results, go by column: one query then scans them twice as fast.
    order: Literal["C", "F"] = "F" if first.dtype == np.float32 else "C"
    result = np.empty((len(rows), *first.shape[1:]), first.dtype, order)

    def fill(span: slice) -> None:
        result[span] = function(rows[span])

    runner.map(fill, len(rows), size, "sketching")
    return result


@dataclass(frozen=True, eq=False)
class ShortlistSearch(BlockSearch):
    """`codes`, `prints` and `sketches` cover all stored rows but the freshest."""

    stored: Rows
    p: int
    encoder: Encoder
    n_neighbors: int
    target_recall: float
    n_candidates: int | None  # the user's own size
    most_candidates: int | None  # beyond this size, exact search is cheaper
    rescorer: str | None  # a per-pair estimator that helps to choose the shortlist
    codes: Rows
    prints: Rows
    sample: Array  # the tuning rows
    ranks: Array  # of their true neighbours
    sketches: Rows | None = None  # for the rescorer
    stretch: float = 1.0  # how much longer shortlists have had to become since tuning
    measured_recall: float = 1.0
    cells: Cells | None = None  # they serve only the codes and counts that they were tuned for
    _sizes: dict[int, int] = field(default_factory=dict, init=False)
    _deeper_ranks: dict[int, Array] = field(default_factory=dict, init=False)

    @classmethod
    def encode(
        cls, rows: Rows, encoder: Encoder, rescorer: str | None, runner: Runner
    ) -> dict[str, Any]:
        """What is kept for each of `rows`."""
        jobs: dict[str, Callable[[Matrix], Array]] = {
            "codes": encoder.codes,
            "prints": fingerprints,
        }
        if rescorer:
            assert isinstance(encoder, RandomEncoder)
            jobs["sketches"] = lambda X: encoder.sketcher.finite(X)[0]
        size = encoder.block_rows(rows, runner)
        return {name: Rows(for_each_row(job, rows, size, runner)) for name, job in jobs.items()}

    @cached_property
    def exact(self) -> ExactSearch:
        return ExactSearch(self.stored, self.p, may_cache=self.stored.is_sparse)

    def extended(self, X: Matrix, runner: Runner) -> Self:
        stored = self.stored.append(X)
        if len(stored) - len(self.codes) < FRESH_SHARE * len(stored):
            return replace(self, stored=stored)
        fresh = stored.section(slice(len(self.codes), None))
        added = self.encode(fresh, self.encoder, self.rescorer, runner)
        grown = {name: getattr(self, name).append(rows[:]) for name, rows in added.items()}
        return replace(self, stored=stored, cells=None, **grown)

    def left_of(self, sample: recall.Sample, runner: Runner) -> Array:
        size = self.encoder.block_rows(self.stored, runner)
        return for_each_row(
            lambda X: self.encoder.left(X).features, Rows(sample.queries), size, runner
        )

    def ranks_of(self, sample: recall.Sample, runner: Runner) -> Array:
        left = self.left_of(sample, runner)
        sides = ((left[:, view], self.codes.columns(view)) for view in self.encoder.views)
        return recall.shared_ranks(
            [recall.neighbour_ranks(sample, *side, sample.neighbours, runner) for side in sides]
        )

    def size(self, count: int, runner: Runner) -> int:
        """The shortlist for `count` neighbours. More than were tuned for are tuned for now."""
        n_rows = len(self.codes)
        if self.n_candidates is not None:
            return min(max(self.n_candidates, count), n_rows)
        if count not in self._sizes:
            size = n_rows
            if len(self.sample) and 2 * count < n_rows:
                ranks = self.ranks if count <= self.ranks.shape[1] else self._deeper(count, runner)
                # A shortlist for fewer neighbours than were tuned for could be shorter, but
                # then the answer for m would often not start the answer for m + 1.
                judged = max(count, min(self.n_neighbors, ranks.shape[1]))
                size = recall.needed_size(ranks, judged, self.target_recall, n_rows)
            size = round(size * self.stretch * (2 if self.rescorer else 1))
            # Re-ranking over half the rows is slower than any exact search of them all.
            self._sizes[count] = size if 2 * size < n_rows else n_rows
        return self._sizes[count]

    def is_exact_at(self, size: int) -> bool:
        return size >= min(len(self.codes), self.most_candidates or len(self.codes))

    def kneighbors(self, X: Matrix, count: int, runner: Runner) -> Neighbours:
        if self.is_exact_at(self.size(count, runner)):
            return self.exact.kneighbors(X, count, runner)
        return super().kneighbors(X, count, runner)

    def radius_neighbors(self, X: Matrix, radii: Array, runner: Runner) -> Pairs:
        # Exact, because no shortlist tuned on nearest neighbours says what a radius needs.
        return self.exact.radius_neighbors(X, radii, runner)

    def start(self, queries: Rows, count: int, runner: Runner) -> int:
        size = self.size(count, runner)
        compiled.expect(len(queries) * size, self.stored)
        values = max(self.stored.values_per_row, queries.values_per_row)
        row_bytes = 8 * (self.p + 2) * values + 32 * self.encoder.width + 4 * BYTES_A_SCORE * size
        return min(
            QUERIES_A_BLOCK[self._uses_cells(count, size)], runner.rows_within(row_bytes, 2**26)
        )

    def nearest(self, X: Matrix, count: int, runner: Runner) -> Neighbours:
        queries = self.encoder.left(X)
        rows = self._shortlists(X, queries, count, runner)
        rows.sort(axis=1)
        # A row that two views both list is measured once. NaN sorts last.
        new, distances = np.ones(rows.shape, bool), np.full(rows.shape, np.nan)
        new[:, 1:] = rows[:, 1:] != rows[:, :-1]
        distances[new] = self.exact.measure(X, np.nonzero(new)[0], rows[new])
        best = np.arange(len(rows))[:, None], distances.argsort(kind="stable")[:, :count]
        distances, indices = distances[best], rows[best]
        others = self._equal_rows(X, indices, count)
        if len(self.stored) > len(self.codes):
            fresh = self._fresh.nearest(X, min(count, len(self._fresh.stored)), runner)
            others.append(Pairs.of_table(fresh[0], fresh[1] + len(self.codes)))
        if others:
            found = Pairs.joined([Pairs.of_table(distances, indices), *others])
            distances, indices = found.best(count).table(count)
        if queries.slack.any():
            wild = np.flatnonzero(queries.slack)
            for span in spans(len(wild), self.exact.start(Rows(X), count, runner)):
                some = wild[span]
                distances[some], indices[some] = self.exact.nearest(X[some], count, runner)
        return distances, indices

    def report(self) -> Report:
        size, encoder = self.size(self.n_neighbors, Runner()), self.encoder
        if self.most_candidates and self.is_exact_at(size):
            return self.exact.report()
        report = Report("sketch", "learned", encoder.n_components, size, self.measured_recall)
        if not isinstance(encoder, RandomEncoder):
            return report
        transformer = encoder.sketcher.transformer
        metric = SketchedLpMetric(self.p, estimator=self.rescorer or encoder.estimator)
        return report._replace(
            projection_=transformer.projection, transformer_=transformer, metric_=metric
        )

    def state(self) -> State:
        state = {item.name: getattr(self, item.name) for item in fields(self) if item.init}
        return state | {"encoder": self.encoder.state(), "cells": self.cells and self.cells.state()}

    @classmethod
    def from_state(cls, state: State) -> Self:
        kind = ENCODERS[state["encoder"]["kind"]]
        cells = state["cells"] and Cells(state["codes"][:], **state["cells"])
        restored: State = {"encoder": kind.from_state(state["encoder"]), "cells": cells}
        return cls(**state | restored)

    @cached_property
    def _fresh(self) -> ExactSearch:
        return ExactSearch(self.stored.section(slice(len(self.codes), None)), self.p)

    @cached_property
    def _sorted_prints(self) -> tuple[Array, Array]:
        prints = self.prints[:]
        order = np.argsort(prints, kind="stable")
        return prints[order], order

    def _deeper(self, count: int, runner: Runner) -> Array:
        depth = recall.depth_for(count)
        if depth not in self._deeper_ranks:
            coded = self.stored.section(slice(len(self.codes)))
            exact = ExactSearch(coded, self.p, may_cache=False)
            sample = recall.Sample.of(exact, self.sample, depth, runner)
            self._deeper_ranks[depth] = self.ranks_of(sample, runner)
        return self._deeper_ranks[depth]

    def _uses_cells(self, count: int, size: int) -> bool:
        # One more than was tuned for is how a training row is left out of its own search.
        return self.cells is not None and count <= self.n_neighbors + 1 and size <= self.cells.reach

    def _scan(self, queries: Queries, view: slice, size: int, runner: Runner) -> Array:
        step = min(SCORES_A_TILE, runner.rows_within(BYTES_A_SCORE, 2**30)) // len(queries.slack)
        tiles = (
            (start + span.start, Tile(part[span, view]))
            for part, start in zip(self.codes.parts, self.codes.starts, strict=False)
            for span in spans(len(part), step)
        )
        return shortlists(queries._replace(features=queries.features[:, view]), tiles, size)

    def _shortlists(self, X: Matrix, queries: Queries, count: int, runner: Runner) -> Array:
        size, views = self.size(count, runner), self.encoder.views
        if self.cells and self._uses_cells(count, size):
            return self.cells.shortlists(queries.features, size)
        if self.rescorer is None:
            share = max(count, size // len(views))
            return np.hstack([self._scan(queries, view, share, runner) for view in views])
        # Half the places keep the scan's order, which is what tuning measured. The rescorer
        # fills the other half from the rows that come next.
        assert isinstance(self.encoder, RandomEncoder) and self.sketches
        rows = self._scan(queries, views[0], min(2 * size, len(self.codes)), runner)
        sketcher = self.encoder.sketcher
        kept, rest = np.hsplit(rows, [size // 2])
        which = np.repeat(np.arange(len(rest)), rest.shape[1])
        values = estimated_distances(
            self.sketches,
            rest.ravel(),
            sketcher.finite(X)[0],
            which,
            sketcher.layout,
            self.rescorer,
        )
        places = size - size // 2
        return np.hstack([kept, Pairs(which, rest.ravel(), values).best(places).table(places)[1]])

    def _equal_rows(self, X: Matrix, listed: Array, count: int) -> list[Pairs]:
        """Stored rows that equal a query and are not `listed`.

        A sketch need not put a row nearest to itself, least of all an outlier.
        """
        wanted, n_rows = fingerprints(X), len(self.prints)
        which, rows = matches(*self._sorted_prints, wanted, wanted, count)
        if not len(rows):
            return []
        new = ~np.isin(which * n_rows + rows, np.arange(len(listed))[:, None] * n_rows + listed)
        return [Pairs(which[new], rows[new], self.exact.measure(X, which[new], rows[new]))]
