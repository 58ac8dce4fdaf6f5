"""What the user asked for, checked and resolved."""

from dataclasses import dataclass, replace
from typing import Any, Literal, Self

from lpsketch._approximate.options import SketchOptions
from lpsketch._approximate.shrinking import Shrinking
from lpsketch._core.types import State
from lpsketch._kernels.formulas import Powers
from lpsketch._metrics.base import Metric
from lpsketch._metrics.minkowski import Minkowski
from lpsketch._metrics.names import METRICS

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
    metric: Metric  # an `Index` has fitted it to its rows
    sketching: SketchOptions
    matrices: str  # of input that is sketches
    every_pair: bool  # a per-pair estimator must score all pairs, not a shortlist
    # Arguments for scikit-learn's NearestNeighbors. A metric in `METRICS` has them too, for its
    # name and parameters. They are empty for a Minkowski distance.
    delegate: dict[str, Any]
    # How a search of sketches starts, if "shrunk" is to rank them. The search stores its own.
    shrinking: Shrinking | None = None

    @property
    def refines(self) -> bool:
        """Whether the rows are kept, and their true distances are ours to compute."""
        return self.route in ("exact", "shortlist")

    def delegated(self) -> Self:
        """For scikit-learn, whose distances the metric must leave as they are."""
        return replace(self, route="delegated", metric=Minkowski(1))

    def state(self) -> State:
        formula = self.metric.formula
        p, weights, _ = formula if isinstance(formula, Powers) else (None, None, None)
        return {
            "route": self.route,
            "p": p,
            "weights": weights,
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
    def from_state(cls, state: State, arrays: State | None) -> Self:
        """`arrays` are those of the metric."""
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
            metric=_metric_from(state).having(arrays),
            sketching=sketching,
            matrices=state["matrices"],
            every_pair=state["every_pair"],
            delegate=state["delegate"],
        )


def _metric_from(state: State) -> Metric:
    delegate = state["delegate"]
    if state["route"] == "delegated":
        return Minkowski(1)
    if not delegate:
        return Minkowski(state["p"], state.get("weights"))
    metric = METRICS[delegate["metric"]].of(delegate["metric_params"])
    assert metric, "these arguments have been fitted"
    return metric
