"""A stored index of formats 1 to 3, in the terms of format 4."""

from lpsketch._approximate.search import Sizes
from lpsketch._core.rows import Rows
from lpsketch._core.types import State

# The kind of a segment whose rows must be sketched anew.
OLD_SHORTLIST = "old shortlist"
# Formats 1 and 2 tuned their cells and lists on floats, which rank better than codes.
LONGER = 2


def in_segments(state: State) -> State:
    """Format 3 searched its first `n_indexed` rows one way, and any newer ones exactly."""
    state = _as_format_3(state)
    old, kind = state["search"], state["kind"]
    rows, search = old["stored"], old
    if kind in ("rows", "mapped"):
        kind, search = (OLD_SHORTLIST, old["shortlists"]) if old["shortlists"] else ("exact", {})
    n_indexed, duplicates = old.get("n_indexed", len(rows)), old.get("duplicates")
    segments = [segment_of(rows.section(slice(n_indexed)), kind, search)]
    if duplicates:
        segments[0]["originals"] = duplicates[1]
    if n_indexed < len(rows):
        segments.append(segment_of(rows.section(slice(n_indexed, None)), "exact", {}))
    return {
        "settings": state["settings"],
        "map": old.get("map"),
        "segments": segments,
        "n_tuned": old.get("n_built", len(rows)),
        "is_built": False,
    }


def segment_of(rows: Rows, kind: str, search: State) -> State:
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
