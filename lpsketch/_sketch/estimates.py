"""Any estimator by name, for paired rows or for all pairs, without checks."""

import numpy as np

from lpsketch._core.threads import BLOCK_BYTES, spans
from lpsketch._core.types import Array
from lpsketch._sketch import learned
from lpsketch._sketch.adaptive import adaptive
from lpsketch._sketch.layout import Layout
from lpsketch._sketch.margin import margin, margin_pairwise
from lpsketch._sketch.products import difference, factor, formula_of, plain, row_keys, same_rows

# The estimators that need work for each pair, and so cannot be one matrix product.
PER_PAIR = ("margin", "adaptive")
# An estimate this small beside its rows' own terms has lost half its digits to cancellation.
CANCELLED = 1e-7


def paired(A: Array, B: Array, layout: Layout, estimator: str) -> Array:
    """The estimate for each pair. The sketches come from `prepare`."""
    if layout.learned:
        return learned.paired(A, B, layout)
    if formula_of(estimator) == "plain":
        return plain(A, B, layout)
    if formula_of(estimator) == "difference":
        return difference(A, B, layout)
    sums = margin(A, B, layout) if estimator == "margin" else adaptive(A, B, layout)[0]
    return np.where(same_rows(A, B, layout), 0.0, sums)


def pair_spans(n_pairs: int, layout: Layout) -> list[slice]:
    return spans(n_pairs, BLOCK_BYTES // (64 * layout.width))


def _cancelled(S: Array, layout: Layout) -> Array:
    """Each row's share of the size below which an estimate is mostly rounding."""
    if layout.learned:
        return CANCELLED * learned.sizes(S, layout)
    return CANCELLED * 2.0 ** (layout.p - 4) * np.abs(layout.margin(S, layout.p))


def pairwise(A: Array, B: Array, layout: Layout, estimator: str) -> Array:
    """The estimate for each row of `A` with each row of `B`."""
    if estimator == "adaptive":
        sums = np.zeros((len(A), len(B)))
    elif estimator == "margin":
        sums = margin_pairwise(A, B, layout)
    else:
        left, left_bias = factor(A, layout, estimator, as_x=True)
        right, right_bias = factor(B, layout, estimator, as_x=False)
        sums = left @ right.T
        sums += left_bias[:, None]
        sums += right_bias
    doubtful = np.abs(sums) <= _cancelled(A, layout)[:, None] + _cancelled(B, layout)
    if estimator == "margin" or layout.learned:
        # Residuals, or the cubics at a tiny k, put a row far from itself. `paired` knows better.
        (keys, reach), (their_keys, _) = row_keys(A, layout), row_keys(B, layout)
        doubtful |= np.abs(keys[:, None] - their_keys) <= reach[:, None]
    first, second = np.nonzero(doubtful)
    for span in pair_spans(len(first), layout):
        i, j = first[span], second[span]
        sums[i, j] = paired(A[i], B[j], layout, estimator)
    return sums
