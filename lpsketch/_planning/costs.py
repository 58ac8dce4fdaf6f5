"""The cost model, in nanoseconds of one core. It is never timed, so that two fits agree.

The constants were read off profiles on one machine, half way between the NumPy and the
compiled kernels. Only their ratios matter, and only to within a factor of about two. A scan
is priced as if it met every row, since cells are made only after the encoder is chosen.
"""

from lpsketch._core.rows import Rows
from lpsketch._encoders.exact import ExactEncoder

DENSE_TERM = 0.03  # one multiply-add of a float32 matrix product
MIXED_TERM = 0.3  # of a sparse matrix times a dense one
SPARSE_TERM = 6.0  # all cross terms of a column that two sparse rows share
SCORE = 0.3  # selecting from one score
SPARSE_SCORE = 4.0  # adding the sparse product's share to it
LIFTED_VALUE = {False: 0.8, True: 25.0}  # one power of one value: dense, sparse
MEASURED_VALUE = {False: 0.5, True: 12.0}  # re-ranking one value of one pair
CANDIDATE = 250.0  # selecting, fetching and sorting one candidate
# Tuning takes this many times as long as its products alone, and then a fixed time more.
TUNING_OVERHEAD, TUNING_START = 1.6, 3e8


def measuring(rows: Rows) -> float:
    return CANDIDATE + MEASURED_VALUE[rows.is_sparse] * rows.values_per_row


def encoding(rows: Rows, p: int, width: int) -> float:
    """Encoding one row as `width` floats."""
    term = MIXED_TERM if rows.is_sparse else DENSE_TERM
    return (p - 1) * rows.values_per_row * (LIFTED_VALUE[rows.is_sparse] + term * width)


def exact_query(rows: Rows, encoder: ExactEncoder, n_neighbors: int) -> float:
    pair = SCORE + DENSE_TERM * encoder.width
    if rows.is_sparse:
        pair += SPARSE_SCORE + SPARSE_TERM * encoder.tail_overlap
    return len(rows) * pair + n_neighbors * measuring(rows)


def shortlist_query(rows: Rows, p: int, width: int, n_candidates: int) -> float:
    scan = len(rows) * (SCORE + DENSE_TERM * width)
    return encoding(rows, p, width) + scan + n_candidates * measuring(rows)
