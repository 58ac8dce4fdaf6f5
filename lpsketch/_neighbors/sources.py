"""Where an estimator's neighbours come from: its own index, or something that stands in for it."""

from collections.abc import Callable
from functools import wraps
from typing import Any, Protocol

from scipy import sparse
from sklearn.neighbors import sort_graph_by_row_values
from sklearn.utils import check_array
from sklearn.utils.validation import validate_data

from lpsketch._approximate.options import sketch_order
from lpsketch._core import checks
from lpsketch._core.checks import is_named
from lpsketch._core.mappings import Watch, is_memory_mapped
from lpsketch._core.pairs import Neighbours, Pairs
from lpsketch._core.rows import Rows, as_dense
from lpsketch._core.threads import Runner
from lpsketch._core.types import Array, Matrix
from lpsketch._core.values import numeric, within_float64
from lpsketch._index.index import Index
from lpsketch._index.settings import Settings
from lpsketch._metrics.names import takes_nan
from lpsketch._neighbors.borrowing import arrays_of
from lpsketch._sketch.recognition import ROWS_CHECKED, check_layout, read_layout
from lpsketch._sketch.stamps import SAME_FIT_REMEDY


class Source(Protocol):
    """Its queries are those of `Index`, where None stands for the training rows."""

    def queries(self, model: Any, X: Any) -> Any:
        """The user's `X`, checked and in the form that the other two methods take."""

    def nearest(self, X: Any, count: int, among: Array | None, runner: Runner) -> Neighbours: ...

    def within(self, X: Any, radii: Array, among: Array | None, runner: Runner) -> Pairs: ...


class OwnIndex:
    """The usual `Source`. It refuses to go on once a memory map of its rows has changed."""

    def __init__(self, index: Index) -> None:
        arrays = [array for part in index.held().parts for array in arrays_of(part) if array.size]
        self.index, self._watches = index, [Watch(X) for X in arrays if is_memory_mapped(X)]

    def unchanged(self) -> Index:
        for watch in self._watches:
            watch.check()
        return self.index

    def queries(self, model: Any, X: Any) -> Matrix | None:
        return None if X is None else validated(model, X, self.index.settings, reset=False)

    def nearest(self, X: Any, count: int, among: Array | None, runner: Runner) -> Neighbours:
        return self.index.shown(self.unchanged().nearest(X, count, among, runner))

    def within(self, X: Any, radii: Array, among: Array | None, runner: Runner) -> Pairs:
        return self.unchanged().within(X, radii, among, runner)


def forwarded(method: Callable[..., Any], answering: Callable[[Any], Any]) -> Any:
    """An estimator's `method`, for a wrapper. `answering` gives the model that it wraps."""

    @wraps(method, assigned=("__name__", "__doc__"))
    def forward(wrapper: Any, *arguments: Any, **options: Any) -> Any:
        return getattr(answering(wrapper), method.__name__)(*arguments, **options)

    return forward


def validated(model: Any, X: Any, settings: Settings, *, reset: bool) -> Matrix:
    if is_named(model.effective_metric_, "precomputed"):
        return _validated_distances(model, X, reset=reset)
    finite = "allow-nan" if takes_nan(model.effective_metric_) else True
    try:
        rows = checks.validate_rows(model, X, reset=reset, ensure_all_finite=finite)
    except ValueError as error:
        if settings.route == "sketches":
            raise with_remedy_for_sketches(error) from None
        if "NaN" not in str(error) or finite is not True:
            raise
        # scikit-learn's own advice is to use another kind of estimator.
        cause = str(error).partition("\n")[0]
        raise type(error)(
            f'{cause} Only metric="nan_euclidean" takes missing values. Choose it, or impute them.'
        ) from None
    settings.metric.check_values(rows, X)
    if settings.route == "sketches":
        few = as_dense(Rows(rows).spread(ROWS_CHECKED))
        check_layout(few, read_layout(few, sketch_order(settings.metric), settings.matrices))
    return rows


def with_remedy_for_sketches(error: ValueError) -> ValueError:
    """Sketches of another width, or with other names, come from another kind of fit."""
    is_mismatch = "is expecting" in str(error) or "feature names should match" in str(error)
    return ValueError(f"{error} {SAME_FIT_REMEDY}") if is_mismatch else error


def _validated_distances(model: Any, X: Any, *, reset: bool) -> Matrix:
    """A graph's order and explicit zeros mean something, so it is not made canonical."""
    X = numeric(X, "X")
    if sparse.issparse(X):
        X = sparse.csr_array(sort_graph_by_row_values(X, copy=True))
    options = {"accept_sparse": "csr", "ensure_non_negative": True}
    if reset:
        return within_float64(validate_data(model, X, **options), "X")
    # As in scikit-learn, a query's columns are matched to the training rows by place alone.
    return within_float64(check_array(X, input_name="X", estimator=model, **options), "X")
