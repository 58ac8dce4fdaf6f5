"""SketchKNeighborsClassifier, and the targets and votes that all classifiers share."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Self
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import ClassifierMixin
from sklearn.neighbors import KNeighborsClassifier
from sklearn.utils import Tags

from lpsketch._core.rows import Rows, as_dense
from lpsketch._core.snapshots import reader
from lpsketch._core.storage import public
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
from lpsketch._neighbors.weights import (
    check_some_count,
    class_weights,
    neighbour_weights,
    queries_of,
)

# By a model's targets, which never change. A query cannot cache them, as it copies the model.
_COUNTS: WeakKeyDictionary[Rows, list[Array]] = WeakKeyDictionary()


class Classifier(ClassifierMixin, Supervised):
    classes_: Any
    class_weight: Any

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
        class_weights(self.class_weight, self.classes_)  # so that bad ones fail now
        self._keep_targets(encode_labels(columns, self.classes_), first=first)

    def _class_counts(self) -> list[Array]:
        """For each output, the training rows of each class."""
        if self._targets not in _COUNTS:
            outputs = zip(as_dense(self._targets[:]).T, each_output(self.classes_), strict=True)
            _COUNTS[self._targets] = [np.bincount(y, minlength=len(known)) for y, known in outputs]
        return _COUNTS[self._targets]

    def _training_counts(self, found: Neighbourhoods, output: int) -> Array:
        """Of each class, or of shape (queries, classes) if each query leaves itself out."""
        counts = self._class_counts()[output]
        if found.left_out is None:
            return counts
        return counts - (found.left_out[:, output, None] == np.arange(len(counts)))

    def _weigh(
        self, votes: Array, found: Neighbourhoods, output: int, weights: Array | None
    ) -> Array:
        """In place, by the output's `class_weights`, but for a factor that all classes share."""
        if weights is None:  # dividing, unlike multiplying by a rounded inverse, keeps a tie a tie
            return np.divide(votes, np.maximum(self._training_counts(found, output), 1), out=votes)
        return np.multiply(votes, weights, out=votes)

    def _votes(self, found: Neighbourhoods, output: int, weights: Array | None) -> Array:
        """Of shape (queries, classes)."""
        n_classes = len(each_output(self.classes_)[output])
        cells = queries_of(found.counts) * n_classes + found.targets[:, output]
        votes = np.bincount(cells, found.weights, len(found.counts) * n_classes)
        votes = votes.astype(float, copy=False).reshape(-1, n_classes)
        return self._weigh(votes, found, output, weights)

    def _winners(self, found: Neighbourhoods) -> list[Array]:
        """For each output, each query's encoded label, or -1 if it has no votes."""
        result, runner = [], self._runner()
        for output, weights in enumerate(class_weights(self.class_weight, self.classes_)):
            size, best = runner.rows_within(32 * len(each_output(self.classes_)[output])), []
            for block in found.blocks(size):  # all votes at once may not fit
                votes = self._votes(block, output, weights)
                best.append(np.where(votes.any(axis=1), votes.argmax(axis=1), -1))
            result.append(np.concatenate(best))
        return result

    def _shares(self, found: Neighbourhoods) -> list[Array]:
        """For each output, each class's share of a query's votes, or zeros if it has none."""
        result = []
        for output, weights in enumerate(class_weights(self.class_weight, self.classes_)):
            votes = self._votes(found, output, weights)
            totals = votes.sum(axis=1, keepdims=True)
            result.append(np.divide(votes, totals, out=votes, where=totals != 0))
        return result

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
@dataclass(repr=False, eq=False)
class SketchKNeighborsClassifier(Classifier, SupervisedBase):
    """scikit-learn's `KNeighborsClassifier`, fast at every p.

    The search is exact unless sketches are asked for, as with ``algorithm="sketch"``. Equal
    distances go to the lower index, tied votes to the lower label.

    Parameters
    ----------
    $weights
    $class_weight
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

    _: KW_ONLY
    class_weight: Any = None

    # Whether the shares of all left-out rows will be compared with each other. Leaving a row out
    # of the "balanced" counts would then give its label away, by breaking each tie in its favour.
    _are_shares_pooled = False

    @reader
    def predict(self, X: MatrixLike | None) -> Array:
        """The label that has most votes. ``X=None`` leaves each training row out."""
        winners, classes = self._winners(self._neighbourhoods(X)), each_output(self.classes_)
        columns = [known[best] for known, best in zip(classes, winners, strict=True)]
        return np.column_stack(columns) if self.outputs_2d_ else columns[0]

    @reader
    def predict_proba(self, X: MatrixLike | None) -> Any:
        """Each class's share of the votes, or a list of such arrays for several outputs."""
        found = self._neighbourhoods(X)
        result = self._shares(found._replace(left_out=None) if self._are_shares_pooled else found)
        return result if self.outputs_2d_ else result[0]

    def _neighbourhoods(self, X: Any) -> Neighbourhoods:
        queries = self._queries(X)
        found = self._kneighbors(queries, None)
        weights = neighbour_weights(found, self)
        counts = np.full(len(found.rows), found.rows.shape[1])
        targets = as_dense(self._targets.take(found.rows.ravel()))
        return Neighbourhoods(targets, weights.ravel(), counts, self._left_out(queries))

    def _votes(self, found: Neighbourhoods, output: int, weights: Array | None) -> Array:
        """All training rows vote for a query that has no neighbour at any distance."""
        votes = super()._votes(found, output, weights)
        if len(unvoted := np.flatnonzero(~votes.any(axis=1))):
            check_some_count(found.sums(found.weights != 0)[unvoted] == 0, "class_weight")
            some = found._replace(
                left_out=None if found.left_out is None else found.left_out[unvoted]
            )
            counts = votes[unvoted] + self._training_counts(some, output)
            priors = self._weigh(counts, some, output, weights)
            check_some_count(priors.any(axis=1), "class_weight")
            votes[unvoted] = priors
        return votes
