"""A classifier's classes, from the labels that its shards hold."""

from typing import Any

import numpy as np

from lpsketch._core.types import Array
from lpsketch._neighbors.labels import each_output, encode_labels, given_classes, places_among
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


def class_counts(summaries: list[Summary], classes: Any) -> list[Array]:
    """As `Classifier._class_counts`, over all shards."""
    result = []
    for output, known in enumerate(each_output(classes)):
        held = (summary.labels[output] for summary in summaries)
        labels, counts = map(np.concatenate, zip(*held, strict=True))
        result.append(np.bincount(places_among(known, labels), counts, len(known)))
    return result
