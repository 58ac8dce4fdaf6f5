"""Fast Minkowski distances and nearest neighbours, at every p.

The modules `theory`, `baselines`, `plot` and `distributed` load on first use.
"""

from importlib import import_module
from types import ModuleType

from lpsketch._neighbors.classifier import SketchKNeighborsClassifier
from lpsketch._neighbors.cv import SketchKNeighborsClassifierCV, SketchKNeighborsRegressorCV
from lpsketch._neighbors.distances import lp_distances, pairwise_distances
from lpsketch._neighbors.imputer import SketchKNNImputer
from lpsketch._neighbors.outliers import SketchLocalOutlierFactor
from lpsketch._neighbors.radius import (
    SketchRadiusNeighborsClassifier,
    SketchRadiusNeighborsRegressor,
    SketchRadiusNeighborsTransformer,
)
from lpsketch._neighbors.regressor import SketchKNeighborsRegressor
from lpsketch._neighbors.unsupervised import SketchKNeighborsTransformer, SketchNearestNeighbors
from lpsketch._sketch.metric import SketchedLpMetric
from lpsketch._sketch.transformer import LpSketchTransformer

__version__ = "0.5.0"

__all__ = [
    "LpSketchTransformer",
    "SketchKNNImputer",
    "SketchKNeighborsClassifier",
    "SketchKNeighborsClassifierCV",
    "SketchKNeighborsRegressor",
    "SketchKNeighborsRegressorCV",
    "SketchKNeighborsTransformer",
    "SketchLocalOutlierFactor",
    "SketchNearestNeighbors",
    "SketchRadiusNeighborsClassifier",
    "SketchRadiusNeighborsRegressor",
    "SketchRadiusNeighborsTransformer",
    "SketchedLpMetric",
    "lp_distances",
    "pairwise_distances",
]


def __getattr__(name: str) -> ModuleType:
    if name in ("baselines", "distributed", "plot", "theory"):
        return import_module(f"lpsketch.{name}")
    raise AttributeError(f"module 'lpsketch' has no attribute {name!r}")
