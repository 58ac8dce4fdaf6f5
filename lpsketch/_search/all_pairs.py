"""The measure from every query to every row."""

import numpy as np

from lpsketch._core.checks import is_even
from lpsketch._core.norms import Norm
from lpsketch._core.rows import Rows
from lpsketch._core.threads import Runner, spans
from lpsketch._core.types import Array
from lpsketch._encoders.bounds import HIGHEST_SUMMED_P, ProductBound
from lpsketch._search.exact import RowScan
from lpsketch._search.verify import Measurer

# A product is trusted if its worst rounding is under this share of its value.
# The usual rounding is some 10,000 times smaller than the worst.
TRUSTED_BOUND = 1e-8
# Rows that all queries of a block meet in turn should stay in L2 cache.
TILE_VALUES, PAIRS_A_STEP = 2**15, 2**16


def all_measures(queries: Rows, stored: Rows, norm: Norm, runner: Runner) -> Array:
    out = np.empty((len(queries), len(stored)))

    def by_products(span: slice) -> None:
        """Pairs whose product cancels, such as near duplicates, are measured from differences."""
        X = stored.conform(queries[span])
        left, measurer = bound.left(X, np.float64), Measurer(stored, norm, X)
        for rows in scan.tile_spans(runner):
            tile = bound.right(stored[rows], np.float64)
            assert tile.slack is not None
            sums = bound.scores(left, tile, left.slack) + tile.slack + left.bias[:, None]
            which, places = np.nonzero(~(TRUSTED_BOUND * sums > left.slack[:, None] + tile.slack))
            out[span, rows] = norm.measures(sums, bound.unit)
            out[span, rows][which, places] = measurer.true(which, places + rows.start)

    def by_differences(span: slice) -> None:
        X = stored.conform(queries[span])
        measurer = Measurer(stored, norm, X)
        size = max(min(int(TILE_VALUES / stored.values_per_row), 1024), PAIRS_A_STEP // X.shape[0])
        for rows in spans(len(stored), size):
            which, places = np.indices(out[span, rows].shape).reshape(2, -1)
            values = measurer.true(which, places + rows.start)
            out[span, rows] = values.reshape(X.shape[0], -1)

    if is_even(norm.p) and norm.p <= HIGHEST_SUMMED_P:
        bound = ProductBound(stored, norm, None)
        scan = RowScan(stored, norm, bound, may_cache=False)
        runner.map(by_products, len(queries), scan.start(queries, 1, runner))
    else:
        row_bytes = 8 * max(stored.values_per_row, queries.values_per_row) + 2**15
        runner.map(by_differences, len(queries), runner.rows_within(row_bytes))
    return out
