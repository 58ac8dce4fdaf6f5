"""Search by a shortlist that checks itself, using only what its own query has found."""

from dataclasses import dataclass, field, replace
from math import ceil
from typing import NamedTuple, Self

import numpy as np

from lpsketch._approximate.encoders import RandomEncoder, encoding_cost
from lpsketch._approximate.flat import FlatSketches
from lpsketch._approximate.matching import SortedKeys
from lpsketch._approximate.options import Report
from lpsketch._approximate.quantized import QuantizedSketches
from lpsketch._approximate.ranking import Listed
from lpsketch._core.caching import cached_property
from lpsketch._core.hashing import all_row_hashes, row_hashes
from lpsketch._core.masks import Mask
from lpsketch._core.norms import Norm
from lpsketch._core.rows import Rows
from lpsketch._core.threads import BLOCK_BYTES, Runner
from lpsketch._core.types import Array, Matrix, State
from lpsketch._core.views import Subset
from lpsketch._exact import costs
from lpsketch._exact.blocks import nearest_in_blocks
from lpsketch._exact.choice import LARGE_BATCH, ExactSearch
from lpsketch._exact.pairs import Nearest, Neighbours, Pairs
from lpsketch._exact.refine import Refiner, example_queries
from lpsketch._kernels.interface import BLOCK_ROWS, NO_ROW, ROUGH_ERROR
from lpsketch._kernels.loading import compiled_kernels
from lpsketch._sketch.metric import SketchedLpMetric

QUERIES_PER_BLOCK = 1024
# Whoever asks for sketches will send at least this many queries, if only one at a time.
SINGLE_QUERIES = 1000
BYTES_PER_CANDIDATE = 100
GROWTH = 1.6
# On images, probes grow as this power of the number of neighbours, and of one over a mask's share.
PROBES_EXPONENT, MASKED_PROBES_EXPONENT = 0.7, 0.35
# A filter that allows at most this share of the rows may be cheaper to scan.
FILTERED_SHARE = 0.5
# The cost of a first shortlist leaves out its growth, and the queries that it does not serve.
SCAN_PREFERENCE = 0.8
# What a query costs besides encoding, scoring and refining, in the unit of `costs`.
QUERY_OVERHEAD = 6000
# The nearest rows found are witnesses to the list. The neighbours alone would be too few.
WITNESSES_PER_NEIGHBOUR = 2
# A shorter list is mostly witnesses, so their places could not tell a ranking from chance.
SHORTEST_PER_NEIGHBOUR = 4
# A perfect list has them at a mean place of half their number. This much of that is no sign.
EXPECTED_PLACE = 0.4
# A further block finds a missed neighbour more cheaply than a longer list does.
PROBES_WEIGHT = 1.5
# A query is an outsider if it is this many times as far from its witnesses as they are from each
# other. It is the highest ratio at which marked rows among noisy ones were still found in USPS.
OUTSIDER_RATIO = 1.13
# The sizes suit queries that lie among the rows which they may find. A query goes to exact search
# if a mask leaves fewer of the rows around it than this share of what it leaves on average.
SURROUNDING_SHARE = 0.4
# Each of so many witnesses is compared with so many others.
N_ANCHORS, N_COMPARED = 2, 5


class Sizes(NamedTuple):
    """Where a query's shortlist starts, and when it is long enough."""

    n_neighbors: int  # the number that the sizes are for
    length: int
    n_probes: int  # blocks of codes
    # Both must be this many times the mean place of the witnesses. Zero keeps them as they are.
    safety: float = 0.0
    most_growth: float = 1.0  # a query that needs more goes to exact search; under 1, all do
    recall: float = 1.0  # only reported


class Outcome(NamedTuple):
    neighbours: Neighbours  # NO_ROW for the queries that are left to exact search
    needs: Array  # shape (2, queries): the length and the probes that each would have needed
    growth: Array  # the factor by which each one's list grew


@dataclass(frozen=True, eq=False)
class ShortlistSearch:
    """A `Search` that refines only the rows that its sketches rank first."""

    exact: ExactSearch  # of all rows, for the queries that the sketches do not serve
    sketches: QuantizedSketches | FlatSketches
    sizes: Sizes
    n_components: int  # only reported
    hashes: Array
    # The added rows that the sketches do not serve. Every query searches them exactly.
    unsketched: Array = field(default_factory=lambda: np.empty(0, np.int64))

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
                exactly = self.exact.nearest(Subset(queries, rest), count, mask, runner)
                found.distances[rest], found.rows[rest] = exactly
        share = n_exact / len(queries)
        runner.say(f"{n_exact} of {len(queries)} queries ({share:.1%}) went to exact search")
        return found

    def within(self, queries: Rows, radii: Array, mask: Mask, runner: Runner) -> Pairs:
        # Exact, because the nearest neighbours do not say what a radius needs.
        return self.exact.within(queries, radii, mask, runner)

    def build_index(self, runner: Runner) -> None:
        self.exact.build_index(runner)
        if isinstance(self.sketches.encoder, RandomEncoder):
            self.sketches.encoder.sketcher.warm_up(runner)
        for X in example_queries(self.stored):
            self.search_block(X, 1, self.exact.all_rows)

    def search_block(self, X: Matrix, count: int, mask: Mask, also: Array | None = None) -> Outcome:
        """One block of queries. `also` holds further rows to refine for each."""
        sizes, n_queries, n_rows = self.sizes, X.shape[0], mask.count
        ranking = self.sketches.ranking(X, mask)
        refiner = Refiner(self.exact.stored, self.exact.norm, X)
        first_length, first_probes = self._first_sizes(count, mask)
        is_checked = sizes.safety > 0  # a list of the user's own length is not
        n_witnesses = min(WITNESSES_PER_NEIGHBOUR * max(count, sizes.n_neighbors), first_length)
        witnesses = Nearest(n_queries, n_witnesses if is_checked else count)
        needs, growths = np.zeros((2, n_queries)), np.ones(n_queries)
        is_answered = np.zeros(n_queries, bool)

        is_surrounded = ranking.allowed_share >= SURROUNDING_SHARE * mask.share
        pending = np.flatnonzero(ranking.is_served & (is_surrounded | (not is_checked)))
        ranking.keep(pending)
        listed = Listed(*np.empty((3, len(pending), 0), np.int64))
        distances, growth = np.empty((len(pending), 0)), 1.0
        while len(pending):
            # Score and select.
            length = min(ceil(growth * first_length), n_rows)
            n_probes = min(ceil(growth * first_probes), self.sketches.n_blocks)
            new = ranking.next_best(length - distances.shape[1], n_probes)
            # Refine.
            is_row, refined = new.rows != NO_ROW, np.full(new.rows.shape, np.nan)
            owners = pending.repeat(is_row.sum(axis=1))
            refined[is_row] = refiner.offer(owners, new.rows[is_row], witnesses, rough=is_checked)
            listed, distances = listed.joined(new), np.hstack([distances, refined])
            # Check. If the witnesses turned up deep in the list or in late blocks, more lie beyond.
            is_witness = distances <= witnesses.thresholds[pending, None]
            needs[:, pending] = sizes.safety * _depths(listed, is_witness)
            is_short = needs[0, pending] > length
            if n_probes < self.sketches.n_blocks:
                is_short |= needs[1, pending] > n_probes
            is_answered[pending[~is_short]] = True
            growths[pending] = growth
            # Grow the lists that were too short, while that is cheaper than exact search.
            growth *= GROWTH
            if growth > sizes.most_growth or length == n_rows:
                break
            short = np.flatnonzero(is_short)
            ranking.keep(short)
            pending, listed, distances = pending[short], listed.of_queries(short), distances[short]

        refiner.offer(*self._unlisted(X, also, witnesses, mask), witnesses)
        found = witnesses.result()
        if is_checked:
            is_answered &= ~self._is_outsider(found)
        return Outcome(_answers(found, is_answered, count, refiner), needs, growths)

    def block_size(self, queries: Rows, count: int, mask: Mask, runner: Runner) -> int:
        length, n_probes = self._first_sizes(count, mask)
        values = max(self.exact.stored.values_per_row, queries.values_per_row)
        # Few queries grow far, so memory is set aside for a few steps of them all.
        growth = min(self.sizes.most_growth, GROWTH**3)
        query_bytes = self.sketches.score_bytes(ceil(growth * n_probes)) + 28 * values
        query_bytes += BYTES_PER_CANDIDATE * growth * length
        size = min(QUERIES_PER_BLOCK, runner.rows_within(query_bytes, 16 * BLOCK_BYTES))
        if isinstance(self.sketches.encoder, RandomEncoder):
            return min(size, self.sketches.encoder.block_rows(queries, runner))
        return size

    def moved_to(self, rows: Rows, known: Array, runner: Runner) -> Self:
        sketches, unsketched = self.sketches.moved_to(rows, known, runner)
        hashes = self.hashes[known]
        if len(rows) > len(known):
            new = rows.section(slice(len(known), None))
            hashes = np.append(hashes, all_row_hashes(new, runner))
        exact = self.exact.moved_to(rows, known, runner)
        return replace(self, exact=exact, sketches=sketches, hashes=hashes, unsketched=unsketched)

    def report(self, mask: Mask) -> Report:
        length = min(self.sizes.length, mask.count)
        report = Report("sketch", "learned", self.n_components, length, self.sizes.recall)
        sketches = self.sketches
        if not (isinstance(sketches, FlatSketches) and isinstance(sketches.encoder, RandomEncoder)):
            return report
        transformer = sketches.encoder.sketcher.transformer
        estimator = sketches.rescorer or sketches.encoder.estimator
        prior = (sketches.prior.ratio, sketches.prior.noise) if estimator == "shrunk" else None
        metric = SketchedLpMetric(transformer.p, estimator=estimator, prior=prior)
        return report._replace(
            projection_=transformer.projection, transformer_=transformer, metric_=metric
        )

    def state(self, *, with_index: bool) -> State:
        return {
            "exact": self.exact.state(with_index=with_index),
            "sketches": self.sketches.state(),
            "sizes": tuple(self.sizes),
            "n_components": self.n_components,
            "hashes": self.hashes,
            "unsketched": self.unsketched,
        }

    @classmethod
    def from_state(cls, state: State, stored: Rows, norm: Norm) -> Self:
        exact = ExactSearch.from_state(state.get("exact", {}), stored, norm)
        kind = QuantizedSketches if state["sketches"]["kind"] == "quantized" else FlatSketches
        sketches, sizes = kind.from_state(state["sketches"]), Sizes(*state["sizes"])
        return cls(
            exact, sketches, sizes, state["n_components"], state["hashes"], state["unsketched"]
        )

    def query_cost(self, length: float, n_probes: float) -> float:
        rows, sketches = self.stored, self.sketches
        fixed = QUERY_OVERHEAD + encoding_cost(rows, sketches.encoder)
        scoring = sketches.scoring_cost(min(n_probes, sketches.n_blocks))
        return fixed + scoring + length * costs.candidate(rows, self.exact.norm.p)

    def _is_exact_cheaper(self, count: int, mask: Mask) -> bool:
        """Judged for a large batch, so that an answer does not depend on its own."""
        length, n_probes = self._first_sizes(count, mask)
        if self.sizes.most_growth < 1 or length >= mask.count:
            return True
        if not self.sizes.safety or mask.share > FILTERED_SHARE:
            return False
        scanning = self.exact.scan.cost_if(True, LARGE_BATCH, mask)
        return SCAN_PREFERENCE * scanning < self.query_cost(length, n_probes)

    def _by_shortlists(self, queries: Rows, count: int, mask: Mask, runner: Runner) -> Neighbours:
        n_look_ups = self.sizes.n_probes * BLOCK_ROWS * self.sketches.encoder.width
        job_size = max(len(queries), SINGLE_QUERIES) * n_look_ups * costs.NUMPY_LOOK_UP
        compiled_kernels(is_large_job=job_size > costs.LARGE_JOB)
        also = np.empty((len(queries), 0), np.int64)
        if len(self.unsketched) and (unsketched := self._unsketched_among(mask)).count:
            wanted = min(WITNESSES_PER_NEIGHBOUR * count, unsketched.count)
            also = self.exact.nearest(queries, wanted, unsketched, runner).rows

        def search(span: slice) -> Neighbours:
            X = self.exact.stored.conform(queries[span])
            return self.search_block(X, count, mask, also[span]).neighbours

        size = self.block_size(queries, count, mask, runner)
        return nearest_in_blocks(search, (len(queries), count), size, runner)

    def _unsketched_among(self, mask: Mask) -> Mask:
        rows = self.unsketched
        return mask.derived(self, lambda: Mask.only(rows[mask.allowed[rows]], len(self.stored)))

    def _first_sizes(self, count: int, mask: Mask) -> tuple[int, int]:
        sizes = self.sizes
        if not sizes.safety:
            return max(sizes.length, count), 0
        scale = max(count / sizes.n_neighbors, 1)
        n_probes = sizes.n_probes * scale**PROBES_EXPONENT / mask.share**MASKED_PROBES_EXPONENT
        return ceil(scale * sizes.length), ceil(n_probes)

    def _unlisted(
        self, X: Matrix, also: Array | None, found: Nearest, mask: Mask
    ) -> tuple[Array, Array]:
        """The queries and rows of `also`, and the rows that equal a query, unless already found.

        A sketch need not put a row nearest to itself, least of all an outlier.
        """
        wanted, n_rows = row_hashes(X), len(self.hashes)
        queries, rows = self._sorted_hashes.among(mask).matches(wanted, wanted, found.count)
        is_new = (found.heaps.rows[queries] != rows[:, None]).all(axis=1)
        keys = queries[is_new] * n_rows + rows[is_new]
        if also is not None and also.size:
            keys = np.union1d(keys, np.arange(len(also), dtype=np.int64)[:, None] * n_rows + also)
        return keys // n_rows, keys % n_rows

    def _is_outsider(self, witnesses: Neighbours) -> Array:
        """Whether each query is much farther from the rows found than they are from each other.

        Its true neighbours may then be of a kind that the sketches rank last. The farther half
        of the witnesses is compared, as the nearer may hold the query itself or a few of its kind.
        """
        stored, middle = self.exact.stored, (witnesses.rows.shape[1] - 1) // 2
        compared = slice(middle, middle + N_ANCHORS + N_COMPARED)
        is_short = witnesses.rows[:, -1] == NO_ROW
        rows = np.where(is_short[:, None], 0, witnesses.rows[:, compared])
        anchors, others = np.hsplit(rows, [min(N_ANCHORS, rows.shape[1] - 1)])
        refiner = Refiner(stored, self.exact.norm, stored.take(anchors.ravel()))
        pairs = np.arange(anchors.size).repeat(others.shape[1])
        between = refiner.distances(pairs, np.tile(others, anchors.shape[1]).ravel(), rough=True)
        with np.errstate(over="ignore"):
            away = witnesses.distances[:, compared].mean(axis=1)
            return is_short | (away > OUTSIDER_RATIO * between.reshape(len(rows), -1).mean(axis=1))

    @cached_property
    def _sorted_hashes(self) -> SortedKeys:
        return SortedKeys.of(self.hashes)


def _answers(found: Neighbours, is_answered: Array, count: int, refiner: Refiner) -> Neighbours:
    """Only the first `count` rows, and their near ties, need more than rough distances."""
    limits = found.distances[:, count - 1, None] * (1 + 2 * ROUGH_ERROR)
    is_wanted = (found.distances <= limits) & (found.rows != NO_ROW) & is_answered[:, None]
    nearest = Nearest(len(is_answered), count)
    refiner.offer(np.nonzero(is_wanted)[0], found.rows[is_wanted], nearest)
    return nearest.result()


def _depths(listed: Listed, is_witness: Array) -> Array:
    """How deep each query's witnesses lie in its list, and in its probed blocks.

    Their mean place is steadier than the last, which lets lucky queries stop too soon.
    """
    counts = np.maximum(is_witness.sum(axis=1), 1)
    by_score = np.take_along_axis(is_witness, listed.scores.argsort(axis=1, kind="stable"), axis=1)
    places = by_score @ np.arange(1.0, by_score.shape[1] + 1) / counts
    probes = (np.where(is_witness, listed.probes, 0).sum(axis=1) / counts + 0.5) * PROBES_WEIGHT
    return np.array([places - EXPECTED_PLACE * counts, probes])
