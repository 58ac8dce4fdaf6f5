"""What the user asked for, checked and resolved."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from lpsketch._core.norms import Norm
from lpsketch._core.types import Array

NAMED_ORDERS = {
    **dict.fromkeys(["manhattan", "cityblock", "l1"], 1),
    **dict.fromkeys(["euclidean", "l2"], 2),
    **dict.fromkeys(["chebyshev", "infinity"], np.inf),
}

Route = Literal[
    "sketches",  # the input is sketches
    "delegated",  # scikit-learn searches
    "estimates",  # rerank=False
    "exact",
    "shortlist",  # sketches, because the user asked for them
    "cheapest",  # shortlists or exact search
]


@dataclass(frozen=True)
class Settings:
    """None stands for "auto". The fields are part of the stored format."""

    route: Route
    p: float
    n_neighbors: int
    n_components: int | None
    projection: str | None
    estimator: str | None
    matrices: str
    n_candidates: int | None
    target_recall: float
    every_pair: bool  # a per-pair estimator must score all pairs, not a shortlist
    seed: int
    delegate: dict[str, Any]  # arguments for scikit-learn's NearestNeighbors
    weights: Array | None = None  # of the features
    # `fit` cannot know how many queries will come. It assumes a usual split for testing.
    queries_a_row: float = 0.25


def minkowski_norm(metric: Any, options: dict[str, Any]) -> Norm | None:
    """The norm that one of scikit-learn's metrics stands for, if it is one of ours."""
    if not isinstance(metric, str):
        return None
    if metric in NAMED_ORDERS and not options:
        return Norm(NAMED_ORDERS[metric])
    if metric != "minkowski" or not options.keys() <= {"p", "w"}:
        return None
    p, weights = float(options["p"]), options.get("w")
    return Norm(
        int(p) if p % 2 == 0 and p < 2**53 else p,
        None if weights is None else np.array(weights, float),
    )
