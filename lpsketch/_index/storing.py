"""An index as the arrays and plain values of the stored format."""

from lpsketch._approximate.estimated import EstimatedSearch
from lpsketch._approximate.search import ShortlistSearch
from lpsketch._core.rows import Rows
from lpsketch._core.storage import FORMAT_VERSION
from lpsketch._core.threads import Runner
from lpsketch._core.types import State
from lpsketch._core.views import compacted
from lpsketch._exact.choice import ExactSearch
from lpsketch._exact.protocol import Search
from lpsketch._index.delegated import DelegatedSearch
from lpsketch._index.duplicates import Duplicates
from lpsketch._index.index import Index
from lpsketch._index.migration import OLD_SHORTLIST, resketched, upgraded
from lpsketch._index.segment import Segment, distinct_rows
from lpsketch._index.settings import Settings
from lpsketch._kernels.loading import with_fallback

KINDS: dict[type, str] = {
    ExactSearch: "exact",
    ShortlistSearch: "shortlist",
    EstimatedSearch: "estimated",
    DelegatedSearch: "delegated",
}


def state_of(index: Index, runner: Runner) -> State:
    """It holds no removed row, and nothing that only queries have built."""
    return {
        "format": FORMAT_VERSION,
        "settings": index.settings.state(),
        "map": index.metric.arrays,
        "segments": [_segment_state(segment, index) for segment in index.purged(runner).segments],
        "n_tuned": index.n_tuned,
        "is_built": index.is_built,
    }


def index_from(state: State) -> Index:
    state = upgraded(state)
    settings = Settings.from_state(state["settings"], state["map"])
    segments = tuple(_segment(each, settings) for each in state["segments"])
    return Index(settings, segments, state["n_tuned"], state["is_built"])


def _segment_state(segment: Segment, index: Index) -> State:
    return {
        "rows": compacted(segment.rows, copy_maps=True),
        "mapped": index.metric.cache_of(segment.mapped) if index.is_built else None,
        "originals": segment.duplicates and segment.duplicates.originals,
        "kind": KINDS[type(segment.search)],
        "search": segment.search.state(with_index=index.is_built),
    }


def _segment(state: State, settings: Settings) -> Segment:
    rows, metric = state["rows"], settings.metric
    mapped = metric.view(rows, Runner(), state["mapped"])
    duplicates = None if state["originals"] is None else Duplicates(state["originals"])
    search = _search(state["kind"], state["search"], distinct_rows(mapped, duplicates), settings)
    return Segment(metric, rows, mapped, duplicates, search)


def _search(kind: str, state: State, rows: Rows, settings: Settings) -> Search:
    if kind == "exact":
        return ExactSearch.from_state(state, rows, settings.metric)
    if kind == "shortlist":
        return ShortlistSearch.from_state(state, rows, settings.metric)
    if kind == OLD_SHORTLIST:
        return with_fallback(lambda: resketched(state, rows, settings))
    if kind == "estimated":
        return EstimatedSearch.from_state(state, rows)
    return DelegatedSearch(rows, state["arguments"])
