"""Making segments: the first from the settings, and others from new or surviving rows."""

from dataclasses import replace

import numpy as np

from lpsketch._approximate.estimated import EstimatedSearch
from lpsketch._approximate.fitting import estimated_search, shortlist_search
from lpsketch._approximate.options import sketch_order
from lpsketch._core.rows import Rows, as_dense
from lpsketch._core.search import Search
from lpsketch._core.threads import Runner
from lpsketch._exact.search import ExactSearch
from lpsketch._index.delegated import DelegatedSearch
from lpsketch._index.duplicates import Duplicates, has_repeats
from lpsketch._index.segment import Segment, distinct_rows
from lpsketch._index.settings import Settings
from lpsketch._kernels.loading import has_numba
from lpsketch._metrics.base import Metric
from lpsketch._metrics.names import fitted_to
from lpsketch._sketch.layout import check_suits_learned
from lpsketch._sketch.recognition import check_not_rescaled, read_layout


def resolved(settings: Settings, rows: Rows) -> Settings:
    """With the metric fitted to these rows. If its arguments fail it, scikit-learn searches."""
    metric = None if settings.route == "delegated" else fitted_to(rows, settings.metric)
    if metric is None:
        return replace(settings, route="delegated", metric=Metric())
    return replace(settings, metric=metric, delegate={})


def first_segment(rows: Rows, settings: Settings, runner: Runner) -> Segment:
    search: Search
    metric = settings.metric
    if settings.route == "delegated":
        runner.say("exact search by scikit-learn: we do not search this metric with such arguments")
        search = DelegatedSearch(rows, settings.delegate).checked()
    elif settings.route == "sketches":
        search = _search_of_sketches(rows, settings, runner)
    elif settings.route == "estimates":
        search = estimated_search(ExactSearch(rows, metric), settings.sketching, runner)
    else:
        segment = exact_segment(rows, metric, runner)
        if settings.route == "exact":
            runner.say("exact search: no argument asks for sketches that this metric can use")
            return segment
        if not has_numba(is_large_job=True):
            runner.say("exact search: shortlists need numba")
            return segment
        exact = ExactSearch(segment.search.stored, metric)
        return replace(segment, search=shortlist_search(exact, settings.sketching, runner))
    return Segment(metric, search.stored, search.stored, None, search)


def exact_segment(rows: Rows, metric: Metric, runner: Runner) -> Segment:
    mapped = metric.view(rows, runner)
    compared = _compared(rows, mapped, metric)
    duplicates = Duplicates.of(compared, runner) if has_repeats(compared) else None
    search = ExactSearch(distinct_rows(mapped, duplicates), metric)
    return Segment(metric, rows, mapped, duplicates, search)


def successor(segment: Segment, rows: Rows, settings: Settings, runner: Runner) -> Segment:
    """The same kind of segment for `rows`, which start with the live ones of `segment`."""
    mapped, duplicates = settings.metric.view(rows, runner), None
    compared = _compared(rows, mapped, settings.metric)
    if settings.refines and (segment.duplicates or has_repeats(compared)):
        duplicates = Duplicates.of(compared, runner)
    # The rows that the new search shares with the old one, by their places in the old one.
    numbers = duplicates.distinct if duplicates else np.arange(len(segment))
    kept = segment.searched_places(numbers[: numbers.searchsorted(len(segment))])
    search = segment.search.with_rows(distinct_rows(mapped, duplicates), kept, runner)
    return Segment(settings.metric, rows, mapped, duplicates, search)


def _compared(rows: Rows, mapped: Rows, metric: Metric) -> Rows:
    """The form in which equal rows have equal distances."""
    return rows if metric.verifies else mapped


def _search_of_sketches(rows: Rows, settings: Settings, runner: Runner) -> EstimatedSearch:
    options, estimator = settings.sketching, str(settings.sketching.estimator)
    sample = as_dense(rows.spread(64))
    layout = read_layout(sample, sketch_order(settings.metric), settings.matrices)
    check_not_rescaled(sample, layout)
    runner.say(f"the input is sketches with {layout.k} components")
    if layout.learned:
        check_suits_learned(estimator, layout.matrices)
    length = None if settings.every_pair else options.n_candidates or "auto"
    nothing = Rows(np.empty((0, layout.width)))
    shrinking = None if layout.learned else settings.shrinking
    search = EstimatedSearch(
        nothing, layout, estimator, length, options.n_neighbors, None, shrinking
    )
    return search.holding(rows[:], runner)
