"""A search together with its settings: what an estimator holds, grows and stores."""

from dataclasses import dataclass, replace
from math import log

import numpy as np

from lpsketch._core.rows import Rows
from lpsketch._core.threads import Runner
from lpsketch._core.types import Array, Matrix, State
from lpsketch._search import costs, recall
from lpsketch._search.base import Search
from lpsketch._search.delegated import DelegatedSearch
from lpsketch._search.estimated import EstimatedSearch
from lpsketch._search.exact import ExactSearch
from lpsketch._search.planning import plan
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
# An audit searches the new rows exactly, as the encoder may rank all of them badly, and the
# old ones by a shortlist this many times as long. It trusts the neighbours that it finds if
# they all but fit in the first half of that length.
AUDIT_LENGTH = 4
# New rows crowd the old ones' shortlists slowly, so those are audited at steps of this growth.
GROWTH_STEP = 1.25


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
        covered = len(before.codes if isinstance(before, ShortlistSearch) else before.stored)
        if len(before.stored) + X.shape[0] < RETUNE_FACTOR * self.planned_rows:
            grown = replace(self, search=before.extended(X, runner))._audited(covered, runner)
            if not grown._has_drifted(runner):
                return grown
        runner.say("tuning afresh, as the rows have doubled or drifted")
        fresh = Index.build(before.stored.append(X), self.settings, runner)._audited(
            covered, runner
        )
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
        size = search.size(search.n_neighbors, runner)
        now, planned = (
            costs.shortlist_query(search.stored, search.p, search.encoder.width, int(size * share))
            for share in (1, self.planned_stretch / search.stretch)
        )
        return now > RETUNE_FACTOR * planned

    def _audited(self, first_new: int, runner: Runner) -> "Index":
        """Lengthen the shortlists, if newly sketched rows or the tuning rows now need it."""
        search, count = self.search, self.settings.n_neighbors
        if not isinstance(search, ShortlistSearch) or len(search.codes) == first_new:
            return self
        n_rows, size = len(search.codes), search.size(count, runner)
        if search.is_exact_at(size):
            return self
        # Too few rows could show the target only with a needlessly long shortlist.
        start = max(0, min(first_new, n_rows - recall.FEWEST_SAMPLED))
        drawn = np.random.RandomState(self.settings.seed).permutation(n_rows - start)
        audited = max(recall.sample_size(n_rows, self.settings) // 2, recall.FEWEST_SAMPLED)
        new = start + np.sort(drawn[:audited])
        audits = [_audit(search, new, max(first_new, 1), size, runner)]
        before, now = (
            int(log(max(n / self.planned_rows, 1), GROWTH_STEP)) for n in (first_new, n_rows)
        )
        if now > before:
            audits.append(_audit(search, search.sample, n_rows, size, runner))
        needed = max(recall.needed_size(r, count, search.target_recall, n_rows) for r in audits)
        tuned = recall.needed_size(search.ranks, count, search.target_recall, n_rows)
        search = replace(search, cells=None, stretch=max(search.stretch, needed / tuned))
        share = min(recall.recall_at(ranks, count, search.size(count, runner)) for ranks in audits)
        return replace(self, search=replace(search, measured_recall=share))


def _audit(search: ShortlistSearch, indices: Array, n_old: int, size: int, runner: Runner) -> Array:
    """The ranks of the true neighbours of these rows."""
    count, length = search.n_neighbors, AUDIT_LENGTH * size
    depth = 2 * max(count, recall.FEWEST_JUDGED)
    old = {name: getattr(search, name).section(slice(n_old)) for name in ("codes", "prints")}
    longer = replace(search, n_candidates=length, rescorer=None, cells=None, **old)
    ranks = search.ranks_of(recall.Sample.of(longer, indices, depth, runner), runner)
    if recall.recall_at(ranks, count, length // 2) >= search.target_recall:
        return ranks
    return search.ranks_of(recall.Sample.of(search.exact, indices, depth, runner), runner)
