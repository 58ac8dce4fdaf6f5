"""A Minkowski search of kept rows, which sets equal rows aside and takes in new ones."""

from dataclasses import dataclass, replace
from typing import Self

from lpsketch._approximate.options import Report
from lpsketch._approximate.search import ShortlistSearch
from lpsketch._approximate.tuning import shortlist_search
from lpsketch._core.caching import cached_property
from lpsketch._core.rows import Rows
from lpsketch._core.threads import Runner
from lpsketch._core.types import Array, Matrix, State
from lpsketch._core.views import Subset
from lpsketch._exact.pairs import Neighbours, Pairs
from lpsketch._exact.search import ExactSearch
from lpsketch._index.duplicates import Duplicates, has_repeats
from lpsketch._index.settings import Settings

# New rows are searched on their own until they are this share of all rows. Taking them in
# means a new exact index, which costs far more than adding to the sketches does.
NEWEST_SHARE, NEWEST_SHARE_WITH_SKETCHES = 1 / 8, 1 / 64
# A search is built afresh when the rows have grown by this factor, or when the sketches do not
# serve this share of them.
REBUILT_GROWTH, MOST_UNSKETCHED_SHARE = 2, 1 / 8


@dataclass(frozen=True, eq=False)
class RowSearch:
    """`engine` searches the distinct rows among the first `n_indexed`."""

    stored: Rows
    settings: Settings
    engine: ExactSearch | ShortlistSearch
    duplicates: Duplicates | None
    n_indexed: int
    n_built: int  # the number of rows that `engine` was tuned on

    @classmethod
    def build(cls, rows: Rows, settings: Settings, runner: Runner) -> Self:
        duplicates = Duplicates.none().covering(rows, runner) if has_repeats(rows) else None
        exact = ExactSearch(_distinct(rows, duplicates), settings.norm)
        if settings.route == "shortlist":
            engine = shortlist_search(exact, settings.sketching, runner)
            return cls(rows, settings, engine, duplicates, len(rows), len(rows))
        runner.say("exact search: no argument asks for sketches that this metric can use")
        return cls(rows, settings, exact, duplicates, len(rows), len(rows))

    def kneighbors(self, X: Matrix | None, count: int, runner: Runner) -> Neighbours:
        return self.nearest(self.stored if X is None else Rows(X), count, runner)

    def radius_neighbors(self, X: Matrix | None, radii: Array, runner: Runner) -> Pairs:
        return self.within(self.stored if X is None else Rows(X), radii, runner)

    def nearest(self, queries: Rows, count: int, runner: Runner) -> Neighbours:
        n_distinct = len(self.duplicates.distinct) if self.duplicates else self.n_indexed
        found = self.engine.kneighbors(queries, min(count, n_distinct), runner)
        if self.duplicates:
            found = self.duplicates.in_neighbours(found, min(count, self.n_indexed))
        if self._newest:
            newest = self._newest.kneighbors(queries, min(count, len(self._newest.stored)), runner)
            found = found.merged(newest._replace(rows=newest.rows + self.n_indexed), count)
        return found._replace(distances=self.settings.norm.distances(found.distances))

    def within(self, queries: Rows, radii: Array, runner: Runner) -> Pairs:
        """A little more is searched, and the distances that the user sees then decide."""
        thresholds = self.settings.norm.reduced(radii) * (1 + 1e-12)
        pairs = self.engine.radius_neighbors(queries, thresholds, runner)
        if self.duplicates:
            pairs = self.duplicates.in_pairs(pairs, self.n_indexed)
        if self._newest:
            newest = self._newest.radius_neighbors(queries, thresholds, runner)
            pairs = Pairs.joined([pairs, newest._replace(rows=newest.rows + self.n_indexed)])
        pairs = pairs.in_order() if self.duplicates or self._newest else pairs
        pairs = pairs._replace(distances=self.settings.norm.distances(pairs.distances))
        return pairs.within(radii)

    def extended(self, X: Matrix, runner: Runner) -> Self:
        return self.grown_to(self.stored.append(X), runner)

    def grown_to(self, rows: Rows, runner: Runner) -> Self:
        """The search of `rows`, which start with the stored ones."""
        engine = self.engine
        share = NEWEST_SHARE if isinstance(engine, ExactSearch) else NEWEST_SHARE_WITH_SKETCHES
        if len(rows) - self.n_indexed < share * len(rows):
            return replace(self, stored=rows)
        if len(rows) < REBUILT_GROWTH * self.n_built:
            duplicates = self.duplicates and self.duplicates.covering(rows, runner)
            exact = ExactSearch(_distinct(rows, duplicates), self.settings.norm)
            engine = exact if isinstance(engine, ExactSearch) else engine.extended(exact, runner)
            n_unsketched = 0 if isinstance(engine, ExactSearch) else len(engine.unsketched)
            if n_unsketched <= MOST_UNSKETCHED_SHARE * len(rows):
                return type(self)(rows, self.settings, engine, duplicates, len(rows), self.n_built)
        runner.say("building afresh, as the rows have doubled or changed in kind")
        return self.build(rows, self.settings, runner)

    def report(self) -> Report:
        if isinstance(self.engine, ExactSearch):
            return Report("exact", recall_=1.0)
        return self.engine.report()

    def state(self) -> State:
        """The exact index is left out. It is built again when queries come."""
        duplicates = self.duplicates
        return {
            "stored": self.stored,
            "n_indexed": self.n_indexed,
            "n_built": self.n_built,
            "duplicates": duplicates and (duplicates.hashes, duplicates.originals),
            "shortlists": None if isinstance(self.engine, ExactSearch) else self.engine.state(),
        }

    @classmethod
    def from_state(cls, state: State, rows: Rows, settings: Settings) -> Self:
        duplicates = state["duplicates"] and Duplicates(*state["duplicates"])
        indexed = rows.section(slice(state["n_indexed"]))
        exact = ExactSearch(_distinct(indexed, duplicates), settings.norm)
        shortlists = state["shortlists"] and ShortlistSearch.from_state(state["shortlists"], exact)
        engine = shortlists or exact
        return cls(rows, settings, engine, duplicates, state["n_indexed"], state["n_built"])

    @cached_property
    def _newest(self) -> ExactSearch | None:
        if self.n_indexed == len(self.stored):
            return None
        return ExactSearch(self.stored.section(slice(self.n_indexed, None)), self.settings.norm)


def _distinct(rows: Rows, duplicates: Duplicates | None) -> Rows:
    return Subset(rows, duplicates.distinct) if duplicates else rows
