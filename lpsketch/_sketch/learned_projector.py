"""Learning the transformer's basis, and turning a block of rows into sketches with it."""

import warnings
from typing import Any
from zlib import crc32

import numpy as np

from lpsketch._core.columns import sparse_pieces
from lpsketch._core.hashing import row_hashes
from lpsketch._core.rows import Rows, as_dense, row_dots
from lpsketch._core.threads import BLOCK_BYTES, MEGABYTE, Runner, spans
from lpsketch._core.types import Array, Matrix, State
from lpsketch._sketch import learned, limits
from lpsketch._sketch.basis import LearnedBasis
from lpsketch._sketch.layout import Layout
from lpsketch._sketch.projector import COLUMNS_FOR_BLAS, Projector
from lpsketch._sketch.stamps import FIT_NUMBERS

# The rows that a basis learns from. They also bound the number of its directions.
BASIS_ROWS, FEWEST_BASIS_ROWS, BASIS_BYTES = 4000, 32, 512 * MEGABYTE
# The last directions that the solver finds are its least accurate, so up to this many more
# components are learned and dropped. That added 0.01 to recall, and steadied it across seeds.
EXTRA_COMPONENTS = 32
# The expansion cancels by about 2^p. In float32, recall held to this p and was gone by 32.
MOST_ACCURATE_P = 16
# The basis is in float32. It cannot tell a row from the mean if the row's size is under this
# share of the terms that cancel there.
AT_THE_MEAN = 2.0**-26


def learn_basis(X: Matrix, layout: Layout, seed: int) -> State:
    """A basis for the rows `X`, and the number that its sketches will carry."""
    rows, rng, p = Rows(X), np.random.RandomState(seed), layout.p
    feature_bytes = 4 * (p - 1) * rows.values_per_row
    count = int(np.clip(BASIS_BYTES / (2 * feature_bytes), FEWEST_BASIS_ROWS, BASIS_ROWS))
    sample = rows.take(np.sort(rng.permutation(len(rows))[:count]))
    needed = feature_bytes * sample.shape[0]
    remedy = 'Use projection="hashed", which stores no matrix, or a smaller p'
    limits.check_bytes(f"Learning a projection at p={p}", needed, limits.MOST_MATRIX_BYTES, remedy)
    try:
        with np.errstate(over="raise", invalid="raise"):
            wider = layout.k + min(layout.k, EXTRA_COMPONENTS)
            basis = LearnedBasis.of(rows, sample, p, wider, rng).first((p - 1) * layout.k)
            finite = all(np.isfinite(each).all() for each in (basis.basis, basis.offsets))
    except (FloatingPointError, OverflowError, np.linalg.LinAlgError):
        finite = False
    if not finite:
        raise ValueError(
            f"A projection cannot be learned at p={p}: the terms of |x - y|^{p} for these rows "
            "are outside the range of float32. Use a smaller p, or a random projection."
        )
    if p > MOST_ACCURATE_P:
        warnings.warn(
            f"Above p={MOST_ACCURATE_P}, rounding can swamp a learned sketch. For neighbours at "
            f"p={p}, give the rows themselves to a neighbours estimator, with rerank=True.",
            stacklevel=4,
        )
    # From what was learned from, so that rounding in the basis does not change it.
    source = np.append(row_hashes(sample), np.uint64(seed)).astype("<u8")
    return {"basis": basis, "fit": crc32(source.tobytes()) % FIT_NUMBERS}


class LearnedProjector(Projector):
    """The arithmetic of a transformer that was fitted with projection="learned"."""

    def __init__(self, transformer: Any) -> None:
        super().__init__(transformer)
        self.basis, self.fit = transformer._learned["basis"], transformer._learned["fit"]
        self.scaling = self.basis.scaling
        self.exponent = (int(np.frexp(self.scaling.unit)[1]) - 1) * self.layout.p
        # A sketch has room for the count of positive signs only, so those come first.
        self.order = np.argsort(-self.basis.signs, kind="stable")
        self.signs = self.basis.signs[self.order].astype(np.float64)
        self.offsets = self.basis.offsets.astype(np.float64)

    def names(self) -> list[str]:
        return learned.names(self.layout)

    def prepare(self, rows: Rows, runner: Runner) -> int:
        return runner.rows_for_product(48 * self.layout.width)

    def sketch(self, X: Matrix, runner: Runner, first_column: int = 0) -> Array:
        """Sketch whole rows. Overflow gives inf or NaN."""
        with np.errstate(all="ignore"):
            coordinates = self._coordinates(X, runner)
            psi = coordinates[:, 1 + self.order]
            rho = coordinates[:, 0] - np.einsum("ij,ij,j->i", psi, psi, self.signs)
            # What is left of such a row is rounding, which would differ from batch to batch.
            cancelled = abs(self.offsets[0]) + self.offsets[1:] @ self.offsets[1:]
            at_the_mean = row_dots(psi, psi) + np.abs(rho) < AT_THE_MEAN * cancelled
            psi[at_the_mean], rho[at_the_mean] = 0, 0
            psi, rho = np.ldexp(psi, self.exponent // 2), np.ldexp(rho, self.exponent)
            return learned.assemble(psi, rho, int((self.signs > 0).sum()), self.fit, self.layout)

    def _coordinates(self, X: Matrix, runner: Runner) -> Array:
        """In float64, so that a row's do not depend on its batch."""
        value_bytes, basis_bytes = 8 * (self.layout.p + 4), 16 * self.basis.width
        coordinates = np.tile(-self.offsets, (X.shape[0], 1))
        if self.scaling.origin is None:  # the training rows were sparse
            n_columns = runner.rows_within(2 * basis_bytes, 8 * BLOCK_BYTES)
            n_values = runner.rows_within(3 * value_bytes, 4 * BLOCK_BYTES)
            for rows, piece in sparse_pieces(X, n_values):
                runner.check_interrupt()
                coordinates[rows] += self.basis.sparse_terms(piece, n_columns)
            return coordinates
        column_bytes = (self.layout.p - 1) * basis_bytes + X.shape[0] * value_bytes
        n_columns = min(runner.rows_within(column_bytes, 4 * BLOCK_BYTES), COLUMNS_FOR_BLAS)
        for columns in spans(X.shape[1], n_columns):
            runner.check_interrupt()
            basis = self.basis.of_columns(columns)
            coordinates += basis.coordinates(as_dense(X[:, columns]), np.float64)
        return coordinates

    def _largest(self, S: Array) -> tuple[Array, int]:
        with np.errstate(all="ignore"):
            return learned.sizes(S, self.layout), self.layout.p

    def _underflows(self, S: Array) -> bool:
        # Every sketch is measured from the mean, so the training rows' spread decides.
        return bool(self.exponent + np.log2(AT_THE_MEAN) < np.finfo(self.layout.dtype).minexp)
