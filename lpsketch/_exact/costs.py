"""What each step of a search costs, in nanoseconds of one core.

Costs are modelled and never timed, so that a choice does not depend on the machine's load. The
constants were read off profiles on one machine. Only their ratios matter, and only to within a half
or so. Each index has the costs of its own steps.
"""

from typing import NamedTuple

import numpy as np

from lpsketch._core.rows import Rows
from lpsketch._exact.scan.choice import n_products
from lpsketch._exact.scan.power_bounds import HIGHEST_SUMMED_P
from lpsketch._kernels.formulas import Formula, Powers
from lpsketch._metrics.base import Metric

LOOK_UP = 0.028  # one code in a table
TABLE_COLUMN, TABLE_QUERY = 70.0, 8000.0  # a query's tables, and its first neighbours
BYTE_ROW = 0.35  # the floats of one row of 8-bit codes
PRODUCT_TERM = 0.029  # one multiply-add of a float32 matrix product
SCORE = 1.0  # selecting from one score of a scan
ENCODED_VALUE = 2.0  # centring and scaling one value for a scan
READ_VALUE = 0.15  # fetching one encoded value, which a block of queries shares
SPARSE_VALUE = 0.25  # one stored value, against one query

# What a query is taken to ask for, when an index is chosen.
USUAL_NEIGHBOURS = 10


class TermCosts(NamedTuple):
    """Of one column of one pair."""

    scanned: float
    screened: float  # in the full scan, where nearly all rows are too far
    refined: float = 0.0  # at least, as waiting for the row may take longer


def term_costs(formula: Formula) -> TermCosts:
    if not isinstance(formula, Powers):
        return TermCosts(0.12, 0.5, 0.5)
    if formula.p in (1, 2, 3, 4) or formula.p > HIGHEST_SUMMED_P:
        return TermCosts(0.055, 0.2)
    return TermCosts(0.16, 0.35, 0.35 if formula.p % 1 else 0.0)


def scan(rows: Rows, metric: Metric) -> float:
    """One query of a large batch against all rows, by the product scan or the direct scan."""
    term = PRODUCT_TERM * n_products(rows, metric) or term_costs(metric.formula).scanned
    if rows.is_sparse:
        term = max(term, SPARSE_VALUE)
    score = SCORE if isinstance(metric.formula, Powers) else 5 * SCORE
    return len(rows) * (score + term * rows.values_per_row)


def screening(rows: Rows, metric: Metric) -> float:
    """One pair of the full scan."""
    if rows.is_sparse:
        return refining(rows, metric)
    return 12 + rows.width * term_costs(metric.formula).screened


def refining(rows: Rows, metric: Metric) -> float:
    """One pair, most of which is waiting for the row unless the terms are slow."""
    if rows.is_sparse:
        return 120 + 25 * rows.values_per_row
    if metric.formula.takes_largest:  # the first column that is too far settles it
        return 25 + 0.1 * rows.width
    reading = 0.18 + 0.025 * rows.dtype.itemsize
    return 25 + rows.width * max(reading, term_costs(metric.formula).refined)


def candidate(rows: Rows, metric: Metric) -> float:
    """Selecting one row of a shortlist, and refining it."""
    return 110 + refining(rows, metric)


def usual_query(rows: Rows, metric: Metric) -> float:
    """An exact query, for when there is no index to try."""
    by_tables = TABLE_QUERY + rows.width * (TABLE_COLUMN + LOOK_UP * len(rows) / 2)
    by_tables += 100 * refining(rows, metric)
    return min(scan(rows, metric), np.inf if rows.is_sparse else by_tables)
