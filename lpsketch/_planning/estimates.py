"""Planning a search that keeps sketches and no rows."""

import numpy as np

from lpsketch._core.rows import Rows
from lpsketch._core.threads import Runner
from lpsketch._core.types import Array
from lpsketch._encoders.random import Sketcher
from lpsketch._planning import encoders
from lpsketch._planning.comparison import Comparison
from lpsketch._planning.settings import Settings
from lpsketch._search.base import Search
from lpsketch._search.estimated import EstimatedSearch
from lpsketch._sketch.layout import Layout, check_suits_learned
from lpsketch._sketch.learned_projector import BASIS_ROWS
from lpsketch._sketch.transformer import LpSketchTransformer

DEFAULT_COMPONENTS = 256


def estimated_search(
    rows: Rows,
    settings: Settings,
    layout: Layout,
    estimator: str,
    sketcher: Sketcher | None,
    runner: Runner,
) -> EstimatedSearch:
    if layout.learned:
        check_suits_learned(estimator, layout.matrices)
    size = None if settings.every_pair else settings.n_candidates or "auto"
    empty = Rows(np.empty((0, layout.width)))
    search = EstimatedSearch(empty, layout, estimator, size, settings.n_neighbors, sketcher)
    return search.extended(rows[:], runner)


def learned_sketcher(rows: Rows, settings: Settings, k: int, held_out: Array | None) -> Sketcher:
    """Learns without the rows `held_out`, so that their recall is that of new queries."""
    others = np.arange(len(rows)) if held_out is None else np.delete(np.arange(len(rows)), held_out)
    taught = np.sort(np.random.RandomState(settings.seed).permutation(others)[:BASIS_ROWS])
    transformer = LpSketchTransformer(
        k, p=int(settings.p), projection="learned", random_state=settings.seed
    )
    return Sketcher.learned_from(rows.take(taught), transformer)


def sketches_only(comparison: Comparison) -> Search:
    sample = comparison.full_sample()
    rows, settings, runner = comparison.rows, comparison.settings, comparison.runner
    k, estimator = settings.n_components or DEFAULT_COMPONENTS, settings.estimator
    if settings.projection == "learned":
        held_out = None if sample is None else sample.indices
        sketcher, estimator = learned_sketcher(rows, settings, k, held_out), "difference"
    elif estimator:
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
