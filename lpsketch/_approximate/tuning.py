"""The tuner: the cheapest learned sketch, and the sizes at which a sample reaches the target."""

from dataclasses import replace
from math import ceil

import numpy as np

from lpsketch._approximate.candidates import Candidate, Candidates
from lpsketch._approximate.learned import LearnedSketches
from lpsketch._approximate.options import SketchOptions, sketch_order
from lpsketch._approximate.sample import Sample, most_missed, n_judged
from lpsketch._approximate.search import (
    GROWTH,
    SHORTEST_PER_NEIGHBOUR,
    ShortlistSearch,
    Sizes,
)
from lpsketch._approximate.shortlists import Shape
from lpsketch._approximate.witnesses import EXPECTED_PLACE, WITNESSES_PER_NEIGHBOUR
from lpsketch._core.hashing import all_row_hashes
from lpsketch._core.pairs import NO_ROW, Collector, Nearest
from lpsketch._core.rows import Rows
from lpsketch._core.search import in_blocks
from lpsketch._core.threads import Runner
from lpsketch._core.types import Array, Matrix
from lpsketch._exact import costs
from lpsketch._exact.search import ExactSearch

# From this many values on, the exact index is built at once, and shows what exact search costs.
INDEXED_VALUES = 2**19
# Sizes are first measured from the shortest lists, with this many probes for each neighbour.
TRIAL_PROBES = 0.8
# A shortlist must be this many times as long as the mean place of its witnesses, for a recall
# of 0.99. Misses are taken to fall as the square of that factor.
SAFETY = 6.0
# With all their attempts, lists cost this much more than they need. Exact search takes over from
# the longest, but not from those under this length.
OVERSHOOT, ALWAYS_AFFORDABLE = 2.0, 1000
# A query scores about this many times the root of the number of rows.
SCORED_PER_ROOT = 22
# The cost of sketching the rows is spread over this many queries.
QUERIES_EXPECTED = 200_000
# A wider sketch is tried only while it could be this much cheaper.
WORTH_WIDENING = 1.15
# Lists start where one of these shares of the queries needs no second attempt.
SETTLED_SHARES = 0.8, 0.9, 0.95, 0.99
# Starting sizes grow by this factor until the sample is surely above the target.
STEP = 1.3
# A list may grow until it has cost this share of an exact query.
GROWTH_BUDGET = 0.7
# Shortlists must cost under this share of exact search to be used, as the model is rough.
WORTHWHILE = 0.8


def learned_search(exact: ExactSearch, options: SketchOptions, runner: Runner) -> ShortlistSearch:
    rows = exact.stored
    if len(rows) * rows.values_per_row >= INDEXED_VALUES:
        exact.build_if_repaid(len(rows), exact.all_rows, runner)
    candidates = Candidates(exact, options, runner)
    basis = _cheapest(candidates).basis
    sketches = LearnedSketches.of(rows, basis, options.seed, not options.n_candidates, runner)
    n_components = max(-(-len(basis.signs) // (sketch_order(exact.metric) - 1)), 1)
    sizes = Sizes(1, max(options.n_candidates or len(rows), options.n_neighbors), 0)
    search = ShortlistSearch(exact, sketches, sizes, n_components, all_row_hashes(rows, runner))
    if len(rows) == 1:
        return search
    sample, quiet = candidates.sample, runner.quietly()
    if not options.n_candidates:
        return replace(search, sizes=_tuned(search, sample, options, quiet))
    missed = search.missed(sample, options.n_neighbors, exact.all_rows, quiet)
    return replace(search, sizes=sizes._replace(recall=1 - float(missed.mean())))


def safety_for(target_recall: float) -> float:
    return SAFETY * (0.01 / (1 - target_recall)) ** 0.5


def _cheapest(candidates: Candidates) -> Candidate:
    """Of those with which the user's own `n_candidates` comes nearest to the target."""
    rows, options, metric = candidates.rows, candidates.options, candidates.metric
    scored_share = 1.0 if options.n_candidates else SCORED_PER_ROOT / len(rows) ** 0.5
    shortest = options.n_candidates or SHORTEST_PER_NEIGHBOUR * n_judged(options, len(rows))

    def cost(shape: Shape, length: float) -> float:
        fitting = len(rows) * shape.sketching_cost(rows) / QUERIES_EXPECTED
        return fitting + shape.query_cost(rows, metric, length, scored_share)

    least = np.inf, np.inf
    for family in candidates.families():
        for candidate in family:
            length = options.n_candidates or _expected_length(candidate.ranks, candidates)
            merit = _shortfall(candidate.ranks, options), cost(candidate.shape, length)
            if merit < least:
                least, best = merit, candidate
            if not least[0] and WORTH_WIDENING * cost(candidate.shape, shortest) > least[1]:
                break
    return best


def _shortfall(ranks: Array, options: SketchOptions) -> float:
    """The neighbours that the user's own `n_candidates` would miss, beyond the target."""
    asked = ranks[:, : options.n_neighbors]
    n_missed = np.sum(asked > options.n_candidates) if options.n_candidates else 0
    return max(float(n_missed) - (1 - options.target_recall) * asked.size, 0)


def _expected_length(ranks: Array, candidates: Candidates) -> float:
    """Of a list that passes its own check, and that holds enough of the true neighbours."""
    rows, metric, target = candidates.rows, candidates.metric, candidates.options.target_recall
    count = n_judged(candidates.options, len(rows))
    n_witnesses = WITNESSES_PER_NEIGHBOUR * count
    depths = ranks[:, :n_witnesses].sum(axis=1) / n_witnesses - EXPECTED_PLACE * n_witnesses
    enough = np.quantile(ranks[:, :count], target) if ranks.size else 0
    shortest = max(enough, SHORTEST_PER_NEIGHBOUR * count)
    lengths = np.maximum(OVERSHOOT * safety_for(target) * depths, shortest)
    longest = max(
        costs.usual_query(rows, metric) / costs.candidate(rows, metric), ALWAYS_AFFORDABLE
    )
    return float(np.minimum(lengths, min(longest, len(rows))).mean())


def _tuned(
    search: ShortlistSearch, sample: Sample, options: SketchOptions, runner: Runner
) -> Sizes:
    count = n_judged(options, len(search.stored))
    exact_cost = _exact_cost(search.exact, sample)
    is_open = not options.n_components  # else the user's sketch is obeyed

    def starting_at(length: float, n_probes: float) -> Sizes:
        length = max(ceil(length), SHORTEST_PER_NEIGHBOUR * count)
        n_probes = max(n_probes, 2 * length * search.sketches.n_clusters / len(search.stored))
        sizes = Sizes(count, length, ceil(n_probes), safety_for(options.target_recall))
        return with_most_growth(search, sizes, exact_cost)

    # Let the sample's lists grow from short ones, to see what its queries need.
    trial = starting_at(0, TRIAL_PROBES * count)
    trial = trial._replace(most_growth=trial.most_growth * GROWTH if is_open else np.inf)
    needs = _outcomes(replace(search, sizes=trial), sample.queries, runner)[0]
    starts = (starting_at(*np.quantile(needs, share, axis=1)) for share in SETTLED_SHARES)
    sizes = min(starts, key=lambda start: _mean_cost(search, start, _growths(search, start, needs)))
    while True:
        missed = replace(search, sizes=sizes).missed(sample, count, search.exact.all_rows, runner)
        if most_missed(missed) <= 1 - options.target_recall:
            break
        sizes = starting_at(STEP * sizes.length, STEP * sizes.n_probes)
    sizes = sizes._replace(recall=1 - float(missed.mean()))

    if is_open and sizes.length < len(search.exact.stored):
        return unless_exact_is_cheaper(
            replace(search, sizes=sizes), sample.queries, exact_cost, runner
        )
    return sizes


def unless_exact_is_cheaper(
    search: ShortlistSearch, queries: Matrix, exact_cost: float, runner: Runner
) -> Sizes:
    """The search's sizes, or ones that send every query to exact search."""
    _, growths, share_exact = _outcomes(search, queries, runner)
    own_cost = _mean_cost(search, search.sizes, growths) + search.unsketched_cost()
    if own_cost + share_exact * exact_cost > WORTHWHILE * exact_cost:
        return search.sizes._replace(most_growth=0.0, recall=1.0)
    return search.sizes


def with_most_growth(search: ShortlistSearch, sizes: Sizes, exact_cost: float) -> Sizes:
    """A list may always grow once, and further while that is cheaper than exact search."""
    fixed, first = search.query_cost(0, 0), search.query_cost(sizes.length, sizes.n_probes)
    # A list that has doubled to g times its length has cost 2g - 1 first ones.
    affordable = ((GROWTH_BUDGET * exact_cost - fixed) / (first - fixed) + 1) / 2
    return sizes._replace(most_growth=max(float(affordable), GROWTH))


def _growths(search: ShortlistSearch, start: Sizes, needs: Array) -> Array:
    """The factor by which each query would have to grow its list."""
    n_probes = np.minimum(needs[1], search.sketches.n_clusters)
    factors = np.maximum(np.maximum(needs[0] / start.length, n_probes / start.n_probes), 1)
    return GROWTH ** np.ceil(np.log(factors) / np.log(GROWTH))


def _mean_cost(search: ShortlistSearch, start: Sizes, growths: Array) -> float:
    """Of lists that grow by these factors, with all their attempts."""
    cost, growth = 0.0, 1
    while share := np.mean(growths >= growth):
        cost += share * search.query_cost(growth * start.length, growth * start.n_probes)
        growth *= GROWTH
    return cost


def _outcomes(search: ShortlistSearch, X: Matrix, runner: Runner) -> tuple[Array, Array, float]:
    """The queries' needs, the growth of their lists, and the share left to exact search."""
    queries, mask = Rows(X), search.exact.all_rows
    count = min(search.sizes.n_neighbors, mask.count)
    needs, growths = np.empty((2, len(queries))), np.empty(len(queries))

    def listed(span: slice, part: Collector) -> Array:
        needs[:, span], growths[span] = search.search_block(queries[span], part, mask, runner)
        return part.heaps.rows[:, 0] == NO_ROW

    size = search.prepare(queries, count, mask, runner)
    left = in_blocks(listed, Nearest(len(queries), count), size, runner, search.first_cost)
    return needs, growths, len(left) / len(queries)


def _exact_cost(exact: ExactSearch, sample: Sample) -> float:
    rows = exact.stored
    if len(rows) * rows.values_per_row < INDEXED_VALUES:
        return costs.usual_query(rows, exact.metric)
    return exact.cost(len(sample.rows), exact.all_rows)
