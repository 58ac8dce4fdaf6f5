"""A classifier's classes, and its labels as places among them."""

import warnings
from collections.abc import Set
from contextlib import suppress
from typing import Any

import numpy as np
from sklearn.exceptions import DataConversionWarning
from sklearn.utils.multiclass import check_classification_targets

from lpsketch._core.checks import quietly
from lpsketch._core.types import Array


def each_output(classes: Any) -> list[Array]:
    return classes if isinstance(classes, list) else [classes]


def warn_of_column_vector(stacklevel: int) -> None:
    message = "A column-vector y was passed when a 1d array was expected. Use y.ravel()."
    warnings.warn(message, DataConversionWarning, stacklevel=stacklevel)


def classes_in(y: Array) -> list[Array]:
    if y.ndim == 1 and y.dtype.kind in "biuU":
        labels = np.unique(y)
        # scikit-learn's slow check finds fault with such labels only if most are distinct.
        if 2 * len(labels) <= len(y):
            return [labels]
    columns = y.reshape(len(y), -1).T
    quietly(check_classification_targets, y if len(columns) > 1 else columns[0])
    return [np.unique(column) for column in columns]


def given_classes(given: Any, n_outputs: int, earlier: Any) -> list[Array]:
    """The `classes` of `partial_fit` for each output, together with any `earlier` ones."""
    try:
        outputs = list(given) if n_outputs > 1 else [given]
        known = [np.unique(list(each) if isinstance(each, Set) else each) for each in outputs]
    except (TypeError, ValueError):
        raise ValueError(
            f"classes={given!r} cannot be read. Give a list of labels of one kind, or such a "
            "list for each output."
        ) from None
    if earlier is None:
        return known
    before = each_output(earlier)
    if len(known) != len(before):
        raise ValueError(
            f"classes has labels for {len(known)} outputs, but the model has {len(before)}. "
            "Give the same outputs in every batch."
        )
    return list(map(_with_new_classes, before, known))


def _with_new_classes(earlier: Array, given: Array) -> Array:
    """In the earlier dtype if that can hold them. NumPy's own promotion may round large ones."""
    new = set(given.tolist()) - set(earlier.tolist())
    if not new:
        return earlier
    if not any(isinstance(label, float) and not label.is_integer() for label in new):
        for dtype in (earlier.dtype, None):
            with suppress(TypeError, ValueError, OverflowError):
                labels = sorted([*earlier.tolist(), *new])
                if (classes := np.array(labels, dtype)).tolist() == labels:
                    return classes
    raise ValueError(
        f"classes={given!r} cannot be added to the classes {earlier}. "
        "Give labels of the same kind, or start again with fit."
    )


def places_among(classes: Array, labels: Array) -> Array:
    return classes.searchsorted(labels.astype(classes.dtype, copy=False))


def encode_labels(columns: list[Array], classes: Any) -> Array:
    """Each label's place among its output's classes. Shape (rows, outputs)."""
    known = each_output(classes)
    if len(columns) != len(known):
        raise ValueError(f"y has {len(columns)} outputs, but there are classes for {len(known)}.")
    for column, labels in zip(columns, known, strict=True):
        unknown = set(np.unique(column).tolist()) - set(labels.tolist())
        if unknown:
            raise ValueError(
                f"y has labels that are not among the classes {labels}: {sorted(unknown)[:10]}. "
                "To add them, pass them to partial_fit as classes=[...]."
            )
    return np.column_stack(list(map(places_among, known, columns)))
