"""The classifier, regressor and transformer that use all rows within a radius."""

import warnings
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from sklearn.neighbors import (
    RadiusNeighborsClassifier,
    RadiusNeighborsRegressor,
    RadiusNeighborsTransformer,
)

from lpsketch._core import checks
from lpsketch._core.checks import is_named
from lpsketch._core.pairs import Pairs
from lpsketch._core.snapshots import reader
from lpsketch._core.storage import public
from lpsketch._core.types import Array, Graph, MatrixLike
from lpsketch._neighbors.classifier import Classifier
from lpsketch._neighbors.labels import each_output
from lpsketch._neighbors.parameters import ExactParameters, with_shared_docs
from lpsketch._neighbors.queries import RadiusQueries
from lpsketch._neighbors.regressor import Regressor
from lpsketch._neighbors.supervised import Neighbourhoods, RadiusSupervised
from lpsketch._neighbors.unsupervised import GraphTransformer
from lpsketch._neighbors.weights import check_some_count, is_uniform


@RadiusNeighborsClassifier.register
@public
@with_shared_docs
@dataclass(repr=False, eq=False)
class SketchRadiusNeighborsClassifier(Classifier, RadiusSupervised, ExactParameters):
    """scikit-learn's `RadiusNeighborsClassifier`: a vote among the rows within a radius.

    The search is always exact. Tied votes go to the lower label.

    Parameters
    ----------
    $radius
    $weights
    $class_weight
    outlier_label : label, list of labels, "most_frequent" or None, default=None
        The answer for a query with no neighbours, or one for each output. None makes such
        a query an error.
    $exact_parameters

    Attributes
    ----------
    $classes
    outlier_label_ : list or None
        The outlier label of each output.
    $fitted

    Examples
    --------
    >>> from lpsketch import SketchRadiusNeighborsClassifier
    >>> model = SketchRadiusNeighborsClassifier(outlier_label="most_frequent")
    >>> model.fit([[0], [1], [5]], [0, 0, 1]).predict([[4.5], [20]])
    array([1, 0])
    """

    radius: float = 1.0
    _: KW_ONLY
    weights: Any = "uniform"
    outlier_label: Any = None
    class_weight: Any = None

    @reader
    def predict(self, X: MatrixLike | None) -> Array:
        """The label that most neighbours have. ``X=None`` leaves each training row out."""
        winners, columns = self._winners(self._checked_neighbourhoods(X)), []
        for output, known in enumerate(each_output(self.classes_)):
            best = winners[output]
            if self.outlier_label_ is None:
                check_some_count(best >= 0, "class_weight")
            else:  # it comes last, and so has the place of no votes
                known = _with_label(known, self.outlier_label_[output])
            columns.append(known[best])
        return np.column_stack(columns) if self.outputs_2d_ else columns[0]

    @reader
    def predict_proba(self, X: MatrixLike | None) -> Any:
        """Each class's share of the votes, or a list of such arrays for several outputs.

        A query with no neighbours gives all to its outlier label, or zeros if that is no class.
        """
        found = self._checked_neighbourhoods(X)
        result = self._shares(found)
        if self.outlier_label_ is None:
            check_some_count([shares.any(axis=1) for shares in result], "class_weight")
        for output, label in enumerate(self.outlier_label_ or ()):
            result[output][found.counts == 0] = each_output(self.classes_)[output] == label
        return result if self.outputs_2d_ else result[0]

    def _checked_neighbourhoods(self, X: Any) -> Neighbourhoods:
        found = self._neighbourhoods(X)
        outliers = np.flatnonzero(found.counts == 0)
        if self.outlier_label_ is None:
            if len(outliers):
                raise ValueError(
                    f"No neighbors found for test samples {outliers!r} within "
                    f"radius={self.radius}. Use a larger radius, or set outlier_label."
                )
            check_some_count(found.sums(found.weights != 0))
        elif len(outliers):
            for known, label in zip(each_output(self.classes_), self.outlier_label_, strict=True):
                if label not in known:
                    warnings.warn(
                        f"Outlier label {label} is not in training classes, so a query with no "
                        "neighbours has a probability of 0 for every class.",
                        stacklevel=4,
                    )
        return found

    def _take_targets(self, y: Any, n_rows: int, *, first: bool, classes: Any) -> None:
        super()._take_targets(y, n_rows, first=first, classes=classes)
        self.outlier_label_ = self._outlier_labels()

    def _drop_targets(self, is_removed: Array) -> None:
        super()._drop_targets(is_removed)
        self.outlier_label_ = self._outlier_labels()

    def _outlier_labels(self) -> list[Any] | None:
        given, classes = self.outlier_label, each_output(self.classes_)
        if given is None:
            return None
        if is_named(given, "most_frequent"):
            outputs = zip(classes, self._class_counts(), strict=True)
            return [known[counts.argmax()] for known, counts in outputs]
        several = np.iterable(given) and not isinstance(given, str | bytes)
        labels = list(given) if several else [given] * len(classes)
        wanted = f"one label, or a list of {len(classes)}: one for each output"
        checks.require(len(labels) == len(classes), "outlier_label", given, wanted)
        for label, known in zip(labels, classes, strict=True):
            # Text among numbers would turn every prediction into text.
            alike = known.dtype == object or isinstance(label, str) == (known.dtype.kind == "U")
            wanted = f"a scalar of the same kind as the classes {known}, for each output"
            checks.require(np.isscalar(label) and alike, "outlier_label", given, wanted)
        return labels


@RadiusNeighborsRegressor.register
@public
@with_shared_docs
@dataclass(repr=False, eq=False)
class SketchRadiusNeighborsRegressor(Regressor, RadiusSupervised, ExactParameters):
    """scikit-learn's `RadiusNeighborsRegressor`: the mean target of the rows within a radius.

    The search is always exact.

    Parameters
    ----------
    $radius
    $weights
    $exact_parameters

    Attributes
    ----------
    $fitted

    Examples
    --------
    >>> from lpsketch import SketchRadiusNeighborsRegressor
    >>> SketchRadiusNeighborsRegressor().fit([[0], [1], [5]], [0, 3, 9]).predict([[0.5]])
    array([1.5])
    """

    radius: float = 1.0
    _: KW_ONLY
    weights: Any = "uniform"

    @reader
    def predict(self, X: MatrixLike | None) -> Array:
        """The weighted mean of the neighbours' targets, or NaN, with a warning, if there are none.

        ``X=None`` leaves each training row out.
        """
        found = self._neighbourhoods(X)
        targets = found.targets
        totals = np.where(found.counts, found.sums(found.weights), np.nan)
        check_some_count(totals != 0)
        columns = targets.T if targets.ndim > 1 else [targets]
        means = np.column_stack([found.sums(column * found.weights) / totals for column in columns])
        if not found.counts.all():
            warnings.warn(
                "One or more samples have no neighbors within specified radius; predicting NaN. "
                "Use a larger radius to reach them.",
                stacklevel=3,
            )
        if is_uniform(self.weights) and targets.dtype == np.float32:  # as a plain mean would be
            means = means.astype(np.float32)
        return means.reshape(len(means), *targets.shape[1:])


@RadiusNeighborsTransformer.register
@public
@with_shared_docs
@dataclass(repr=False, eq=False)
class SketchRadiusNeighborsTransformer(GraphTransformer, RadiusQueries, ExactParameters):
    """scikit-learn's `RadiusNeighborsTransformer`: rows to a graph of the training rows near them.

    The search is always exact.

    Parameters
    ----------
    mode : {"distance", "connectivity"}, default="distance"
        What the graph holds.
    $radius
    $exact_parameters

    Attributes
    ----------
    $fitted

    Examples
    --------
    >>> from lpsketch import SketchRadiusNeighborsTransformer
    >>> SketchRadiusNeighborsTransformer(radius=2).fit([[0], [2], [5]]).transform([[4]]).toarray()
    array([[0., 2., 1.]])
    """

    _: KW_ONLY
    mode: str = "distance"
    radius: float = 1.0

    def transform(self, X: MatrixLike) -> Graph:
        """The CSR graph, of shape (n_queries, n_samples_fit_)."""
        return self.radius_neighbors_graph(X, mode=self.mode)

    def _with_own_rows(self, X: MatrixLike) -> Pairs:
        pairs, is_stray = self._within(X, None)[0], np.ones(self.n_samples_fit_, bool)
        is_stray[pairs.queries[pairs.distances == 0]] = False
        if not len(strays := np.flatnonzero(is_stray)):
            return pairs
        others = pairs.where((pairs.queries != pairs.rows) | ~is_stray[pairs.queries])
        return Pairs.joined([others, Pairs(strays, strays, np.zeros(len(strays)))]).in_order()


def _with_label(known: Array, label: Any) -> Array:
    """The classes and then `label`, in their own dtype if that can hold it."""
    wide = np.append(known, np.array(label, object if known.dtype == object else None))
    with np.errstate(invalid="ignore"):
        narrow = wide.astype(known.dtype)
    return narrow if narrow[-1] == label else wide
