"""Search over sketches alone, by estimated distance."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from lpsketch._approximate.options import Report
from lpsketch._approximate.rescoring import Rescoring
from lpsketch._approximate.shrinking import Shrinking
from lpsketch._approximate.sketch_scan import SketchScan
from lpsketch._approximate.sketcher import Sketcher
from lpsketch._core.caching import cached_property
from lpsketch._core.rows import Rows, as_dense, as_float, places_in_runs, view_of_rows
from lpsketch._core.threads import Runner, spans
from lpsketch._core.types import Array, Matrix, State
from lpsketch._exact.method import nearest_in_blocks, within_in_blocks
from lpsketch._exact.pairs import Neighbours, Pairs, Within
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
# Estimated distances keep their sign until they reach the user, so that negative ones still
# rank. This one marks a row whose sketch equals the query's, and so comes before them all.
SAME_ROW = -np.inf


def clipped(distances: Array) -> Array:
    return np.maximum(distances, 0.0)


def matches(keys: Array, order: Array, low: Array, high: Array, most: int) -> tuple[Array, Array]:
    """Queries and rows, up to `most` each, whose key is in the query's range. Keys are sorted."""
    first = keys.searchsorted(low)
    counts = np.minimum(keys.searchsorted(high, side="right") - first, most)
    queries = np.arange(len(low), dtype=np.int64).repeat(counts)
    return queries, order[first[queries] + places_in_runs(counts)]


@dataclass(eq=False)
class EstimatedSearch:
    """Keeps sketches and no rows. Without a `sketcher`, its input is sketches already."""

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

    def kneighbors(self, X: Matrix | None, count: int, runner: Runner) -> Neighbours:
        queries = self.stored if X is None else Rows(X)

        def search(span: slice) -> Neighbours:
            S = as_dense(queries[span]) if X is None else self._sketches(X, span, runner)
            return self._nearest(S, count, runner)

        size = self._prepare(queries, self.ranker, count, runner)
        return nearest_in_blocks(search, (len(queries), count), size, runner)

    def radius_neighbors(self, X: Matrix | None, radii: Array, runner: Runner) -> Pairs:
        queries = self.stored if X is None else Rows(X)

        def search(span: slice) -> Pairs:
            S = as_dense(queries[span]) if X is None else self._sketches(X, span, runner)
            return self._within(S, radii[span], runner)

        size = self._prepare(queries, self.estimator, 0, runner)
        return within_in_blocks(search, len(queries), size, runner)

    def without_shrinking(self) -> Self:
        return replace(self, stored=self._prepared(self.estimator), shrinking=None)

    def extended(self, X: Matrix, runner: Runner) -> Self:
        source = Rows(X)
        layout = self.layout if self.sketcher else self.layout.holding(X)
        if self.sketcher or self.ranker == "calibrated" or source.is_sparse:
            dtype = np.dtype(np.float32 if X.dtype == np.float32 == layout.dtype else np.float64)
            limits.check_output(len(source), layout.width * dtype.itemsize)
            sketches = runner.fill(
                np.empty((len(source), layout.width), dtype),
                lambda span: self._sketches(X, span, runner),
                self._rows_per_block(source, runner),
                "sketching",
            )
        else:
            sketches = as_dense(X)
        reference = as_dense(self.stored[:1]) if len(self.stored) else sketches[:1]
        check_comparable(sketches, reference, layout)
        stored = self.stored.append(sketches) if len(self.stored) else Rows(sketches)
        shrinking = self.shrinking
        if shrinking and len(stored) >= shrinking.due_at:
            shrinking = shrinking.learned(stored, len(stored), layout)
        # Recall falls as rows are added, and cannot be measured again without the rows.
        return replace(self, stored=stored, layout=layout, shrinking=shrinking, recall=None)

    def report(self) -> Report:
        metric = SketchedLpMetric(
            self.layout.p,
            estimator=self.ranker,
            matrices=self.layout.matrices,
            prior=(self._prior.ratio, self._prior.noise) if self.shrinking else None,
        )
        transformer = self.sketcher.transformer if self.sketcher else None
        rescores = self.ranker in estimates.PER_PAIR
        size = self._rescoring.length(self.n_neighbors) if rescores else None
        projection = transformer.projection if transformer else None
        return Report("sketch", projection, self.layout.k, size, self.recall, transformer, metric)

    def state(self) -> State:
        return {
            "stored": self.stored,
            "layout": tuple(self.layout),
            "estimator": self.estimator,
            "n_candidates": self.n_candidates,
            "n_neighbors": self.n_neighbors,
            "sketcher": self.sketcher.state() if self.sketcher else None,
            "shrinking": self.shrinking and self.shrinking.state(),
            "recall": self.recall,
        }

    @classmethod
    def from_state(cls, state: State) -> Self:
        return cls(
            state["stored"],
            Layout(*state["layout"]),
            state["estimator"],
            state["n_candidates"],
            state["n_neighbors"],
            state["sketcher"] and Sketcher.from_state(state["sketcher"]),
            Shrinking.from_state(state["shrinking"]) if state.get("shrinking") else None,
            state["recall"],
        )

    def _sketches(self, X: Matrix, span: slice, runner: Runner) -> Array:
        """Some of the user's rows, in the form of the stored ones."""
        X = view_of_rows(X, span)
        S = self.sketcher.checked(X, runner) if self.sketcher else self._comparable(as_dense(X))
        return prepare(S, self.layout, self.ranker)

    def _prepare(self, queries: Rows, estimator: str, count: int, runner: Runner) -> int:
        """Do what all blocks of queries share, and return their size. A radius has no `count`."""
        size = self._rows_per_block(queries, runner)
        if estimator in estimates.PER_PAIR:
            return min(size, self._rescoring.prepare(len(queries), count, runner))
        return min(size, self._scan(estimator).prepare(self.stored, max(count, 1), runner))

    def _nearest(self, X: Array, count: int, runner: Runner) -> Neighbours:
        search = self._rescoring if self.ranker in estimates.PER_PAIR else self._scan(self.ranker)
        distances, indices = search.nearest(X, count, runner)
        if self.layout.learned or (self.ranker != "plain" and distances.min() < 0):
            distances, indices = self._same_rows_first(X, distances, indices)
        return Neighbours(distances * self._unit, indices)

    def _within(self, X: Array, radii: Array, runner: Runner) -> Pairs:
        radii = radii / self._unit
        if self.estimator not in estimates.PER_PAIR:
            found = Within(radii)
            self._scan(self.estimator).search(self._as_for(X, self.estimator), found, runner)
            pairs = found.result()
        else:
            batches = self._rescoring.every_pair(X, runner)
            pairs = Pairs.joined([batch.within(radii) for batch in batches])
        if self.layout.learned:
            pairs = self._with_same_rows(X, pairs, len(self.stored))
        pairs = pairs.in_order()
        return pairs._replace(distances=clipped(pairs.distances * self._unit))

    def _comparable(self, S: Array) -> Array:
        if len(self.stored):
            check_comparable(S, as_dense(self.stored[:1]), self.layout)
        return S

    @cached_property
    def _sorted_keys(self) -> tuple[Array, Array]:
        tiles = spans(len(self.stored), CONVERTED_ROWS)
        parts = (as_float(as_dense(self.stored[span])) for span in tiles)
        keys = np.concatenate([row_keys(S, self.layout)[0] for S in parts])
        order = np.argsort(keys, kind="stable")
        return keys[order], order

    def _same_rows_first(self, X: Array, distances: Array, indices: Array) -> Neighbours:
        """A negative estimate, or a row's own residual, must not push out an equal row."""
        count = indices.shape[1]
        pairs = self._with_same_rows(X, Pairs.of_table(distances, indices), count + CHANCE_MATCHES)
        return pairs.nearest(count).table(count)

    def _with_same_rows(self, X: Array, rest: Pairs, most: int) -> Pairs:
        """`rest`, and the rows that equal each query among up to `most` of a like key."""
        X = as_float(X)
        keys, reach = row_keys(X, self.layout)
        which, rows = matches(*self._sorted_keys, keys - reach, keys + reach, most)
        same = np.empty(len(rows), bool)
        for span in self.layout.pair_spans(len(rows)):
            matched = as_float(as_dense(self.stored.take(rows[span])))
            same[span] = same_rows(X[which[span]], matched, self.layout)
        first = Pairs(which, rows, np.full(len(rows), SAME_ROW)).where(same)
        return Pairs.joined([first, rest.without(first, len(self.stored))])

    def _rows_per_block(self, source: Rows, runner: Runner) -> int:
        if self.sketcher:
            return self.sketcher.prepare(source, runner)
        return runner.rows_within(32 * self.layout.width)

    @property
    def _rescoring(self) -> Rescoring:
        settings = self.ranker, self._prior, self.n_candidates
        return Rescoring(self.stored, self.layout, *settings, self._scan)

    def _scan(self, estimator: str) -> SketchScan:
        if estimator not in self._scans:
            scan = SketchScan(self._prepared(estimator), self.layout, estimator)
            self._scans.setdefault(estimator, scan)
        return self._scans[estimator]

    def _as_for(self, S: Array, estimator: str) -> Array:
        """From the form of the stored sketches to the one that `estimator` takes."""
        return S if estimator == self.ranker else prepare(S, self.layout, estimator)

    def _prepared(self, estimator: str) -> Rows:
        if estimator in (self.ranker, formula_of(estimator)):
            return self.stored
        prepared = np.empty((len(self.stored), self.layout.width))
        for span in spans(len(prepared), CONVERTED_ROWS):
            prepared[span] = self._as_for(as_dense(self.stored[span]), estimator)
        return Rows(prepared)
