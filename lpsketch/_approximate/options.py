"""What a sketched search is asked for."""

from lpsketch._core.state import record
from lpsketch._metrics.base import Metric


@record
class SketchOptions:
    """The estimators' arguments of these names. None stands for "auto"."""

    n_neighbors: int = 5
    n_components: int | None = None
    projection: str | None = None
    estimator: str | None = None
    n_candidates: int | None = None
    target_recall: float = 1.0
    seed: int = 0


def sketch_order(metric: Metric) -> int:
    """The p whose sketches stand for this metric's. A component has p - 1 values."""
    return metric.formula.even_order or 4
