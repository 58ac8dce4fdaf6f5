"""Making the search that the options ask for. Only a learned one searches all rows exactly."""

from dataclasses import replace

import numpy as np

from lpsketch._approximate.estimated import EstimatedSearch
from lpsketch._approximate.folded import FoldedSketches
from lpsketch._approximate.options import SketchOptions, sketch_order
from lpsketch._approximate.projected import RandomSketches
from lpsketch._approximate.search import ShortlistSearch, Sizes
from lpsketch._approximate.shrinking import Shrinking
from lpsketch._approximate.sketcher import Sketcher
from lpsketch._approximate.subsample import Subsample
from lpsketch._approximate.tuning import (
    ALWAYS_AFFORDABLE,
    learned_search,
    safety_for,
    unless_exact_is_cheaper,
    with_most_growth,
)
from lpsketch._core.rows import Rows
from lpsketch._core.threads import Runner
from lpsketch._core.types import Array
from lpsketch._exact import costs
from lpsketch._exact.search import ExactSearch
from lpsketch._metrics.minkowski import Minkowski
from lpsketch._sketch.learned_projector import BASIS_ROWS
from lpsketch._sketch.projections import resolve_projection
from lpsketch._sketch.transformer import LpSketchTransformer

DEFAULT_COMPONENTS = 256
# Below this width, a search of folds is no faster than one of the rows.
NARROWEST_FOLDED = 2048
# Wider folds need shorter lists, but on images they took longer to search than that saved.
COLUMNS_PER_PLACE, NARROWEST_FOLD, WIDEST_FOLD = 8, 256, 512
# Lists that no sample has tuned start at this many rows a neighbour, for at least so many of those.
FIRST_PER_NEIGHBOUR, FEWEST_NEIGHBOURS = 6, 5
# They are checked more strictly than tuned ones, whose check alone would let recall fall to 0.97.
STRICTER = 10 / 6
# A random sketch sees any difference that is spread over more columns than this, whatever its kind.
MOST_MARKS = 256
# Some rows are searched for, to see whether folds pay: one for so many, and at most these.
ROWS_PER_TRIED_QUERY, MOST_TRIED_QUERIES = 100, 32


def shortlist_search(exact: ExactSearch, options: SketchOptions, runner: Runner) -> ShortlistSearch:
    rows = exact.stored
    if options.estimator:
        options = _with_random_projection(options, rows)
    is_wide = rows.width >= NARROWEST_FOLDED and not rows.is_sparse
    projection = options.projection or ("folded" if is_wide else "learned")
    fit = {"learned": learned_search, "folded": _folded_search}.get(projection, _random_search)
    search = fit(exact, options, runner)
    report, recall = search.report(exact.all_rows), search.sizes.recall
    runner.say(
        f"sketch search: {report.n_components_} {report.projection_} components, starting with "
        f"{report.n_candidates_} candidates, for a target of {options.target_recall}"
        + ("" if recall is None else f", at recall {recall:.4f}")
    )
    if search.sizes.most_growth < 1:
        runner.say("exact search is as cheap as these shortlists, so queries will go to it")
    return search


def estimated_search(exact: ExactSearch, options: SketchOptions, runner: Runner) -> EstimatedSearch:
    """For rerank=False. The rows of `exact` are sketched, and then dropped."""
    options = _with_random_projection(options, exact.stored)
    subsample = Subsample(exact, options, runner)
    k, estimator = options.n_components or DEFAULT_COMPONENTS, options.estimator
    if options.projection == "learned":
        held_out = subsample.places[subsample.sample.rows][: len(exact.stored) - 1]
        sketcher, estimator = _learned_sketcher(exact, options.seed, k, held_out), "difference"
    elif estimator:
        sketcher = subsample.sketcher(k, False)
    else:
        sketcher, estimator = subsample.best_estimator(k, with_l2=False)
    nothing, length = Rows(np.empty((0, sketcher.layout.width))), options.n_candidates or "auto"
    may_shrink = options.estimator in (None, "shrunk") and not sketcher.layout.learned
    arguments = length, options.n_neighbors, sketcher, Shrinking() if may_shrink else None
    search = EstimatedSearch(nothing, sketcher.layout, estimator, *arguments)
    search = search.holding(exact.stored[:], runner)
    search = subsample.measured(search)
    transformer = sketcher.transformer
    runner.say(
        f"sketches only, as rerank=False asks: {k} {transformer.projection} components, "
        f"estimator {search.ranker!r}, center={transformer.center}, "
        f"recall {search.known_recall:.3f} within {len(subsample.places)} of the rows"
    )
    return search


def _with_random_projection(options: SketchOptions, rows: Rows) -> SketchOptions:
    """The transformer's own choice, unless the user has made one."""
    return replace(options, projection=resolve_projection(options.projection or "auto", rows.width))


def _folded_search(exact: ExactSearch, options: SketchOptions, runner: Runner) -> ShortlistSearch:
    rows, per_component = exact.stored, sketch_order(exact.metric) - 1
    k = options.n_components
    usual = int(np.clip(rows.width // COLUMNS_PER_PLACE, NARROWEST_FOLD, WIDEST_FOLD))
    width = min(k * per_component if k else usual, rows.width)
    sketches = FoldedSketches.of(rows, exact.metric, width, options.seed, runner)
    n_components = k if k and width < rows.width else -(-width // per_component)
    search = _untuned(ShortlistSearch(exact, sketches, Sizes(1, 1, 1), n_components, None), options)
    if k or options.n_candidates:  # what the user has set is obeyed
        return search
    queries = rows.sample(min(len(rows) // ROWS_PER_TRIED_QUERY + 1, MOST_TRIED_QUERIES))
    exact_cost = costs.usual_query(rows, exact.metric)
    sizes = unless_exact_is_cheaper(search, queries, exact_cost, runner.quietly())
    return replace(search, sizes=sizes)


def _random_search(exact: ExactSearch, options: SketchOptions, runner: Runner) -> ShortlistSearch:
    """The lists of "shrunk" start from "l2", unless another estimator ranks better."""
    rows, k = exact.stored, options.n_components or DEFAULT_COMPONENTS
    may_shrink = options.estimator in (None, "shrunk")
    sketcher, proxy = Subsample(exact, options, runner).best_estimator(k, with_l2=may_shrink)
    estimator = options.estimator or ("shrunk" if proxy == "l2" else proxy)
    sketches = RandomSketches.of(rows, sketcher, (estimator, proxy), runner)
    return _untuned(ShortlistSearch(exact, sketches, Sizes(1, 1, 1), k, None), options)


def _untuned(search: ShortlistSearch, options: SketchOptions) -> ShortlistSearch:
    """With sizes that rest on each query's own checks."""
    if options.n_candidates:
        length = max(options.n_candidates, options.n_neighbors)
        return replace(search, sizes=Sizes(1, length, 0, recall=None))
    count = max(options.n_neighbors, FEWEST_NEIGHBOURS)
    length, safety = FIRST_PER_NEIGHBOUR * count, STRICTER * safety_for(options.target_recall)
    if options.estimator in ("margin", "adaptive"):  # their half of a list may be mere chance
        length, safety = 2 * length, 2 * safety
    # Only above p = 2 can a few columns decide a distance and yet be lost in a random sum.
    metric = search.exact.metric
    marks = MOST_MARKS if isinstance(metric, Minkowski) and metric.p > 2 else 0
    sizes = Sizes(count, length, 1, safety, recall=None, most_marks=marks)
    # The few queries that are left over repay no exact index.
    exact_cost = costs.scan(search.stored, metric)
    sizes = with_most_growth(search, sizes, exact_cost)
    if options.n_components:  # the user's own sketch is used, even where it does not pay
        growth = min(ALWAYS_AFFORDABLE, len(search.stored)) / sizes.length
        sizes = sizes._replace(most_growth=max(sizes.most_growth, growth))
    return replace(search, sizes=sizes)


def _learned_sketcher(exact: ExactSearch, seed: int, k: int, held_out: Array) -> Sketcher:
    """Learns without the rows `held_out`, so that their recall is that of new queries."""
    others = np.delete(np.arange(len(exact.stored)), held_out)
    basis_rows = np.sort(np.random.RandomState(seed).permutation(others)[:BASIS_ROWS])
    transformer = LpSketchTransformer(
        k, p=sketch_order(exact.metric), projection="learned", center=False, random_state=seed
    )
    return Sketcher.learned_from(exact.stored.take(basis_rows), transformer)
