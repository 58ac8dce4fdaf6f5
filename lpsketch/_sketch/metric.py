"""SketchedLpMetric."""

import warnings
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from lpsketch._core import checks, powers
from lpsketch._core.rows import as_float, mirror_upper_triangle
from lpsketch._core.storage import Stored, public
from lpsketch._core.threads import Runner, spans
from lpsketch._core.types import Array
from lpsketch._core.values import numeric
from lpsketch._sketch import estimates
from lpsketch._sketch.adaptive import adaptive, half_width, trusted_components
from lpsketch._sketch.differences import expect_pairs
from lpsketch._sketch.layout import Layout, check_suits_learned, resolve_estimator
from lpsketch._sketch.products import formula_of, prepare, same_rows
from lpsketch._sketch.recognition import check_comparable, check_layout, read_layout
from lpsketch._sketch.shrunk import NO_PRIOR, Prior, checked_prior
from lpsketch._sketch.stamps import SAME_FIT_REMEDY

# Rows of B for each product in `pairwise`: enough for BLAS to run at full speed.
PAIRWISE_TILE = 1024
# Anything but float32 becomes the first.
DTYPES = (np.float64, np.float32)


@public
@dataclass(repr=False, eq=False)
class SketchedLpMetric(Stored, BaseEstimator):
    """Estimate l_p distances from the output of `LpSketchTransformer`.

    It holds no state, and reads k from the width of the sketches. Both sketches of a pair
    must come from the same matrix. It reads random and learned sketches alike. Sketches in
    float32 give distances in float32, though the arithmetic is in float64.

    Parameters
    ----------
    p : int, default=4
        The transformer's `p`.
    estimator : str, default="auto"
        How to estimate: "plain", "difference", "calibrated", "margin", "adaptive" or "shrunk".
        In this class's methods, "auto" is "difference", which is unbiased. When a neighbours
        estimator seeks the nearest sketches, it is "shrunk", which is biased and ranks far better.
        Independent matrices allow only "plain", their "auto", and "margin". Learned sketches
        allow only "auto" and "difference".
    matrices : {"shared", "independent"}, default="shared"
        The transformer's `matrices`.
    prior : pair of floats or None, default=None
        (kappa, sigma) for "shrunk"; other estimators ignore it. For near rows, kappa is the usual
        ratio of ``sum(|x - y|**p)`` to the p-th power of the l2 distance, and sigma the usual
        noise in that ratio. A neighbours estimator learns it unless it is given, and its
        `metric_` holds it.

    Examples
    --------
    >>> from lpsketch import LpSketchTransformer, SketchedLpMetric
    >>> S = LpSketchTransformer().fit_transform([[0, 0], [3, 0]])
    >>> SketchedLpMetric(estimator="adaptive").pairwise(S).round(2)
    array([[0., 3.],
           [3., 0.]])
    """

    p: int = 4
    _: KW_ONLY
    estimator: str = "auto"
    matrices: str = "shared"
    prior: tuple[float, float] | None = None

    @classmethod
    def from_transformer(cls, transformer: Any, *, estimator: str = "auto") -> Self:
        """The metric for the sketches that `transformer` makes."""
        resolve_estimator(transformer.p, estimator, transformer.matrices)
        if transformer.projection == "learned":
            check_suits_learned(estimator, transformer.matrices)
        return cls(transformer.p, estimator=estimator, matrices=transformer.matrices)

    def __call__(self, a: ArrayLike, b: ArrayLike) -> float:
        """The distance between two sketches, as scikit-learn's callable metrics give it."""
        first, second = np.asarray(numeric(a, "a")), np.asarray(numeric(b, "b"))
        if np.iscomplexobj(first) or np.iscomplexobj(second):
            raise ValueError("A sketch holds complex numbers. Pass the transformer's output.")
        if first.ndim != 1 or first.shape != second.shape:
            remedy = "For arrays of sketches use pairwise or paired."
            raise ValueError(
                f"Expected two single sketches of one length, got shapes {first.shape} and "
                f"{second.shape}. {SAME_FIT_REMEDY if first.ndim == second.ndim == 1 else remedy}"
            )
        both = np.array([first, second], dtype=np.float64)
        if not np.isfinite(both).all():
            raise ValueError("A sketch contains NaN or infinity. Pass the transformer's output.")
        estimator = resolve_estimator(self.p, self.estimator, self.matrices)
        layout = self._layout(both, estimator).holding(first, second)
        check_comparable(both, both[:1], layout)
        both = prepare(both, layout, estimator)
        sums = estimates.paired(both[:1], both[1:], layout, estimator, self._prior())
        return float(powers.root(sums, layout.p)[0])

    def pairwise(self, A: ArrayLike, B: ArrayLike | None = None, *, root: bool = True) -> Array:
        """Distances from each row of `A` to each of `B`, or of `A`. Shape (len(A), len(B)).

        With ``root=False``, the raw estimates of ``sum(|x - y|**p)``, which may be negative.
        Those are always in float64, as they can exceed the range of float32.
        """
        first, second, layout, estimator = self._read(A, A if B is None else B)
        symmetric = B is None and layout.matrices == "shared"
        result = np.empty((len(first), len(second)), _result_dtype(first, second, root))
        formula, prior = formula_of(estimator), self._prior()
        if estimator == "shrunk":
            expect_pairs(result.size, layout)
        if formula != estimator:
            # Preparing is costly, so it is done once. Otherwise no copy outgrows a tile.
            first = prepare(first, layout, estimator)
            second = first if B is None else prepare(second, layout, estimator)

        def fill(rows: slice) -> None:
            x = as_float(first[rows])
            for tile in spans(len(second), PAIRWISE_TILE):
                if not (symmetric and tile.stop <= rows.start):
                    sums = estimates.pairwise(x, as_float(second[tile]), layout, formula, prior)
                    result[rows, tile] = powers.root(sums, layout.p) if root else sums

        runner = Runner()
        runner.map(fill, len(first), runner.rows_within(32 * PAIRWISE_TILE))
        return mirror_upper_triangle(result) if symmetric else result

    def paired(self, A: ArrayLike, B: ArrayLike, *, root: bool = True) -> Array:
        """The distance from each row of `A` to the same row of `B`. `root` is as in `pairwise`."""
        first, second, layout, estimator = self._read(A, B, paired=True)
        sums, prior = np.empty(len(first)), self._prior()
        for span in layout.pair_spans(len(sums)):
            x, y = (prepare(S[span], layout, estimator) for S in (first, second))
            sums[span] = estimates.paired(x, y, layout, estimator, prior)
        result = powers.root(sums, layout.p) if root else sums
        return result.astype(_result_dtype(first, second, root), copy=False)

    def interval(
        self, A: ArrayLike, B: ArrayLike, confidence: float = 0.95
    ) -> tuple[Array, Array, Array]:
        """``(estimate, low, high)`` distances for paired rows, by the adaptive estimator.

        The stated confidence holds for every projection but "sparse". It warns
        where `n_components` is too small for that. Learned sketches have no intervals.
        """
        checks.check_share("confidence", confidence)
        if self.matrices == "independent":
            raise ValueError('interval needs sketches made with matrices="shared".')
        first, second, layout, _ = self._read(A, B, paired=True)
        self._prior()
        if layout.learned:
            raise ValueError(
                'Sketches made with projection="learned" have no error bars, as their error is a '
                "bias and not chance. For intervals, sketch with a random projection."
            )
        if layout.k < trusted_components(layout.p):
            warnings.warn(
                f"With {layout.k} components, intervals may miss more often than stated. At "
                f"p={layout.p}, sketch with n_components={trusted_components(layout.p)} or more.",
                stacklevel=2,
            )
        sums, errors = np.empty((2, len(first)))
        for span in layout.pair_spans(len(sums)):
            x, y = as_float(first[span]), as_float(second[span])
            sums[span], errors[span] = np.where(same_rows(x, y, layout), 0, adaptive(x, y, layout))
        errors *= half_width(float(confidence), layout)
        bounds = powers.root(np.array([sums, sums - errors, sums + errors]), layout.p)
        estimate, low, high = bounds.astype(_result_dtype(first, second, True), copy=False)
        return estimate, low, high

    def _read(self, A: Any, B: Any, *, paired: bool = False) -> tuple[Array, Array, Layout, str]:
        estimator = resolve_estimator(self.p, self.estimator, self.matrices)
        first = checks.check_dense(A, "A", dtype=DTYPES, order="C")
        second = first if B is A else checks.check_dense(B, "B", dtype=DTYPES, order="C")
        if first.shape[1] != second.shape[1]:
            raise ValueError(
                f"A has {first.shape[1]} columns and B has {second.shape[1]}. {SAME_FIT_REMEDY}"
            )
        if paired and len(first) != len(second):
            raise ValueError(
                f"A has {len(first)} rows and B has {len(second)}. "
                "Give as many of each, or use pairwise."
            )
        layout = self._layout(first, estimator).holding(first, second)
        check_layout(first, layout)
        if second is not first:
            check_comparable(second, first[:1], layout)
            check_layout(second, layout)
        return first, second, layout, estimator

    def _prior(self) -> Prior:
        return checked_prior(self.prior) if self.estimator == "shrunk" else NO_PRIOR

    def _layout(self, S: Array, estimator: str) -> Layout:
        layout = read_layout(S, int(self.p), self.matrices)
        if layout.learned:
            check_suits_learned(estimator, self.matrices)
        return layout


def _result_dtype(A: Array, B: Array, root: bool) -> np.dtype[Any]:
    return np.result_type(A, B) if root else np.dtype(np.float64)
