"""LpSketchTransformer."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike, DTypeLike
from scipy import sparse
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from lpsketch._core import checks
from lpsketch._core.mappings import check_whole
from lpsketch._core.snapshots import reader, writer
from lpsketch._core.storage import Stored, public
from lpsketch._core.threads import Runner
from lpsketch._core.types import Array, Matrix, MatrixLike, State
from lpsketch._sketch.centring import is_worth_centring
from lpsketch._sketch.layout import Layout, check_suits_learned
from lpsketch._sketch.learned_projector import LearnedProjector, learn_basis
from lpsketch._sketch.projections import (
    check_projection,
    draw_matrices,
    resolve_density,
    resolve_projection,
)
from lpsketch._sketch.projector import Projector
from lpsketch._sketch.stamps import fit_number


@public
@dataclass(repr=False, eq=False)
class LpSketchTransformer(Stored, TransformerMixin, BaseEstimator):
    """Turn rows into sketches from which l_p distances can be estimated.

    A sketch is ``[u_1 | ... | u_(p-1) | sum(x**2) ... sum(x**(2p-2))]``, where ``u_a`` is
    ``X**a @ components_.T``. With a named random projection and no centring, sketches made apart
    with one integer seed are comparable, and those of a row's column blocks add up to the row's.

    Sketches that the defaults hash or centre end in two more columns, which say what fit made
    them. Those that cannot be compared are then refused together.

    With ``projection="learned"`` the rows are as wide, but hold coordinates in a basis fitted
    to the training rows. They find neighbours far better for their size. They are biased, have
    no error bars, do not add up over column blocks, and are comparable only within one fit.

    Parameters
    ----------
    n_components : int, default=256
        k, the number of projections of each power. At most 2**22.
    p : int, default=4
        The order of the distance. It must be even, and at most 500.
    projection : {"auto", "gaussian", "achlioptas", "sparse", "hashed", "learned"}, default="auto"
        The kind of random matrix. "auto" is "hashed" above 1024 columns, and else "gaussian".
        "hashed" stores none, and takes up to 2**62 columns.
        "learned" fits (p - 1) * k directions to the rows in its place.
    matrices : {"shared", "independent"}, default="shared"
        One matrix for all powers, or one for each cross term, which takes 2p - 3 blocks.
    density : float or "auto", default="auto"
        The share of non-zeros in a "sparse" matrix. "auto" is ``1 / sqrt(n_features)``.
    center : bool or "auto", default="auto"
        Subtract the training means first. It changes variances, not distances, and needs dense
        training rows. "auto" does so if `projection` is "auto" too, and a sample shows that this
        at least halves the error. A learned projection is centred in any case.
    dtype : {np.float64, np.float32}, default=np.float64
        The type of the sketches. Rows whose sketches it cannot hold are refused.
    random_state : int, RandomState or None, default=0
        Decides the matrix. An integer gives the same random one in every release.
    n_jobs : int or None, default=None
        Threads. None takes as many as BLAS may use.

    Attributes
    ----------
    components_ : array or sparse array of shape (n_components, n_features)
        The matrix. Independent ones are stacked. Absent for "hashed" and "learned".
    mean_ : array of shape (n_features,)
        The training means, if the rows are centred.
    projection_ : str
        The projection in use.
    n_components_ : int
        The k that was fitted.
    seed_ : int
        The integer seed that gives this matrix.
    n_features_in_ : int
        The number of columns seen by `fit`.
    feature_names_in_ : array of str
        Their names, if they had any.

    Examples
    --------
    >>> from lpsketch import LpSketchTransformer
    >>> LpSketchTransformer(16).fit_transform([[1, 2, 0], [2, 2, 1]]).shape
    (2, 53)
    """

    _stored_keys: ClassVar = {"_layout": "_layout", "_learned": "_learned", "_fit_number": "_fit"}

    n_components: int = 256
    _: KW_ONLY
    p: int = 4
    projection: str = "auto"
    matrices: str = "shared"
    density: float | str = "auto"
    center: bool | str = "auto"
    dtype: DTypeLike = np.float64
    random_state: int | np.random.RandomState | None = 0
    n_jobs: int | None = None

    def fit(self, X: MatrixLike, y: object = None) -> Self:
        """Draw the matrix for the width of `X`, or learn it, and any means to subtract."""
        return self._fit(X, lambda rows: rows.mean(axis=0, dtype=np.float64))

    @writer
    def _fit(self, X: MatrixLike, mean_of: Callable[[Any], Array]) -> Self:
        """`X` may be a sample of the rows, if `mean_of` knows the others."""
        layout = self._checked_layout()
        rows = checks.validate_rows(self, X, reset=True)
        for name in ("components_", "mean_", "_learned", "_fit_number"):
            self.__dict__.pop(name, None)
        self.projection_ = resolve_projection(self.projection, rows.shape[1])
        mean = mean_of(rows) if self._centres(rows) else None
        if mean is not None:
            self.mean_ = mean
        self.seed_ = checks.resolve_seed(self.random_state)
        if layout.learned:
            self._learned = learn_basis(rows, layout, self.seed_)
        elif self.projection_ != "hashed":
            width, rng = rows.shape[1], np.random.RandomState(self.seed_)
            density = resolve_density(self.density, width)
            self.components_ = draw_matrices(
                self.projection_, layout.n_matrices, layout.k, width, density, rng
            )
        is_centred_unasked = mean is not None and checks.is_auto(self.center)
        if is_centred_unasked or (self.projection, self.projection_) == ("auto", "hashed"):
            self._fit_number = fit_number(self.projection_, self.seed_, mean)
        self.n_components_ = layout.k
        self._layout: tuple[Any, ...] = tuple(layout)
        return self

    @reader
    def transform(self, X: MatrixLike) -> Array:
        """Sketch `X`, dense or sparse. Returns rows of `dtype`, 3k + 5 or + 7 wide at p = 4."""
        check_is_fitted(self)
        check_whole(vars(self))
        projector, runner = projector_of(self), Runner(self.n_jobs)
        # NaN and infinity show in the sketches, so only a failure is worth a pass to find them.
        try:
            rows = checks.validate_rows(self, X, reset=False, ensure_all_finite=False)
            return projector.transform(rows, runner)
        except ValueError as error:
            failure = error
        checks.validate_rows(self, X, reset=False)
        raise failure

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> Array:
        """Name the columns: "u2_0" is the first projection of x**2, "margin2" its sum.

        Learned sketches have "psi0", "psi1", ..., then "residual" and the fit's labels.
        """
        check_is_fitted(self)
        # The only public way to have scikit-learn check `input_features`.
        if input_features is not None:
            OneToOneFeatureMixin.get_feature_names_out(self, input_features)
        return np.array(projector_of(self).names(), dtype=object)

    def _may_centre(self) -> bool:
        return self.projection == "auto" if checks.is_auto(self.center) else bool(self.center)

    def _centres(self, rows: Matrix) -> bool:
        if not self._may_centre():
            return False
        if checks.is_auto(self.center):
            return isinstance(rows, np.ndarray) and is_worth_centring(rows, int(self.p))
        if sparse.issparse(rows):
            raise ValueError(
                "center=True would make sparse rows dense. Set center=False, or pass a dense array."
            )
        return True

    def _checked_layout(self) -> Layout:
        layout = Layout.checked(self.p, self.n_components, self.matrices)
        is_valid = isinstance(self.center, bool | np.bool_) or checks.is_auto(self.center)
        checks.require(is_valid, "center", self.center, 'True, False or "auto"')
        checks.check_n_jobs(self.n_jobs)
        check_projection(self.projection, self.density)
        single, double = (_is_dtype(self.dtype, kind) for kind in (np.float32, np.float64))
        checks.require(single or double, "dtype", self.dtype, "np.float64 or np.float32")
        if self.projection == "learned":
            check_suits_learned("auto", self.matrices)
        return layout._replace(learned=self.projection == "learned", single=single)

    def _to_stored(self, attributes: State) -> State:
        # NumPy's scalar types are classes, and a stored state holds none but ours.
        for kind in (np.float32, np.float64):
            if attributes.get("dtype") is kind:
                del attributes["dtype"]
                attributes["scalar_type"] = kind.__name__
        return attributes

    def _restore(self, attributes: State) -> None:
        if "scalar_type" in attributes:
            attributes["dtype"] = np.dtype(attributes.pop("scalar_type")).type
        super()._restore(attributes)

    def __sklearn_tags__(self) -> Tags:
        tags: Any = super().__sklearn_tags__()
        tags.input_tags.sparse = checks.is_auto(self.center) or not self.center
        if _is_dtype(self.dtype, np.float32):
            tags.transformer_tags.preserves_dtype = ["float32"]
        return tags


def projector_of(transformer: LpSketchTransformer) -> Projector:
    """The arithmetic that `transformer` was fitted for, whatever its arguments are now."""
    learned = Layout(*transformer._layout).learned
    return LearnedProjector(transformer) if learned else Projector(transformer)


def _is_dtype(value: Any, kind: type) -> bool:
    try:
        return value is not None and np.dtype(value) == kind
    except (TypeError, ValueError, SyntaxError):
        return False
