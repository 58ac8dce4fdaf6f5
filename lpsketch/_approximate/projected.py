"""Shortlists from a random projection, which are what the search over sketches alone finds."""

from dataclasses import replace
from typing import Self

import numpy as np

from lpsketch._approximate.estimated import EstimatedSearch
from lpsketch._approximate.shortlists import Shape, Shortlists, Sketches
from lpsketch._approximate.shrinking import Shrinking
from lpsketch._approximate.sketcher import Sketcher
from lpsketch._core.masks import Mask
from lpsketch._core.pairs import Pairs
from lpsketch._core.rows import Rows
from lpsketch._core.search import Report
from lpsketch._core.state import record
from lpsketch._core.threads import Runner
from lpsketch._core.types import Array, Matrix
from lpsketch._sketch.estimates import PER_PAIR
from lpsketch._sketch.products import prepare
from lpsketch._sketch.shrunk import NO_PRIOR, learned_prior

# A query's surroundings are about this many rows.
SURROUNDING_ROWS = 256


@record
class RandomSketches(Sketches):
    """A row whose own overflows is unsketched, and has zeros that rank last."""

    search: EstimatedSearch
    proxy: str  # the estimator that scores all rows: the search's own, unless that is per pair
    unsketched: Array

    n_clusters = 1

    @classmethod
    def of(
        cls, rows: Rows, sketcher: Sketcher, estimators: tuple[str, str], runner: Runner
    ) -> Self:
        """`estimators` are the search's and its proxy."""
        (estimator, proxy), shrinking = estimators, None
        sketches, overflowed = sketcher.all_finite(rows, estimator, runner)
        if estimator == "shrunk":
            prior = learned_prior(Rows(sketches), sketcher.layout) or NO_PRIOR
            shrinking = Shrinking.starting(prior)
        search = EstimatedSearch(
            Rows(sketches), sketcher.layout, estimator, "auto", 1, sketcher, shrinking
        )
        return cls(search, proxy, np.flatnonzero(overflowed))

    @property
    def sketcher(self) -> Sketcher:
        assert self.search.sketcher
        return self.search.sketcher

    @property
    def shape(self) -> Shape:
        return Shape(self.search.layout.p, self.search.scan(self.proxy).bound.width, "random")

    def prepare(self, queries: Rows, length: int, n_probes: int, runner: Runner) -> int:
        size = self.search.scan(self.proxy).prepare(self.search.stored, length, runner)
        return min(size, self.sketcher.block_rows(queries, runner))

    def shortlists(
        self, X: Matrix, length: int, n_probes: int, mask: Mask, runner: Runner
    ) -> Shortlists:
        search, n_rows = self.search, len(self.search.stored)
        S, overflowed = self.sketcher.finite(X, runner)
        is_rescored = search.ranker in PER_PAIR
        counts = {mask: min(2 * length, mask.count) if is_rescored else length}
        if not mask.is_full:
            counts[Mask.full(n_rows)] = min(SURROUNDING_ROWS, n_rows)
        prepared = prepare(S, search.layout, self.proxy)
        lists, is_served = search.scan(self.proxy).ranked(prepared, counts, self.unsketched, runner)
        rows = lists[0]
        if is_rescored:  # half the places keep the proxy's order, as it may rank the better
            kept, rest = np.hsplit(rows, [length // 2])
            rows = np.hstack([kept, search.rescoring(mask).best(S, rest, length - length // 2)])
        # An estimate need not put a row nearest to itself.
        listed = Pairs.of_table(np.tile(np.arange(float(length)), (len(S), 1)), rows)
        listed = search.with_same_rows(
            prepare(S, search.layout, search.ranker), listed, length, mask
        )
        rows = listed.nearest(length).table(length).rows
        share = 1.0 if mask.is_full else mask.allowed[lists[1]].mean(axis=1)
        return Shortlists(rows, np.zeros(rows.shape, np.uint16), is_served & ~overflowed, share)

    def prepared(self, rows: Rows, runner: Runner) -> Self:
        self.sketcher.warm_up(runner)
        return self

    def with_rows(self, rows: Rows, kept: Array, runner: Runner) -> Self:
        sketches = Rows(self.search.stored.take(kept))
        overflowed = np.isin(kept, self.unsketched)
        if len(rows) > len(kept):
            new = rows.section(slice(len(kept), None))
            new_sketches, new_overflowed = self.sketcher.all_finite(new, self.search.ranker, runner)
            sketches = sketches.append(new_sketches)
            overflowed = np.append(overflowed, new_overflowed)
        search = self.search.with_rows(sketches, kept, runner)
        return replace(self, search=search, unsketched=np.flatnonzero(overflowed))

    def report(self) -> Report:
        return self.search.report(Mask.full(len(self.search.stored)))
