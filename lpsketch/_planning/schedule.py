"""Where a shortlist starts, and how much of it must prove spare."""

from dataclasses import replace
from math import ceil

import numpy as np

from lpsketch._core.threads import Runner
from lpsketch._kernels.loading import kernels
from lpsketch._planning.sample import Sample
from lpsketch._planning.settings import Settings
from lpsketch._search.plans import Schedule
from lpsketch._search.shortlist import ShortlistSearch

CELLS_A_ROOT = 1.2  # of the number of rows
# Fewer rows are scanned whole in the time that choosing cells takes.
FEWEST_ROWS_FOR_CELLS = 8000
# Misses fell as the cube of these factors on shifted images, and were under 1% at these values.
SPARE, SPARE_VISITS = 3.0, 2.0
# Starting where this share of the queries needs no second attempt was fastest.
SETTLED_AT_ONCE = 0.8
# Standard errors between the sample's recall and the target, and the step towards that.
SAFETY, STEP = 2.0, 1.4
LONGEST_FIRST_LIST = 64  # for each neighbour


def n_cells(settings: Settings, n_rows: int) -> int:
    wanted = n_rows >= FEWEST_ROWS_FOR_CELLS and settings.n_candidates is None
    return round(CELLS_A_ROOT * n_rows**0.5) if wanted else 0


def spare_for(target: float, at_one_percent: float = SPARE) -> float:
    return max(at_one_percent * (0.01 / (1 - target)) ** (1 / 3), 1.0)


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
        # Misses come in clumps, so the error is taken over queries, not over pairs.
        misses = missed.sum(axis=1)
        if misses.sum() + SAFETY * np.sqrt(misses @ misses) <= (1 - target) * missed.size:
            return schedule._replace(recall=1 - float(missed.mean()))
        schedule = schedule._replace(
            size=ceil(STEP * schedule.size), n_visits=ceil(STEP * schedule.n_visits)
        )


def _cheapest_start(search: ShortlistSearch, sample: Sample, runner: Runner) -> Schedule:
    schedule, sketches, places = search.schedule, search.sketches, kernels().places
    cells, size = sketches.cells, min(LONGEST_FIRST_LIST * schedule.judged, len(search.stored))

    def needs(span: slice) -> np.ndarray:
        left, truth = sketches.encoder.left(sample.queries[span]).features, sample.neighbours[span]
        visits = cells.visits(left, ceil(5 * len(cells) ** 0.5), size)
        last_visit = places(cells.labels[truth].astype(np.intp), visits).max(axis=1) + 1
        last_place = places(truth, cells.lowest(left, visits, size)).max(axis=1)
        return np.column_stack([schedule.spare * last_place, schedule.spare_visits * last_visit])

    step = min(
        sketches.encoder.block_rows(search.stored, runner),
        runner.rows_within(2**16 + 64 * size, 2**26),
    )
    size, n_visits = np.quantile(
        np.vstack(runner.map(needs, len(sample.indices), step)), SETTLED_AT_ONCE, axis=0
    )
    return schedule._replace(size=max(ceil(size), schedule.judged + 1), n_visits=ceil(n_visits))
