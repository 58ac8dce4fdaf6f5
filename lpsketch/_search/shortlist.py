"""Search that scans sketches for a shortlist, and lengthens it until it was long enough.

Verifying a list shows whether it was: if a near row turns up deep in it, or in one of the last
cells visited, others probably lie beyond.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from math import ceil
from typing import NamedTuple

import numpy as np

from lpsketch._core.rows import Rows, as_float
from lpsketch._core.selection import Selection
from lpsketch._core.threads import BLOCK_BYTES, Runner, spans
from lpsketch._core.types import Array, Matrix
from lpsketch._kernels import loading
from lpsketch._search import verify
from lpsketch._search.base import InBlocks
from lpsketch._search.exact import ExactSearch
from lpsketch._search.pairs import Nearest, Neighbours, Pairs
from lpsketch._search.plans import Schedule
from lpsketch._search.sketches import Sketches

# Each cell meets only some of a block's queries, and is read once for them all.
QUERIES_A_BLOCK = 1280
# Each attempt scans afresh. Smaller steps spend more on that than they save in verifying.
GROWTH, VISITS_GROWTH = 2.0, 2.0
# Exact search verifies about this many rows for each neighbour too, so lists may be that much longer.
LONGER_A_NEIGHBOUR = 16
BYTES_A_CANDIDATE, BYTES_A_SCANNED_ROW, MOST_SCANNED_AT_ONCE = 128, 6, 10000
UNANSWERED = -1


class Attempt(NamedTuple):
    queries: Array  # their places in the block
    size: int
    n_visits: int
    verified: Array | None = None  # their last lists


@dataclass(frozen=True, eq=False)
class ShortlistSearch(InBlocks):
    """Answers in measures."""

    exact: ExactSearch  # for the queries that sketches do not serve
    sketches: Sketches
    schedule: Schedule

    @property
    def stored(self) -> Rows:  # type: ignore[override]
        return self.exact.stored

    def kneighbors(self, X: Rows, count: int, runner: Runner) -> Neighbours:
        if not self._is_affordable(self._first_sizes(count)[0], count):
            return self.exact.kneighbors(X, count, runner)
        values, rows = super().kneighbors(X, count, runner)
        # Together, because exact search has a cost for each call.
        if len(rest := np.flatnonzero(rows[:, 0] == UNANSWERED)):
            values[rest], rows[rest] = self.exact.kneighbors(Selection(X, rest), count, runner)
        return values, rows

    def radius_neighbors(self, X: Rows, radii: Array, runner: Runner) -> Pairs:
        # Exact, because the nearest neighbours do not say what a radius needs.
        return self.exact.radius_neighbors(X, radii, runner)

    def start(self, queries: Rows, count: int, runner: Runner) -> int:
        loading.expect(len(queries) * self.schedule.saving * max(count / self.schedule.judged, 1))
        values = max(self.stored.values_per_row, queries.values_per_row)
        encoder = self.sketches.encoder
        affordable = runner.rows_within(32 * (values + encoder.width), 8 * BLOCK_BYTES)
        return min(QUERIES_A_BLOCK, affordable, 4 * encoder.block_rows(queries, runner))

    def nearest(self, X: Matrix, count: int, runner: Runner) -> Neighbours:
        schedule, cells, places = self.schedule, self.sketches.cells, loading.kernels().places
        encoded, floats = self.sketches.encoder.left(X), as_float(X)
        size, n_visits = self._first_sizes(count)
        # A few neighbours alone would say too little about the list.
        best = Nearest(X.shape[0], min(max(count, schedule.judged), size))
        unanswered = encoded.slack > 0  # too far from all rows for float32

        def add(which: Array, rows: Array) -> None:
            values = verify.measures(
                self.stored, rows, floats, which, self.exact.norm, best.ceilings
            )
            best.add(Pairs(which, rows, values))

        attempts = list(
            self._in_parts(Attempt(np.flatnonzero(~unanswered), size, n_visits), runner)
        )
        while attempts:
            queries, size, n_visits, verified = attempts.pop()
            # Score and select.
            left = encoded.features[queries]
            visits = cells.visits(left, n_visits, size)
            own = X[queries] if self.sketches.rescorer else None
            listed = self.sketches.shortlists(own, left, visits, size)
            # Verify.
            if verified is None:
                add(queries.repeat(size), listed.ravel())
            else:
                known = np.hstack([verified, best.rows[queries]])
                new = places(listed, known) == known.shape[1]
                add(queries.repeat(new.sum(axis=1)), listed[new])
            # Check.
            found = best.rows[queries]
            short = schedule.spare * (places(found, listed).max(axis=1) + 1) > size
            if visits.shape[1] < len(cells):
                last_visit = places(cells.labels[found].astype(np.intp), visits).max(axis=1) + 1
                short |= schedule.spare_visits * last_visit > visits.shape[1]
            size, n_visits = ceil(GROWTH * size), ceil(VISITS_GROWTH * visits.shape[1])
            if not self._is_affordable(size, count):
                unanswered[queries[short]] = True
            elif short.any():
                attempts += self._in_parts(
                    Attempt(queries[short], size, n_visits, listed[short]), runner
                )

        best.rows[unanswered] = UNANSWERED
        which, rows = self.sketches.equal_rows(floats, best.rows)
        if len(which):
            add(which[~unanswered[which]], rows[~unanswered[which]])
        return best.values[:, :count], best.rows[:, :count]

    def _first_sizes(self, count: int) -> tuple[int, int]:
        schedule = self.schedule
        if not schedule.spare:
            return max(schedule.size, count), len(self.sketches.cells)
        scale = max(count / schedule.judged, 1)
        return ceil(scale * schedule.size), ceil(scale**0.5 * schedule.n_visits)

    def _is_affordable(self, size: int, count: int) -> bool:
        longest = self.schedule.longest + LONGER_A_NEIGHBOUR * count
        return size < len(self.stored) and (size <= longest or not self.schedule.spare)

    def _in_parts(self, attempt: Attempt, runner: Runner) -> Iterator[Attempt]:
        """The attempt, for as many queries at a time as memory allows."""
        cells, (queries, size, n_visits, verified) = self.sketches.cells, attempt
        share = 1 if cells.router is None else min(n_visits / len(cells), 1)
        scanned = min(share * len(self.stored), MOST_SCANNED_AT_ONCE)
        query_bytes = (
            BYTES_A_CANDIDATE * size + BYTES_A_SCANNED_ROW * scanned + 32 * share * len(cells)
        )
        step = runner.rows_within(query_bytes, 6 * BLOCK_BYTES)
        for span in spans(len(queries), ceil(len(queries) / max(ceil(len(queries) / step), 1))):
            yield Attempt(
                queries[span], size, n_visits, None if verified is None else verified[span]
            )
