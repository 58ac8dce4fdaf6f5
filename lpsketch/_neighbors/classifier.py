"""SketchKNeighborsClassifier, and the targets and votes that all classifiers share."""

from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import ClassifierMixin
from sklearn.neighbors import KNeighborsClassifier
from sklearn.utils import Tags

from lpsketch._core.rows import Rows, as_dense
from lpsketch._core.snapshots import reader
from lpsketch._core.storage import public
from lpsketch._core.threads import Runner, spans
from lpsketch._core.types import Array, MatrixLike
from lpsketch._neighbors.labels import (
    classes_in,
    each_output,
    encode_labels,
    given_classes,
    places_among,
    warn_of_column_vector,
)
from lpsketch._neighbors.parameters import with_shared_docs
from lpsketch._neighbors.supervised import Neighbourhoods, Supervised, SupervisedBase
from lpsketch._neighbors.weights import neighbour_weights, queries_of


class Classifier(ClassifierMixin, Supervised):
    classes_: Any

    def fit(self, X: MatrixLike, y: ArrayLike) -> Self:
        """Keep the rows of `X`, dense or sparse, with their labels, and set up the search."""
        return self._fit(X, y, partial=False)

    def partial_fit(self, X: MatrixLike, y: ArrayLike, classes: Any = None) -> Self:
        """Add rows and labels. If it fails, the model stays as it was.

        The first call needs `classes`: all labels, or a list of them for each output. In a later
        call, any new ones among `classes` are added to `classes_`.
        """
        if classes is None and not self.__sklearn_is_fitted__():
            raise ValueError("classes must be passed on the first call to partial_fit.")
        return self._fit(X, y, partial=True, classes=classes)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_label = True
        return tags

    def _read_targets(self, y: Any) -> Array:
        y = super()._read_targets(y)
        if y.dtype == object and any(label is None for label in y.flat):
            raise ValueError("y holds None. Give every row a label, or drop those that have none.")
        return y

    def _take_targets(self, y: Any, n_rows: int, *, first: bool, classes: Any) -> None:
        y = self._check_targets(y, n_rows)
        if y.shape[1:] == (1,):
            warn_of_column_vector(stacklevel=6)
        columns = list(y.reshape(n_rows, -1).T)
        if classes is not None:
            known = given_classes(classes, len(columns), None if first else self.classes_)
        elif first:
            known = classes_in(y)
        if first:
            self.outputs_2d_ = len(columns) > 1
        elif classes is not None:
            self._renumber_labels(known)
        if first or classes is not None:
            self.classes_ = known if self.outputs_2d_ else known[0]
        self._keep_targets(encode_labels(columns, self.classes_), first=first)

    def _class_counts(self) -> list[Array]:
        """For each output, the training rows of each class."""
        outputs = zip(as_dense(self._targets[:]).T, each_output(self.classes_), strict=True)
        return [np.bincount(labels, minlength=len(known)) for labels, known in outputs]

    def _renumber_labels(self, known: list[Array]) -> None:
        """Labels are kept as places among the sorted classes, which new classes move."""
        earlier = each_output(self.classes_)
        if list(map(len, earlier)) != list(map(len, known)):
            outputs = zip(known, earlier, as_dense(self._targets[:]).T, strict=True)
            columns = [places_among(new, old)[places] for new, old, places in outputs]
            self._targets = Rows(np.column_stack(columns))


@KNeighborsClassifier.register
@public
@with_shared_docs
class SketchKNeighborsClassifier(Classifier, SupervisedBase):
    """scikit-learn's `KNeighborsClassifier`, fast at every p.

    The search is exact unless sketches are asked for, as with ``projection="learned"``. Equal
    distances go to the lower index, tied votes to the lower label.

    Parameters
    ----------
    $weights
    $parameters

    Attributes
    ----------
    $classes
    $attributes

    Examples
    --------
    >>> from lpsketch import SketchKNeighborsClassifier
    >>> model = SketchKNeighborsClassifier(3).fit([[0], [1], [2], [3]], [0, 0, 1, 1])
    >>> model.predict([[1.1]])
    array([0])
    """

    @reader
    def predict(self, X: MatrixLike | None) -> Array:
        """The label that most neighbours have. ``X=None`` leaves each training row out."""
        found, is_left_out = self._neighbourhoods(X)
        columns, runner = [], self._runner()
        for output, known in enumerate(each_output(self.classes_)):
            best = winners(found, output, len(known), runner)
            for queries, prior in self._priors(found, output, len(known), is_left_out):
                best[queries] = prior.argmax(axis=1)
            columns.append(known[best])
        return np.column_stack(columns) if self.outputs_2d_ else columns[0]

    @reader
    def predict_proba(self, X: MatrixLike | None) -> Any:
        """Each class's share of the votes, or a list of such arrays for several outputs."""
        found, is_left_out = self._neighbourhoods(X)
        result = shares(found, self.classes_)
        for output, own in enumerate(result):
            for queries, prior in self._priors(found, output, own.shape[1], is_left_out):
                own[queries] = prior
        return result if self.outputs_2d_ else result[0]

    def _neighbourhoods(self, X: Any) -> tuple[Neighbourhoods, bool]:
        """And whether the queries are the training rows, each of which is left out."""
        queries = self._queries(X)
        found = self._kneighbors(queries, None)
        weights = neighbour_weights(found, self)
        counts = np.full(len(found.rows), found.rows.shape[1])
        targets = as_dense(self._targets.take(found.rows.ravel()))
        return Neighbourhoods(targets, weights.ravel(), counts), queries is None

    def _priors(
        self, found: Neighbourhoods, output: int, n_classes: int, is_left_out: bool
    ) -> Iterator[tuple[Array, Array]]:
        """Blocks of the queries that have no voter, with the shares of the training labels."""
        unvoted = np.flatnonzero(~found.weights.reshape(len(found.counts), -1).any(axis=1))
        if not len(unvoted):
            return
        totals = self._class_counts()[output]
        for span in spans(len(unvoted), self._runner().rows_within(16 * n_classes)):
            votes = np.tile(totals, (len(unvoted[span]), 1))
            if is_left_out:
                own = as_dense(self._targets.take(unvoted[span]))[:, output]
                votes[np.arange(len(votes)), own] -= 1
            yield unvoted[span], votes / votes.sum(axis=1, keepdims=True)


def count_votes(found: Neighbourhoods, output: int, n_classes: int) -> Array:
    """The votes of shape (queries, classes), from encoded labels."""
    cells = queries_of(found.counts) * n_classes + found.targets[:, output]
    votes = np.bincount(cells, found.weights, len(found.counts) * n_classes)
    return votes.astype(np.float64, copy=False).reshape(-1, n_classes)


def winners(found: Neighbourhoods, output: int, n_classes: int, runner: Runner) -> Array:
    """Each query's encoded label. With many classes, the votes of all queries would not fit."""
    blocks = found.blocks(runner.rows_within(8 * n_classes))
    best = [count_votes(block, output, n_classes).argmax(axis=1) for block in blocks]
    return np.concatenate(best)


def shares(found: Neighbourhoods, classes: Any) -> list[Array]:
    """For each output, each class's share of a query's votes, or zeros if it has none."""
    result = []
    for output, known in enumerate(each_output(classes)):
        votes = count_votes(found, output, len(known))
        totals = votes.sum(axis=1, keepdims=True)
        result.append(np.divide(votes, totals, out=votes, where=totals != 0))
    return result
