"""How much each neighbour counts in a vote or a mean."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lpsketch._core import checks
from lpsketch._core.checks import is_named
from lpsketch._core.pairs import Neighbours
from lpsketch._core.types import Array
from lpsketch._core.values import numeric
from lpsketch._neighbors.labels import each_output
from lpsketch._neighbors.queries import ragged


def check_weights(weights: Any) -> None:
    named = isinstance(weights, str) and weights in ("uniform", "distance")
    wanted = "'uniform', 'distance', a callable or None"
    checks.require(named or weights is None or callable(weights), "weights", weights, wanted)


def class_weights(given: Any, classes: Any) -> list[Array | None]:
    """For each output, the weight of each class, or None for "balanced"."""
    outputs = each_output(classes)
    each = given if isinstance(given, list | tuple) else [given] * len(outputs)
    wanted = f"None, 'balanced', a dict, or a list of {len(outputs)}: one for each output"
    is_valid = [isinstance(own, Mapping | None) or is_named(own, "balanced") for own in each]
    checks.require(len(each) == len(outputs) and all(is_valid), "class_weight", given, wanted)
    pairs = zip(each, outputs, strict=True)
    return [None if isinstance(own, str) else _by_class(own, known) for own, known in pairs]


def spelled_out(given: Any, classes: list[Array]) -> list[Any]:
    """With a weight for every class, so that it also suits rows that lack some of them."""
    return [
        "balanced" if weights is None else dict(zip(known.tolist(), weights, strict=True))
        for weights, known in zip(class_weights(given, classes), classes, strict=True)
    ]


def _by_class(given: Mapping[Any, Any] | None, known: Array) -> Array:
    if not given:
        return np.ones(len(known))
    labels = known.tolist()
    # As in scikit-learn, a class that these rows lack may have a weight only if all others do.
    is_matched = given.keys() <= set(labels) or given.keys() >= set(labels)
    checks.require(is_matched, "class_weight", given, f"keyed by the classes {known}")
    weights = [given.get(label, 1) for label in labels]
    is_valid = all(isinstance(each, Real) and 0 <= float(each) < np.inf for each in weights)
    wanted = "finite numbers, at least 0 and not all 0"
    checks.require(is_valid and any(weights), "class_weight", given, wanted)
    return np.array(weights, np.float64)


def is_uniform(weights: Any) -> bool:
    return not callable(weights) and weights != "distance"


def queries_of(counts: Array) -> Array:
    """The query of each neighbour, where they are listed query after query."""
    return np.repeat(np.arange(len(counts), dtype=np.intp), counts)


def neighbour_weights(found: Neighbours, model: Any) -> Array:
    """Of shape (queries, m). A neighbour at no distance has none, so a query may have none."""
    distances, has_distance = found.shown, ~np.isnan(found.distances)
    _check_weighable(distances, model)
    weights = model.weights
    result = _raw_weights(distances, weights)
    if result is None:
        return has_distance.astype(np.float64)
    if callable(weights):
        result = _checked(result, distances.shape, has_distance)
    result[~has_distance] = 0
    # An infinite weight, which is that of an exact match, leaves nothing to the finite ones.
    matches = np.isinf(result)
    if not callable(weights):
        matches = np.where(found.is_equal.any(axis=1, keepdims=True), found.is_equal, matches)
    result = np.where(matches.any(axis=1, keepdims=True), matches, result)
    check_some_count(result.any(axis=1) | ~has_distance.any(axis=1))
    return result


def radius_weights(distances: Array, counts: Array, model: Any) -> Array:
    """As `neighbour_weights`, for flat distances of which each query has `counts`."""
    _check_weighable(distances, model)
    weights = model.weights
    result = _raw_weights(ragged(distances, counts) if callable(weights) else distances, weights)
    if result is None:
        return np.ones(distances.shape)
    if callable(weights):
        result = list(result) if np.iterable(result) else []
        if len(result) != len(counts):
            raise ValueError(
                f"The 'weights' function is given {len(counts)} arrays of distances, one for each "
                "query, and must return as many arrays of weights."
            )
        rows = zip(result, counts.tolist(), strict=True)
        result = np.concatenate([_checked(row, (count,)) for row, count in rows])
    queries, matches = queries_of(counts), np.isinf(result)
    return np.where(np.isin(queries, queries[matches]), matches, result)


def _check_weighable(distances: Array, model: Any) -> None:
    """A square can be too small for float64 to keep its digits, though the rows' values are not."""
    if is_uniform(model.weights) or not is_named(model.effective_metric_, "sqeuclidean"):
        return
    if ((distances > 0) & (distances < np.finfo(float).tiny)).any():
        raise ValueError(
            "The squared distances to some neighbours are too small for float64 to weight them. "
            "Rescale the rows."
        )


def check_some_count(has_weight: ArrayLike, argument: str = "weights") -> None:
    if not np.all(has_weight):
        raise ValueError(
            f"All neighbors of some sample is getting zero weights. Change {argument!r} so that "
            "at least one neighbour of each query counts."
        )


def _raw_weights(distances: Array, weights: Any) -> Any:
    check_weights(weights)
    if callable(weights):
        return weights(distances.copy())
    if is_uniform(weights):
        return None
    with np.errstate(divide="ignore", over="ignore"):
        return 1 / distances


def _checked(given: Any, shape: tuple[int, ...], is_used: Array | bool = True) -> Array:
    """What a weight function returned, broadcast to `shape`. A masked weight counts nothing."""
    given = np.asarray(numeric(np.ma.filled(given, 0), "The result of the 'weights' function"))
    try:
        result = np.empty(shape)
        np.copyto(result, given)
    except (TypeError, ValueError):
        raise ValueError(
            f"The 'weights' function returned {given.dtype} of shape {given.shape}. It must "
            f"return real numbers that broadcast to the shape of the distances, {shape}."
        ) from None
    if not (result > -np.inf).all(where=is_used):
        raise ValueError(
            "The 'weights' function returned NaN or -inf. Check how it treats a distance of zero."
        )
    return result
