"""A search together with its settings: what an estimator holds, grows and stores."""

from dataclasses import dataclass, replace
from typing import Self, TypeAlias

import numpy as np

from lpsketch._approximate.estimated import EstimatedSearch
from lpsketch._approximate.tuning import estimated_search
from lpsketch._core.rows import Rows
from lpsketch._core.threads import Runner
from lpsketch._core.types import Array, Matrix, State
from lpsketch._exact.pairs import Neighbours, Pairs
from lpsketch._exact.search import ExactSearch
from lpsketch._index.delegated import DelegatedSearch
from lpsketch._index.mapped import MappedSearch, mapped_rows
from lpsketch._index.metrics import MAPS
from lpsketch._index.migration import upgraded
from lpsketch._index.row_search import RowSearch
from lpsketch._index.settings import Settings
from lpsketch._kernels.loading import with_fallback
from lpsketch._sketch.layout import check_suits_learned
from lpsketch._sketch.recognition import read_layout

# All are immutable but for caches, and have the methods that `Index` calls.
Search: TypeAlias = RowSearch | MappedSearch | EstimatedSearch | DelegatedSearch
KINDS = {
    RowSearch: "rows",
    MappedSearch: "mapped",
    EstimatedSearch: "estimated",
    DelegatedSearch: "delegated",
}


@dataclass(frozen=True)
class Index:
    """Queries of None stand for the stored rows themselves."""

    settings: Settings
    search: Search

    @classmethod
    def build(cls, rows: Rows, settings: Settings, runner: Runner) -> Self:
        return cls(settings, with_fallback(lambda: _built(rows, settings, runner)))

    def kneighbors(self, X: Matrix | None, count: int, runner: Runner) -> Neighbours:
        """The nearest rows, in order. Estimated distances are not yet `clipped`."""
        return with_fallback(lambda: self.search.kneighbors(X, count, runner))

    def radius_neighbors(self, X: Matrix | None, radii: Array, runner: Runner) -> Pairs:
        """The pairs within each query's radius, in order."""
        return with_fallback(lambda: self.search.radius_neighbors(X, radii, runner))

    def extended(self, X: Matrix, runner: Runner) -> Self:
        return replace(self, search=with_fallback(lambda: self.search.extended(X, runner)))

    def state(self) -> State:
        kind = KINDS[type(self.search)]
        return {"settings": self.settings.state(), "kind": kind, "search": self.search.state()}

    @classmethod
    def from_state(cls, state: State) -> Self:
        state = upgraded(state)
        settings = Settings.from_state(state["settings"])
        return cls(settings, _restored(state["kind"], state["search"], settings))


def _built(rows: Rows, settings: Settings, runner: Runner) -> Search:
    weights, delegate = settings.norm.weights, settings.delegate
    if settings.route == "sketches":
        return _search_of_sketches(rows, settings, runner)
    if settings.route == "estimates":
        return estimated_search(ExactSearch(rows, settings.norm), settings.sketching, runner)
    if not delegate:
        if weights is not None and len(weights) != rows.width:
            raise ValueError(
                f'metric_params["w"] has {len(weights)} weights, and X has {rows.width} '
                "features. Give one weight for each feature."
            )
        return RowSearch.build(rows, settings, runner)
    if settings.route != "delegated":
        kind = MAPS[delegate["metric"]]
        suits = kind.takes_sparse or not rows.is_sparse
        if suits and (metric := kind.fitted(delegate["metric_params"], rows)):
            inner = RowSearch.build(mapped_rows(rows, metric, runner), settings, runner)
            return MappedSearch(rows, metric, inner)
    runner.say("exact search by scikit-learn: the metric is no Minkowski distance of mapped rows")
    return DelegatedSearch(rows, delegate).checked()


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
    return search.extended(rows[:], runner)


def _restored(kind: str, state: State, settings: Settings) -> Search:
    rows = state["stored"]
    if kind == "estimated":
        return EstimatedSearch.from_state(state)
    if kind == "delegated":
        return DelegatedSearch(rows, state["arguments"])
    if kind == "rows":
        return RowSearch.from_state(state, rows, settings)
    metric = MAPS[settings.delegate["metric"]](state["map"])
    inner = RowSearch.from_state(state, mapped_rows(rows, metric, Runner()), settings)
    return MappedSearch(rows, metric, inner)
