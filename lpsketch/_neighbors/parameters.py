"""The arguments that the estimators share. Each estimator is a dataclass that adds its own."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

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
