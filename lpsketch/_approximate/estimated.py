"""Search over sketches alone, by estimated distance."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from lpsketch._approximate.matching import SortedKeys
from lpsketch._approximate.rescoring import SHORTLISTS, Rescoring
from lpsketch._approximate.shrinking import Shrinking
from lpsketch._approximate.sketch_scan import SketchScan
from lpsketch._approximate.sketcher import Sketched, Sketcher
from lpsketch._core.caching import cached_property
from lpsketch._core.masks import Mask
from lpsketch._core.pairs import SAME_ROW, Collector, Nearest, Pairs, Within
from lpsketch._core.rows import Rows, as_dense, as_float
from lpsketch._core.search import Report, Search, in_blocks
from lpsketch._core.state import storable
from lpsketch._core.threads import Runner, spans
from lpsketch._core.types import Array, Matrix
from lpsketch._kernels.loading import has_numba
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


@storable
@dataclass(eq=False)
class EstimatedSearch(Search):
    """A search of sketches, whose queries are sketches too. Its distances may be negative.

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
    known_recall: float | None = None

    def __post_init__(self) -> None:
        self.ranker = "shrunk" if self.shrinking else self.estimator
        self._prior = self.shrinking.prior if self.shrinking else NO_PRIOR
        self._unit = self.sketcher.unit if self.sketcher else 1.0
        self._scans: dict[str, SketchScan] = {}

    def as_stored(self, X: Matrix, runner: Runner, *, to_keep: bool = False) -> Rows:
        """Queries are sketched as they are read."""

        def sketch(block: Matrix) -> Array:
            S = self.sketcher.checked(block, step, runner) if self.sketcher else as_dense(block)
            if reference is not None and not self.sketcher:
                check_comparable(S, reference, self.layout)
            return prepare(S, self.layout, self.ranker)

        reference = as_dense(self.stored[:1]) if len(self.stored) else None
        step = self.sketcher.prepare(Rows(X), runner) if self.sketcher else 0
        view = Sketched(X, sketch, self.layout.width)
        if not to_keep:
            return view
        layout = self.layout if self.sketcher else self.layout.holding(X)
        if self.sketcher or self.ranker == "calibrated" or not isinstance(X, np.ndarray):
            dtype = np.dtype(np.float32 if X.dtype == np.float32 == layout.dtype else np.float64)
            limits.check_output(X.shape[0], layout.width * dtype.itemsize)
            X, size = np.empty((len(view), layout.width), dtype), 20 * layout.width
            runner.fill(X, lambda s: as_dense(view[s]), runner.rows_for_product(size), "sketching")
        check_comparable(X, X[:1] if reference is None else reference, layout)
        return Rows(X)

    def search(self, queries: Rows, found: Collector, mask: Mask, runner: Runner) -> None:
        def search(span: slice, part: Collector) -> None:
            X = as_dense(queries[span])
            own = part if count else Within(part.thresholds / self._unit)
            if estimator in estimates.PER_PAIR:
                self.rescoring(mask).search(X, own, runner)
            else:
                self.scan(estimator).search(self._as_for(X, estimator), own, mask, runner)
            pairs = own.pairs()
            # A negative estimate, or a row's own residual, must not push out an equal row.
            if self.layout.learned or (
                count and estimator != "plain" and pairs.distances.min() < 0
            ):
                most = count + CHANCE_MATCHES if count else len(self.stored)
                pairs = self.with_same_rows(X, pairs, most, mask).nearest(count or most)
            distances = pairs.distances if count else np.maximum(pairs.distances, 0.0)
            part.hold(pairs._replace(distances=distances * self._unit))

        count, estimator = found.count, self.ranker if found.count else self.estimator
        if estimator in estimates.PER_PAIR:
            size = self.rescoring(mask).prepare(len(queries), count, runner)
        else:
            size = self.scan(estimator).among(mask).prepare(self.stored, max(count, 1), runner)
        size = min(size, runner.rows_for_product(32 * self.layout.width))
        in_blocks(search, found, size, runner, mask.count * self.layout.width)

    def prepared(self, runner: Runner) -> Self:
        """Encodes the sketches for each scan. That is one pass, so it is not stored."""
        has_numba(is_large_job=True)
        proxies = [proxy for proxy, _ in SHORTLISTS.get(self.ranker, ())]
        for estimator in {self.ranker, self.estimator, *proxies} - {*estimates.PER_PAIR}:
            self.scan(estimator).prepare(self.stored, 1, runner)
        if self.sketcher:
            self.sketcher.warm_up(runner)
        _ = self._sorted_keys
        n_rows, firsts = len(self.stored), self.stored.first_of_each_part()
        queries = Rows(self.stored.take(firsts))
        self.search(queries, Nearest(len(firsts), 1), Mask.full(n_rows), runner)
        self.search(queries, Within(np.zeros(len(firsts))), Mask.only(firsts, n_rows), runner)
        return self

    def with_rows(self, rows: Rows, kept: Array, runner: Runner) -> Self:
        layout = self.layout if self.sketcher else self.layout.holding(*rows.parts)
        shrinking = self.shrinking
        if shrinking and len(rows) > len(kept) and len(rows) >= shrinking.due_at:
            shrinking = shrinking.learned(rows, len(rows), layout)
        # Recall changes with the rows, and cannot be measured again without the original ones.
        return replace(self, stored=rows, layout=layout, shrinking=shrinking, known_recall=None)

    def holding(self, X: Matrix, runner: Runner) -> Self:
        """For a search that has no rows yet: the same with these."""
        return self.with_rows(
            self.as_stored(X, runner, to_keep=True), np.empty(0, np.int64), runner
        )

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

    def recall(self, count: int, mask: Mask, runner: Runner) -> float | None:
        return self.known_recall if mask.is_full else None

    def rescoring(self, mask: Mask) -> Rescoring:
        settings = self.ranker, self._prior, self.n_candidates
        return Rescoring(self.stored, mask, self.layout, *settings, self.scan)

    def scan(self, estimator: str) -> SketchScan:
        if estimator not in self._scans:
            scan = SketchScan(self._stored_for(estimator), self.layout, estimator)
            self._scans.setdefault(estimator, scan)
        return self._scans[estimator]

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
