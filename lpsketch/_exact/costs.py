"""What each step of a search costs, in nanoseconds of one core.

Costs are modelled and never timed, so that a choice does not depend on the machine's load. The
constants were read off profiles on one machine. Only their ratios matter, and only to within a half
or so. A metric has the costs of its own terms.
"""

from lpsketch._core.rows import Rows
from lpsketch._metrics.base import Metric

LOOK_UP = 0.028  # one code in a table
TABLE_COLUMN, TABLE_QUERY = 70.0, 8000.0  # a query's tables, and its first neighbours
BYTE_ROW, BYTE_QUERY = 0.35, 12000.0  # the floats of one row; a query's codes and first neighbours
BIT, BIT_ROW, BIT_QUERY = 0.005, 0.06, 15000.0  # one row in a bitmap; its count; first neighbours
NUMPY_BYTE_ROW = 40.0  # scoring one row of 8-bit codes without numba
TREE_NODE, TREE_COLUMN = 45.0, 3.0
LIBRARY_ROW = 25.0  # one row that scikit-learn's tree visits
PRODUCT_TERM = 0.029  # one multiply-add of a float32 matrix product
SCORE = 1.0  # selecting from one score of a scan
ENCODED_VALUE = 2.0  # centring and scaling one value for a scan
READ_VALUE = 0.15  # fetching one encoded value, which a block of queries shares
SPARSE_VALUE = 1.0  # one stored value, against one query

# What a query is taken to ask for, when an index is chosen.
USUAL_NEIGHBOURS = 10

# Importing numba and reading its cache take nearly this long, counted over two cores.
LARGE_JOB = 1.5e9
# Below this, threads cost more than they save.
SMALL_JOB = 5e6


def scan(rows: Rows, metric: Metric, *, compiled: bool) -> float:
    """One query against all rows."""
    term = PRODUCT_TERM * metric.n_products(rows, compiled=compiled)
    term = term or (metric.costs.scanned if compiled else metric.costs.scanned_in_numpy)
    if rows.is_sparse:
        term = max(term, SPARSE_VALUE / 4)
    return len(rows) * (SCORE * metric.costs.scored + term * rows.values_per_row)


def screening(rows: Rows, metric: Metric, *, compiled: bool) -> float:
    """One pair, when rows are refined in their own order and nearly all are too far."""
    if rows.is_sparse:
        return refining(rows, metric)
    if compiled:
        return 12 + rows.width * metric.costs.screened
    return 40 + rows.width * metric.costs.screened_in_numpy


def refining_in_numpy(rows: Rows, metric: Metric) -> float:
    """One dense pair that is near enough to keep. It is gathered, screened and then refined."""
    return 3 * screening(rows, metric, compiled=False)


def refining(rows: Rows, metric: Metric) -> float:
    """One pair, most of which is waiting for the row unless the terms are slow."""
    if rows.is_sparse:
        return 120 + 25 * rows.values_per_row
    if metric.takes_largest:  # the first column that is too far settles it
        return 25 + 0.1 * rows.width
    return _reading(rows, metric.costs.refined)


def _reading(rows: Rows, term: float = 0.0) -> float:
    return 25 + rows.width * max(0.18 + 0.025 * rows.dtype.itemsize, term)


def table_scan(rows: Rows, metric: Metric, n_look_ups: float, n_refined: float) -> float:
    """One query."""
    fixed = TABLE_QUERY + TABLE_COLUMN * rows.width
    return fixed + LOOK_UP * n_look_ups + refining(rows, metric) * n_refined


def bit_scan(rows: Rows, size: float) -> float:
    """One query, which is a set of this size."""
    return BIT_QUERY + len(rows) * (BIT_ROW + BIT * size)


def byte_scan(rows: Rows, width: int, byte_cost: float, n_scored: float, n_refined: float) -> float:
    """One query, on `width` components."""
    fixed = BYTE_QUERY + rows.width * (ENCODED_VALUE + PRODUCT_TERM * width)
    return fixed + n_scored * (BYTE_ROW + byte_cost * width) + _reading(rows) * n_refined


def byte_component(rows: Rows) -> float:
    """Building the 8-bit index, for each component: projecting, clustering and coding the rows."""
    return len(rows) * (4 + PRODUCT_TERM * (rows.width + 256))


def usual_byte_scan(rows: Rows, width: int, byte_cost: float, survivors: float) -> float:
    """The more rows, the more of them the boxes skip. A loose threshold doubles the survivors."""
    n_scored = min(len(rows), 20 * len(rows) ** 0.7)
    return byte_scan(rows, width, byte_cost, n_scored, 2 * USUAL_NEIGHBOURS * survivors)


def tree_nodes(rows: Rows, metric: Metric, n_nodes: float) -> float:
    return n_nodes * (TREE_NODE + TREE_COLUMN * rows.width) * metric.costs.node_factor


def candidate(rows: Rows, metric: Metric) -> float:
    """Selecting one row of a shortlist, and refining it."""
    return 110 + refining(rows, metric)


def collecting(rows: Rows, metric: Metric, count: int) -> float:
    """What any search spends on a query's nearest rows. About three are found for each one kept."""
    return 3 * count * candidate(rows, metric)


def usual_table_scan(rows: Rows, metric: Metric) -> float:
    return table_scan(rows, metric, len(rows) * rows.width / 2, 100)


def usual_query(rows: Rows, metric: Metric) -> float:
    """An exact query, for when there is no index to try."""
    scanning = scan(rows, metric, compiled=True)
    return scanning if rows.is_sparse else min(scanning, usual_table_scan(rows, metric))
