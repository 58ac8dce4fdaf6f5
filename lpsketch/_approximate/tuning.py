"""Building a sketched search, with the sizes at which a sample of the rows reaches the target."""

from dataclasses import replace
from math import ceil

import numpy as np

from lpsketch._approximate.comparison import (
    Comparison,
    safety_for,
    values_per_component,
)
from lpsketch._approximate.encoders import LearnedEncoder, encode_all
from lpsketch._approximate.estimated import EstimatedSearch
from lpsketch._approximate.flat import FlatSketches
from lpsketch._approximate.options import SketchOptions
from lpsketch._approximate.quantized import QuantizedSketches
from lpsketch._approximate.sample import Sample, most_missed, n_judged, sample_size
from lpsketch._approximate.search import GROWTH, SHORTEST_PER_NEIGHBOUR, ShortlistSearch, Sizes
from lpsketch._approximate.shrinking import Shrinking
from lpsketch._approximate.sketcher import Sketcher
from lpsketch._core.hashing import all_row_hashes
from lpsketch._core.rows import Rows
from lpsketch._core.threads import Runner
from lpsketch._core.types import Array
from lpsketch._exact import costs
from lpsketch._exact.choice import ExactSearch
from lpsketch._kernels.interface import BLOCK_ROWS, NO_ROW
from lpsketch._sketch.estimates import PER_PAIR
from lpsketch._sketch.learned_projector import BASIS_ROWS
from lpsketch._sketch.transformer import LpSketchTransformer

DEFAULT_COMPONENTS = 256
# From this many values on, the exact index is built at once, and shows what exact search costs.
INDEXED_VALUES = 2**19
# Sizes are first measured from the shortest lists, with this many blocks for each neighbour.
TRIAL_PROBES = 1.6
# Starting where this share of the queries needs no second attempt was fastest.
SETTLED_AT_ONCE = 0.85
# Starting sizes grow by this factor until the sample is surely above the target.
STEP = 1.3
# A list may grow until it has cost this share of an exact query.
GROWTH_BUDGET = 0.7
# Shortlists must cost under this share of exact search to be used, as the model is rough.
WORTHWHILE = 0.8


def shortlist_search(exact: ExactSearch, options: SketchOptions, runner: Runner) -> ShortlistSearch:
    rows, p = exact.stored, exact.norm.p
    if len(rows) * rows.values_per_row >= INDEXED_VALUES:
        exact.serving(len(rows), exact.all_rows, runner)
    comparison = Comparison(rows, exact.norm, options, runner)
    sample = _tuning_sample(exact, comparison)
    encoder = comparison.best_learned() if options.is_learned else comparison.best_random()
    sketches: QuantizedSketches | FlatSketches
    if isinstance(encoder, LearnedEncoder):
        n_components = max(-(-len(encoder.signs) // values_per_component(p)), 1)
    else:
        n_components = encoder.sketcher.layout.k
    if isinstance(encoder, LearnedEncoder) and len(encoder.signs) and not options.n_candidates:
        sketches = QuantizedSketches.of(
            encode_all(rows, encoder, runner), encoder, options.seed, runner
        )
    else:
        rescorer = options.estimator if options.estimator in PER_PAIR else None
        sketches = FlatSketches.of(rows, encoder, rescorer, runner)

    sizes = Sizes(1, max(options.n_candidates or len(rows), options.n_neighbors), 0)
    search = ShortlistSearch(exact, sketches, sizes, n_components, all_row_hashes(rows, runner))
    if sample is not None:
        tune = _with_recall if options.n_candidates else _tuned
        search = replace(search, sizes=tune(search, sample, options, runner.quietly()))
    report = search.report(exact.all_rows)
    runner.say(
        f"sketch search: {report.n_components_} {report.projection_} components, starting with "
        f"{report.n_candidates_} candidates, recall {report.recall_:.4f} for a target of "
        f"{options.target_recall}"
    )
    if search.sizes.most_growth < 1:
        runner.say("exact search is as cheap as these shortlists, so queries will go to it")
    return search


def estimated_search(exact: ExactSearch, options: SketchOptions, runner: Runner) -> EstimatedSearch:
    """For rerank=False. The rows of `exact` are sketched, and then dropped."""
    comparison = Comparison(exact.stored, exact.norm, options, runner)
    sample = _tuning_sample(exact, comparison)
    k, estimator = options.n_components or DEFAULT_COMPONENTS, options.estimator
    if options.projection == "learned":
        held_out = np.empty(0, np.int64) if sample is None else sample.rows
        sketcher, estimator = _learned_sketcher(exact, options.seed, k, held_out), "difference"
    elif estimator:
        sketcher = comparison.sketcher(k, False)
    else:
        best = comparison.best_estimator(k)
        sketcher, estimator = best.sketcher, best.estimator
    nothing, length = Rows(np.empty((0, sketcher.layout.width))), options.n_candidates or "auto"
    may_shrink = options.estimator in (None, "shrunk") and not sketcher.layout.learned
    arguments = length, options.n_neighbors, sketcher, Shrinking() if may_shrink else None
    search = EstimatedSearch(nothing, sketcher.layout, estimator, *arguments)
    search = search.holding(exact.stored[:], runner)
    if sample is not None and search.ranker != estimator and comparison.beats_shrunk(search):
        search = search.without_shrinking()
    search.recall = 1.0 if sample is None else sample.estimated_recall(search, runner)
    transformer = sketcher.transformer
    runner.say(
        f"sketches only, as rerank=False asks: {k} {transformer.projection} components, "
        f"estimator {search.ranker!r}, center={transformer.center}, recall {search.recall:.3f}"
    )
    return search


def _tuning_sample(exact: ExactSearch, comparison: Comparison) -> Sample | None:
    """Rows that no basis is taught, with their neighbours among all. None for a single row."""
    options, runner, n_rows = comparison.options, comparison.runner, len(exact.stored)
    size = sample_size(options, n_rows)
    if not size:
        return None
    runner.say(f"tuning on the exact neighbours of {size} of {n_rows} rows")
    return Sample.of(exact, np.sort(comparison.shuffled[:size]), n_judged(options, n_rows), runner)


def _learned_sketcher(exact: ExactSearch, seed: int, k: int, held_out: Array) -> Sketcher:
    """Learns without the rows `held_out`, so that their recall is that of new queries."""
    others = np.delete(np.arange(len(exact.stored)), held_out)
    taught = np.sort(np.random.RandomState(seed).permutation(others)[:BASIS_ROWS])
    transformer = LpSketchTransformer(
        k, p=int(exact.norm.p), projection="learned", random_state=seed
    )
    return Sketcher.learned_from(exact.stored.take(taught), transformer)


def _missed(
    search: ShortlistSearch, sample: Sample, sizes: Sizes, count: int, runner: Runner
) -> Array:
    """A sampled row takes a place in its own list, so it is given one more of everything."""
    sizes = sizes._replace(n_neighbors=sizes.n_neighbors + 1, length=sizes.length + 1)
    count = min(count, sample.truth.rows.shape[1]) + 1
    search, mask = replace(search, sizes=sizes), search.exact.all_rows
    return sample.missed(search.nearest(Rows(sample.queries), count, mask, runner))


def _with_recall(
    search: ShortlistSearch, sample: Sample, options: SketchOptions, runner: Runner
) -> Sizes:
    missed = _missed(search, sample, search.sizes, options.n_neighbors, runner)
    return search.sizes._replace(recall=1 - float(missed.mean()))


def _tuned(
    search: ShortlistSearch, sample: Sample, options: SketchOptions, runner: Runner
) -> Sizes:
    count, exact_cost = sample.truth.rows.shape[1], _exact_cost(search.exact, sample, runner)
    is_open = options.is_learned and not options.n_components  # else the user's sketch is obeyed

    def starting_at(length: float, n_probes: float) -> Sizes:
        length = max(ceil(length), SHORTEST_PER_NEIGHBOUR * count)
        n_probes = max(n_probes, 2 * length / BLOCK_ROWS)
        sizes = Sizes(count, length, ceil(n_probes), safety_for(options.target_recall))
        return with_most_growth(search, sizes, exact_cost)

    # Let the sample's lists grow from short ones, to see what its queries need.
    trial = starting_at(0, TRIAL_PROBES * count)
    trial = trial._replace(most_growth=trial.most_growth * GROWTH if is_open else np.inf)
    needs = _outcomes(replace(search, sizes=trial), sample, runner)[0]
    sizes = starting_at(*np.quantile(needs, SETTLED_AT_ONCE, axis=1))
    missed = _missed(search, sample, sizes, count, runner)
    while most_missed(missed) > 1 - options.target_recall:
        sizes = starting_at(STEP * sizes.length, STEP * sizes.n_probes)
        missed = _missed(search, sample, sizes, count, runner)
    sizes = sizes._replace(recall=1 - float(missed.mean()))

    if is_open and sizes.length < len(search.exact.stored):
        _, growth, share_exact = _outcomes(replace(search, sizes=sizes), sample, runner)
        own_cost = search.query_cost(growth * sizes.length, growth * sizes.n_probes)
        if own_cost + share_exact * exact_cost > WORTHWHILE * exact_cost:
            return sizes._replace(most_growth=0.0, recall=1.0)
    return sizes


def with_most_growth(search: ShortlistSearch, sizes: Sizes, exact_cost: float) -> Sizes:
    """A list may always grow once, and further while that is cheaper than exact search."""
    fixed, first = search.query_cost(0, 0), search.query_cost(sizes.length, sizes.n_probes)
    affordable = (GROWTH_BUDGET * exact_cost - fixed) / (first - fixed)
    return sizes._replace(most_growth=max(float(affordable), GROWTH))


def _outcomes(
    search: ShortlistSearch, sample: Sample, runner: Runner
) -> tuple[Array, float, float]:
    """The sample's needs, the mean growth of its lists, and the share left to exact search."""
    queries, count = Rows(sample.queries), search.sizes.n_neighbors
    mask = search.exact.all_rows
    size = search.block_size(queries, count, mask, runner)
    blocks = runner.map(lambda s: search.search_block(queries[s], count, mask), len(queries), size)
    growth = np.concatenate([block.growth for block in blocks]).mean()
    is_left = np.concatenate([block.neighbours.rows[:, -1] == NO_ROW for block in blocks])
    return np.hstack([block.needs for block in blocks]), float(growth), float(is_left.mean())


def _exact_cost(exact: ExactSearch, sample: Sample, runner: Runner) -> float:
    """For small rows it is only modelled, so that it does not depend on whether numba is loaded."""
    rows, n_queries, mask = exact.stored, len(sample.rows), exact.all_rows
    if len(rows) * rows.values_per_row < INDEXED_VALUES:
        return costs.usual_query(rows, exact.norm.p)
    return exact.serving(n_queries, mask, runner).cost(n_queries, mask)
