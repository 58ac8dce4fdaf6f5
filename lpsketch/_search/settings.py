"""What the user asked for, checked and resolved."""

from dataclasses import dataclass
from typing import Any, Literal

Route = Literal[
    "sketches",  # the input is sketches
    "delegated",  # scikit-learn searches
    "estimates",  # rerank=False
    "exact",
    "shortlist",  # sketches, because the user set one of their arguments
    "cheapest",  # shortlists or exact search
]


@dataclass(frozen=True)
class Settings:
    """None stands for "auto". The fields are part of the stored format."""

    route: Route
    p: int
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
