"""What the user asked for, checked and resolved."""

from typing import Any, Literal

from lpsketch._approximate.options import SketchOptions
from lpsketch._approximate.shrinking import Shrinking
from lpsketch._core.caching import cached_property
from lpsketch._core.state import record
from lpsketch._metrics.base import Metric

Route = Literal[
    "sketches",  # the input is sketches
    "delegated",  # scikit-learn searches
    "estimates",  # rerank=False
    "exact",
    "shortlist",  # sketches, and then true distances
]


@record
class Settings:
    route: Route
    metric: Metric  # an `Index` has fitted it to its rows
    sketching: SketchOptions
    matrices: str  # of input that is sketches
    every_pair: bool  # a per-pair estimator must score all pairs, not a shortlist
    delegate: dict[str, Any]  # arguments for scikit-learn, in case that it has to search
    # How a search of sketches starts, if "shrunk" is to rank them. The search stores its own.
    shrinking: Shrinking | None = None

    @cached_property
    def refines(self) -> bool:
        """Whether the rows are kept, and their true distances are ours to compute."""
        return self.route in ("exact", "shortlist")
