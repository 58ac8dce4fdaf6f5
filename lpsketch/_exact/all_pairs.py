"""The reduced distance from every query to every row."""

from functools import partial

import numpy as np

from lpsketch._core.pairs import Pairs
from lpsketch._core.rows import Rows
from lpsketch._core.threads import Runner, spans
from lpsketch._core.types import Array
from lpsketch._exact.refine import Refiner, true_distances
from lpsketch._exact.scan.bounded import BoundedScan
from lpsketch._exact.scan.power_bounds import HIGHEST_SUMMED_P, ProductBound
from lpsketch._kernels.loading import has_numba, retried_without_numba
from lpsketch._metrics.minkowski import Minkowski

# A product is trusted if its worst rounding is under this share of its value.
# The usual rounding is some 10,000 times smaller than the worst.
TRUSTED_BOUND = 1e-8
# Rows that all queries of a block meet in turn should stay in L2 cache.
TILE_VALUES, PAIRS_PER_STEP = 2**15, 2**16
# NumPy takes as long for this many terms as loading numba does.
LARGE_JOB_TERMS = 2**28


@retried_without_numba
def all_distances(queries: Rows, stored: Rows, metric: Minkowski, runner: Runner) -> Array:
    out = np.empty((len(queries), len(stored)))
    if (metric.formula.even_order or np.inf) <= HIGHEST_SUMMED_P:
        _by_products(queries, stored, metric, runner, out)
    else:
        _by_differences(queries, stored, metric, runner, out)
    return out


def _by_products(
    queries: Rows, stored: Rows, metric: Minkowski, runner: Runner, out: Array
) -> None:
    """Pairs whose product cancels, such as near duplicates, are refined from differences."""
    bound = ProductBound(stored, metric.formula)
    scan = BoundedScan(stored, bound)

    def fill(span: slice) -> None:
        X = stored.conform(queries[span])
        encoded = bound.encode_queries(X, np.float64)
        for rows in scan.tile_spans(runner):
            runner.check_interrupt()
            tile = bound.encode_rows(stored[rows], np.float64)
            assert tile.error is not None
            sums = bound.scores(encoded, tile, encoded.error) + tile.error + encoded.bias[:, None]
            is_trusted = TRUSTED_BOUND * sums > encoded.error[:, None] + tile.error
            which, places = np.nonzero(~is_trusted)
            out[span, rows] = bound.distances_at(sums)
            pairs = Pairs(which, places + rows.start)
            out[span, rows][which, places] = true_distances(stored, metric, X, pairs)

    runner.map(fill, len(queries), scan.block_size(queries, 1, runner))


def _by_differences(
    queries: Rows, stored: Rows, metric: Minkowski, runner: Runner, out: Array
) -> None:
    is_large_job = out.size * stored.width > LARGE_JOB_TERMS
    is_compiled = not stored.is_sparse and has_numba(is_large_job=is_large_job)

    def fill(span: slice) -> None:
        X = stored.conform(queries[span])
        distances = partial(true_distances, stored, metric, X)
        refined = Refiner(stored, metric, X).distances if is_compiled else distances
        cached_rows = int(TILE_VALUES / stored.values_per_row)
        for rows in spans(len(stored), max(min(cached_rows, 1024), PAIRS_PER_STEP // X.shape[0])):
            runner.check_interrupt()
            which, places = np.indices(out[span, rows].shape).reshape(2, -1)
            out[span, rows] = refined(Pairs(which, places + rows.start)).reshape(X.shape[0], -1)

    row_bytes = 8 * max(stored.values_per_row, queries.values_per_row) + 2**15
    runner.map(fill, len(queries), runner.rows_within(row_bytes))
