"""The learned basis: the main directions of the distance's own quadratic form.

With phi(x) = (x, x^2, ..., x^(p-1)), the distance is q(phi(x) - phi(y)) for an indefinite
form q(f) = f'Bf. docs/method.md has the formulas. The estimate is biased and depends on the
data: it ranks neighbours well, and gives their distances only roughly.
"""

from typing import Self

import numpy as np
from scipy import sparse

from lpsketch._core.columns import column_shares, compact, select
from lpsketch._core.linalg import orthonormal
from lpsketch._core.powers import power_features, power_sums, powers
from lpsketch._core.rows import Rows, as_sparse, product
from lpsketch._core.scaling import Scaling, typical
from lpsketch._core.state import record
from lpsketch._core.threads import FEWEST_ROWS_PER_PRODUCT, Runner, spans
from lpsketch._core.types import Array, Matrix, Sparse

# The weight of what the basis leaves out. Neighbours share about half of it.
RESIDUAL_WEIGHT = 0.5
# Further steps of subspace iteration, or more extra directions, shorten no shortlist.
POWER_STEPS = 1
EXTRA_DIRECTIONS = 16
# Smaller eigenvalues, relative to the largest, are float32 rounding.
EIGENVALUE_FLOOR = 1e-6
# A row this far above the typical sum of x^p would push all others under that floor.
OUTLIER_RATIO = 1e4
# Bounds the basis for sparse rows, whose rarer columns count only towards the residual.
MOST_SPARSE_COLUMNS = 2**14
# Two powers of this many values stay in L2 cache.
VALUES_PER_STEP = 2**17


@record
class LearnedBasis:
    """Column 0 of `basis` and `offsets` gives q(phi(x) - mu); the others give psi(x)."""

    p: int
    scaling: Scaling
    columns: Array | None
    basis: Array
    offsets: Array
    signs: Array
    n_components: int

    @property
    def width(self) -> int:
        return len(self.signs) + 1

    @classmethod
    def of(
        cls,
        rows: Rows,
        sample: Matrix,
        p: int,
        n_components: int,
        rng: np.random.RandomState,
        scales: Array | None = None,
    ) -> Self:
        """Learn up to (p - 1) * n_components directions from the rows in `sample`."""
        scaling, columns = Scaling.of(rows, scales), None
        with np.errstate(all="ignore"):
            X = scaling.apply(sample, np.float32)
            sums = power_sums(X, p)
        X = X[np.flatnonzero(sums <= min(OUTLIER_RATIO * typical(sums), 1e20))]
        if rows.is_sparse:
            X = as_sparse(X)
            columns, shares = column_shares(X)
            columns = np.sort(columns[np.argsort(-shares, kind="stable")[:MOST_SPARSE_COLUMNS]])
            X = select(X, columns)
        if not X.shape[0]:
            X = np.zeros((1, X.shape[1]), np.float32)
        basis, offsets, signs = _learn(X, p, (p - 1) * n_components, rng)
        return cls(p, scaling, columns, basis, offsets, signs, n_components)

    def first(self, n_floats: int) -> Self:
        """With only the leading directions."""
        width, n_components = n_floats + 1, -(-n_floats // (self.p - 1))
        arrays = self.basis[:, :width].copy(), self.offsets[:width], self.signs[:n_floats]
        return type(self)(self.p, self.scaling, self.columns, *arrays, n_components)

    def of_columns(self, span: slice) -> Self:
        """For some columns of dense rows. But for the offsets, such coordinates add up."""
        basis = np.concatenate([block[span] for block in self._blocks()], dtype=np.float64)
        arrays = basis, np.zeros_like(self.offsets), self.signs
        return type(self)(self.p, self.scaling.of_columns(span), None, *arrays, self.n_components)

    def sparse_terms(self, X: Sparse, n_columns: int) -> Array:
        """`coordinates` in float64, but for the offsets. It converts `n_columns` at a time."""
        assert self.columns is not None
        scaled = as_sparse(self.scaling.apply(X, np.float64))
        used, kept = compact(select(scaled, self.columns))
        terms = np.zeros((X.shape[0], self.width))
        for span in spans(len(used), n_columns):
            some = kept if len(used) <= n_columns else kept[:, span]
            for power, block in zip(powers(some, self.p - 1), self._blocks(), strict=True):
                terms += power @ block[used[span]].astype(np.float64)
        terms[:, 0] += power_sums(scaled, self.p, overwrite=True)
        return terms

    def _blocks(self) -> list[Array]:
        """The rows of the basis for each power."""
        return np.split(self.basis, self.p - 1)

    def block_rows(self, rows: Rows, runner: Runner) -> int:
        row_bytes = 4 * (self.p + 2) * rows.values_per_row + 16 * self.width
        return runner.rows_for_product(row_bytes)

    def coordinates(self, X: Matrix, dtype: type = np.float32) -> Array:
        """q(phi(x) - mu), then psi(x). A narrower basis's are the first columns of these."""
        coordinates: Array = np.empty((X.shape[0], self.width), dtype)
        blocks: list[Array] = np.split(self.basis.astype(dtype, copy=False), self.p - 1)
        step = (
            X.shape[0]
            if sparse.issparse(X)
            else max(VALUES_PER_STEP // X.shape[1], FEWEST_ROWS_PER_PRODUCT)
        )
        with np.errstate(all="ignore"):
            for span in spans(X.shape[0], step):
                scaled, out = self.scaling.apply(X[span], dtype), coordinates[span]
                kept = scaled if self.columns is None else select(as_sparse(scaled), self.columns)
                out[:] = -self.offsets
                for power, block in zip(powers(kept, self.p - 1), blocks, strict=True):
                    out += product(power, block)
                out[:, 0] += power_sums(scaled, self.p, overwrite=True)
        return coordinates


def _learn(X: Matrix, p: int, rank: int, rng: np.random.RandomState) -> tuple[Array, Array, Array]:
    """The basis, offsets and signs, from the largest eigenvalues of F B F'.

    F, the centred phi of the sample, and F B F' are only applied, never formed, so sparse
    rows stay sparse and the cost is linear in the sample.
    """
    phi, partner = power_features(X, p), power_features(X, p, partner=True)  # phi B is -partner / 2
    count = X.shape[0]

    def directions(mixtures: Array) -> Array:  # B F' mixtures
        return product(partner.T, -0.5 * (mixtures - mixtures.mean(axis=0)))

    def images(columns: Array) -> Array:  # F columns
        result = product(phi, columns)
        return result - result.mean(axis=0)

    start = rng.standard_normal((count, min(count, rank + EXTRA_DIRECTIONS))).astype(np.float32)
    mapped = images(directions(start))
    for _ in range(POWER_STEPS + 1):
        subspace = orthonormal(mapped)
        spanned = directions(subspace)
        mapped = images(spanned)
    eigenvalues, vectors = np.linalg.eigh(subspace.T.astype(np.float64) @ mapped)
    order = np.argsort(-np.abs(eigenvalues), kind="stable")[:rank]
    order = order[
        np.abs(eigenvalues[order]) > max(EIGENVALUE_FLOOR * abs(eigenvalues).max(initial=0), 1e-30)
    ]
    directions = vectors[:, order] / np.sqrt(np.abs(eigenvalues[order]))
    psi = product(spanned, directions.astype(np.float32))

    # q(phi - mu) = sum(x^p) - 2 phi'B mu + mu'B mu, which is linear in phi but for the sum.
    mean, partner_mean = (np.asarray(part.mean(axis=0), np.float32) for part in (phi, partner))
    basis = np.column_stack([partner_mean, psi])
    offsets = product(mean, basis)
    offsets[0] /= 2
    return basis, offsets, np.sign(eigenvalues[order]).astype(np.float32)
