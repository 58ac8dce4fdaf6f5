"""An index as arrays and plain values. A search shares its rows and metric with its segment."""

from lpsketch._core.state import from_state, to_state
from lpsketch._core.threads import Runner
from lpsketch._core.types import State
from lpsketch._core.views import compacted
from lpsketch._index.duplicates import Duplicates
from lpsketch._index.index import Index
from lpsketch._index.segment import Segment, distinct_rows


def state_of(index: Index, runner: Runner) -> State:
    """It holds no removed row, and nothing that only queries have built."""

    def of_segment(segment: Segment) -> State:
        shared = {"rows": segment.search.stored, "metric": index.metric}
        return {
            "rows": compacted(segment.rows, copy_maps=True),
            "mapped": index.metric.cache_of(segment.mapped) if index.is_built else None,
            "originals": segment.duplicates and segment.duplicates.originals,
            "search": to_state(segment.search, shared),
        }

    return vars(index) | {"segments": list(map(of_segment, index.purged(runner).segments))}


def index_from(state: State) -> Index:
    def segment(state: State) -> Segment:
        rows, originals = from_state(state["rows"]), state["originals"]
        mapped = metric.view(rows, Runner(), state["mapped"])
        duplicates = None if originals is None else Duplicates(originals)
        shared = {"rows": distinct_rows(mapped, duplicates), "metric": metric}
        return Segment(metric, rows, mapped, duplicates, from_state(state["search"], shared))

    settings = from_state(state["settings"])
    metric = settings.metric
    segments = tuple(map(segment, state["segments"]))
    return Index(settings, segments, state["n_tuned"], state["is_built"])
