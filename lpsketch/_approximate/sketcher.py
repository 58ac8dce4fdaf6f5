"""Rows through an `LpSketchTransformer`, at a scale that it can hold."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from lpsketch._core.rows import Rows, as_dense, as_float, largest_magnitudes, stack, view_of_rows
from lpsketch._core.scaling import power_of_two_below, scaling_sample, typical
from lpsketch._core.state import storable
from lpsketch._core.threads import Runner, spans
from lpsketch._core.types import Array, Matrix
from lpsketch._sketch import products
from lpsketch._sketch.transformer import LpSketchTransformer, projector_of

# Rows are rescaled only if their highest margin would be beyond this power of ten, either
# way. Otherwise the exposed transformer applies to the user's rows as they are.
SAFE_DECADES = 200
# Rows of more columns are taken to come sparse.
WIDEST_DENSE_ROWS = 2**22


def _safe_unit(rows: Rows, p: int) -> float:
    unit = power_of_two_below(typical(largest_magnitudes(scaling_sample(rows))))
    return 1.0 if abs(np.log10(unit)) * (2 * p - 2) < SAFE_DECADES else unit


@storable
@dataclass(eq=False)
class Sketcher:
    transformer: LpSketchTransformer  # fitted
    unit: float  # that brings rows within its range
    dtype: str  # of the training rows, whose loops `warm_up` compiles

    def __post_init__(self) -> None:
        self.projector = projector_of(self.transformer)
        self.layout = self.projector.layout

    @classmethod
    def of(cls, rows: Rows, transformer: LpSketchTransformer, runner: Runner) -> Self:
        """Fit `transformer`, reading `rows` a block at a time."""
        unit = _safe_unit(rows, transformer.p)
        if not transformer.center:
            return cls(transformer.fit(sparse.csr_array((1, rows.width))), unit, rows.dtype.str)

        def share_of_mean(span: slice) -> Array:
            block = as_float(as_dense(rows[span]))
            return (block / (unit * len(rows))).sum(axis=0, keepdims=True)

        shares = runner.map(share_of_mean, len(rows), max(1, 2**20 // rows.width))
        return cls(transformer.fit(sum(shares)), unit, rows.dtype.str)

    @classmethod
    def learned_from(cls, sample: Matrix, transformer: LpSketchTransformer) -> Self:
        """Fit a `transformer` whose projection is learned."""
        unit = _safe_unit(Rows(sample), transformer.p)
        with np.errstate(over="ignore"):
            scaled = sample if unit == 1 else as_float(sample) * (1 / unit)
        return cls(transformer.fit(scaled), unit, sample.dtype.str)

    def prepare(self, rows: Rows, runner: Runner) -> int:
        """As `Projector.prepare`, for blocks that are views of `rows`."""
        size = self.projector.prepare(rows, runner)
        return size if self.unit == 1 else min(size, runner.rows_within(16 * rows.values_per_row))

    def block_rows(self, rows: Rows, runner: Runner) -> int:
        """For `finite`: room for a copy of the rows and for their powers."""
        values = rows.width if self.transformer.center else rows.values_per_row
        size = runner.rows_for_product(8 * ((self.layout.p + 1) * values + 2 * self.layout.width))
        return min(size, self.prepare(rows, runner))

    def warm_up(self, runner: Runner) -> None:
        """Run the loops for sparse rows and, unless they would be huge, for dense ones."""
        width = self.transformer.n_features_in_
        self._sketch(sparse.csr_array(([1.0], ([0], [0])), shape=(1, width)), runner)
        if width <= WIDEST_DENSE_ROWS:
            for dtype in {np.dtype(self.dtype), np.dtype(np.float32), np.dtype(np.float64)}:
                self._sketch(np.zeros((1, width), dtype), runner)

    def finite(self, X: Matrix, runner: Runner) -> tuple[Array, Array]:
        """The sketches of a small block, with zeros for any row that overflowed, and those rows."""
        sketches = self._sketch(X, runner)
        overflowed = ~self.projector.fits(sketches)
        sketches[overflowed] = 0
        return sketches, overflowed

    def all_finite(self, rows: Rows, estimator: str, runner: Runner) -> tuple[Array, Array]:
        """`finite` for all `rows`, prepared for the estimator."""
        sketches, overflowed = np.empty((len(rows), self.layout.width)), np.empty(len(rows), bool)

        def sketch(span: slice) -> Array:
            S, overflowed[span] = self.finite(rows[span], runner)
            return products.prepare(S, self.layout, estimator)

        gives_views = type(rows) is Rows and len(rows.parts) == 1 and not rows.is_sparse
        size = self.prepare(rows, runner) if gives_views else self.block_rows(rows, runner)
        return runner.fill(sketches, sketch, size, "sketching"), overflowed

    def checked(self, X: Matrix, size: int, runner: Runner) -> Array:
        """By pieces of `size` rows. It refuses overflow, as the rows themselves are not kept."""
        pieces = [self._sketch(view_of_rows(X, span), runner) for span in spans(X.shape[0], size)]
        return self.projector.check_range(as_dense(stack(pieces)), underflow=False)

    def _sketch(self, X: Matrix, runner: Runner) -> Array:
        with np.errstate(over="ignore"):
            scaled = X if self.unit == 1 else as_float(X) * (1 / self.unit)
        return self.projector.sketch(scaled, runner)


class Sketched(Rows):
    """The sketches of `X`, made as they are read, which is only by slices."""

    def __init__(self, X: Matrix, sketch: Callable[[Matrix], Array], width: int) -> None:
        super().__init__(X)
        self.sketch, self.is_sparse, self.dtype = sketch, False, np.dtype(np.float64)
        self.width = self.values_per_row = width

    def __getitem__(self, span: slice) -> Matrix:
        return self.sketch(view_of_rows(self.parts[0], span))
