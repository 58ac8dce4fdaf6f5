"""Where an estimator's neighbours come from: its own index, or something that stands in for it."""

from typing import Any, Protocol

from scipy import sparse
from sklearn.neighbors import sort_graph_by_row_values
from sklearn.utils import check_array
from sklearn.utils.validation import validate_data

from lpsketch._core import checks
from lpsketch._core.rows import Rows, as_dense
from lpsketch._core.threads import Runner
from lpsketch._core.types import Array, Matrix
from lpsketch._core.values import numeric, within_float64
from lpsketch._exact.pairs import Neighbours, Pairs
from lpsketch._index.index import Index
from lpsketch._index.settings import Settings
from lpsketch._kernels.loading import with_fallback
from lpsketch._neighbors.arguments import is_named
from lpsketch._neighbors.borrowing import Watch
from lpsketch._sketch.recognition import ROWS_CHECKED, check_layout, read_layout


class Source(Protocol):
    """Its queries are those of `Index`, where None stands for the training rows."""

    def queries(self, model: Any, X: Any) -> Any:
        """The user's `X`, checked and in the form that the other two methods take."""

    def nearest(self, X: Any, count: int, among: Array | None, runner: Runner) -> Neighbours: ...

    def within(self, X: Any, radii: Array, among: Array | None, runner: Runner) -> Pairs: ...


class OwnIndex:
    """The usual `Source`. It refuses to go on once borrowed rows have been changed."""

    def __init__(self, index: Index) -> None:
        self.index, self._watch = index, Watch(index.held())

    def unchanged(self) -> Index:
        self._watch.check()
        return self.index

    def queries(self, model: Any, X: Any) -> Matrix | None:
        return None if X is None else validated(model, X, self.index.settings, reset=False)

    def nearest(self, X: Any, count: int, among: Array | None, runner: Runner) -> Neighbours:
        return with_fallback(lambda: self.unchanged().nearest(X, count, among, runner))

    def within(self, X: Any, radii: Array, among: Array | None, runner: Runner) -> Pairs:
        return with_fallback(lambda: self.unchanged().within(X, radii, among, runner))


def validated(model: Any, X: Any, settings: Settings, *, reset: bool) -> Matrix:
    if is_named(model.effective_metric_, "precomputed"):
        return _validated_distances(model, X, reset=reset)
    finite = "allow-nan" if is_named(model.effective_metric_, "nan_euclidean") else True
    rows = checks.validate_rows(model, X, reset=reset, ensure_all_finite=finite)
    if settings.route == "sketches":
        few = as_dense(Rows(rows).spread(ROWS_CHECKED))
        check_layout(few, read_layout(few, settings.metric.sketch_order, settings.matrices))
    return rows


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
