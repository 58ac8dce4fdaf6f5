"""A search together with its settings: what an estimator holds, grows and stores."""

from dataclasses import dataclass, replace

from lpsketch._core.rows import Rows
from lpsketch._core.threads import Runner
from lpsketch._core.types import Matrix, State
from lpsketch._planning import costs
from lpsketch._planning.growth import audited
from lpsketch._planning.planner import plan
from lpsketch._search.base import Search
from lpsketch._search.delegated import DelegatedSearch
from lpsketch._search.estimated import EstimatedSearch
from lpsketch._search.exact import ExactSearch
from lpsketch._search.settings import Settings
from lpsketch._search.shortlist import ShortlistSearch

KINDS: dict[str, type[Search]] = {
    "exact": ExactSearch,
    "shortlist": ShortlistSearch,
    "estimated": EstimatedSearch,
    "delegated": DelegatedSearch,
}
# Tuning starts afresh when the rows have grown, or a query's cost has risen, by this factor.
RETUNE_FACTOR = 2


@dataclass(frozen=True)
class Index:
    settings: Settings
    search: Search
    planned_rows: int
    planned_stretch: float = 1.0  # what the audit asked for even of a fresh plan

    @classmethod
    def build(cls, rows: Rows, settings: Settings, runner: Runner) -> "Index":
        return cls(settings, plan(rows, settings, runner), len(rows))

    def extended(self, X: Matrix, runner: Runner) -> "Index":
        """An index that has `X` too, and whose shortlists suit the new rows as well as the old."""
        before = self.search
        if self.settings.route not in ("cheapest", "shortlist"):
            return replace(self, search=before.extended(X, runner))
        covered = len(before.coded if isinstance(before, ShortlistSearch) else before.stored)
        if len(before.stored) + X.shape[0] < RETUNE_FACTOR * self.planned_rows:
            grown = replace(self, search=before.extended(X, runner))._audited(covered, runner)
            if not grown._has_drifted(runner):
                return grown
        runner.say("tuning afresh, as the rows have doubled or drifted")
        rows = before.stored.append(X)
        # An audit vouches only for scans of all rows.
        search = plan(rows, self.settings, runner, with_cells=False)
        fresh = Index(self.settings, search, len(rows))._audited(covered, runner)
        return replace(fresh, planned_stretch=getattr(fresh.search, "stretch", 1.0))

    def state(self) -> State:
        kind = next(name for name, cls in KINDS.items() if type(self.search) is cls)
        settings = dict(vars(self.settings))
        search = self.search.state()
        return {
            "settings": settings,
            "kind": kind,
            "search": search,
            "planned_rows": self.planned_rows,
            "planned_stretch": self.planned_stretch,
        }

    @classmethod
    def from_state(cls, state: State) -> "Index":
        search = KINDS[state["kind"]].from_state(state["search"])
        planned = state["planned_rows"], state["planned_stretch"]
        return cls(Settings(**state["settings"]), search, *planned)

    def _has_drifted(self, runner: Runner) -> bool:
        search = self.search
        if not isinstance(search, ShortlistSearch):
            return False
        size, width = search.size(search.n_neighbors, runner), search.coded.encoder.width
        now, planned = (
            costs.shortlist_query(search.stored, search.p, width, int(size * share))
            for share in (1, self.planned_stretch / search.stretch)
        )
        return now > RETUNE_FACTOR * planned

    def _audited(self, first_new: int, runner: Runner) -> "Index":
        if not isinstance(self.search, ShortlistSearch):
            return self
        search = audited(self.search, self.settings, first_new, self.planned_rows, runner)
        return replace(self, search=search)
