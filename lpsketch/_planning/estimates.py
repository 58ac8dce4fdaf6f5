"""Planning a search that keeps sketches and no rows."""

import numpy as np

from lpsketch._core.rows import Rows
from lpsketch._core.threads import Runner
from lpsketch._encoders.random import Sketcher
from lpsketch._planning import encoders
from lpsketch._planning.comparison import Comparison
from lpsketch._planning.sample import Sample
from lpsketch._planning.settings import Settings
from lpsketch._search.base import Search
from lpsketch._search.estimated import EstimatedSearch
from lpsketch._sketch.layout import Layout

DEFAULT_COMPONENTS = 256


def estimated_search(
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


def sketches_only(comparison: Comparison, sample: Sample | None) -> Search:
    rows, settings, runner = comparison.rows, comparison.settings, comparison.runner
    k, estimator = settings.n_components or DEFAULT_COMPONENTS, settings.estimator
    if estimator:
        sketcher = encoders.fit_sketcher(rows, settings, k, False, runner)
    else:
        best = comparison.best_ranking(k)
        sketcher, estimator = best.sketcher, best.estimator
    search = estimated_search(rows, settings, sketcher.layout, estimator, sketcher, runner)
    share = 1.0
    if sample is not None:
        share = sample.recall_of(search, settings.n_neighbors, runner)
    search.recall = share
    runner.say(
        f"sketches only, as rerank=False asks: {k} {sketcher.transformer.projection} components, "
        f"estimator {estimator!r}, center={sketcher.transformer.center}, recall {share:.3f}"
    )
    return search
