"""Stored searches of formats 1 to 4, in the terms of format 5."""

from dataclasses import replace
from math import ceil

import numpy as np

from lpsketch._approximate.learned import LearnedSketches
from lpsketch._approximate.options import SketchOptions
from lpsketch._approximate.projected import RandomSketches
from lpsketch._approximate.sample import n_judged
from lpsketch._approximate.search import GROWTH, SHORTEST_PER_NEIGHBOUR, ShortlistSearch, Sizes
from lpsketch._approximate.shortlists import Sketches
from lpsketch._approximate.sketcher import Sketcher
from lpsketch._approximate.tuning import safety_for, with_most_growth
from lpsketch._core.rows import Rows, as_dense
from lpsketch._core.threads import Runner
from lpsketch._core.types import State
from lpsketch._core.views import chained
from lpsketch._exact import costs
from lpsketch._exact.choice import ExactSearch
from lpsketch._index.settings import Settings
from lpsketch._metrics.base import Metric
from lpsketch._metrics.names import fitted_to, named_metric, plain_minkowski
from lpsketch._sketch.basis import LearnedBasis

# The kind of a segment whose search `resketched` must open.
OLD_SHORTLIST = "old shortlist"
# Clusters are drawn anew, so a search probes this many times its former share of them.
MORE_PROBES = 1.5
# Formats 1 and 2 tuned their cells and lists on floats, which rank better than codes.
LONGER = 2
# Two roots of one singular matrix differ by the root of its rounding.
ROOT_ROUNDING = 1e-6


def upgraded(state: State) -> State:
    if "segments" not in state:
        return _with_todays_metric(_in_segments(_as_format_3(state)))
    was_handed_over = "format" not in state and state["settings"]["route"] == "delegated"
    return _with_todays_metric(state) if was_handed_over else state


def resketched(old: State, rows: Rows, settings: Settings) -> ShortlistSearch:
    """From format 3's sketched search. Its basis or matrix and its sizes stay, and its codes go."""
    options, sizes = settings.sketching, Sizes(*old["sizes"])
    sketches, exact = _sketches(old, rows, options), ExactSearch(rows, settings.metric)
    search = ShortlistSearch(exact, sketches, sizes, old["n_components"], old["hashes"])
    if options.n_candidates:
        return search
    share = old.get("scanned_share") or 1.0
    if old["sketches"]["kind"] == "quantized":
        share = sizes.n_probes / len(old["sketches"]["rows"])
    sizes = sizes._replace(n_probes=ceil(MORE_PROBES * share * sketches.n_clusters))
    if not sizes.safety:  # formats 1 and 2 had no checks
        count = n_judged(options, len(rows))
        length = max(sizes.length, SHORTEST_PER_NEIGHBOUR * count)
        safety = safety_for(options.target_recall)
        sizes = sizes._replace(n_neighbors=count, length=length, safety=safety)
        sizes = with_most_growth(search, sizes, costs.usual_query(rows, settings.metric))
    elif sizes.most_growth >= 1:
        sizes = sizes._replace(most_growth=max(sizes.most_growth, GROWTH))
    return replace(search, sizes=sizes)


def _sketches(old: State, rows: Rows, options: SketchOptions) -> Sketches:
    encoder, runner = old["sketches"]["encoder"], Runner()
    if encoder["kind"] == "learned":
        basis, is_checked = LearnedBasis.from_state(encoder), not options.n_candidates
        sketches = LearnedSketches.of(rows, basis, options.seed, is_checked, runner)
        return sketches.without(old["unsketched"]) if len(old["unsketched"]) else sketches
    proxy = encoder["inner"]["estimator"]
    estimators = old["sketches"]["rescorer"] or proxy, proxy
    return RandomSketches.of(rows, Sketcher.from_state(encoder["sketcher"]), estimators, runner)


def _in_segments(state: State) -> State:
    """Format 3 searched its first `n_indexed` rows one way, and any newer ones exactly."""
    old, kind = state["search"], state["kind"]
    rows, search = old["stored"], old
    if kind in ("rows", "mapped"):
        kind, search = (OLD_SHORTLIST, old["shortlists"]) if old["shortlists"] else ("exact", {})
    n_indexed, duplicates = old.get("n_indexed", len(rows)), old.get("duplicates")
    segments = [_segment(rows.section(slice(n_indexed)), kind, search)]
    if duplicates:
        segments[0]["originals"] = duplicates[1]
    if n_indexed < len(rows):
        segments.append(_segment(rows.section(slice(n_indexed, None)), "exact", {}))
    return {
        "settings": state["settings"],
        "map": old.get("map"),
        "segments": segments,
        "n_tuned": old.get("n_built", len(rows)),
        "is_built": False,
    }


def _segment(rows: Rows, kind: str, search: State) -> State:
    return {"rows": rows, "mapped": None, "originals": None, "kind": kind, "search": search}


def _as_format_3(state: State) -> State:
    if "planned_rows" not in state or state["kind"] in ("estimated", "delegated"):
        return state
    old, shortlists = state["search"], None
    if state["kind"] == "shortlist":
        shortlists = _of_format_1(old, state["settings"])
    elif old.get("plan"):
        shortlists = _of_format_2(old["plan"], old["sketches"])
    # A search that the defaults sketched stays sketched, and one that they did not stays exact.
    settings = state["settings"] | {"route": "shortlist" if shortlists else "exact"}
    search = _exact_state(old["stored"]) | {"n_built": state["planned_rows"]}
    if "n_indexed" in old:
        search |= {"n_indexed": old["n_indexed"], "duplicates": old["copies"]}
    elif shortlists:
        search["n_indexed"] = len(shortlists["hashes"])
    search["shortlists"] = shortlists
    return {"settings": settings, "kind": "rows", "search": search}


def _exact_state(rows: Rows) -> State:
    sizes = {"n_indexed": len(rows), "n_built": len(rows)}
    return sizes | {"stored": rows, "duplicates": None, "shortlists": None}


def _with_todays_metric(state: State) -> State:
    """Who searches a metric has changed, and so has the root of some matrices of Mahalanobis."""
    settings, was_ours = state["settings"], state["segments"][0]["kind"] != "delegated"
    delegate = settings["delegate"]
    if not delegate:
        return state
    rows = chained([segment["rows"] for segment in state["segments"]])
    if delegate["metric"] == "haversine" and rows.is_sparse:  # format 1 took such rows
        rows = Rows(as_dense(rows[:]))
    if plain := plain_minkowski(delegate["metric"], delegate["metric_params"]):
        changes = {"route": "exact", "delegate": {}} | plain.formula._asdict()
        return _in_one_segment(state, rows, changes, None)
    if not (metric := _named_metric(delegate, rows)):
        return _in_one_segment(state, rows, {"route": "delegated"}, None)
    if was_ours and _has_same_root(state["map"], metric.arrays):
        return state
    return _in_one_segment(state, rows, {"route": "exact"}, metric.arrays)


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


def _has_same_root(old: State | None, new: State | None) -> bool:
    if not old or not new:  # only Mahalanobis stored any arrays
        return True
    sizes = np.abs(new["root"]).max(axis=1, keepdims=True)
    return bool((np.abs(old["root"] - new["root"]) <= ROOT_ROUNDING * sizes).all())


def _in_one_segment(state: State, rows: Rows, changes: State, arrays: State | None) -> State:
    settings, segment = state["settings"] | changes, _segment(rows, "exact", {})
    if settings["route"] == "delegated":
        segment = _segment(rows, "delegated", {"arguments": settings["delegate"]})
    return state | {"settings": settings, "map": arrays, "segments": [segment]}


def _of_format_1(old: State, settings: State) -> State:
    coded, sizes = old["coded"], old["sizes"]
    encoder, hashes = coded["encoder"], coded["prints"][:]
    had_two_bases = encoder["kind"] == "combined"
    if had_two_bases:
        own, encoder = encoder["own"], encoder["euclidean"]
        n_components = own["n_components"] + encoder["n_components"] // (own["p"] - 1)
    else:
        n_components = encoder.get("n_components") or encoder["inner"]["layout"][1]
    return _shortlists(
        {"kind": "flat", "encoder": encoder, "rescorer": coded["rescorer"]},
        length=sizes[settings["n_neighbors"]] if settings["n_candidates"] else max(sizes.values()),
        scanned_share=old["cells"]["reach"] / len(hashes) if old["cells"] else None,
        recall=old["measured_recall"],
        had_two_bases=had_two_bases,
    ) | {"hashes": hashes, "n_components": n_components}


def _of_format_2(plan: State, sketches: State) -> State:
    centroids, schedule = sketches["cells"][3], plan["schedule"]
    return _shortlists(
        {"kind": "flat", "encoder": plan["encoder"], "rescorer": plan["rescorer"]},
        length=schedule["size"],
        scanned_share=None if centroids is None else schedule["n_visits"] / len(centroids),
        recall=schedule["recall"],
        had_two_bases=bool(sketches["second"]),
    ) | {"hashes": sketches["prints"], "n_components": plan["n_components"]}


def _shortlists(
    sketches: State, length: int, scanned_share: float | None, recall: float, had_two_bases: bool
) -> State:
    """`scanned_share` is None if there were no cells."""
    if sketches["encoder"]["kind"] == "learned" and scanned_share:
        length, scanned_share = LONGER * length, LONGER * scanned_share
    # One basis of the two would fill a fixed list worse, so its queries go to exact search.
    sizes = Sizes(1, length, 0, most_growth=0 if had_two_bases else 1, recall=recall)
    return {"sketches": sketches, "sizes": sizes, "scanned_share": scanned_share, "unsketched": []}
