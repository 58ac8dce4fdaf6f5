"""From settings and rows to a tuned search."""

from dataclasses import replace

import numpy as np

from lpsketch._core.rows import Rows
from lpsketch._core.threads import Runner
from lpsketch._core.types import Array
from lpsketch._encoders.learned import LearnedEncoder
from lpsketch._encoders.random import Sketcher
from lpsketch._search import choices, compiled, costs, recall
from lpsketch._search.base import Search
from lpsketch._search.cells import Cells, shortlist_target
from lpsketch._search.coded import CodedRows
from lpsketch._search.delegated import DelegatedSearch
from lpsketch._search.estimated import EstimatedSearch
from lpsketch._search.exact import ExactSearch
from lpsketch._search.outlook import QUERIES_A_ROW, WORTHWHILE, objection
from lpsketch._search.settings import Settings
from lpsketch._search.shortlist import ShortlistSearch
from lpsketch._search.trial import Trial
from lpsketch._sketch.estimates import PER_PAIR
from lpsketch._sketch.layout import Layout
from lpsketch._sketch.recognition import read_layout

DEFAULT_COMPONENTS = 256


def plan(rows: Rows, settings: Settings, runner: Runner) -> Search:
    if settings.route == "delegated":
        runner.say("exact search by scikit-learn: the metric is not an unweighted, even p")
        return DelegatedSearch(rows, settings.delegate).checked()
    if settings.route == "sketches":
        layout = read_layout(rows.spread(8), settings.p, settings.matrices)
        runner.say(f"the input is sketches with {layout.k} components")
        return _estimated(rows, settings, layout, str(settings.estimator), None, runner)
    if settings.route == "exact":
        runner.say("exact search, as target_recall or algorithm asks")
        return ExactSearch(rows, settings.p)
    exact = ExactSearch(rows, settings.p, may_cache=False)
    if settings.route == "cheapest" and (reason := objection(exact, settings, runner)):
        runner.say(f"exact search: {reason}")
        return ExactSearch(rows, settings.p)

    compiled.expect(QUERIES_A_ROW * len(rows) * 4 * settings.n_neighbors, rows)
    rng = np.random.RandomState(settings.seed)
    indices = np.sort(rng.permutation(len(rows))[: recall.sample_size(len(rows), settings)])
    runner.say(f"tuning on the exact neighbours of {len(indices)} of {len(rows)} rows")
    depth = recall.depth_for(settings.n_neighbors)
    sample = recall.Sample.of(exact, indices, depth, runner) if len(indices) else None
    trial = Trial(rows, settings, sample, rng, runner)
    if settings.route == "estimates":
        return _sketches_only(trial, sample)
    return _shortlist(trial, exact, indices, sample)


def _estimated(
    rows: Rows,
    settings: Settings,
    layout: Layout,
    estimator: str,
    sketcher: Sketcher | None,
    runner: Runner,
) -> EstimatedSearch:
    size = None if settings.every_pair else settings.n_candidates or "auto"
    empty = Rows(np.empty((0, layout.width)))
    search = EstimatedSearch(empty, layout, estimator, size, settings.n_neighbors, sketcher)
    return search.extended(rows[:], runner)


def _sketches_only(trial: Trial, sample: recall.Sample | None) -> Search:
    rows, settings, runner = trial.rows, trial.settings, trial.runner
    k, estimator = settings.n_components or DEFAULT_COMPONENTS, settings.estimator
    if estimator:
        sketcher = choices.fit_sketcher(rows, settings, k, False, runner)
    else:
        best = trial.best_ranking(k)
        sketcher, estimator = best.sketcher, best.estimator
    search = _estimated(rows, settings, sketcher.layout, estimator, sketcher, runner)
    share = 1.0
    if sample is not None:
        share = sample.recall_of(search, settings.n_neighbors, runner)
    search.recall = share
    runner.say(
        f"sketches only, as rerank=False asks: {k} {sketcher.transformer.projection} components, "
        f"estimator {estimator!r}, center={sketcher.transformer.center}, recall {share:.3f}"
    )
    return search


def _shortlist(
    trial: Trial, exact: ExactSearch, indices: Array, sample: recall.Sample | None
) -> Search:
    rows, settings, runner = trial.rows, trial.settings, trial.runner
    count = settings.n_neighbors
    learned = settings.projection in (None, "learned") and settings.estimator is None
    encoder, _, cost = trial.best_learned() if learned else trial.best_random()
    rescorer = settings.estimator if settings.estimator in PER_PAIR else None
    most = None
    if settings.route == "cheapest":
        budget = WORTHWHILE * costs.exact_query(rows, exact.encoder, count)
        if cost > budget:
            runner.say("exact search: no sketch that was tried reaches the target for less")
            return ExactSearch(rows, settings.p)
        scan = costs.shortlist_query(rows, settings.p, encoder.width, 0)
        most = max(1, int((budget - scan) / costs.measuring(rows)))
    coded = CodedRows.of(rows, encoder, rescorer, runner)
    search = ShortlistSearch(
        stored=rows,
        p=settings.p,
        coded=coded,
        n_neighbors=count,
        target_recall=settings.target_recall,
        n_candidates=settings.n_candidates,
        most_candidates=most,
        sample=indices,
        ranks=np.empty((0, 0), np.int64),
    )
    if sample is not None:
        search = _tuned(search, sample, trial)
    size = search.size(count, runner)
    if most and search.is_exact_at(size):
        runner.say(f"exact search: it is as cheap as re-ranking the {size} rows that sketches need")
        return ExactSearch(rows, settings.p)
    report = search.report()
    runner.say(
        f"sketch search, {'as it is cheapest' if most else 'as the arguments ask'}: "
        f"{report.n_components_} {report.projection_} components, {size} candidates, "
        f"recall {report.recall_:.4f} for a target of {settings.target_recall}"
    )
    if search.cells:
        runner.say(f"a query scans its nearest {search.cells.reach} rows or so, cell by cell")
    return search


def _tuned(search: ShortlistSearch, sample: recall.Sample, trial: Trial) -> ShortlistSearch:
    """The search with its ranks and recall on the sample, and with cells where they pay."""
    coded, count, runner = search.coded, search.n_neighbors, trial.runner
    left = coded.left_of(sample, runner)
    search = replace(search, ranks=coded.ranks(sample, runner, left))
    size = search.size(count, runner)
    if search.is_exact_at(size):
        return search
    if coded.rescorer:
        return replace(search, measured_recall=sample.recall_of(search, count, runner))
    search = replace(search, measured_recall=recall.recall_at(search.ranks, count, size))
    return _with_cells(search, sample, left, trial)


def _with_cells(
    search: ShortlistSearch, sample: recall.Sample, left: Array, trial: Trial
) -> ShortlistSearch:
    coded, count, target = search.coded, search.n_neighbors, search.target_recall
    if not isinstance(coded.encoder, LearnedEncoder) or search.n_candidates is not None:
        return search
    size = replace(search, target_recall=shortlist_target(target)).size(count, trial.runner)
    cells = Cells.of(coded.codes[:], coded.encoder.signs, size, trial.rng)
    if cells is None or search.is_exact_at(size):
        return search
    cells, missed = cells.tuned(left, sample, count, target, size)
    if cells is None:
        return search
    share = recall.recall_at(np.where(missed, size + 1, search.ranks), count, size)
    return replace(search, cells=cells, measured_recall=share)
