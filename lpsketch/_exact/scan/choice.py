"""The bound that suits some rows and a metric, and how much of it a scan may keep."""

from collections.abc import Callable

import numpy as np

from lpsketch._core.mappings import is_memory_mapped
from lpsketch._core.rows import Rows
from lpsketch._core.threads import BLOCK_BYTES
from lpsketch._core.types import Array
from lpsketch._exact.scan.bound import Bound
from lpsketch._exact.scan.power_bounds import HIGHEST_SUMMED_P, DirectBound, PeakBound, ProductBound
from lpsketch._exact.scan.ratio_bounds import OverlapBound, RatioBound
from lpsketch._kernels.loading import loops
from lpsketch._metrics.base import Metric
from lpsketch._metrics.minkowski import Minkowski
from lpsketch._metrics.sets import Sets
from lpsketch._metrics.sums import ColumnSums

# Encoded dense rows are kept if they take under this share of the rows in float32, or these bytes.
DENSE_CACHE_SHARE, DENSE_CACHE_BYTES = 0.25, 6 * BLOCK_BYTES
# Rows are transformed as they are read to spare a copy, which their tiles would be.
VIEW_CACHE_BYTES = BLOCK_BYTES // 2


def n_products(rows: Rows, metric: Metric) -> int:
    """The multiplications for each value, if the product scan is the cheaper. Otherwise 0."""
    order = metric.formula.even_order
    if order and (order == 2 or (rows.is_sparse and order <= HIGHEST_SUMMED_P)):
        return order - 1
    return 1 if isinstance(metric, Sets) else 0


def bound_for(rows: Rows, metric: Metric, all_pairs: Callable[..., Array] | None = None) -> Bound:
    """`all_pairs` stands in for the compiled loop of a direct scan."""
    if isinstance(metric, Sets):
        return OverlapBound(rows, metric.formula)
    if isinstance(metric, ColumnSums):
        return RatioBound(rows, metric, all_pairs or loops.direct_ratios)
    assert isinstance(metric, Minkowski)
    if n_products(rows, metric):
        return ProductBound(rows, metric.formula)
    if rows.is_sparse and metric.p > HIGHEST_SUMMED_P:
        return PeakBound(metric.formula)
    return DirectBound(rows, metric.formula, all_pairs or loops.direct_sums)


def cache_bytes(rows: Rows) -> float:
    if rows.is_sparse:
        return 0 if any(map(is_memory_mapped, rows.parts)) else np.inf
    allowed = VIEW_CACHE_BYTES if rows.is_transformed else DENSE_CACHE_BYTES
    return max(DENSE_CACHE_SHARE * 4 * len(rows) * rows.width, allowed)
