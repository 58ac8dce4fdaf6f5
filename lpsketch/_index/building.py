"""Making segments: the first from the settings, and others from new or surviving rows."""

from dataclasses import replace

import numpy as np

from lpsketch._approximate.estimated import EstimatedSearch
from lpsketch._approximate.tuning import estimated_search, shortlist_search
from lpsketch._core.norms import Norm
from lpsketch._core.rows import Rows
from lpsketch._core.threads import Runner
from lpsketch._exact.choice import ExactSearch
from lpsketch._exact.protocol import Search
from lpsketch._index.delegated import DelegatedSearch
from lpsketch._index.duplicates import Duplicates, has_repeats
from lpsketch._index.metrics import MAPS, MetricMap
from lpsketch._index.segment import Segment, distinct_rows
from lpsketch._index.settings import Settings
from lpsketch._sketch.layout import check_suits_learned
from lpsketch._sketch.recognition import read_layout


def resolved(settings: Settings, rows: Rows) -> tuple[Settings, MetricMap | None]:
    """The metric's map for these rows. If none suits them, the search is left to scikit-learn."""
    weights, delegate = settings.norm.weights, settings.delegate
    if not delegate:
        if weights is not None and len(weights) != rows.width:
            raise ValueError(
                f'metric_params["w"] has {len(weights)} weights, and X has {rows.width} '
                "features. Give one weight for each feature."
            )
        return settings, None
    if settings.route != "delegated":
        kind = MAPS[delegate["metric"]]
        suits = kind.takes_sparse or not rows.is_sparse
        if suits and (metric := kind.fitted(delegate["metric_params"], rows)):
            return settings, metric
    return settings.delegated(), None


def first_segment(
    rows: Rows, settings: Settings, metric: MetricMap | None, runner: Runner
) -> Segment:
    search: Search
    if settings.route == "delegated":
        runner.say(
            "exact search by scikit-learn: the metric is no Minkowski distance of mapped rows"
        )
        search = DelegatedSearch(rows, settings.delegate).checked()
    elif settings.route == "sketches":
        search = _search_of_sketches(rows, settings, runner)
    elif settings.route == "estimates":
        search = estimated_search(ExactSearch(rows, settings.norm), settings.sketching, runner)
    else:
        segment = exact_segment(rows, settings.norm, metric, runner)
        if settings.route == "exact":
            runner.say("exact search: no argument asks for sketches that this metric can use")
            return segment
        exact = ExactSearch(segment.search.stored, settings.norm)
        return replace(segment, search=shortlist_search(exact, settings.sketching, runner))
    return Segment(search.stored, search.stored, None, search)


def exact_segment(rows: Rows, norm: Norm, metric: MetricMap | None, runner: Runner) -> Segment:
    mapped = metric.view(rows, runner) if metric else rows
    duplicates = Duplicates.of(mapped, runner) if has_repeats(mapped) else None
    return Segment(rows, mapped, duplicates, ExactSearch(distinct_rows(mapped, duplicates), norm))


def successor(
    segment: Segment, rows: Rows, settings: Settings, metric: MetricMap | None, runner: Runner
) -> Segment:
    """The same kind of segment for `rows`, which start with the live ones of `segment`."""
    mapped = metric.view(rows, runner) if metric else rows
    duplicates = None
    if settings.refines and (segment.duplicates or has_repeats(mapped)):
        duplicates = Duplicates.of(mapped, runner)
    # The rows that the new search shares with the old one, by their places in the old one.
    numbers = duplicates.distinct if duplicates else np.arange(len(segment))
    known = segment.searched_places(numbers[: numbers.searchsorted(len(segment))])
    search = segment.search.moved_to(distinct_rows(mapped, duplicates), known, runner)
    return Segment(rows, mapped, duplicates, search)


def _search_of_sketches(rows: Rows, settings: Settings, runner: Runner) -> EstimatedSearch:
    options, estimator = settings.sketching, str(settings.sketching.estimator)
    layout = read_layout(rows.spread(8), int(settings.norm.p), settings.matrices)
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
