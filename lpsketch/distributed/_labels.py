"""A classifier's classes, from the labels that its shards hold."""

from typing import Any

import numpy as np

from lpsketch._core.types import Array
from lpsketch._neighbors.labels import each_output, encode_labels, given_classes
from lpsketch._neighbors.radius import outlier_labels
from lpsketch.distributed._shards import Summary


def agreed_classes(summaries: list[Summary], given: Any, earlier: Any) -> Any:
    """`classes_`: the `earlier` ones and those `given`, or else all that the shards hold."""
    outputs = zip(*(summary.labels for summary in summaries), strict=True)
    seen = [np.unique(np.concatenate([labels for labels, _ in output])) for output in outputs]
    known = seen if earlier is None else each_output(earlier)
    if given is not None:
        known = given_classes(given, len(seen), earlier)
    longest = max(map(len, seen))
    encode_labels([np.resize(labels, longest) for labels in seen], known)  # refuses unknown ones
    return known if len(known) > 1 else known[0]


def encoded(labels: Array, classes: Any) -> Array:
    """Labels of any number of rows, even none, as a classifier keeps them."""
    return encode_labels(list(labels.reshape(len(labels), len(each_output(classes))).T), classes)


def agreed_outlier_labels(summaries: list[Summary], given: Any, classes: Any) -> list[Any] | None:
    """`outlier_label_`, with the most frequent labels counted over all shards."""
    if not (isinstance(given, str) and given == "most_frequent"):
        return outlier_labels(given, each_output(classes))
    result = []
    for output, known in enumerate(each_output(classes)):
        held = (summary.labels[output] for summary in summaries)
        labels, counts = map(np.concatenate, zip(*held, strict=True))
        result.append(known[np.bincount(known.searchsorted(labels), counts).argmax()])
    return result
