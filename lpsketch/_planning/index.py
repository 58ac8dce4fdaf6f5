"""A search together with its settings: what an estimator holds, grows and stores."""

from dataclasses import dataclass, replace

from lpsketch._core.rows import Rows
from lpsketch._core.threads import Runner
from lpsketch._core.types import Matrix, State
from lpsketch._planning.migration import upgraded
from lpsketch._planning.planner import plan
from lpsketch._planning.sample import miss_range
from lpsketch._planning.settings import Settings
from lpsketch._search.base import Search
from lpsketch._search.delegated import DelegatedSearch
from lpsketch._search.estimated import EstimatedSearch
from lpsketch._search.exact import ExactSearch
from lpsketch._search.index import RowIndex

KINDS: dict[str, type[Search]] = {
    "rows": RowIndex,
    "estimated": EstimatedSearch,
    "delegated": DelegatedSearch,
}
# Planning starts afresh when the rows have grown by this factor.
REPLANNED_GROWTH = 2
# New rows are scanned on their own until they are this share of all rows.
NEWEST_SHARE = 1 / 64
CHECKED_ROWS = 64


@dataclass(frozen=True)
class Index:
    settings: Settings
    search: Search
    planned_rows: int

    @classmethod
    def build(cls, rows: Rows, settings: Settings, runner: Runner) -> "Index":
        return cls(settings, plan(rows, settings, runner), len(rows))

    def extended(self, X: Matrix, runner: Runner) -> "Index":
        search = self.search.extended(X, runner)
        if not isinstance(search, RowIndex):
            return replace(self, search=search)
        n_rows = len(search.stored)
        if n_rows - search.n_indexed < NEWEST_SHARE * n_rows:
            return replace(self, search=search)
        if n_rows < REPLANNED_GROWTH * self.planned_rows:
            grown = search.all_indexed(runner)
            if self._finds_new_rows(grown, search.n_indexed, runner):
                return replace(self, search=grown)
        runner.say("planning afresh, as the rows have doubled or changed in kind")
        return self.build(search.stored, self.settings, runner)

    def state(self) -> State:
        return {
            "settings": dict(vars(self.settings)),
            "kind": next(name for name, cls in KINDS.items() if type(self.search) is cls),
            "search": self.search.state(),
            "planned_rows": self.planned_rows,
        }

    @classmethod
    def from_state(cls, state: State) -> "Index":
        state = upgraded(state)
        search = KINDS[state["kind"]].from_state(state["search"])
        return cls(Settings(**state["settings"]), search, state["planned_rows"])

    def _finds_new_rows(self, index: RowIndex, first_new: int, runner: Runner) -> bool:
        """Whether new rows find their neighbours among the new.

        A query cannot check this. If the sketches put all rows of a new kind last, its list
        holds only old rows, in good order. Inverted images added to MNIST get a recall of 0.02.
        """
        if index.plan is None or self.settings.n_candidates:
            return True
        new = index.stored.section(slice(first_new, None))
        queries, count = new.spread(CHECKED_ROWS), min(self.settings.n_neighbors + 1, len(new))
        exact = ExactSearch(new, index.norm, index.exact_plan)
        limits = index.norm.distances(exact.kneighbors(Rows(queries), count, runner)[0][:, -1:])
        missed = index.kneighbors(queries, count, runner)[0] > limits * (1 + 1e-12)
        return miss_range(missed)[0] <= 1 - self.settings.target_recall
