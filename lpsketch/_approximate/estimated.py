"""Search over sketches alone, by estimated distance."""

from collections.abc import Iterator
from typing import Self

import numpy as np

from lpsketch._approximate.estimate_bound import EstimateBound
from lpsketch._approximate.options import Report
from lpsketch._approximate.sketcher import Sketcher
from lpsketch._core.caching import cached_property
from lpsketch._core.powers import root
from lpsketch._core.rows import Rows, as_dense, as_float, places_in_runs, view_of_rows
from lpsketch._core.scaling import scaling_sample
from lpsketch._core.threads import Runner, spans
from lpsketch._core.types import Array, Matrix, State
from lpsketch._exact.bounded_scan import BoundedScan
from lpsketch._exact.method import nearest_in_blocks, within_in_blocks
from lpsketch._exact.pairs import Collector, Nearest, Neighbours, Pairs, Within
from lpsketch._sketch import estimates, limits
from lpsketch._sketch.layout import Layout
from lpsketch._sketch.metric import SketchedLpMetric
from lpsketch._sketch.products import prepare, row_keys, same_rows
from lpsketch._sketch.recognition import check_comparable

# The one-product estimators whose shortlists a per-pair estimator re-scores. "calibrated"
# collapses far from the origin and "difference" is weak on text, so "adaptive" takes both.
PROXIES = {"margin": ("rescaled",), "adaptive": ("calibrated", "difference")}
# An automatic shortlist for re-scoring: this many rows a neighbour, and at least the second.
RESCORED_PER_NEIGHBOUR, FEWEST_RESCORED = 10, 100
EVERY_PAIR_TILE = 512
BYTES_PER_PAIR = 200  # the temporaries of a per-pair estimator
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


def signed_root(sums: Array, p: int) -> Array:
    return np.copysign(root(np.abs(sums), p), sums)


def estimated_distances(
    stored: Rows, rows: Array, S: Array, queries: Array, layout: Layout, estimator: str
) -> Array:
    """The signed distance from `S[queries[i]]` to `stored[rows[i]]`, for each i."""
    sums = np.empty(len(rows))
    for span in estimates.pair_spans(len(rows), layout):
        A, B = as_float(S[queries[span]]), as_float(as_dense(stored.take(rows[span])))
        sums[span] = estimates.paired(A, B, layout, estimator)
    return signed_root(sums, layout.p)


class _ProductScan(BoundedScan):
    """The nearest prepared sketches under a one-product estimator."""

    def __init__(self, stored: Rows, layout: Layout, estimator: str) -> None:
        sample = as_dense(scaling_sample(stored))
        super().__init__(stored, EstimateBound.of(sample, layout, estimator))
        self.layout, self.estimator = layout, estimator

    def nearest(self, S: Array, count: int, runner: Runner) -> Neighbours:
        found = Nearest(len(S), count)
        self.search(S, found, runner)
        return found.result()

    def search(self, S: Array, found: Collector, runner: Runner) -> None:
        def offer(queries: Array, rows: Array, found: Collector) -> None:
            values = estimated_distances(self.stored, rows, S, queries, self.layout, self.estimator)
            found.add(Pairs(queries, rows, values))

        self.scan(S, offer, found, runner)


class EstimatedSearch:
    """Keeps sketches and no rows. Without a `sketcher`, its input is sketches already.

    `stored` has been through `prepare`. `n_candidates` is the shortlist that a per-pair
    estimator re-scores: a number, "auto", or None for every pair.
    """

    def __init__(
        self,
        stored: Rows,
        layout: Layout,
        estimator: str,
        n_candidates: int | str | None,
        n_neighbors: int,
        sketcher: Sketcher | None = None,
        recall: float | None = None,
    ) -> None:
        self.stored, self.layout, self.estimator = stored, layout, estimator
        self.n_candidates, self.n_neighbors = n_candidates, n_neighbors
        self.sketcher, self.recall = sketcher, recall
        self._unit = sketcher.unit if sketcher else 1.0
        self._scans: dict[str, _ProductScan] = {}

    def kneighbors(self, X: Matrix | None, count: int, runner: Runner) -> Neighbours:
        queries = self.stored if X is None else Rows(X)

        def search(span: slice) -> Neighbours:
            S = as_dense(queries[span]) if X is None else self._sketches(queries, span, runner)
            return self._nearest(S, count, runner)

        size = self._prepare(queries, count, runner)
        return nearest_in_blocks(search, (len(queries), count), size, runner)

    def radius_neighbors(self, X: Matrix | None, radii: Array, runner: Runner) -> Pairs:
        queries = self.stored if X is None else Rows(X)

        def search(span: slice) -> Pairs:
            S = as_dense(queries[span]) if X is None else self._sketches(queries, span, runner)
            return self._within(S, radii[span], runner)

        return within_in_blocks(search, len(queries), self._prepare(queries, 1, runner), runner)

    def _sketches(self, rows: Rows, span: slice, runner: Runner) -> Array:
        """Some of the user's rows, in the form of the stored ones."""
        X = view_of_rows(rows[:], span)
        S = self.sketcher.checked(X, runner) if self.sketcher else self._comparable(as_dense(X))
        return prepare(S, self.layout, self.estimator)

    def extended(self, X: Matrix, runner: Runner) -> Self:
        source = Rows(X)
        layout = self.layout if self.sketcher else self.layout.holding(X)
        if self.sketcher or self.estimator == "calibrated" or source.is_sparse:
            dtype = np.dtype(np.float32 if X.dtype == np.float32 == layout.dtype else np.float64)
            limits.check_output(len(source), layout.width * dtype.itemsize)
            sketches = runner.fill(
                np.empty((len(source), layout.width), dtype),
                lambda span: self._sketches(source, span, runner),
                self._rows_per_block(source, runner),
                "sketching",
            )
        else:
            sketches = as_dense(X)
        reference = as_dense(self.stored[:1]) if len(self.stored) else sketches[:1]
        check_comparable(sketches, reference, layout)
        stored = self.stored.append(sketches) if len(self.stored) else Rows(sketches)
        # Recall falls as rows are added, and cannot be measured again without the rows.
        changes = {"stored": stored, "layout": layout, "recall": None}
        return self.from_state(self.state() | changes)

    def report(self) -> Report:
        metric = SketchedLpMetric(
            self.layout.p, estimator=self.estimator, matrices=self.layout.matrices
        )
        transformer = self.sketcher.transformer if self.sketcher else None
        size = self._rescored(self.n_neighbors) if self.estimator in PROXIES else None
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
            state["recall"],
        )

    def _prepare(self, queries: Rows, count: int, runner: Runner) -> int:
        size = self._rows_per_block(queries, runner)
        if self.estimator not in PROXIES:
            return min(size, self._scan(self.estimator).prepare(self.stored, count, runner))
        size = min(size, runner.rows_within(BYTES_PER_PAIR * (EVERY_PAIR_TILE + count)))
        rescored = self._rescored(count)
        if rescored < len(self.stored):
            for proxy in PROXIES[self.estimator]:
                size = min(size, self._scan(proxy).prepare(self.stored, rescored, runner))
        return size

    def _nearest(self, X: Array, count: int, runner: Runner) -> Neighbours:
        if self.estimator not in PROXIES:
            distances, indices = self._scan(self.estimator).nearest(X, count, runner)
        else:
            best = Pairs.none()
            for batch in self._scored(X, self._rescored(count), runner):
                best = Pairs.joined([best, batch]).nearest(count)
            distances, indices = best.table(count)
        if self.layout.learned or (self.estimator != "plain" and distances.min() < 0):
            distances, indices = self._same_rows_first(X, distances, indices)
        return Neighbours(distances * self._unit, indices)

    def _within(self, X: Array, radii: Array, runner: Runner) -> Pairs:
        radii = radii / self._unit
        if self.estimator not in PROXIES:
            found = Within(radii)
            self._scan(self.estimator).search(X, found, runner)
            pairs = found.result()
        else:
            batches = self._scored(X, len(self.stored), runner)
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
        tiles = spans(len(self.stored), EVERY_PAIR_TILE)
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
        for span in estimates.pair_spans(len(rows), self.layout):
            matched = as_float(as_dense(self.stored.take(rows[span])))
            same[span] = same_rows(X[which[span]], matched, self.layout)
        first = Pairs(which, rows, np.full(len(rows), SAME_ROW)).where(same)
        n_rows = len(self.stored)
        listed = np.isin(rest.queries * n_rows + rest.rows, first.queries * n_rows + first.rows)
        return Pairs.joined([first, rest.where(~listed)])

    def _rows_per_block(self, source: Rows, runner: Runner) -> int:
        if self.sketcher:
            return self.sketcher.prepare(source, runner)
        return runner.rows_within(32 * self.layout.width)

    def _rescored(self, count: int) -> int:
        size = self.n_candidates or len(self.stored)
        if isinstance(size, str):
            size = max(RESCORED_PER_NEIGHBOUR * count, FEWEST_RESCORED)
        return min(max(size, count), len(self.stored))

    def _scan(self, estimator: str) -> _ProductScan:
        if estimator not in self._scans:
            stored = self.stored
            if estimator not in (self.estimator, "difference"):
                tiles = spans(len(stored), EVERY_PAIR_TILE)
                parts = (as_float(as_dense(stored[span])) for span in tiles)
                stored = Rows(np.vstack([prepare(S, self.layout, estimator) for S in parts]))
            self._scans[estimator] = _ProductScan(stored, self.layout, estimator)
        return self._scans[estimator]

    def _scored(self, X: Array, size: int, runner: Runner) -> Iterator[Pairs]:
        """Pairs with their per-pair estimates: the proxies' shortlists of `size`, or all."""
        if size >= len(self.stored):
            for span in spans(len(self.stored), EVERY_PAIR_TILE):
                runner.check_interrupt()
                tile = as_float(as_dense(self.stored[span]))
                sums = estimates.pairwise(as_float(X), tile, self.layout, self.estimator)
                rows = np.broadcast_to(np.arange(span.start, span.stop), sums.shape)
                yield Pairs.of_table(signed_root(sums, self.layout.p), rows)
            return
        lists = [
            self._scan(proxy).nearest(prepare(X, self.layout, proxy), size, runner).rows
            for proxy in PROXIES[self.estimator]
        ]
        merged = np.sort(np.hstack(lists), axis=1)
        queries, places = np.nonzero(np.diff(merged, axis=1, prepend=-1))
        rows = merged[queries, places]
        values = estimated_distances(self.stored, rows, X, queries, self.layout, self.estimator)
        yield Pairs(queries, rows, values)
