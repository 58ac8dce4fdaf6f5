"""What a sketched search is asked for, and what it reports."""

from dataclasses import dataclass
from typing import NamedTuple

from lpsketch._sketch.metric import SketchedLpMetric
from lpsketch._sketch.transformer import LpSketchTransformer


@dataclass(frozen=True)
class SketchOptions:
    """The estimators' arguments of these names. None stands for "auto"."""

    n_neighbors: int
    n_components: int | None
    projection: str | None
    estimator: str | None
    n_candidates: int | None
    target_recall: float
    seed: int


class Report(NamedTuple):
    """What a search is, in the names of the estimators' fitted attributes."""

    search_: str
    projection_: str | None = None
    n_components_: int | None = None
    n_candidates_: int | None = None
    transformer_: LpSketchTransformer | None = None
    metric_: SketchedLpMetric | None = None
