"""What the user asked for, checked and resolved."""

from dataclasses import dataclass, replace
from typing import Any, Literal, Self

from lpsketch._approximate.options import SketchOptions
from lpsketch._approximate.shrinking import Shrinking
from lpsketch._core.norms import Norm
from lpsketch._core.types import State

Route = Literal[
    "sketches",  # the input is sketches
    "delegated",  # scikit-learn searches
    "estimates",  # rerank=False
    "exact",
    "shortlist",  # sketches, and then true distances
]


@dataclass(frozen=True)
class Settings:
    route: Route
    norm: Norm
    sketching: SketchOptions
    matrices: str  # of input that is sketches
    every_pair: bool  # a per-pair estimator must score all pairs, not a shortlist
    # Arguments for scikit-learn's NearestNeighbors. A metric in `MAPS` has them too, for its
    # parameters and in case no map suits the rows. They are empty for a Minkowski distance.
    delegate: dict[str, Any]
    # How a search of sketches starts, if "shrunk" is to rank them. The search stores its own.
    shrinking: Shrinking | None = None

    @property
    def refines(self) -> bool:
        """Whether the rows are kept, and their true distances are ours to compute."""
        return self.route in ("exact", "shortlist")

    def delegated(self) -> Self:
        """For scikit-learn, whose distances the norm must leave as they are."""
        return replace(self, route="delegated", norm=Norm(1))

    def state(self) -> State:
        return {
            "route": self.route,
            "p": self.norm.p,
            "weights": self.norm.weights,
            "n_neighbors": self.sketching.n_neighbors,
            "n_components": self.sketching.n_components,
            "projection": self.sketching.projection,
            "estimator": self.sketching.estimator,
            "n_candidates": self.sketching.n_candidates,
            "target_recall": self.sketching.target_recall,
            "seed": self.sketching.seed,
            "matrices": self.matrices,
            "every_pair": self.every_pair,
            "delegate": self.delegate,
        }

    @classmethod
    def from_state(cls, state: State) -> Self:
        sketching = SketchOptions(
            n_neighbors=state["n_neighbors"],
            n_components=state["n_components"],
            projection=state["projection"],
            estimator=state["estimator"],
            n_candidates=state["n_candidates"],
            target_recall=state["target_recall"],
            seed=state["seed"],
        )
        return cls(
            route=state["route"],
            norm=Norm(state["p"], state.get("weights")),
            sketching=sketching,
            matrices=state["matrices"],
            every_pair=state["every_pair"],
            delegate=state["delegate"],
        )
