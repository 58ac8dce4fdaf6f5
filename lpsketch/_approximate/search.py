"""Search by a shortlist that checks itself, using only what its own query has found."""

from dataclasses import dataclass, replace
from math import ceil
from typing import NamedTuple, Self

import numpy as np

from lpsketch._approximate.folded import FoldedSketches
from lpsketch._approximate.learned import LearnedSketches
from lpsketch._approximate.matching import SortedKeys
from lpsketch._approximate.options import Report
from lpsketch._approximate.projected import RandomSketches
from lpsketch._approximate.shortlists import Sketches
from lpsketch._approximate.witnesses import WITNESSES_PER_NEIGHBOUR, Witnesses
from lpsketch._core.caching import cached_property
from lpsketch._core.hashing import all_row_hashes, row_hashes
from lpsketch._core.masks import Mask
from lpsketch._core.rows import Rows
from lpsketch._core.threads import BLOCK_BYTES, Runner
from lpsketch._core.types import Array, Matrix, State
from lpsketch._core.views import Subset
from lpsketch._exact import costs
from lpsketch._exact.blocks import nearest_in_blocks
from lpsketch._exact.choice import LARGE_BATCH, ExactSearch
from lpsketch._exact.pairs import Neighbours, Pairs
from lpsketch._exact.refine import Refiner, example_queries
from lpsketch._kernels.interface import NO_ROW
from lpsketch._metrics.base import Metric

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
KINDS: dict[str, type[LearnedSketches | RandomSketches | FoldedSketches]] = {
    "learned": LearnedSketches,
    "random": RandomSketches,
    "folded": FoldedSketches,
}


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


class Outcome(NamedTuple):
    neighbours: Neighbours  # NO_ROW for the queries that are left to exact search
    needs: Array  # shape (2, queries): the length and the probes that each would have needed
    growth: Array  # the factor by which each one's list grew


@dataclass(frozen=True, eq=False)
class ShortlistSearch:
    """A `Search` that refines only the rows that its sketches rank first."""

    exact: ExactSearch  # of all rows, for the queries that the sketches do not serve
    sketches: Sketches
    sizes: Sizes
    n_components: int  # only reported
    hashes: Array | None  # of the rows, unless a list is sure to hold those that equal its query

    @property
    def stored(self) -> Rows:
        return self.exact.stored

    def nearest(self, queries: Rows, count: int, mask: Mask, runner: Runner) -> Neighbours:
        if self._is_exact_cheaper(count, mask):
            found, n_exact = self.exact.nearest(queries, count, mask, runner), len(queries)
        else:
            found = self._by_shortlists(queries, count, mask, runner)
            rest = np.flatnonzero(found.rows[:, -1] == NO_ROW)
            if n_exact := len(rest):
                found.put(rest, self.exact.nearest(Subset(queries, rest), count, mask, runner))
        share = n_exact / len(queries)
        runner.say(f"{n_exact} of {len(queries)} queries ({share:.1%}) went to exact search")
        return found

    def within(self, queries: Rows, radii: Array, mask: Mask, runner: Runner) -> Pairs:
        # Exact, because the nearest neighbours do not say what a radius needs.
        return self.exact.within(queries, radii, mask, runner)

    def build_index(self, runner: Runner) -> None:
        self.exact.build_index(runner)
        self.sketches.warm_up(self.stored, runner)
        self.prepare(self.stored, 1, self.exact.all_rows, runner)
        for X in example_queries(self.stored):
            self.search_block(X, 1, self.exact.all_rows, runner)

    def prepare(self, queries: Rows, count: int, mask: Mask, runner: Runner) -> int:
        """Do what all blocks of queries share, and return their largest size."""
        # Few queries grow far, so memory is set aside for a few steps of them all.
        length, n_probes = self._sizes_at(min(self.sizes.most_growth, GROWTH**2), count, mask)
        values = max(self.stored.values_per_row, queries.values_per_row)
        size = runner.rows_within(28 * values + BYTES_PER_CANDIDATE * length, 16 * BLOCK_BYTES)
        own_size = self.sketches.prepare(queries, length, n_probes, runner)
        return min(size, own_size, QUERIES_PER_BLOCK)

    def search_block(
        self, X: Matrix, count: int, mask: Mask, runner: Runner, also: Array | None = None
    ) -> Outcome:
        """One block of queries. `also` holds further rows to refine for each."""
        sizes, n_queries = self.sizes, X.shape[0]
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
        return Outcome(witnesses.answers(count, is_answered, sizes.most_marks), needs, growths)

    def moved_to(self, rows: Rows, known: Array, runner: Runner) -> Self:
        sketches = self.sketches.moved_to(rows, known, runner)
        hashes = None if self.hashes is None else self.hashes[known]
        if hashes is not None and len(rows) > len(known):
            new = rows.section(slice(len(known), None))
            hashes = np.append(hashes, all_row_hashes(new, runner))
        exact = self.exact.moved_to(rows, known, runner)
        return replace(self, exact=exact, sketches=sketches, hashes=hashes)

    def report(self, mask: Mask) -> Report:
        return self.sketches.report()._replace(
            n_components_=self.n_components,
            n_candidates_=min(self.sizes.length, mask.count),
        )

    def state(self, *, with_index: bool) -> State:
        return {
            "exact": self.exact.state(with_index=with_index),
            "sketches": self.sketches.state(with_index=with_index),
            "sizes": tuple(self.sizes),
            "n_components": self.n_components,
            "hashes": self.hashes,
        }

    @classmethod
    def from_state(cls, state: State, stored: Rows, metric: Metric) -> Self:
        exact = ExactSearch.from_state(state["exact"], stored, metric)
        sketches = KINDS[state["sketches"]["kind"]].from_state(state["sketches"], stored, metric)
        return cls(exact, sketches, Sizes(*state["sizes"]), state["n_components"], state["hashes"])

    def query_cost(self, length: float, n_probes: float) -> float:
        sketches, rows, metric = self.sketches, self.stored, self.exact.metric
        return sketches.shape.query_cost(rows, metric, length, n_probes / sketches.n_clusters)

    def unsketched_cost(self) -> float:
        rows, metric, count = self.stored, self.exact.metric, len(self.sketches.unsketched)
        if count <= FEW_UNSKETCHED:
            return count * costs.screening(rows, metric, compiled=True)
        collecting = costs.collecting(
            rows, metric, WITNESSES_PER_NEIGHBOUR * self.sizes.n_neighbors
        )
        return collecting + costs.scan(rows, metric, compiled=True) * count / len(rows)

    def _is_exact_cheaper(self, count: int, mask: Mask) -> bool:
        """Judged for a large batch, so that an answer does not depend on its own."""
        length, n_probes = self._sizes_at(1, count, mask)
        if self.sizes.most_growth < 1 or length == mask.count:
            return True
        if not self.sizes.safety or mask.share > FILTERED_SHARE:
            return False
        scanning = self.exact.scan.cost_if(True, LARGE_BATCH, mask)
        return SCAN_PREFERENCE * scanning < self.query_cost(length, n_probes)

    def _by_shortlists(self, queries: Rows, count: int, mask: Mask, runner: Runner) -> Neighbours:
        size = self.prepare(queries, count, mask, runner)
        also = self._also(queries, count, mask, runner)

        def search(span: slice) -> Neighbours:
            X = self.stored.conform(queries[span])
            return self.search_block(X, count, mask, runner, also[span]).neighbours

        return nearest_in_blocks(search, (len(queries), count), size, runner)

    def _also(self, queries: Rows, count: int, mask: Mask, runner: Runner) -> Array:
        """For each query, the unsketched rows that may be among its witnesses."""
        rows = self.sketches.unsketched
        rows, wanted = rows[mask.allowed[rows]], WITNESSES_PER_NEIGHBOUR * count
        if len(rows) <= max(FEW_UNSKETCHED, wanted):
            return np.broadcast_to(rows, (len(queries), len(rows)))
        unsketched = mask.derived(self, lambda: Mask.only(rows, len(self.stored)))
        return self.exact.nearest(queries, wanted, unsketched, runner).rows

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
