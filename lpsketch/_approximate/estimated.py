"""Search over sketches alone, by estimated distance."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from lpsketch._approximate.matching import SAME_ROW, SortedKeys
from lpsketch._approximate.options import Report
from lpsketch._approximate.rescoring import SHORTLISTS, Rescoring
from lpsketch._approximate.shrinking import Shrinking
from lpsketch._approximate.sketch_scan import SketchScan
from lpsketch._approximate.sketched import Sketched
from lpsketch._approximate.sketcher import Sketcher
from lpsketch._core.caching import cached_property
from lpsketch._core.masks import Mask
from lpsketch._core.rows import Rows, as_dense, as_float
from lpsketch._core.threads import Runner, spans
from lpsketch._core.types import Array, Matrix, State
from lpsketch._exact.blocks import nearest_in_blocks, within_in_blocks
from lpsketch._exact.pairs import Neighbours, Pairs, Within
from lpsketch._kernels.loading import compiled_kernels
from lpsketch._sketch import estimates, limits
from lpsketch._sketch.layout import Layout
from lpsketch._sketch.metric import SketchedLpMetric
from lpsketch._sketch.products import formula_of, prepare, row_keys, same_rows
from lpsketch._sketch.recognition import check_comparable
from lpsketch._sketch.shrunk import NO_PRIOR

# Rows that are converted to float64 at a time.
CONVERTED_ROWS = 512
# Unequal rows whose keys may fall within a query's reach. In float32, a million rows put a
# few there.
CHANCE_MATCHES = 64


@dataclass(eq=False)
class EstimatedSearch:
    """A `Search` of sketches, whose queries are `sketched` too. Its distances may be negative.

    Without a `sketcher`, the user's rows are sketches already.
    """

    stored: Rows  # they have been through `prepare` for `ranker`
    layout: Layout
    estimator: str
    # The shortlist that a per-pair estimator re-scores: a number, "auto", or None for every pair.
    n_candidates: int | str | None
    n_neighbors: int
    sketcher: Sketcher | None = None
    # With this, the nearest are ranked by "shrunk", and `estimator` serves only radius queries.
    shrinking: Shrinking | None = None
    recall: float | None = None

    def __post_init__(self) -> None:
        self.ranker = "shrunk" if self.shrinking else self.estimator
        self._prior = self.shrinking.prior if self.shrinking else NO_PRIOR
        self._unit = self.sketcher.unit if self.sketcher else 1.0
        self._scans: dict[str, SketchScan] = {}

    def sketched(self, X: Matrix, runner: Runner) -> Rows:
        """The user's rows in the form of the stored ones. They are sketched as they are read."""
        reference = as_dense(self.stored[:1]) if len(self.stored) else None
        return Sketched(X, self.sketcher, self.layout, self.ranker, reference, runner)

    def kept(self, X: Matrix, runner: Runner) -> Array:
        """What is stored of the user's rows."""
        layout = self.layout if self.sketcher else self.layout.holding(X)
        if self.sketcher or self.ranker == "calibrated" or not isinstance(X, np.ndarray):
            dtype = np.dtype(np.float32 if X.dtype == np.float32 == layout.dtype else np.float64)
            limits.check_output(X.shape[0], layout.width * dtype.itemsize)
            view, size = self.sketched(X, runner), runner.rows_for_product(20 * layout.width)
            X = np.empty((X.shape[0], layout.width), dtype)
            runner.fill(X, lambda span: as_dense(view[span]), size, "sketching")
        check_comparable(X, as_dense(self.stored[:1]) if len(self.stored) else X[:1], layout)
        return X

    def nearest(self, queries: Rows, count: int, mask: Mask, runner: Runner) -> Neighbours:
        def search(span: slice) -> Neighbours:
            return self._nearest(as_dense(queries[span]), count, mask, runner)

        size = self._block_size(len(queries), self.ranker, count, mask, runner)
        return nearest_in_blocks(search, (len(queries), count), size, runner)

    def within(self, queries: Rows, radii: Array, mask: Mask, runner: Runner) -> Pairs:
        def search(span: slice) -> Pairs:
            return self._within(as_dense(queries[span]), radii[span], mask, runner)

        size = self._block_size(len(queries), self.estimator, 0, mask, runner)
        return within_in_blocks(search, len(queries), size, runner)

    def build_index(self, runner: Runner) -> None:
        """Encodes the sketches for each scan. That is one pass, so it is not stored."""
        compiled_kernels(is_large_job=True)
        proxies = [proxy for proxy, _ in SHORTLISTS.get(self.ranker, ())]
        for estimator in {self.ranker, self.estimator, *proxies} - {*estimates.PER_PAIR}:
            self.scan(estimator).prepare(self.stored, 1, runner)
        if self.sketcher:
            self.sketcher.warm_up(runner)
        _ = self._sorted_keys
        n_rows, firsts = len(self.stored), self.stored.first_of_each_part()
        queries = Rows(self.stored.take(firsts))
        self.nearest(queries, 1, Mask.full(n_rows), runner)
        self.within(queries, np.zeros(len(firsts)), Mask.only(firsts, n_rows), runner)

    def moved_to(self, rows: Rows, known: Array, runner: Runner) -> Self:
        layout = self.layout if self.sketcher else self.layout.holding(*rows.parts)
        shrinking = self.shrinking
        if shrinking and len(rows) > len(known) and len(rows) >= shrinking.due_at:
            shrinking = shrinking.learned(rows, len(rows), layout)
        # Recall changes with the rows, and cannot be measured again without the original ones.
        return replace(self, stored=rows, layout=layout, shrinking=shrinking, recall=None)

    def holding(self, X: Matrix, runner: Runner) -> Self:
        """For a search that has no rows yet: the same with these."""
        return self.moved_to(Rows(self.kept(X, runner)), np.empty(0, np.int64), runner)

    def without_shrinking(self) -> Self:
        return replace(self, stored=self._stored_for(self.estimator), shrinking=None)

    def report(self, mask: Mask) -> Report:
        metric = SketchedLpMetric(
            self.layout.p,
            estimator=self.ranker,
            matrices=self.layout.matrices,
            prior=(self._prior.ratio, self._prior.noise) if self.shrinking else None,
        )
        transformer = self.sketcher.transformer if self.sketcher else None
        rescores = self.ranker in estimates.PER_PAIR
        size = self.rescoring(mask).length(self.n_neighbors) if rescores else None
        projection = transformer.projection if transformer else None
        return Report("sketch", projection, self.layout.k, size, transformer, metric)

    def state(self, *, with_index: bool) -> State:
        return {
            "layout": tuple(self.layout),
            "estimator": self.estimator,
            "n_candidates": self.n_candidates,
            "n_neighbors": self.n_neighbors,
            "sketcher": self.sketcher.state() if self.sketcher else None,
            "shrinking": self.shrinking and self.shrinking.state(),
            "recall": self.recall,
        }

    @classmethod
    def from_state(cls, state: State, stored: Rows) -> Self:
        return cls(
            stored,
            Layout(*state["layout"]),
            state["estimator"],
            state["n_candidates"],
            state["n_neighbors"],
            state["sketcher"] and Sketcher.from_state(state["sketcher"]),
            Shrinking.from_state(state["shrinking"]) if state.get("shrinking") else None,
            state["recall"],
        )

    def rescoring(self, mask: Mask) -> Rescoring:
        settings = self.ranker, self._prior, self.n_candidates
        return Rescoring(self.stored, mask, self.layout, *settings, self.scan)

    def scan(self, estimator: str) -> SketchScan:
        if estimator not in self._scans:
            scan = SketchScan(self._stored_for(estimator), self.layout, estimator)
            self._scans.setdefault(estimator, scan)
        return self._scans[estimator]

    def _block_size(
        self, n_queries: int, estimator: str, count: int, mask: Mask, runner: Runner
    ) -> int:
        """Also does what all blocks of queries share. A radius has no `count`."""
        size = runner.rows_for_product(32 * self.layout.width)
        if estimator in estimates.PER_PAIR:
            return min(size, self.rescoring(mask).prepare(n_queries, count, runner))
        scan = self.scan(estimator).narrowed(mask)
        return min(size, scan.prepare(self.stored, max(count, 1), runner))

    def _nearest(self, X: Array, count: int, mask: Mask, runner: Runner) -> Neighbours:
        if self.ranker in estimates.PER_PAIR:
            found = self.rescoring(mask).nearest(X, count, runner)
        else:
            found = self.scan(self.ranker).nearest(X, count, mask, runner)
        # A negative estimate, or a row's own residual, must not push out an equal row.
        if self.layout.learned or (self.ranker != "plain" and found.distances.min() < 0):
            pairs = self.with_same_rows(X, Pairs.of_table(*found), count + CHANCE_MATCHES, mask)
            found = pairs.nearest(count).table(count)
        return Neighbours(found.distances * self._unit, found.rows)

    def _within(self, X: Array, radii: Array, mask: Mask, runner: Runner) -> Pairs:
        radii = radii / self._unit
        if self.estimator not in estimates.PER_PAIR:
            found = Within(radii)
            self.scan(self.estimator).search(self._as_for(X, self.estimator), found, mask, runner)
            pairs = found.pairs()
        else:
            batches = self.rescoring(mask).every_pair(X, runner)
            pairs = Pairs.joined([batch.within(radii) for batch in batches])
        if self.layout.learned:
            pairs = self.with_same_rows(X, pairs, len(self.stored), mask)
        pairs = pairs.in_order()
        return pairs._replace(distances=np.maximum(pairs.distances * self._unit, 0.0))

    @cached_property
    def _sorted_keys(self) -> SortedKeys:
        tiles = spans(len(self.stored), CONVERTED_ROWS)
        parts = (as_float(as_dense(self.stored[span])) for span in tiles)
        return SortedKeys.of(np.concatenate([row_keys(S, self.layout)[0] for S in parts]))

    def with_same_rows(self, X: Array, rest: Pairs, most: int, mask: Mask) -> Pairs:
        """`rest`, and the rows that equal each query among up to `most` of a like key."""
        X = as_float(X)
        keys, reach = row_keys(X, self.layout)
        which, rows = self._sorted_keys.among(mask).matches(keys - reach, keys + reach, most)
        same = np.empty(len(rows), bool)
        for span in self.layout.pair_spans(len(rows)):
            matched = as_float(as_dense(self.stored.take(rows[span])))
            same[span] = same_rows(X[which[span]], matched, self.layout)
        first = Pairs(which, rows, np.full(len(rows), SAME_ROW)).where(same)
        return Pairs.joined([first, rest.without(first, len(self.stored))])

    def _as_for(self, S: Array, estimator: str) -> Array:
        """From the form of the stored sketches to the one that `estimator` takes."""
        return S if estimator == self.ranker else prepare(S, self.layout, estimator)

    def _stored_for(self, estimator: str) -> Rows:
        if estimator in (self.ranker, formula_of(estimator)):
            return self.stored
        prepared = np.empty((len(self.stored), self.layout.width))
        for span in spans(len(prepared), CONVERTED_ROWS):
            prepared[span] = self._as_for(as_dense(self.stored[span]), estimator)
        return Rows(prepared)
