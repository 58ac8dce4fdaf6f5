"""The metrics that we search, by scikit-learn's names for them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from sklearn.neighbors import VALID_METRICS

from lpsketch._core.rows import Rows
from lpsketch._metrics.angles import Correlation, Cosine
from lpsketch._metrics.base import Metric
from lpsketch._metrics.euclidean import Haversine, SquaredEuclidean, StandardizedEuclidean
from lpsketch._metrics.mahalanobis import Mahalanobis
from lpsketch._metrics.minkowski import Minkowski
from lpsketch._metrics.sets import Dice, Jaccard, RogersTanimoto, SokalSneath
from lpsketch._metrics.sums import BrayCurtis, Canberra, Hamming, NanEuclidean

METRICS: dict[str, type[Metric]] = {
    "braycurtis": BrayCurtis,
    "canberra": Canberra,
    "correlation": Correlation,
    "cosine": Cosine,
    "dice": Dice,
    "hamming": Hamming,
    "haversine": Haversine,
    "jaccard": Jaccard,
    "mahalanobis": Mahalanobis,
    "nan_euclidean": NanEuclidean,
    "rogerstanimoto": RogersTanimoto,
    "seuclidean": StandardizedEuclidean,
    "sokalsneath": SokalSneath,
    "sqeuclidean": SquaredEuclidean,
}
NAMED_ORDERS = {
    **dict.fromkeys(["manhattan", "cityblock", "l1"], 1),
    **dict.fromkeys(["euclidean", "l2"], 2),
    **dict.fromkeys(["chebyshev", "infinity"], np.inf),
}


def plain_minkowski(name: Any, options: Mapping[str, Any]) -> Minkowski | None:
    """For "minkowski" and the names of its orders. These are never left to scikit-learn."""
    if not isinstance(name, str):
        return None
    if name in NAMED_ORDERS and not options:
        return Minkowski(NAMED_ORDERS[name])
    if name != "minkowski" or not options.keys() <= {"p", "w"}:
        return None
    weights = options.get("w")
    return Minkowski(float(options["p"]), None if weights is None else np.array(weights, float))


def kind_of(name: Any) -> type[Metric] | None:
    return METRICS.get(name) if isinstance(name, str) else None


def takes_nan(name: Any) -> bool:
    return (kind_of(name) or Metric).takes_nan


def named_metric(name: Any, options: Mapping[str, Any], algorithm: str) -> Metric | None:
    """One of `METRICS`. Arguments that scikit-learn refuses are left to it."""
    kind = kind_of(name)
    if kind is None:
        return None
    if set(options) not in kind.parameters:
        required = sorted(set.union(*kind.parameters))
        if required and options.keys().isdisjoint(required):
            raise ValueError(
                f"metric={name!r} needs {' or '.join(map(repr, required))}, as the metric is not "
                "learned from X. An estimator takes it in metric_params."
            )
        return None
    if algorithm not in ("auto", "brute") and name not in VALID_METRICS[algorithm]:
        return None
    return kind.of(options)


def fitted_to(rows: Rows, metric: Metric) -> Metric | None:
    if rows.is_sparse and not metric.takes_sparse:
        [name] = (name for name, kind in METRICS.items() if kind is type(metric))
        raise needs_dense(name)
    return metric.fitted(rows)


def needs_dense(name: str) -> ValueError:
    return ValueError(
        f"Metric {name!r} not valid for sparse input: it needs dense rows. "
        "Pass X.toarray(), or choose another metric."
    )
