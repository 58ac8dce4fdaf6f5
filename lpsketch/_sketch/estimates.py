"""Any estimator by name, for paired rows or for all pairs, without checks."""

import numpy as np

from lpsketch._core.rows import Rows, as_dense, as_float
from lpsketch._core.types import Array
from lpsketch._sketch import learned
from lpsketch._sketch.adaptive import adaptive
from lpsketch._sketch.differences import are_equal, difference_of_grams, gram_spans, grams
from lpsketch._sketch.layout import Layout
from lpsketch._sketch.margin import margin, margin_pairwise
from lpsketch._sketch.products import difference, factor, formula_of, plain, row_keys, same_rows
from lpsketch._sketch.shrunk import NO_PRIOR, Prior, shrunk

# The estimators that need work for each pair, and so cannot be one matrix product.
PER_PAIR = ("margin", "adaptive", "shrunk")
# An estimate this small beside its rows' own terms has lost half its digits to cancellation.
CANCELLED = 1e-7


def paired(A: Array, B: Array, layout: Layout, estimator: str, prior: Prior = NO_PRIOR) -> Array:
    """The estimate for each pair. The sketches come from `prepare`. Only "shrunk" reads `prior`."""
    if estimator == "shrunk":
        each = np.arange(len(A))
        return between(A, each, Rows(B), each, layout, estimator, prior)
    if layout.learned:
        return learned.paired(A, B, layout)
    if formula_of(estimator) == "plain":
        return plain(A, B, layout)
    if formula_of(estimator) == "difference":
        return difference(A, B, layout)
    sums = margin(A, B, layout) if estimator == "margin" else adaptive(A, B, layout)[0]
    return np.where(same_rows(A, B, layout), 0.0, sums)


def between(
    A: Array,
    first: Array,
    B: Rows,
    second: Array,
    layout: Layout,
    estimator: str,
    prior: Prior = NO_PRIOR,
) -> Array:
    """As `paired`, from `A[first[i]]` to `B[second[i]]` for each i."""
    sums, formula = np.empty(len(first)), formula_of(estimator)
    if layout.learned or formula not in ("l2", "difference", "shrunk"):
        for span in layout.pair_spans(len(sums)):
            x, y = as_float(A[first[span]]), as_float(as_dense(B.take(second[span])))
            sums[span] = paired(x, y, layout, estimator)
        return sums
    A = as_float(A)
    for span in gram_spans(len(sums), layout):
        pairs = A, first[span], B, second[span]
        if formula == "l2":
            sums[span] = grams(*pairs, (1, layout.k))[0, 0]
            continue
        H = grams(*pairs, (layout.p - 1, layout.k))
        found = shrunk(H, layout, prior) if formula == "shrunk" else difference_of_grams(H)
        sums[span] = np.where(are_equal(H, *pairs, layout), 0.0, found)
    return sums


def _cancelled(S: Array, layout: Layout) -> Array:
    """Each row's share of the size below which an estimate is mostly rounding."""
    if layout.learned:
        return CANCELLED * learned.sizes(S, layout)
    return CANCELLED * 2.0 ** (layout.p - 4) * np.abs(layout.margin(S, layout.p))


def pairwise(A: Array, B: Array, layout: Layout, estimator: str, prior: Prior = NO_PRIOR) -> Array:
    """The estimate for each row of `A` with each row of `B`."""
    if estimator == "shrunk":
        first, second = np.indices((len(A), len(B))).reshape(2, -1)
        return between(A, first, Rows(B), second, layout, estimator, prior).reshape(len(A), -1)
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
    for span in layout.pair_spans(len(first)):
        i, j = first[span], second[span]
        sums[i, j] = paired(A[i], B[j], layout, estimator)
    return sums
