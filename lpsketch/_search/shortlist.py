"""Search that scans sketches for a shortlist, and ranks it by true distance."""

from dataclasses import dataclass, field, fields, replace
from typing import Self

import numpy as np

from lpsketch._core.caching import cached_property
from lpsketch._core.rows import Rows
from lpsketch._core.threads import BLOCK_BYTES, Runner, spans
from lpsketch._core.types import Array, Matrix, State
from lpsketch._encoders.random import RandomEncoder
from lpsketch._kernels import loading
from lpsketch._search import recall
from lpsketch._search.base import BlockSearch, Report
from lpsketch._search.cells import Cells, shortlist_target
from lpsketch._search.codes import CodedRows
from lpsketch._search.exact import ExactSearch
from lpsketch._search.pairs import Neighbours, Pairs
from lpsketch._search.scan import BYTES_A_SCORE
from lpsketch._sketch.metric import SketchedLpMetric

# Each cell meets only some of a block's queries, so blocks are larger where there are cells.
QUERIES_A_BLOCK = {False: 256, True: 1024}
# Rows from `partial_fit` are searched exactly until they are this share of all rows.
FRESH_SHARE = 1 / 64


@dataclass(frozen=True, eq=False)
class ShortlistSearch(BlockSearch):
    stored: Rows
    p: int
    coded: CodedRows  # all stored rows but the freshest
    n_neighbors: int
    target_recall: float
    n_candidates: int | None  # the user's own size
    most_candidates: int | None  # beyond this size, exact search is cheaper
    tuning_rows: Array
    ranks: Array  # of their true neighbours
    stretch: float = 1.0  # how much longer shortlists have had to become since tuning
    measured_recall: float = 1.0
    cells: Cells | None = None  # they serve only the codes and counts that they were tuned for
    _sizes: dict[int, int] = field(default_factory=dict, init=False)
    _deeper_ranks: dict[int, Array] = field(default_factory=dict, init=False)

    @cached_property
    def exact(self) -> ExactSearch:
        return ExactSearch(self.stored, self.p, may_cache=self.stored.is_sparse)

    def extended(self, X: Matrix, runner: Runner) -> Self:
        stored = self.stored.append(X)
        if len(stored) - len(self.coded) < FRESH_SHARE * len(stored):
            return replace(self, stored=stored)
        coded = self.coded.extended(stored.section(slice(len(self.coded), None)), runner)
        return replace(self, stored=stored, coded=coded, cells=None)

    def size(self, count: int, runner: Runner) -> int:
        """The shortlist for `count` neighbours. More than were tuned for are tuned for now."""
        n_rows = len(self.coded)
        if self.n_candidates is not None:
            return min(max(self.n_candidates, count), n_rows)
        # A shortlist for fewer neighbours than were tuned for could be shorter, but then the
        # answer for m would often not start the answer for m + 1.
        count = max(count, self.n_neighbors)
        if count not in self._sizes:
            size = n_rows
            if len(self.tuning_rows) and 2 * count < n_rows:
                ranks = self.ranks if count <= self.ranks.shape[1] else self._deeper(count, runner)
                target = shortlist_target(self.target_recall) if self.cells else self.target_recall
                size = recall.needed_size(ranks, count, target, n_rows)
            size = round(size * self.stretch * (2 if self.coded.rescorer else 1))
            # Re-ranking over half the rows is slower than any exact search of them all.
            self._sizes[count] = size if 2 * size < n_rows else n_rows
        return self._sizes[count]

    def is_exact_at(self, size: int) -> bool:
        return size >= min(len(self.coded), self.most_candidates or len(self.coded))

    def kneighbors(self, X: Matrix, count: int, runner: Runner) -> Neighbours:
        if self.is_exact_at(self.size(count, runner)):
            return self.exact.kneighbors(X, count, runner)
        return super().kneighbors(X, count, runner)

    def radius_neighbors(self, X: Matrix, radii: Array, runner: Runner) -> Pairs:
        # Exact, because no shortlist tuned on nearest neighbours says what a radius needs.
        return self.exact.radius_neighbors(X, radii, runner)

    def start(self, queries: Rows, count: int, runner: Runner) -> int:
        size = self.size(count, runner)
        loading.expect(len(queries) * size, self.stored)
        values = max(self.stored.values_per_row, queries.values_per_row)
        width = self.coded.encoder.width
        row_bytes = 8 * (self.p + 2) * values + 32 * width + 4 * BYTES_A_SCORE * size
        affordable = runner.rows_within(row_bytes, 8 * BLOCK_BYTES)
        return min(QUERIES_A_BLOCK[self._uses_cells(count, size)], affordable)

    def nearest(self, X: Matrix, count: int, runner: Runner) -> Neighbours:
        queries, size = self.coded.encoder.left(X), self.size(count, runner)
        if self.cells and self._uses_cells(count, size):
            rows = self.cells.shortlists(queries.features, size)
        else:
            rows = self.coded.shortlists(X, queries, count, size, runner)
        distances, indices = self._completed(X, self._reranked(X, rows, count), runner)
        if queries.slack.any():
            wild = np.flatnonzero(queries.slack)
            for span in spans(len(wild), self.exact.start(Rows(X), count, runner)):
                some = wild[span]
                distances[some], indices[some] = self.exact.nearest(X[some], count, runner)
        return distances, indices

    def report(self) -> Report:
        size, encoder = self.size(self.n_neighbors, Runner()), self.coded.encoder
        if self.most_candidates and self.is_exact_at(size):
            return self.exact.report()
        report = Report("sketch", "learned", encoder.n_components, size, self.measured_recall)
        if not isinstance(encoder, RandomEncoder):
            return report
        transformer = encoder.sketcher.transformer
        metric = SketchedLpMetric(self.p, estimator=self.coded.rescorer or encoder.estimator)
        return report._replace(
            projection_=transformer.projection, transformer_=transformer, metric_=metric
        )

    def state(self) -> State:
        state = {item.name: getattr(self, item.name) for item in fields(self) if item.init}
        tuned_for = self.n_neighbors, self.n_neighbors + 1  # the second for X=None
        return state | {
            "coded": self.coded.state(),
            "cells": self.cells and self.cells.state(),
            # A release that tunes differently must not change the answers that were tuned for.
            "sizes": {count: self.size(count, Runner()) for count in tuned_for},
        }

    @classmethod
    def from_state(cls, state: State) -> Self:
        state = state | {"coded": CodedRows.from_state(state["coded"])}
        if state["cells"]:
            state["cells"] = Cells(state["coded"].codes[:], **state["cells"])
        sizes = state.pop("sizes")
        search = cls(**state)
        search._sizes.update(sizes)
        return search

    @cached_property
    def _fresh(self) -> ExactSearch:
        return ExactSearch(self.stored.section(slice(len(self.coded), None)), self.p)

    def _deeper(self, count: int, runner: Runner) -> Array:
        depth = recall.depth_for(count)
        if depth not in self._deeper_ranks:
            covered = self.stored.section(slice(len(self.coded)))
            exact = ExactSearch(covered, self.p, may_cache=False)
            sample = recall.Sample.of(exact, self.tuning_rows, depth, runner)
            self._deeper_ranks[depth] = self.coded.ranks(sample, runner)
        return self._deeper_ranks[depth]

    def _uses_cells(self, count: int, size: int) -> bool:
        # One more than was tuned for is how a training row is left out of its own search.
        return self.cells is not None and count <= self.n_neighbors + 1 and size <= self.cells.reach

    def _reranked(self, X: Matrix, rows: Array, count: int) -> Neighbours:
        """The nearest of each shortlist, which is sorted in place."""
        rows.sort(axis=1)
        # A row that two views both list is measured once. NaN sorts last.
        new, distances = np.ones(rows.shape, bool), np.full(rows.shape, np.nan)
        new[:, 1:] = rows[:, 1:] != rows[:, :-1]
        distances[new] = self.exact.measure(X, np.nonzero(new)[0], rows[new])
        best = np.arange(len(rows))[:, None], distances.argsort(kind="stable")[:, :count]
        return distances[best], rows[best]

    def _completed(self, X: Matrix, found: Neighbours, runner: Runner) -> Neighbours:
        """Merge in what no scan is sure to list: rows equal to a query, and the freshest."""
        count, others = found[1].shape[1], []
        which, rows = self.coded.equal_rows(X, found[1])
        if len(rows):
            others.append(Pairs(which, rows, self.exact.measure(X, which, rows)))
        if len(self.stored) > len(self.coded):
            fresh = self._fresh.nearest(X, min(count, len(self._fresh.stored)), runner)
            others.append(Pairs.of_table(fresh[0], fresh[1] + len(self.coded)))
        if not others:
            return found
        return Pairs.joined([Pairs.of_table(*found), *others]).best(count).table(count)
