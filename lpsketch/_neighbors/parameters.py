"""The arguments that the estimators share, and their docs. Each estimator adds its own."""

from dataclasses import KW_ONLY, dataclass
from textwrap import indent
from typing import Any, TypeVar

import numpy as np


@dataclass(repr=False, eq=False)
class ExactParameters:
    _: KW_ONLY
    algorithm: str = "auto"
    leaf_size: int = 30
    p: Any = 4
    metric: Any = "minkowski"
    metric_params: dict[str, Any] | None = None
    n_jobs: int | None = None


@dataclass(repr=False, eq=False)
class SketchParameters(ExactParameters):
    _: KW_ONLY
    n_components: int | str = "auto"
    projection: str = "auto"
    estimator: str = "auto"
    rerank: bool = True
    n_candidates: int | str = "auto"
    target_recall: float = 0.99
    random_state: int | np.random.RandomState | None = 0
    verbose: int = 0


T = TypeVar("T")

SHARED = {
    "weights": """\
weights : {"uniform", "distance"}, callable or None, default="uniform"
    How neighbours count. A callable maps an array of distances to one of weights.""",
    "class_weight": """\
class_weight : dict, "balanced", a list of them for several outputs, or None, default=None
    Multiplies the vote of each neighbour, by its class. A class that the dict lacks has the
    weight 1. "balanced" is inverse to the class's number of rows in the model, as it stands.""",
    "radius": """\
radius : float, default=1.0
    Rows at this distance or less are neighbours.""",
    "classes": """\
classes_ : array, or a list of arrays for several outputs
    The labels, sorted.
outputs_2d_ : bool
    Whether there are several outputs.""",
    "fitted": """\
effective_metric_, effective_metric_params_, n_samples_fit_, n_features_in_, feature_names_in_
    As in scikit-learn.""",
    "n_neighbors": """\
n_neighbors : int, default=5
    The number of neighbours, m.""",
    "exact_parameters": """\
algorithm : {"auto", "sketch", "ball_tree", "kd_tree", "brute"}, default="auto"
    "sketch" turns on sketched search, except in the radius estimators, which have none. The last
    three rule it out. For the metrics that lpsketch searches itself, the cheapest exact method is
    taken, whichever is named.
leaf_size : int, default=30
    For scikit-learn's trees, which serve the other metrics.
p : float, default=4
    The order of the Minkowski distance: any number above 0, or infinity.
metric : str, callable or SketchedLpMetric, default="minkowski"
    Any of scikit-learn's. lpsketch searches all the common ones itself, as the table in
    docs/usage.md shows. With a `SketchedLpMetric`, the input is sketches.
metric_params : dict or None, default=None
    Further arguments of the metric, such as the feature weights "w".
n_jobs : int or None, default=None
    Threads. None takes as many as BLAS may use.""",
    "sketch_parameters": """\
n_components : int or "auto", default="auto"
    k. A sketch has (p - 1) * k values for each row, or 3k if p is not even.
projection : str, default="auto"
    "auto" is "folded" for dense rows of 2048 columns or more, and "learned" for others. Naming
    either turns on sketched search, at any p. So do the random projections of
    `LpSketchTransformer`, at even p.
estimator : str, default="auto"
    One of `SketchedLpMetric`'s, for a random projection. "auto" takes whichever of "difference",
    "calibrated" and "shrunk" ranks a sample best.
rerank : bool, default=True
    Rank the shortlist by true distance. False keeps no rows, and returns estimates.
n_candidates : int or "auto", default="auto"
    The length of the shortlist. With "auto", each query lengthens its own as far as it needs.
target_recall : float, default=0.99
    The share of true neighbours that a sketched search aims for. It does not turn one on, and
    1.0 rules one out.
random_state : int, RandomState or None, default=0
    Decides the tuning sample and the projection.
verbose : int, default=0
    1 prints what `fit` chose, the progress of long calls, and the share of a sketched search's
    queries that went to exact search.""",
    "attributes": """\
search_ : {"sketch", "exact"}
    Which the arguments asked for. A sketched search hands some or all queries to exact search.
projection_, n_components_, n_candidates_ : str, int and int, or None
    The projection and k in use, and the length at which a shortlist starts, where there is one.
recall_ : float or None
    The mean recall of a sample of training rows, which says nothing of rarer kinds. A folded or
    random search measures it when it is first read. With `rerank=False` it is that within a
    subsample, and so higher than among all rows. 1.0 for exact search. None if the input is
    sketches, or if rows were added with `rerank=False`.
transformer_, metric_ : LpSketchTransformer and SketchedLpMetric, or None
    What does the work for a random projection. `metric_` holds the estimator and the prior, so
    in a search of sketches alone it gives the distances of `kneighbors`.""",
}
SHARED["attributes"] += "\n" + SHARED["fitted"]

SHARED["search_parameters"] = SHARED["exact_parameters"] + "\n" + SHARED["sketch_parameters"]
SHARED["parameters"] = SHARED["n_neighbors"] + "\n" + SHARED["search_parameters"]


def with_shared_docs(cls: T) -> T:
    """Fill in `$name` in a class's docstring."""
    doc = cls.__doc__ or ""
    # Python 3.13 strips a docstring's indentation, and earlier ones do not.
    margin = "    " if "\n    Parameters" in doc else ""
    for name, text in SHARED.items():
        doc = doc.replace(f"${name}", indent(text, margin).lstrip())
    cls.__doc__ = doc
    return cls
