"""Search that scans sketches for a shortlist, and lengthens it until it was long enough.

Verifying a list shows whether it was: if the nearest rows turn up deep in it, or in the later
cells visited, others probably lie beyond.
"""

from dataclasses import dataclass
from math import ceil
from typing import NamedTuple

import numpy as np

from lpsketch._core.rows import Rows
from lpsketch._core.selection import Selection
from lpsketch._core.threads import BLOCK_BYTES, Runner, spans
from lpsketch._core.types import Array, Matrix
from lpsketch._encoders.learned import LearnedEncoder
from lpsketch._kernels import loading, plain
from lpsketch._kernels.plain import NO_ROW
from lpsketch._search.base import InBlocks
from lpsketch._search.exact import ExactSearch
from lpsketch._search.pairs import Nearest, Neighbours, Pairs
from lpsketch._search.plans import Schedule
from lpsketch._search.sketches import Sketches
from lpsketch._search.verify import ROUGHNESS, Measurer

# A cell is read once for all of a block's queries, so more codes call for larger blocks.
QUERIES_A_BLOCK, CODE_BYTES_A_QUERY = (1280, 5120), 2**12
# Each attempt scans afresh. Smaller steps spend more on that than they save in verifying.
GROWTH = 2
# The nearest rows found are witnesses to the list. The neighbours alone would be too few.
WITNESSES_A_NEIGHBOUR = 2
# A perfect list has them at a mean place of half their number. This much of that is no sign.
EXPECTED_PLACE = 0.4
# A further cell finds a missed neighbour more cheaply than a longer list does.
VISITS_WEIGHT = 1.2
# Exact search verifies about this many rows for each neighbour too, so lists may be longer by that.
LONGER_A_NEIGHBOUR = 16
BYTES_A_CANDIDATE, BYTES_A_SCANNED_ROW, MOST_SCANNED_AT_ONCE = 80, 6, 10000


class Attempt(NamedTuple):
    queries: Array  # their places in the block
    size: int
    n_visits: int
    verified: Array | None = None  # their last lists


@dataclass(frozen=True, eq=False)
class ShortlistSearch(InBlocks):
    """Answers in measures, which `_core/norms.py` turns into distances."""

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
        if len(rest := np.flatnonzero(rows[:, 0] == NO_ROW)):
            values[rest], rows[rest] = self.exact.kneighbors(Selection(X, rest), count, runner)
        return values, rows

    def radius_neighbors(self, X: Rows, radii: Array, runner: Runner) -> Pairs:
        # Exact, because the nearest neighbours do not say what a radius needs.
        return self.exact.radius_neighbors(X, radii, runner)

    def start(self, queries: Rows, count: int, runner: Runner) -> int:
        loading.expect(len(queries) * self.schedule.saving * max(count / self.schedule.judged, 1))
        values, encoder = (
            max(self.stored.values_per_row, queries.values_per_row),
            self.sketches.encoder,
        )
        wanted = np.clip(self.sketches.cells.codes.nbytes // CODE_BYTES_A_QUERY, *QUERIES_A_BLOCK)
        if isinstance(encoder, LearnedEncoder) and not self.stored.is_sparse:  # it encodes in steps
            return min(
                int(wanted), runner.rows_within(28 * values + 32 * encoder.width, 16 * BLOCK_BYTES)
            )
        return min(int(wanted), encoder.block_rows(queries, runner))

    def nearest(self, X: Matrix, count: int, runner: Runner) -> Neighbours:
        schedule, cells, places = self.schedule, self.sketches.cells, loading.kernels().places
        encoded, measurer = self.sketches.encoder.left(X), Measurer(self.stored, self.exact.norm, X)
        size, n_visits = self._first_sizes(count)
        best = Nearest(X.shape[0], min(WITNESSES_A_NEIGHBOUR * max(count, schedule.judged), size))
        unanswered = encoded.slack > 0  # too far from all rows for float32
        caution, strangeness = np.ones(X.shape[0]), self.sketches.strangeness(encoded)

        def measure(which: Array, rows: Array) -> Array:
            # Rows too crowded for float32 send a growing list to exact search, but not a fixed one.
            values = (measurer.rough if schedule.grows else measurer.true)(which, rows)
            best.add(Pairs(which, rows, values))
            return values

        def measure_new(queries: Array, listed: Array, known: Array) -> None:
            new = places(listed, known) == known.shape[1]
            measure(queries.repeat(new.sum(axis=1)), listed[new])

        attempts = self._in_parts(Attempt(np.flatnonzero(~unanswered), size, n_visits), runner)
        while attempts:
            queries, size, n_visits, verified = attempts.pop()
            # Score and select.
            left = encoded.features[queries]
            visits = cells.visits(left, n_visits, size)
            listed = self.sketches.shortlists(X, queries, left, visits, size)
            # Verify.
            if verified is None:
                values = measure(queries.repeat(size), listed.ravel()).reshape(-1, size)
                contrast = contrasts(values, best.values[queries])
                caution[queries] = schedule.caution(contrast, strangeness[queries])
                unanswered[queries] = schedule.is_blind(contrast, best.values[queries])
            else:
                measure_new(queries, listed, np.hstack([verified, best.rows[queries]]))
            # Check, and try again with more.
            needs = self.needs(best.rows[queries], listed, visits) * caution[queries]
            is_short = (needs[0] > size) | (needs[1] > visits.shape[1])
            short = np.flatnonzero(is_short & ~unanswered[queries])
            size, n_visits = GROWTH * size, GROWTH * visits.shape[1]
            if self._is_affordable(size, count):
                attempts += self._in_parts(
                    Attempt(queries[short], size, n_visits, listed[short]), runner
                )
            else:
                unanswered[queries[short]] = True

        # Verify the rows that sketches cannot be trusted to list.
        if schedule.grows:
            strange, strays = (
                np.flatnonzero((strangeness > 1) & ~unanswered),
                self.sketches.strays[0],
            )
            for queries, *_ in self._in_parts(Attempt(strange, len(strays), 0), runner):
                measure_new(queries, np.tile(strays, (len(queries), 1)), best.rows[queries])
        if len((equal := self.sketches.equal_rows(X, best.rows))[0]):
            measure(*equal)

        # Only the answers, and any near ties, need more than rough measures.
        close = best.values <= best.values[:, count - 1 : count] * (1 + 2 * ROUGHNESS)
        which, ranks = np.nonzero(close & ~unanswered[:, None])
        found, rows = Nearest(X.shape[0], count), best.rows[which, ranks]
        found.add(Pairs(which, rows, measurer.true(which, rows)))
        return found.values, found.rows

    def needs(self, witnesses: Array, listed: Array, visits: Array) -> Array:
        """The length and the visits that each query needs, by where its nearest rows turned up.

        Their mean place is steadier than the last, which lets lucky queries stop too soon.
        """
        cells, places, needs = (
            self.sketches.cells,
            loading.kernels().places,
            np.zeros((2, len(listed))),
        )
        if self.schedule.grows:
            count = witnesses.shape[1]
            needs[0] = places(witnesses, listed).sum(axis=1) / count + 1 - EXPECTED_PLACE * count
            if visits.shape[1] < len(cells):
                needs[1] = (
                    places(cells.labels[witnesses], visits).sum(axis=1) * VISITS_WEIGHT / count
                )
        return self.schedule.spare * needs

    def _first_sizes(self, count: int) -> tuple[int, int]:
        schedule = self.schedule
        if not schedule.grows:
            return max(schedule.size, count), len(self.sketches.cells)
        scale = max(count / schedule.judged, 1)
        return ceil(scale * schedule.size), ceil(scale**0.5 * schedule.n_visits)

    def _is_affordable(self, size: int, count: int) -> bool:
        longest = self.schedule.longest + LONGER_A_NEIGHBOUR * count
        return size < len(self.stored) and (size <= longest or not self.schedule.grows)

    def _in_parts(self, attempt: Attempt, runner: Runner) -> list[Attempt]:
        """The attempt, for as many queries at a time as memory allows."""
        cells, (queries, size, n_visits, verified) = self.sketches.cells, attempt
        if not len(queries):
            return []
        share = 1 if cells.router is None else min(n_visits / len(cells), 1)
        # Only NumPy holds the scores of a scan.
        scanned = min(share * len(self.stored), MOST_SCANNED_AT_ONCE) * (loading.kernels() is plain)
        query_bytes = (
            BYTES_A_CANDIDATE * size + BYTES_A_SCANNED_ROW * scanned + 32 * share * len(cells)
        )
        step = runner.rows_within(query_bytes, (8 if scanned else 16) * BLOCK_BYTES)
        parts = spans(len(queries), ceil(len(queries) / ceil(len(queries) / step)))
        return [
            Attempt(queries[s], size, n_visits, verified if verified is None else verified[s])
            for s in parts
        ]


def contrasts(listed: Array, witnesses: Array) -> Array:
    """How much farther a query's first list is than its neighbours, as a share of their measure."""
    near = witnesses[:, (witnesses.shape[1] - 1) // WITNESSES_A_NEIGHBOUR]
    with np.errstate(all="ignore"):
        return listed.sum(axis=1) / (listed.shape[1] * near) - 1
