"""Which columns of a sketch hold what."""

from typing import Any, NamedTuple

import numpy as np

from lpsketch._core.checks import check_option
from lpsketch._core.state import storable
from lpsketch._core.threads import BLOCK_BYTES, spans
from lpsketch._core.types import Array, Matrix
from lpsketch._kernels.arrays import Blocks
from lpsketch._sketch import limits
from lpsketch._sketch.stamps import STAMP_NAMES

MATRICES = ("shared", "independent")
ESTIMATORS = ("auto", "plain", "difference", "calibrated", "margin", "adaptive", "shrunk")
# BLAS may round one row differently at two places in a batch, by about 1e-15 of its norm.
SAME_ROW_TOLERANCE = 1e-12
# Rounding to float32 can widen that to one step of float32. This is four.
SAME_ROW_TOLERANCE_32 = 2.0**-21


def resolve_estimator(p: int, estimator: str, matrices: str) -> str:
    """Check that the three settings go together, and say what "auto" stands for."""
    limits.check_sketched_p(p)
    check_option("estimator", estimator, ESTIMATORS)
    check_option("matrices", matrices, MATRICES)
    if estimator == "auto":
        return "difference" if matrices == "shared" else "plain"
    if matrices == "independent" and estimator not in ("plain", "margin"):
        raise ValueError(
            f"estimator={estimator!r} compares all powers under one matrix, so it needs "
            'matrices="shared". With independent matrices use "plain" or "margin".'
        )
    return estimator


def check_suits_learned(estimator: str, matrices: str) -> None:
    """Refuse the settings that only a random projection can serve."""
    if matrices != "shared":
        raise ValueError(
            f'matrices={matrices!r} draws a random matrix for each cross term, and a "learned" '
            'projection has one basis for all. Use matrices="shared", or a random projection.'
        )
    if estimator not in ("auto", "difference"):
        raise ValueError(
            f"estimator={estimator!r} needs the margins of a random sketch, and sketches made "
            'with projection="learned" have none. Use estimator="auto", or a random projection.'
        )


@storable
class Layout(NamedTuple):
    """Blocks of k projections, then the margins of orders 2 to 2p - 2.

    Cross term a is the sum of x^a y^(p-a). The first p - 1 blocks serve a row as x. With
    independent matrices, each term but the middle one has a second block for the row as y.
    Learned sketches have the same width, and `learned.py` says what their columns hold.
    """

    p: int
    k: int
    matrices: str
    learned: bool = False
    single: bool = False  # whether any of the sketches were rounded to float32
    stamped: bool = False  # whether the columns of `stamps.py` follow the margins

    @classmethod
    def checked(cls, p: Any, n_components: Any, matrices: str) -> "Layout":
        """The layout that these arguments ask for, if it is within the limits."""
        check_option("matrices", matrices, MATRICES)
        layout = cls(limits.check_sketched_p(p), limits.check_components(n_components), matrices)
        if layout.width > limits.MOST_SKETCH_WIDTH:
            raise ValueError(
                f"At p={p} and n_components={n_components} a sketch has {layout.width} columns, "
                f"and the limit is {limits.MOST_SKETCH_WIDTH}. Lower one of the two."
            )
        return layout

    @classmethod
    def fitting(cls, width: int, p: int, matrices: str) -> "Layout | None":
        """The layout of this width, if there is one."""
        unit = cls(p, 1, matrices)
        k, left_over = divmod(width - unit.n_margins, len(unit.contents))
        return cls(p, k, matrices) if k >= 1 and not left_over else None

    @property
    def contents(self) -> list[tuple[int, int]]:
        """The matrix (from 0) and the power in each block."""
        terms = range(1, self.p)
        if self.matrices == "shared":
            return [(0, a) for a in terms]
        return [(a - 1, a) for a in terms] + [(a - 1, self.p - a) for a in terms if 2 * a != self.p]

    def blocks_by_matrix(self) -> list[tuple[int, Blocks]]:
        """`contents` as the kernels take it. The first entry also makes the margins."""
        if self.matrices == "shared":
            return [(0, Blocks(1, self.p - 1, 0, self.n_margins))]
        return [
            (matrix, Blocks(power, 1, block * self.k, 0 if block else self.n_margins))
            for block, (matrix, power) in enumerate(self.contents)
        ]

    @property
    def n_matrices(self) -> int:
        return 1 if self.matrices == "shared" else self.p - 1

    @property
    def n_margins(self) -> int:
        return 2 * self.p - 3

    @property
    def width(self) -> int:
        return self.n_projections + self.n_margins + (len(STAMP_NAMES) if self.stamped else 0)

    @property
    def n_projections(self) -> int:
        return len(self.contents) * self.k

    @property
    def dtype(self) -> type[np.floating]:
        return np.float32 if self.single else np.float64

    @property
    def tolerance(self) -> float:
        """How far apart two sketches of one row can be, as a share of their size."""
        # A learned basis is in float32, whatever its sketches are.
        return SAME_ROW_TOLERANCE_32 if self.single or self.learned else SAME_ROW_TOLERANCE

    def holding(self, *sketches: Matrix) -> "Layout":
        """This layout, at the precision of the coarsest of `sketches`."""
        return self._replace(single=self.single or any(S.dtype == np.float32 for S in sketches))

    def pair_spans(self, n_pairs: int) -> list[slice]:
        """Steps that leave room for gathering the pairs' sketches, and for any estimator."""
        return spans(n_pairs, BLOCK_BYTES // (64 * self.width))

    def names(self) -> list[str]:
        blocks = [
            f"{'u' if block < self.p - 1 else 'v'}{power}_{j}"
            for block, (_, power) in enumerate(self.contents)
            for j in range(self.k)
        ]
        margins = [f"margin{order}" for order in range(2, 2 * self.p - 1)]
        return [*blocks, *margins, *(STAMP_NAMES if self.stamped else ())]

    def blocks(self, S: Array) -> Array:
        """All projections, of shape (rows, blocks, k)."""
        return S[:, : self.n_projections].reshape(len(S), len(self.contents), self.k)

    def as_x(self, S: Array) -> Array:
        """For each cross term a, the projection of x^a. Shape (rows, p - 1, k)."""
        return self.blocks(S)[:, : self.p - 1]

    def as_y(self, S: Array) -> Array:
        """For each cross term a, the projection of y^(p-a). Shape (rows, p - 1, k)."""
        if self.matrices == "shared":
            return self.blocks(S)[:, ::-1]
        places = [self.contents.index((a - 1, self.p - a)) for a in range(1, self.p)]
        return self.blocks(S)[:, places]

    def margin(self, S: Array, order: int | Array) -> Array:
        """The sum of x^order for each row."""
        return S[:, self.n_projections + order - 2]

    def exact_norms(self, S: Array) -> Array:
        """For each block, the squared norm that it estimates."""
        return self.margin(S, np.array([2 * power for _, power in self.contents]))

    def gram(self, S: Array) -> Array:
        """The exact Gram matrix of each row's powers. Shape (rows, p - 1, p - 1)."""
        orders = np.arange(1, self.p)
        return self.margin(S, orders[:, None] + orders)

    def with_blocks(self, S: Array, blocks: Array) -> Array:
        return np.hstack([blocks.reshape(len(S), -1), S[:, self.n_projections :]])
