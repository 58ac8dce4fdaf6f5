"""A stored index of formats 1 to 4, as today's objects. What it had built is dropped."""

from dataclasses import replace
from math import ceil

import numpy as np

from lpsketch._approximate.estimated import EstimatedSearch
from lpsketch._approximate.learned import Coder, LearnedSketches, Overlap
from lpsketch._approximate.options import SketchOptions
from lpsketch._approximate.projected import RandomSketches
from lpsketch._approximate.search import GROWTH, SHORTEST_PER_NEIGHBOUR, ShortlistSearch, Sizes
from lpsketch._approximate.shortlists import Sketches
from lpsketch._approximate.shrinking import Shrinking
from lpsketch._approximate.sketcher import Sketcher
from lpsketch._core.rows import Rows, as_dense
from lpsketch._core.scaling import Scaling
from lpsketch._core.search import Search
from lpsketch._core.state import field_names
from lpsketch._core.threads import Runner
from lpsketch._core.types import State
from lpsketch._core.views import chained
from lpsketch._exact.bytes.index import ByteIndex
from lpsketch._exact.search import ExactSearch
from lpsketch._index.delegated import DelegatedSearch
from lpsketch._index.duplicates import Duplicates
from lpsketch._index.index import Index
from lpsketch._index.segment import Segment, distinct_rows
from lpsketch._index.settings import Settings
from lpsketch._kernels.arrays import ByteCodes
from lpsketch._kernels.loading import retried_without_numba
from lpsketch._metrics.base import Metric
from lpsketch._metrics.mahalanobis import Mahalanobis
from lpsketch._metrics.minkowski import Minkowski
from lpsketch._metrics.names import METRICS, fitted_to, named_metric, plain_minkowski
from lpsketch._migration.formats_1_to_3 import OLD_SHORTLIST, in_segments, segment_of
from lpsketch._sketch.basis import LearnedBasis
from lpsketch._sketch.layout import Layout
from lpsketch._sketch.shrunk import Prior

# Clusters are drawn anew, so a search probes this many times its former share of them.
MORE_PROBES = 1.5
# Formats 1 and 2 had no checks. Their lists get these, for a recall of 0.99 and so many neighbours.
SAFETY, N_CHECKED, MOST_GROWTH = 6.0, 10, 8.0
# Two roots of one singular matrix differ by the root of its rounding.
ROOT_ROUNDING = 1e-6


def opened(state: State) -> Index:
    is_older = "segments" not in state
    state = in_segments(state) if is_older else state
    old, segments = state["settings"], state["segments"]
    metric = _metric(old, state["map"])
    options = SketchOptions(**{name: old[name] for name in field_names(SketchOptions)})
    arguments = options, old["matrices"], old["every_pair"], old["delegate"]
    settings = Settings(old["route"], metric, *arguments)
    if old["delegate"] and (is_older or old["route"] == "delegated"):
        settings, segments = _searched_as_today(settings, segments)
    if settings.route != "delegated":
        settings = replace(settings, delegate={})
    segments = tuple(_segment(each, settings) for each in segments)
    return Index(settings, segments, state["n_tuned"], state["is_built"])


def basis_from(old: State) -> LearnedBasis:
    arrays = old["columns"], old["basis"], old["offsets"], old["signs"]
    return LearnedBasis(old["p"], Scaling(*old["frame"]), *arrays, old["n_components"])


def _metric(old: State, learned: State | None) -> Metric:
    if old["route"] == "delegated":
        return Metric()
    if not old["delegate"]:
        return Minkowski(old["p"], old.get("weights"))
    metric = METRICS[old["delegate"]["metric"]].of(old["delegate"]["metric_params"])
    assert metric, "these arguments have been fitted"
    return replace(metric, **(learned or {}))


def _searched_as_today(settings: Settings, segments: list[State]) -> tuple[Settings, list[State]]:
    """Who searches a metric has changed, and so has the root of some matrices of Mahalanobis."""
    rows, delegate = chained([segment["rows"] for segment in segments]), settings.delegate
    if delegate["metric"] == "haversine" and rows.is_sparse:  # format 1 took such rows
        rows = Rows(as_dense(rows[:]))
    plain = plain_minkowski(delegate["metric"], delegate["metric_params"])
    if not (metric := plain or _named_metric(delegate, rows)):
        segment = segment_of(rows, "delegated", {"arguments": delegate})
        return replace(settings, route="delegated", metric=Metric()), [segment]
    if segments[0]["kind"] != "delegated" and _has_same_root(settings.metric, metric):
        return settings, segments
    return replace(settings, route="exact", metric=metric), [segment_of(rows, "exact", {})]


def _named_metric(delegate: State, rows: Rows) -> Metric | None:
    try:
        metric = named_metric(delegate["metric"], delegate["metric_params"], delegate["algorithm"])
        if metric is None:
            return None
        for part in rows.parts:
            metric.check_values(part, part)
        return fitted_to(rows, metric)
    except ValueError:  # `fit` refuses these arguments or values now, but a stored model must open
        return None


def _has_same_root(old: Metric, new: Metric) -> bool:
    if not (isinstance(old, Mahalanobis) and isinstance(new, Mahalanobis)):
        return True
    sizes = np.abs(new.root).max(axis=1, keepdims=True)
    return bool((np.abs(old.root - new.root) <= ROOT_ROUNDING * sizes).all())


def _segment(old: State, settings: Settings) -> Segment:
    metric, kind, state = settings.metric, old["kind"], old["search"]
    mapped = metric.view(old["rows"], Runner(), old["mapped"])
    duplicates = None if old["originals"] is None else Duplicates(old["originals"])
    search: Search
    search = exact = ExactSearch(distinct_rows(mapped, duplicates), metric)
    if kind == "delegated":
        search = DelegatedSearch(exact.stored, state["arguments"])
    elif kind == "estimated":
        search = _estimated(state, exact.stored)
    elif kind == "shortlist":
        parts = _sketches(state["sketches"]), Sizes(*state["sizes"]), state["n_components"]
        search = ShortlistSearch(exact, *parts, state["hashes"])
    elif kind == OLD_SHORTLIST:
        search = _resketched(state, exact, settings.sketching)
    return Segment(metric, old["rows"], mapped, duplicates, search)


def _sketcher(old: State) -> Sketcher:
    return Sketcher(old["transformer"], old["unit"], old.get("dtype", "<f8"))


def _estimated(old: State, rows: Rows) -> EstimatedSearch:
    sketcher, shrinking = old["sketcher"] and _sketcher(old["sketcher"]), old.get("shrinking")
    shrinking = shrinking and Shrinking(Prior(*shrinking[:2]), shrinking[2])
    settings = Layout(*old["layout"]), old["estimator"], old["n_candidates"], old["n_neighbors"]
    return EstimatedSearch(rows, *settings, sketcher, shrinking, old["recall"])


def _sketches(old: State) -> Sketches:
    if old["kind"] == "random":
        search = _estimated(old["search"], old["sketches"])
        return RandomSketches(search, old["proxy"], old["unsketched"])
    coder, index = Coder(**old["coder"]), old["index"]
    coder = coder._replace(basis=basis_from(old["coder"]["basis"]), overlap=Overlap(*coder.overlap))
    index = ByteIndex(ByteCodes(**index["codes"]), ByteCodes(**index["centroids"]))
    return LearnedSketches(coder, index, old["unsketched"])


@retried_without_numba
def _resketched(old: State, exact: ExactSearch, options: SketchOptions) -> ShortlistSearch:
    """From format 3's sketched search. Its basis or matrix and its sizes stay, and its codes go."""
    encoder, rows, sizes = old["sketches"]["encoder"], exact.stored, Sizes(*old["sizes"])
    sketches: Sketches
    if encoder["kind"] == "learned":
        basis, is_checked = basis_from(encoder), not options.n_candidates
        learned = LearnedSketches.of(rows, basis, options.seed, is_checked, Runner())
        sketches = learned.without(old["unsketched"]) if len(old["unsketched"]) else learned
    else:
        proxy = encoder["inner"]["estimator"]
        estimators = old["sketches"]["rescorer"] or proxy, proxy
        sketches = RandomSketches.of(rows, _sketcher(encoder["sketcher"]), estimators, Runner())
    if not options.n_candidates:
        share = old.get("scanned_share") or 1.0
        if old["sketches"]["kind"] == "quantized":
            share = sizes.n_probes / len(old["sketches"]["rows"])
        n_probes = ceil(MORE_PROBES * share * sketches.n_clusters)
        sizes = _checked(sizes._replace(n_probes=n_probes), options)
    return ShortlistSearch(exact, sketches, sizes, old["n_components"], old["hashes"])


def _checked(sizes: Sizes, options: SketchOptions) -> Sizes:
    if sizes.safety:
        return (
            sizes._replace(most_growth=max(sizes.most_growth, GROWTH))
            if sizes.most_growth >= 1
            else sizes
        )
    count = max(options.n_neighbors, N_CHECKED)
    length = max(sizes.length, SHORTEST_PER_NEIGHBOUR * count)
    safety = SAFETY * (0.01 / (1 - options.target_recall)) ** 0.5
    return sizes._replace(n_neighbors=count, length=length, safety=safety, most_growth=MOST_GROWTH)
