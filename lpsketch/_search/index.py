"""A search of kept rows, as an estimator holds it: built from plans, grown, and stored."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from lpsketch._core.caching import cached_property
from lpsketch._core.norms import Norm
from lpsketch._core.rows import Rows
from lpsketch._core.selection import Selection
from lpsketch._core.threads import Runner
from lpsketch._core.types import Array, Matrix, State
from lpsketch._encoders.random import RandomEncoder
from lpsketch._search.base import Report, Search
from lpsketch._search.copies import Copies
from lpsketch._search.exact import ExactSearch
from lpsketch._search.pairs import Neighbours, Pairs
from lpsketch._search.plans import ExactPlan, Schedule, ShortlistPlan
from lpsketch._search.shortlist import ShortlistSearch
from lpsketch._search.sketches import Sketches
from lpsketch._sketch.metric import SketchedLpMetric


@dataclass(frozen=True, eq=False)
class RowIndex(Search):
    """The first `n_indexed` rows are searched by plan. Any newer ones are scanned on their own."""

    stored: Rows
    norm: Norm
    n_indexed: int
    copies: Copies | None = None
    exact_plan: ExactPlan = field(default_factory=ExactPlan)
    plan: ShortlistPlan | None = None
    sketches: Sketches | None = None

    @cached_property
    def distinct(self) -> Rows:
        """The rows that the plans cover."""
        rows = self.stored.section(slice(self.n_indexed))
        return Selection(rows, self.copies.distinct) if self.copies else rows

    @cached_property
    def engine(self) -> ExactSearch | ShortlistSearch:
        # Beside sketches, encoded dense rows would double the index, for a few queries' sake.
        may_cache = self.sketches is None or self.stored.is_sparse
        exact = ExactSearch(self.distinct, self.norm, self.exact_plan, may_cache=may_cache)
        if self.plan is None or self.sketches is None:
            return exact
        return ShortlistSearch(exact, self.sketches, self.plan.schedule)

    def kneighbors(self, X: Matrix, count: int, runner: Runner) -> Neighbours:
        queries = self.stored if X is None else Rows(X)
        found = self.engine.kneighbors(queries, min(count, len(self.distinct)), runner)
        if self.copies:
            found = self.copies.in_neighbours(found, min(count, self.n_indexed))
        if self._newest:
            values, rows = self._newest.kneighbors(
                queries, min(count, len(self._newest.stored)), runner
            )
            values, rows = (
                np.hstack([found[0], values]),
                np.hstack([found[1], rows + self.n_indexed]),
            )
            first = np.arange(len(rows))[:, None], values.argsort(kind="stable")[:, :count]
            found = values[first], rows[first]
        return self.norm.distances(found[0]), found[1]

    def radius_neighbors(self, X: Matrix, radii: Array, runner: Runner) -> Pairs:
        queries, ceilings = self.stored if X is None else Rows(X), self.norm.measure_of(radii)
        ceilings = ceilings if self.norm.p >= 1 else ceilings * (1 + 1e-12)
        pairs = self.engine.radius_neighbors(queries, ceilings, runner)
        if self.copies:
            pairs = self.copies.in_pairs(pairs, self.n_indexed)
        if self._newest:
            newest = self._newest.radius_neighbors(queries, ceilings, runner)
            pairs = Pairs.joined([pairs, newest._replace(rows=newest.rows + self.n_indexed)])
        pairs = pairs.in_order() if self.copies or self._newest else pairs
        pairs = pairs._replace(values=self.norm.distances(pairs.values))
        return pairs.where(pairs.values <= radii[pairs.queries])

    def with_shortlists(self, plan: ShortlistPlan, runner: Runner) -> Self:
        return replace(self, plan=plan, sketches=Sketches.of(self.distinct, plan, runner))

    def extended(self, X: Matrix, runner: Runner) -> Self:
        grown = replace(self, stored=self.stored.append(X))
        if grown.stored.parts[0] is self.stored.parts[0]:  # else they would hold a second copy
            vars(grown).update(distinct=self.distinct, engine=self.engine)
        return grown

    def all_indexed(self, runner: Runner) -> Self:
        """With the newest rows brought under the plans."""
        copies = self.copies and self.copies.covering(self.stored, runner)
        grown = replace(self, n_indexed=len(self.stored), copies=copies)
        if self.sketches is None or len(grown.distinct) == len(self.distinct):
            return grown
        new = grown.distinct.section(slice(len(self.distinct), None))
        return replace(grown, sketches=self.sketches.extended(new, runner))

    def report(self) -> Report:
        if self.plan is None or self.sketches is None:
            return Report("exact", recall_=1.0)
        schedule, encoder = self.plan.schedule, self.sketches.encoder
        size = min(schedule.size, len(self.stored))
        report = Report("sketch", "learned", self.plan.n_components, size, schedule.recall)
        if not isinstance(encoder, RandomEncoder):
            return report
        transformer = encoder.sketcher.transformer
        metric = SketchedLpMetric(transformer.p, estimator=self.plan.rescorer or encoder.estimator)
        return report._replace(
            projection_=transformer.projection, transformer_=transformer, metric_=metric
        )

    def state(self) -> State:
        plan = self.plan and self.plan._asdict() | {"schedule": self.plan.schedule._asdict()}
        return {
            "stored": self.stored,
            "norm": tuple(self.norm),
            "n_indexed": self.n_indexed,
            "copies": self.copies and (self.copies.prints, self.copies.originals),
            "exact_plan": self.exact_plan._asdict(),
            "plan": plan,
            "sketches": self.sketches and self.sketches.state(),
        }

    @classmethod
    def from_state(cls, state: State) -> Self:
        plan = state["plan"]
        plan = plan and ShortlistPlan(**plan | {"schedule": Schedule(**plan["schedule"])})
        return cls(
            state["stored"],
            Norm(*state["norm"]),
            state["n_indexed"],
            state["copies"] and Copies(*state["copies"]),
            ExactPlan(**state["exact_plan"]),
            plan,
            plan and Sketches.from_state(state["sketches"], plan),
        )

    @cached_property
    def _newest(self) -> ExactSearch | None:
        if self.n_indexed == len(self.stored):
            return None
        return ExactSearch(
            self.stored.section(slice(self.n_indexed, None)), self.norm, self.exact_plan
        )
