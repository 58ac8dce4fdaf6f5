import warnings

import pytest
from sklearn.base import clone
from sklearn.utils import estimator_checks as checks

import lpsketch
from lpsketch import (
    LpSketchTransformer,
    SketchKNeighborsClassifier,
    SketchKNeighborsRegressor,
    SketchKNeighborsTransformer,
    SketchKNNImputer,
    SketchLocalOutlierFactor,
    SketchNearestNeighbors,
    SketchRadiusNeighborsClassifier,
    SketchRadiusNeighborsRegressor,
    SketchRadiusNeighborsTransformer,
)

SETTINGS = [
    {},
    {"projection": "learned"},
    {"projection": "folded"},
    {"projection": "gaussian", "n_components": 16},
    {"rerank": False},
]
KINDS = [
    SketchKNeighborsClassifier,
    SketchKNeighborsRegressor,
    SketchKNeighborsTransformer,
    SketchNearestNeighbors,
]
ESTIMATORS = [kind(**settings) for kind in KINDS for settings in SETTINGS] + [
    SketchKNeighborsClassifier(p=3),
    SketchKNNImputer(),
    SketchLocalOutlierFactor(5),
    SketchLocalOutlierFactor(5, novelty=True),
    SketchRadiusNeighborsClassifier(),
    SketchRadiusNeighborsRegressor(),
    SketchRadiusNeighborsTransformer(),
    LpSketchTransformer(8),
    LpSketchTransformer(8, projection="hashed", matrices="independent"),
    LpSketchTransformer(8, projection="sparse", center=True),
]
TRANSFORMERS = [estimator for estimator in ESTIMATORS if hasattr(estimator, "transform")]


@checks.parametrize_with_checks(ESTIMATORS)
def test_scikit_learns_checks(estimator, check):
    if check.func is checks.check_class_weight_classifiers and "radius" in estimator.get_params():
        estimator = clone(estimator).set_params(radius=60)  # its rows have a spread of 20
    with warnings.catch_warnings():
        # scikit-learn's own validation says this of the checks' DOK matrices.
        warnings.filterwarnings("ignore", "Can't check dok sparse matrix")
        warnings.filterwarnings("ignore", "Duplicate values")  # their sparse rows do repeat
        check(estimator)


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=repr)
def test_column_names(estimator):
    checks.check_dataframe_column_names_consistency(type(estimator).__name__, estimator)


@pytest.mark.filterwarnings("ignore:X (has|does not have valid) feature names")  # mixed on purpose
@pytest.mark.parametrize("estimator", TRANSFORMERS, ids=repr)
@pytest.mark.parametrize(
    "check",
    [
        checks.check_get_feature_names_out_error,
        checks.check_transformer_get_feature_names_out,
        checks.check_transformer_get_feature_names_out_pandas,
        checks.check_set_output_transform,
        checks.check_set_output_transform_pandas,
        checks.check_global_output_transform_pandas,
    ],
)
def test_feature_names_and_set_output(estimator, check):
    check(type(estimator).__name__, estimator)


@pytest.mark.parametrize("name", [name for name in lpsketch.__all__ if name[0].isupper()])
def test_a_wrong_argument_names_the_public_class(name):
    kind = getattr(lpsketch, name)
    for method in ("__init__", "fit", "partial_fit", "remove", "kneighbors", "radius_neighbors"):
        if hasattr(kind, method) and not (name.endswith("CV") and method == "kneighbors"):
            with pytest.raises(TypeError, match=rf"^{name}\.{method}\(\) got an unexpected"):
                getattr(kind(), method)(sample_weight=None)
