"""Stored searches of formats 1 to 3, in the terms of format 4. docs/formats.md has the changes."""

from itertools import pairwise
from math import ceil
from typing import NamedTuple

import numpy as np

from lpsketch._approximate.comparison import safety_for
from lpsketch._approximate.encoders import LearnedEncoder, encoder_from_state
from lpsketch._approximate.flat import FlatSketches
from lpsketch._approximate.quantized import QuantizedSketches
from lpsketch._approximate.sample import n_judged
from lpsketch._approximate.search import SHORTEST_PER_NEIGHBOUR, ShortlistSearch, Sizes
from lpsketch._approximate.tuning import with_most_growth
from lpsketch._core.rows import Rows
from lpsketch._core.threads import Runner
from lpsketch._core.types import Array, State
from lpsketch._exact import costs
from lpsketch._exact.choice import ExactSearch
from lpsketch._index.metrics import MAPS, mapped_norm, minkowski_norm
from lpsketch._index.settings import Settings

# Codes of 4 bits rank less well than the floats that they replace, and clusters are drawn anew.
LONGER = 2


class OldShortlists(NamedTuple):
    """What both formats hold of a sketched search."""

    encoder: State
    vectors: Array
    hashes: Array
    n_components: int
    length: int
    scanned_share: float | None  # None if there were no cells
    recall: float
    rescorer: str | None
    whole: Rows | None
    had_two_bases: bool


def upgraded(state: State) -> State:
    return state if "segments" in state else _in_segments(_as_format_3(state))


def _in_segments(state: State) -> State:
    """Format 3 searched its first `n_indexed` rows one way, and any newer ones exactly."""
    old, kind = state["search"], state["kind"]
    rows, search = old["stored"], old
    if kind in ("rows", "mapped"):
        kind, search = ("shortlist", old["shortlists"]) if old["shortlists"] else ("exact", {})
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
    if "planned_rows" not in state or state["kind"] == "estimated":
        return state
    if state["kind"] == "delegated":
        return _undelegated(state)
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
        search["n_indexed"] = len(shortlists.hashes)
    if shortlists:
        search["shortlists"] = _shortlists(shortlists, old["stored"], Settings.from_state(settings))
    return {"settings": settings, "kind": "rows", "search": search}


def _exact_state(rows: Rows) -> State:
    sizes = {"n_indexed": len(rows), "n_built": len(rows)}
    return sizes | {"stored": rows, "duplicates": None, "shortlists": None}


def _undelegated(state: State) -> State:
    """An exact search of our own, if the metric has since become one of ours."""
    delegate, rows = state["settings"]["delegate"], state["search"]["stored"]
    name, options = delegate["metric"], delegate["metric_params"]
    if norm := minkowski_norm(name, options):
        kind, search, delegate = "rows", _exact_state(rows), {}
    elif (
        (norm := mapped_norm(name, options, delegate["algorithm"]))
        and (MAPS[name].takes_sparse or not rows.is_sparse)
        and (metric := MAPS[name].fitted(options, rows))
    ):
        kind, search = "mapped", _exact_state(rows) | {"map": metric.arrays}
    else:
        return state
    changes = {"route": "exact", "p": norm.p, "weights": norm.weights, "delegate": delegate}
    return {"settings": state["settings"] | changes, "kind": kind, "search": search}


def _of_format_1(old: State, settings: State) -> OldShortlists:
    coded, sizes = old["coded"], old["sizes"]
    encoder, vectors = coded["encoder"], coded["codes"][:]
    had_two_bases = encoder["kind"] == "combined"
    if had_two_bases:
        own, encoder = encoder["own"], encoder["euclidean"]
        vectors = vectors[:, len(own["signs"]) + 1 :]
        n_components = own["n_components"] + encoder["n_components"] // (own["p"] - 1)
    else:
        n_components = encoder.get("n_components") or encoder["inner"]["layout"][1]
    return OldShortlists(
        encoder=encoder,
        vectors=vectors,
        hashes=coded["prints"][:],
        n_components=n_components,
        length=sizes[settings["n_neighbors"]] if settings["n_candidates"] else max(sizes.values()),
        scanned_share=old["cells"]["reach"] / len(vectors) if old["cells"] else None,
        recall=old["measured_recall"],
        rescorer=coded["rescorer"],
        whole=coded["sketches"],
        had_two_bases=had_two_bases,
    )


def _of_format_2(plan: State, sketches: State) -> OldShortlists:
    """Each cell holds its rows' vectors column by column, and 16 spare values follow the last."""
    values, starts, rows, centroids = sketches["cells"]
    width, schedule = (len(values) - 16) // len(rows), plan["schedule"]
    vectors = np.empty((len(rows), width), np.float32)
    for start, stop in pairwise(starts.tolist()):
        vectors[rows[start:stop]] = values[start * width : stop * width].reshape(width, -1).T
    return OldShortlists(
        encoder=plan["encoder"],
        vectors=vectors,
        hashes=sketches["prints"],
        n_components=plan["n_components"],
        length=schedule["size"],
        scanned_share=None if centroids is None else schedule["n_visits"] / len(centroids),
        recall=schedule["recall"],
        rescorer=plan["rescorer"],
        whole=sketches["whole"],
        had_two_bases=bool(sketches["second"]),
    )


def _shortlists(old: OldShortlists, rows: Rows, settings: Settings) -> State:
    encoder, options = encoder_from_state(old.encoder), settings.sketching
    sketches: FlatSketches | QuantizedSketches
    sketches, length = FlatSketches(encoder, old.vectors, old.rescorer, old.whole), old.length
    if isinstance(encoder, LearnedEncoder) and old.scanned_share:
        sketches = QuantizedSketches.of(old.vectors, encoder, options.seed, Runner())
        length = ceil(LONGER * length)
    # One basis of the two would fill a fixed list worse, so its queries go to exact search.
    sizes = Sizes(1, length, 0, most_growth=0 if old.had_two_bases else 1, recall=old.recall)
    exact = ExactSearch(rows, settings.norm)
    search = ShortlistSearch(exact, sketches, sizes, old.n_components, old.hashes)
    if not options.n_candidates:
        count = n_judged(options, len(rows))
        sizes = sizes._replace(
            n_neighbors=count,
            length=max(length, SHORTEST_PER_NEIGHBOUR * count),
            n_probes=ceil(LONGER * (old.scanned_share or 0) * sketches.n_blocks) + 1,
            safety=safety_for(options.target_recall),
        )
        sizes = with_most_growth(search, sizes, costs.usual_query(rows, settings.norm.p))
    return search.state(with_index=False) | {"sizes": tuple(sizes)}
