"""Turning rows into sketches, given the matrices.

The sketches of a row's column blocks add up to the row's. So a block of rows is taken in *pieces*,
whose temporaries stay in cache and within `working_memory`, however wide the rows are.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from lpsketch._core.columns import compact, placed, select, sparse_pieces
from lpsketch._core.powers import margins, powers
from lpsketch._core.rows import (
    READABLE_DTYPES,
    Rows,
    as_dense,
    as_float,
    as_sparse,
    stack,
    view_of_rows,
)
from lpsketch._core.threads import Runner, spans
from lpsketch._core.types import Array, Matrix, Sparse
from lpsketch._kernels.arrays import PANEL_ROWS, Blocks, Hash
from lpsketch._kernels.loading import has_numba, loops, retried_without_numba
from lpsketch._sketch import limits
from lpsketch._sketch.layout import Layout
from lpsketch._sketch.projections import HASHED_ENTRIES, hashed_columns, hashed_matrix
from lpsketch._sketch.stamps import stamped

# Room for the sums that estimators form, which they do in float64 whatever the sketches are.
LARGEST_SUM: dict[type, float] = {
    np.float64: float(np.finfo(float).max) / 2**20,
    np.float32: float(np.finfo(np.float32).max) / 2,
}
# A job that projects this many powers of values loads numba. NumPy would take a tenth of a second,
# and a transformer is seldom called just once. A value of a sparse row costs as much as ten.
LARGE_JOB_POWERS, SPARSE_VALUE_WEIGHT = 2**25, 10
# The most columns in a piece of dense rows. Many repay cutting out the matrix. For BLAS, the
# piece's powers and its part of the matrix must stay in cache.
PIECE_COLUMNS, COLUMNS_FOR_BLAS = 2**14, 512
# What NumPy holds for each entry of a sparse matrix, while it hashes it or cuts it out.
ENTRY_BYTES = 40
# A value of a sparse row and its column, each converted to 64 bits.
SPARSE_VALUE_BYTES = 16


class Projector:
    """The arithmetic of a fitted `LpSketchTransformer`."""

    def __init__(self, transformer: Any) -> None:
        self.layout = Layout(*transformer._layout)
        self.components = getattr(transformer, "components_", None)
        self.has_dense_matrix = isinstance(self.components, np.ndarray)
        self.mean = getattr(transformer, "mean_", None)
        self.seed = transformer.seed_
        self.n_features = transformer.n_features_in_
        self.fit_number = vars(transformer).get("_fit_number")  # if its sketches have a stamp
        # `sketch` leaves the stamp out, so that its results add up.
        self.finished_layout = self.layout._replace(stamped=self.fit_number is not None)

    def names(self) -> list[str]:
        return self.finished_layout.names()

    def transform(self, X: Matrix, runner: Runner) -> Array:
        """The finished sketches of whole rows."""
        width, dtype = self.finished_layout.width, np.dtype(self.layout.dtype)
        limits.check_output(X.shape[0], width * dtype.itemsize)
        out = np.empty((X.shape[0], width), dtype)
        return self._in_blocks(lambda B: self.finished(self.sketch(B, runner)), X, out, runner)

    def finished(self, S: Array) -> Array:
        """From what `sketch` gives for whole rows."""
        S = self.check_range(S)
        return S if self.fit_number is None else stamped(S, self.fit_number)

    def sketch_all(self, X: Matrix, runner: Runner, first_column: int = 0) -> Array:
        """As `sketch`, a block of rows at a time."""
        out = np.empty((X.shape[0], self.layout.width))
        return self._in_blocks(lambda B: self.sketch(B, runner, first_column), X, out, runner)

    def prepare(self, rows: Rows, runner: Runner) -> int:
        """Load numba if sketching `rows` repays it, and return the most that a block may have."""
        stay_sparse = rows.is_sparse and self.mean is None
        values = SPARSE_VALUE_WEIGHT * rows.values_per_row if stay_sparse else rows.width
        n_powers = len(rows) * values * len(self.layout.contents)
        has_numba(is_large_job=n_powers > LARGE_JOB_POWERS)
        return runner.rows_for_product(20 * self.layout.width)

    def sketch(self, X: Matrix, runner: Runner, first_column: int = 0) -> Array:
        """Sketch rows that are zero outside the columns given. Overflow gives inf or NaN."""
        S = np.zeros((X.shape[0], self.layout.width))
        for number, blocks in self.layout.blocks_by_matrix():
            if sparse.issparse(X) and self.mean is None:
                whole = placed(X, first_column, self.n_features)
                self._add_sparse_rows(whole, number, blocks, S, runner)
            else:
                self._add_dense_rows(X, first_column, number, blocks, S, runner)
        return S

    def fits(self, S: Array) -> Array:
        """Which sketches did not overflow, and leave room for the sums that estimators form."""
        return self._largest(S)[0] <= LARGEST_SUM[self.layout.dtype]

    def check_range(self, S: Array, *, underflow: bool = True) -> Array:
        """Return `S`, which is in float64, unless the sketches' dtype cannot hold it."""
        if not self.fits(S).all():
            problem = "large"
        elif underflow and self._underflows(S):
            problem = "small"
        else:
            return S
        wider = " Or use dtype=np.float64." if self.layout.single else ""
        raise ValueError(
            f"X has values too {problem} to sketch at p={self.layout.p}: the sum of "
            f"x**{self._largest(S)[1]} is outside the range of {self.layout.dtype.__name__}. "
            "Rescale X so that its values are near 1; all distances then change by that one "
            f"factor.{wider}"
        )

    def _largest(self, S: Array) -> tuple[Array, int]:
        """Each sketch's sum of the highest powers, and their order."""
        return S[:, -1], 2 * self.layout.p - 2

    def _underflows(self, S: Array) -> bool:
        return bool(S[self._largest(S)[0] < np.finfo(self.layout.dtype).tiny].any())

    @retried_without_numba
    def _in_blocks(
        self, sketch: Callable[[Matrix], Array], X: Matrix, out: Array, runner: Runner
    ) -> Array:
        size = self.prepare(Rows(X), runner)
        return runner.fill(out, lambda span: sketch(view_of_rows(X, span)), size)

    def _add_dense_rows(
        self, X: Matrix, first_column: int, number: int, blocks: Blocks, S: Array, runner: Runner
    ) -> None:
        # BLAS is as fast on a dense matrix. The loop works on a whole panel, however few rows come.
        has_room = runner.rows_within(8 * self.layout.width) >= PANEL_ROWS
        is_compiled = has_room and not self.has_dense_matrix and has_numba()
        is_readable = isinstance(X, np.ndarray) and X.dtype in READABLE_DTYPES and X.flags.aligned
        # NumPy writes out a piece's powers. The compiled loops need at most a copy in float64.
        value_bytes = 8 if is_compiled else 8 * (blocks.n_powers + 3)
        # The piece and its part of the matrix each get half of a block's memory.
        n_columns = min(
            COLUMNS_FOR_BLAS if self.has_dense_matrix else PIECE_COLUMNS,
            runner.rows_within(2 * max(self._column_bytes(), value_bytes)),
        )
        n_rows = runner.rows_within(2 * value_bytes * min(n_columns, X.shape[1]))
        if is_readable and is_compiled:
            n_rows = len(S)

        for columns in spans(X.shape[1], n_columns):
            own = slice(first_column + columns.start, first_column + columns.stop)
            origin = np.zeros(own.stop - own.start) if self.mean is None else self.mean[own]
            matrix = self._section(number, own)
            for rows in spans(len(S), n_rows):
                runner.check_interrupt()
                piece = as_dense(X[rows, columns])
                piece = piece if is_readable else as_float(piece)
                if is_compiled:
                    loops.sketch_dense_rows(piece, origin, as_sparse(matrix), blocks, S[rows])
                else:
                    _add_sketches(piece, origin, matrix, blocks, S[rows])

    def _add_sparse_rows(
        self, X: Sparse, number: int, blocks: Blocks, S: Array, runner: Runner
    ) -> None:
        is_compiled, value_bytes = has_numba(), SPARSE_VALUE_BYTES
        if not is_compiled or sparse.issparse(self.components):
            value_bytes += 8 * (blocks.n_powers + 3)
            value_bytes += 0 if self.has_dense_matrix else int(self._column_bytes())
        for rows, piece in sparse_pieces(X, runner.rows_within(value_bytes)):
            runner.check_interrupt()
            piece, matrix = self._matched(piece, number, runner)
            if is_compiled:
                loops.sketch_sparse_rows(piece, matrix, blocks, S[rows])
                continue
            if isinstance(matrix, Hash):
                columns, piece = compact(piece)
                matrix = hashed_columns(matrix, columns)
            _add_sketches(piece, None, matrix, blocks, S[rows])

    def _column_bytes(self) -> float:
        """What a column of one matrix takes in a piece."""
        if self.components is None:
            return ENTRY_BYTES * HASHED_ENTRIES
        if not self.has_dense_matrix:
            n_columns = self.n_features * self.layout.n_matrices
            return 8 + ENTRY_BYTES * self.components.nnz / n_columns
        return 8 * self.layout.k

    def _section(self, number: int, columns: slice) -> Matrix:
        """Some consecutive columns of a matrix, dense or as CSR."""
        k = self.layout.k
        if self.components is not None:
            return self.components[number * k : (number + 1) * k, columns]
        return _hashed_section(k, self.seed, number, columns.start, columns.stop)

    def _matched(self, X: Sparse, number: int, runner: Runner) -> tuple[Sparse, Any]:
        """`X` and a matrix as `sketch_sparse_rows` takes them, cut to the same columns."""
        k = self.layout.k
        if self.components is None:
            return X, hashed_matrix(k, self.seed, number)
        matrix = view_of_rows(self.components, slice(number * k, (number + 1) * k))
        if isinstance(matrix, np.ndarray):
            return X, matrix
        if self.n_features <= runner.rows_within(self._column_bytes()):
            return X, matrix.tocsc()
        columns, X = compact(X)
        step = runner.rows_within(ENTRY_BYTES * matrix.nnz / k)
        parts = [select(view_of_rows(matrix, span), columns) for span in spans(k, step)]
        return X, as_sparse(stack(parts)).tocsc()


@lru_cache(maxsize=4)
def _hashed_section(k: int, seed: int, number: int, start: int, stop: int) -> Sparse:
    columns = np.arange(start, stop, dtype=np.int64)
    return hashed_columns(hashed_matrix(k, seed, number), columns).tocsr()


def _add_sketches(X: Matrix, origin: Array | None, matrix: Any, blocks: Blocks, S: Array) -> None:
    """Add `(X - origin)**a @ matrix.T` to `S` for each power a of `blocks`, and the margins."""
    k, n_powers = matrix.shape[0], blocks.n_powers
    # The highest margin is the square of a power half as high.
    highest = max(blocks.lowest + n_powers - 1, (blocks.n_margins + 1) // 2)
    with np.errstate(all="ignore"):
        row_powers = list(powers(X if origin is None else X - origin, highest))
        for place, power in enumerate(row_powers[blocks.lowest - 1 :][:n_powers]):
            first = blocks.first_column + place * k
            S[:, first : first + k] += as_dense(power @ matrix.T)
        if blocks.n_margins:
            S[:, -blocks.n_margins :] += margins(row_powers)
