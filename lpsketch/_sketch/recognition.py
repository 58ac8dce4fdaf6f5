"""Telling from a few rows what kind of sketch an array is, if it is one.

A learned sketch says what it is. A random one says at most which fit made it, and two layouts can
share a width. But its margins must form a Gram matrix, and each block's squared norm estimates one.
"""

import numpy as np

from lpsketch._core.rows import as_dense
from lpsketch._core.types import Array, Matrix
from lpsketch._sketch import learned
from lpsketch._sketch.layout import MATRICES, Layout, check_suits_learned
from lpsketch._sketch.products import block_dots
from lpsketch._sketch.stamps import SAME_FIT_REMEDY, STAMP_NAMES, fits_of
from lpsketch._sketch.whitening import transposed, unit_diagonal

ROWS_CHECKED = 8
USUAL_P = (2, 4, 6, 8, 10, 12)
# Lets through sketches that were stored as float32.
GRAM_TOLERANCE = 1e-4
# By Markov's inequality, no projection inflates a squared norm this much but once in so often.
IMPOSSIBLE_INFLATION = 1e8
# Errors in the cosines between blocks: what a wrong layout gives, and what a right one does.
MISALIGNED, ALIGNED = 0.5, 0.15
# In so many training rows, the last of so many learned coordinates surely take both signs.
FEWEST_MIXED_ROWS = FEWEST_MIXED_COORDINATES = 16
SCALING_REMEDY = "A scaler or normaliser spoils sketches, so scale the rows before sketching."


def _few_rows(S: Array) -> Array:
    rows = np.asarray(S[:: max(1, len(S) // ROWS_CHECKED)][:ROWS_CHECKED], dtype=np.float64)
    rows = _unstamped(rows)
    return rows[rows.any(axis=1)]


def _unstamped(S: Array) -> Array:
    return S[:, : -len(STAMP_NAMES)] if fits_of(S[:1]).any() else S


def _misfit(rows: Array, layout: Layout) -> float:
    """The typical |log| of a squared block norm over its margin. Infinite if impossible."""
    with np.errstate(all="ignore"):
        gram, exact = layout.gram(rows), layout.exact_norms(rows)
        correlations, _ = unit_diagonal(gram)
        if (exact <= 0).any() or not np.isfinite(correlations).all():
            return np.inf
        blocks = layout.blocks(rows)
        inflation = block_dots(blocks, blocks) / exact
    if (
        np.linalg.eigvalsh(correlations).min() < -GRAM_TOLERANCE
        or inflation.max(axis=1).min() > IMPOSSIBLE_INFLATION
    ):
        return np.inf
    # A very sparse matrix can miss a row altogether, which is poor luck, not proof.
    return float(np.median(np.abs(np.log(np.clip(inflation, 1e-9, 1e9))).mean(axis=1)))


def _misalignment(rows: Array, layout: Layout) -> float:
    """The typical error in the cosine of two blocks that share a matrix."""
    matrices, powers = np.array(layout.contents).T
    first, second = np.nonzero(np.triu(matrices[:, None] == matrices, 1))
    if not len(first):
        return 0.0
    blocks = layout.blocks(rows)
    seen = unit_diagonal(blocks @ transposed(blocks))[0][:, first, second]
    exact = unit_diagonal(layout.gram(rows))[0][:, powers[first] - 1, powers[second] - 1]
    return float(np.median(np.abs(seen - exact).mean(axis=1)))


def _plausible_layouts(rows: Array) -> list[tuple[float, Layout]]:
    """The layouts whose misfit is what chance would give, best first."""
    layouts = [Layout.fitting(rows.shape[1], p, kind) for p in USUAL_P for kind in MATRICES]
    misfits = [(_misfit(rows, layout), layout) for layout in layouts if layout]
    plausible = [pair for pair in misfits if pair[0] < 0.25 + 3 * np.sqrt(2 / pair[1].k)]
    # More margins that all agree are stronger evidence, so the highest p comes first.
    return sorted(plausible, key=lambda pair: (-pair[1].p, pair[0]))


def recognise(X: Array) -> Layout | None:
    """The layout of `X` if it is plainly a sketch."""
    rows = _few_rows(X)
    if layout := learned.labelled_layout(rows):
        return layout
    # Rows of ones pass every other test. Projections have both signs.
    if len(rows) < 3 or rows.min() >= 0:
        return None
    layouts = [layout for _, layout in _plausible_layouts(rows)]
    return next((layout for layout in layouts if layout.p > 2 and layout.k >= 4), None)


def read_layout(S: Matrix, p: int, matrices: str) -> Layout:
    """The layout that the width of `S` implies, of the kind that its first row is."""
    S = as_dense(S)
    labelled = learned.labelled_layout(S[:1])
    if labelled:
        check_suits_learned("auto", matrices)
        if labelled.p != p:
            raise _mismatch(Layout(p, 1, matrices), "these were learned for another p", labelled)
        return labelled
    width = _unstamped(S).shape[1]
    layout = Layout.fitting(width, p, matrices)
    if layout is None:
        unit = Layout(p, 1, matrices)
        cause = f"they have {len(unit.contents)}k + {unit.n_margins} columns, not {width}"
        raise _mismatch(unit, cause, recognise(S))
    if width < S.shape[1]:
        return layout._replace(stamped=True)
    # At p = 2 a learned sketch has no room for labels, and shows only in its last column.
    return layout._replace(learned=bool(p == 2 and matrices == "shared" and (S[:, -1] < 0).all()))


def check_comparable(S: Array, reference: Array, layout: Layout) -> None:
    """Refuse any row of `S` that is not of the kind, and the fit, of the one row `reference`."""
    if (fits_of(S) != fits_of(reference)).any():
        raise ValueError(
            "These sketches cannot be compared, as they were altered or come from fits with "
            f"different seeds, means or projections. {SAME_FIT_REMEDY} {SCALING_REMEDY}"
        )
    if layout.stamped:
        return
    is_other_kind = (S[:, -1] < 0) != layout.learned
    if is_other_kind.any() and (
        layout.learned or layout.p == 2 or learned.labelled_layout(S[is_other_kind][:1])
    ):
        raise ValueError(
            'Some of these rows are sketches made with projection="learned" and some are not, and '
            "the two kinds cannot be compared. Make all with the same fitted LpSketchTransformer. "
            + SCALING_REMEDY
        )
    if layout.learned and (learned.labels(S, layout) != learned.labels(reference, layout)).any():
        raise ValueError(
            'Sketches made with projection="learned" are comparable only within one fit, and these '
            "come from different fits, or were altered or added up. Pass the unaltered output of "
            "one fitted LpSketchTransformer."
        )


def check_not_rescaled(S: Array, layout: Layout) -> None:
    """For training rows. At p = 2, a sketch whose stamp is spoilt looks like a learned one."""
    may_tell = len(S) >= FEWEST_MIXED_ROWS and layout.k >= FEWEST_MIXED_COORDINATES
    is_unlabelled = layout.learned and layout.p == 2
    if is_unlabelled and may_tell and (S[:, -3] >= 0).all() and (S[:, -2] > 0).all():
        raise _mismatch(layout, "the last columns of these rows have been altered", None)


def check_layout(S: Array, layout: Layout) -> None:
    """Refuse rows that plainly were not sketched with `layout`."""
    check_comparable(S, S[:1], layout)
    rows, layout = _few_rows(S), layout._replace(stamped=False)
    if layout.learned or not len(rows):
        return
    misfit = _misfit(rows, layout)
    cause = "the block norms of these rows disagree with their margins"
    for other_misfit, other in _plausible_layouts(rows):
        # The margins of a high p end in valid margins for a lower one, so a lower p that
        # fits better may do so by chance, and the same p must fit far better.
        lead = 0.0 if other.p > layout.p else 1.0 if other.p == layout.p else np.inf
        if misfit == np.inf or misfit > other_misfit + lead:
            raise _mismatch(layout, cause, other)
        # Values near 1 give all powers like norms. The angles still tell the matrices apart.
        comparable = other.p == layout.p and min(other.k, layout.k) >= 8
        if comparable and _misalignment(rows, other) < ALIGNED < MISALIGNED < _misalignment(
            rows, layout
        ):
            raise _mismatch(layout, "the blocks of these rows do not line up", other)
    if (rows[:, -1] < 0).all():
        cause = (
            "the last column of these rows is negative, and they lack the labels of learned "
            "sketches, which cannot be rescaled or added up over column blocks"
        )
    if misfit == np.inf:
        raise _mismatch(layout, cause, None)


def _mismatch(wanted: Layout, cause: str, found: Layout | None) -> ValueError:
    hint = (
        f"They look like sketches for p={found.p}, matrices={found.matrices!r}. " if found else ""
    )
    return ValueError(
        f"Expected sketches for p={wanted.p}, matrices={wanted.matrices!r}, but {cause}. {hint}"
        "Pass the unaltered output of LpSketchTransformer, and give the metric the same p and "
        f"matrices, for instance with SketchedLpMetric.from_transformer. {SCALING_REMEDY}"
    )
