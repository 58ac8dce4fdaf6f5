"""Where a shortlist starts, and how much of it must prove spare."""

from dataclasses import replace
from math import ceil

import numpy as np

from lpsketch._core.rows import Rows
from lpsketch._core.threads import Runner
from lpsketch._core.types import Array
from lpsketch._planning import costs
from lpsketch._planning.sample import Sample, miss_range, n_judged
from lpsketch._planning.settings import Settings
from lpsketch._search.pairs import without_self
from lpsketch._search.plans import Schedule
from lpsketch._search.shortlist import WITNESSES_A_NEIGHBOUR, ShortlistSearch, contrasts
from lpsketch._search.verify import Measurer

CELLS_A_ROOT = 2.0  # of the number of rows
# Fewer rows are scanned whole in the time that choosing cells takes.
FEWEST_ROWS_FOR_CELLS = 8000
# Shifted images keep a recall of 0.99 at this factor. Misses are taken to fall as its square.
SPARE = 6.5
# This share of the sample counts as crowded.
CROWDED_SHARE = 0.1
# A query is far when its neighbours measure this many times what most of the sample's stay under.
FAR, MOST = 1.5, 0.98
# Starting where this share of the queries needs no second attempt was fastest.
SETTLED_AT_ONCE = 0.9
# Starting sizes grow by this factor until the sample is surely above the target.
STEP = 1.4
LONGEST_FIRST_LIST = 64  # for each neighbour


def n_cells(settings: Settings, n_rows: int) -> int:
    wanted = n_rows >= FEWEST_ROWS_FOR_CELLS and settings.n_candidates is None
    return round(CELLS_A_ROOT * n_rows**0.5) if wanted else 0


def spare_for(target: float) -> float:
    return SPARE * (0.01 / (1 - target)) ** 0.5


def untuned(rows: Rows, settings: Settings, exact: costs.Cost, saving: float) -> Schedule:
    """All but the starting sizes, unless the user has set the length."""
    if settings.n_candidates:
        return Schedule(1, max(settings.n_candidates, settings.n_neighbors), 0, saving=saving)
    longest = min(exact.blended / costs.verifying(rows, settings.p).blended, len(rows) / 2)
    spare = spare_for(settings.target_recall)
    return Schedule(n_judged(settings, len(rows)), len(rows), 0, spare, int(longest), saving)


def tuned(search: ShortlistSearch, sample: Sample, settings: Settings, runner: Runner) -> Schedule:
    """The schedule of `search`, with starting sizes at which the sample reaches the target."""
    schedule, target = search.schedule, settings.target_recall
    if settings.n_candidates:  # a sampled row takes a place in its own list
        trial = replace(search, schedule=schedule._replace(size=schedule.size + 1))
        return schedule._replace(
            recall=1 - float(sample.missed(trial, settings.n_neighbors, runner).mean())
        )
    schedule = _cheapest_start(search, sample, runner)
    while True:
        missed = sample.missed(replace(search, schedule=schedule), schedule.judged, runner)
        if miss_range(missed)[1] <= 1 - target:
            return schedule._replace(recall=1 - float(missed.mean()))
        schedule = schedule._replace(
            size=ceil(STEP * schedule.size), n_visits=ceil(STEP * schedule.n_visits)
        )


def _cheapest_start(search: ShortlistSearch, sample: Sample, runner: Runner) -> Schedule:
    """From one long list for each query, which stands in for a query that has grown enough."""
    schedule, sketches, n_rows = search.schedule, search.sketches, len(search.stored)
    cells, size = sketches.cells, min(LONGEST_FIRST_LIST * schedule.judged, n_rows - 1)

    def long_lists(span: slice) -> tuple[Array, Array]:
        left, own = sketches.encoder.left(sample.queries[span]).features, sample.indices[span]
        visits = cells.visits(left, ceil(5 * len(cells) ** 0.5), size + 1)
        listed = cells.lowest(left, visits, size + 1)
        listed = without_self((listed, listed), own)[1]
        return listed, search.needs(sample.neighbours[span], listed, visits)

    step = min(
        sketches.encoder.block_rows(search.stored, runner),
        runner.rows_within(2**16 + 64 * size, 2**26),
    )
    lists, needs = zip(*runner.map(long_lists, len(sample.indices), step), strict=True)
    size, n_visits = map(ceil, np.quantile(np.hstack(needs), SETTLED_AT_ONCE, axis=1))
    size = max(size, WITNESSES_A_NEIGHBOUR * schedule.judged + 1)
    listed = np.vstack(lists)[:, :size]
    which = np.arange(len(listed)).repeat(listed.shape[1])
    values = Measurer(search.stored, search.exact.norm, sample.queries).rough(which, listed.ravel())
    found = np.sort(contrasts(values.reshape(listed.shape), sample.values))
    contrast = float(np.nan_to_num(found[int(CROWDED_SHARE * len(found))], posinf=0))
    last = np.sort(sample.values[:, : schedule.judged][:, -1])
    far = FAR * float(last[int(MOST * len(last))])
    return schedule._replace(size=size, n_visits=n_visits, contrast=contrast, far=far)
