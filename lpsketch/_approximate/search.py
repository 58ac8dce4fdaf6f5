"""Search by a shortlist that checks itself, using only what its own query has found."""

from dataclasses import replace
from math import ceil
from typing import NamedTuple, Self

import numpy as np

from lpsketch._approximate.matching import SortedKeys
from lpsketch._approximate.sample import FEWEST_SAMPLED, Sample
from lpsketch._approximate.shortlists import Sketches
from lpsketch._approximate.witnesses import WITNESSES_PER_NEIGHBOUR, Witnesses
from lpsketch._core.caching import cached_property
from lpsketch._core.hashing import all_row_hashes, row_hashes
from lpsketch._core.masks import Mask, cached_per_mask
from lpsketch._core.pairs import NO_ROW, Collector, Nearest
from lpsketch._core.rows import Rows, sample_places
from lpsketch._core.search import Report, Search, hand_over, in_blocks, nearest_by
from lpsketch._core.state import record, storable
from lpsketch._core.threads import BLOCK_BYTES, Runner
from lpsketch._core.types import Array, Matrix
from lpsketch._exact import costs
from lpsketch._exact.refine import Refiner, example_queries
from lpsketch._exact.search import FOUND_PER_KEPT, LARGE_BATCH, ExactSearch
from lpsketch._kernels.loading import has_numba

# The codes are fetched from memory once for this many queries.
QUERIES_PER_BLOCK = 4096
BYTES_PER_CANDIDATE = 100
# A list that grows is drawn and refined afresh. All earlier attempts then cost less than the last.
GROWTH = 2
# So few unsketched rows are refined for every query, which costs less than a search of them.
FEW_UNSKETCHED = 64
# On images, probes grow as this power of the number of neighbours, and of one over a mask's share.
PROBES_EXPONENT, MASKED_PROBES_EXPONENT = 0.7, 0.35
# A filter that allows at most this share of the rows may be cheaper to scan.
FILTERED_SHARE = 0.5
# The cost of a first shortlist leaves out its growth, and the queries that it does not serve.
SCAN_PREFERENCE = 0.8
# A shorter list is mostly witnesses, so their places could not tell a ranking from chance.
SHORTEST_PER_NEIGHBOUR = 4
# The sizes suit queries that lie among the rows which they may find. A query goes to exact search
# if a mask leaves fewer of the rows around it than this share of what it leaves on average.
SURROUNDING_SHARE = 0.4


@storable
class Sizes(NamedTuple):
    """Where a query's shortlist starts, and when it is long enough."""

    n_neighbors: int  # the number that the sizes are for
    length: int
    n_probes: int  # clusters
    # Both must be this many times the mean place of the witnesses. Zero keeps them as they are.
    safety: float = 0.0
    most_growth: float = 1.0  # a query that needs more goes to exact search; under 1, all do
    recall: float | None = 1.0  # only reported. None is measured when the user asks for it.
    # An outsider goes to exact search only if so few columns may be what sets it apart.
    most_marks: float = np.inf


@record
class ShortlistSearch(Search):
    """It refines only the rows that its sketches rank first."""

    exact: ExactSearch  # of all rows, for the queries that the sketches do not serve
    sketches: Sketches
    sizes: Sizes
    n_components: int  # only reported
    hashes: Array | None  # of the rows, unless a list is sure to hold those that equal its query

    @property
    def stored(self) -> Rows:  # type: ignore[override]
        return self.exact.stored

    def search(self, queries: Rows, found: Collector, mask: Mask, runner: Runner) -> None:
        def search(span: slice, part: Collector) -> Array:
            self.search_block(self.stored.conform(queries[span]), part, mask, runner, also[span])
            return part.heaps.rows[:, 0] == NO_ROW

        if not found.count:  # the nearest neighbours do not say what a radius needs
            self.exact.search(queries, found, mask, runner)
            return
        left = np.arange(len(queries))
        if self._is_exact_cheaper(found.count, mask) or not has_numba(is_large_job=True):
            self.exact.search(queries, found, mask, runner)
        else:
            also = self._also(queries, found.count, mask, runner)
            size, cost = self.prepare(queries, found.count, mask, runner), self.first_cost
            left = in_blocks(search, found, size, runner, cost)
            hand_over(self.exact.search, queries, left, found, mask, runner)
        share = len(left) / len(queries)
        runner.say(f"{len(left)} of {len(queries)} queries ({share:.1%}) went to exact search")

    def prepared(self, runner: Runner) -> Self:
        if not has_numba(is_large_job=True):
            return self
        exact, sketches = self.exact.prepared(runner), self.sketches.prepared(self.stored, runner)
        search = replace(self, exact=exact, sketches=sketches)
        search.prepare(self.stored, 1, exact.all_rows, runner)
        for X in example_queries(self.stored):
            search.search_block(X, Nearest(1, 1), exact.all_rows, runner)
        return search

    def prepare(self, queries: Rows, count: int, mask: Mask, runner: Runner) -> int:
        """Do what all blocks of queries share, and return their largest size."""
        # Few queries grow far, so memory is set aside for a few steps of them all.
        length, n_probes = self._sizes_at(min(self.sizes.most_growth, GROWTH**2), count, mask)
        values = max(self.stored.values_per_row, queries.values_per_row)
        size = runner.rows_within(28 * values + BYTES_PER_CANDIDATE * length, 16 * BLOCK_BYTES)
        own_size = self.sketches.prepare(queries, length, n_probes, runner)
        return min(size, own_size, QUERIES_PER_BLOCK)

    def search_block(
        self, X: Matrix, found: Collector, mask: Mask, runner: Runner, also: Array | None = None
    ) -> tuple[Array, Array]:
        """Leaves `found` empty for the queries that it does not serve. `also` has further rows.

        Returns the length and the probes that each would have needed, and how far its list grew.
        """
        sizes, n_queries, count = self.sizes, X.shape[0], found.count
        is_checked, n_witnesses = sizes.safety > 0, count  # a list of the user's own length is not
        if is_checked:
            n_witnesses = min(WITNESSES_PER_NEIGHBOUR * max(count, sizes.n_neighbors), mask.count)
        refiner = Refiner(self.stored, self.exact.metric, X)
        witnesses = Witnesses(refiner, n_witnesses, is_checked=is_checked)
        needs, growths = np.zeros((2, n_queries)), np.ones(n_queries)
        is_answered, pending, growth = np.zeros(n_queries, bool), np.arange(n_queries), 1
        while len(pending):
            runner.check_interrupt()
            # Probe, score and select.
            length, n_probes = self._sizes_at(growth, count, mask)
            own = X if len(pending) == n_queries else X[pending]
            listed = self.sketches.shortlists(own, length, n_probes, mask, runner)
            is_served = listed.is_served
            if is_checked:
                is_served &= listed.allowed_share >= SURROUNDING_SHARE * mask.share
            listed.rows[~is_served] = -1
            # Refine and check. If the witnesses lie deep in the list or probes, more lie beyond.
            needs[:, pending] = sizes.safety * witnesses.depths(pending, listed)
            is_short, growths[pending] = needs[0, pending] > length, growth
            if n_probes < self.sketches.n_clusters:
                is_short |= (needs[1, pending] > n_probes) | (listed.rows[:, -1] < 0)
            is_answered[pending[is_served & ~is_short]] = True
            # Grow the lists that were too short, while that is cheaper than exact search.
            pending, growth = pending[is_served & is_short], GROWTH * growth
            if growth > sizes.most_growth or length == mask.count:
                break

        witnesses.add(*self._unlisted(X, also, n_witnesses, mask))
        witnesses.answer(found, is_answered, sizes.most_marks)
        return needs, growths

    def with_rows(self, rows: Rows, kept: Array, runner: Runner) -> Self:
        sketches = self.sketches.with_rows(rows, kept, runner)
        hashes = None if self.hashes is None else self.hashes[kept]
        if hashes is not None and len(rows) > len(kept):
            new = rows.section(slice(len(kept), None))
            hashes = np.append(hashes, all_row_hashes(new, runner))
        exact = self.exact.with_rows(rows, kept, runner)
        return replace(self, exact=exact, sketches=sketches, hashes=hashes)

    def report(self, mask: Mask) -> Report:
        return self.sketches.report()._replace(
            n_components_=self.n_components,
            n_candidates_=min(self.sizes.length, mask.count),
            n_unsketched=len(self.sketches.unsketched),
        )

    def recall(self, count: int, mask: Mask, runner: Runner) -> float | None:
        """That which tuning found or, if there was none, that of a sample of the allowed rows."""
        if self.sizes.recall is not None or mask.count == 1:
            return 1.0 if self.sizes.recall is None else self.sizes.recall
        if count not in (recalls := self._recalls(mask)):
            rows = mask.places[sample_places(mask.count, FEWEST_SAMPLED)]
            sample = Sample.of(self.exact, rows, count, mask, runner)
            recalls[count] = 1 - float(self.missed(sample, count, mask, runner).mean())
        return recalls[count]

    def missed(self, sample: Sample, count: int, mask: Mask, runner: Runner) -> Array:
        """A sampled row takes a place in its own list, so it is given one more of everything."""
        n_neighbors, length = self.sizes.n_neighbors + 1, self.sizes.length + 1
        longer = replace(self, sizes=self.sizes._replace(n_neighbors=n_neighbors, length=length))
        return sample.missed(longer, count, mask, runner)

    @property
    def first_cost(self) -> float:
        return self.query_cost(self.sizes.length, self.sizes.n_probes or np.inf)

    def query_cost(self, length: float, n_probes: float) -> float:
        sketches, rows, metric = self.sketches, self.stored, self.exact.metric
        return sketches.shape.query_cost(rows, metric, length, n_probes / sketches.n_clusters)

    def unsketched_cost(self) -> float:
        rows, metric, count = self.stored, self.exact.metric, len(self.sketches.unsketched)
        if count <= FEW_UNSKETCHED:
            return count * costs.screening(rows, metric)
        n_found = FOUND_PER_KEPT * WITNESSES_PER_NEIGHBOUR * self.sizes.n_neighbors
        collecting = n_found * costs.candidate(rows, metric)
        return collecting + costs.scan(rows, metric) * count / len(rows)

    def _is_exact_cheaper(self, count: int, mask: Mask) -> bool:
        """Judged for a large batch, so that an answer does not depend on its own."""
        length, n_probes = self._sizes_at(1, count, mask)
        if self.sizes.most_growth < 1 or length == mask.count:
            return True
        if not self.sizes.safety or mask.share > FILTERED_SHARE:
            return False
        scanning = self.exact.scan_cost(LARGE_BATCH, mask)
        return SCAN_PREFERENCE * scanning < self.query_cost(length, n_probes)

    def _also(self, queries: Rows, count: int, mask: Mask, runner: Runner) -> Array:
        """For each query, the unsketched rows that may be among its witnesses."""
        rows = self.sketches.unsketched
        rows, wanted = rows[mask.allowed[rows]], WITNESSES_PER_NEIGHBOUR * count
        if len(rows) <= max(FEW_UNSKETCHED, wanted):
            return np.broadcast_to(rows, (len(queries), len(rows)))
        return nearest_by(self.exact.search, queries, wanted, self._unsketched(mask), runner).rows

    @cached_per_mask
    def _unsketched(self, mask: Mask) -> Mask:
        return Mask(Mask.only(self.sketches.unsketched, len(self.stored)).allowed & mask.allowed)

    @cached_per_mask
    def _recalls(self, mask: Mask) -> dict[int, float]:
        return {}

    def _sizes_at(self, growth: float, count: int, mask: Mask) -> tuple[int, int]:
        """The length of a list that has grown by this factor, and its probes."""
        sizes = self.sizes
        if not sizes.safety:
            return min(max(sizes.length, count), mask.count), self.sketches.n_clusters
        scale = max(count / sizes.n_neighbors, 1)
        n_probes = sizes.n_probes * scale**PROBES_EXPONENT / mask.share**MASKED_PROBES_EXPONENT
        return min(ceil(growth * scale * sizes.length), mask.count), ceil(growth * n_probes)

    def _unlisted(
        self, X: Matrix, also: Array | None, most: int, mask: Mask
    ) -> tuple[Array, Array]:
        """The queries and rows of `also`, and up to `most` rows that equal each query.

        A sketch need not put a row nearest to itself, least of all an outlier.
        """
        queries = rows = np.empty(0, np.int64)
        if self._sorted_hashes:
            wanted = row_hashes(X)
            queries, rows = self._sorted_hashes.among(mask).matches(wanted, wanted, most)
        if also is None or not also.size:
            return queries, rows
        is_new = (also[queries] != rows[:, None]).all(axis=1)
        owners = np.arange(len(also)).repeat(also.shape[1])
        return np.append(queries[is_new], owners), np.append(rows[is_new], also)

    @cached_property
    def _sorted_hashes(self) -> SortedKeys | None:
        return None if self.hashes is None else SortedKeys.of(self.hashes)
