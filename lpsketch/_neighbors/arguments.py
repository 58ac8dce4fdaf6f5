"""Checking an estimator's arguments, and deciding which kind of search they ask for."""

import warnings
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from lpsketch._approximate.options import SketchOptions
from lpsketch._approximate.shrinking import Shrinking
from lpsketch._core import checks
from lpsketch._core.checks import is_named
from lpsketch._index.settings import Route, Settings
from lpsketch._metrics.base import Metric
from lpsketch._metrics.mahalanobis import check_covariance
from lpsketch._metrics.minkowski import Minkowski
from lpsketch._metrics.names import named_metric, plain_minkowski
from lpsketch._sketch.layout import ESTIMATORS, Layout, resolve_estimator
from lpsketch._sketch.metric import SketchedLpMetric
from lpsketch._sketch.projections import PROJECTIONS
from lpsketch._sketch.shrunk import checked_prior

DEFAULT_P = 4
# What to tune for when n_neighbors is None, as it may be for radius queries.
DEFAULT_NEIGHBORS = 5
ALGORITHMS = ("auto", "ball_tree", "kd_tree", "brute")
# The projections that serve any p.
ANY_P_PROJECTIONS = ("learned", "folded")
SKETCH_ARGUMENTS = ("n_components", "projection", "estimator")
NAMED_NORMS = {1: "manhattan", 2: "euclidean", np.inf: "chebyshev"}


def uses_p(model: Any) -> bool:
    return is_named(model.metric, "minkowski") and "p" not in (model.metric_params or {})


def needs_even_p(model: Any) -> bool:
    """Whether the arguments ask for a random projection, or for sketches alone."""
    is_random = model.projection in PROJECTIONS or not checks.is_auto(model.estimator)
    return is_random or not model.rerank


def read_settings(model: Any, extra_neighbors: int = 0) -> Settings:
    _check_each(model)
    options = checked_options(model.metric, model.metric_params, model.p)
    if "p" in (model.metric_params or {}) and model.p is not None:
        warnings.warn(
            "Parameter p is found in metric_params. The corresponding parameter from __init__ "
            "is ignored. Set p=None to silence this.",
            SyntaxWarning,
            stacklevel=4,
        )
    asked = _sketch_options(model, extra_neighbors)
    is_exact = asked.target_recall == 1 or model.algorithm not in ("auto", "sketch")
    if isinstance(model.metric, SketchedLpMetric):
        return _for_sketches(model, asked, is_exact)
    algorithm = "auto" if model.algorithm == "sketch" else model.algorithm
    metric = plain_minkowski(model.metric, options) or named_metric(
        model.metric, options, algorithm
    )
    # Whether the distance is a sum of products of powers, as a random projection needs.
    is_minkowski = metric is not None and is_named(model.metric, "minkowski")
    expands = is_minkowski and options.get("w") is None and checks.is_even(options["p"])
    if is_minkowski and options["p"] < 1 and algorithm in ("ball_tree", "kd_tree"):
        raise ValueError(
            f'algorithm="{algorithm}" does not support 0 < p < 1, where the triangle inequality '
            'fails. Set algorithm="auto", which is exact there too.'
        )
    route: Route = "exact" if metric else "delegated"
    if not getattr(model, "rerank", True):
        _check_sketches_alone(model, options, expands, is_exact)
        route = "estimates"
    elif metric and metric.can_sketch and not is_exact and _is_asked(model, options, expands):
        route = "shortlist"
    if route in ("estimates", "shortlist"):
        asked = _checked(asked, route, options["p"] if expands else None)
    delegate = {name: getattr(model, name) for name in ("n_neighbors", "leaf_size", "n_jobs")}
    delegate |= {"metric": model.metric, "algorithm": algorithm, "metric_params": options}
    return Settings(route, metric or Metric(), asked, "shared", is_exact, delegate)


def effective_metric(model: Any) -> tuple[Any, dict[str, Any]]:
    """`effective_metric_` and `effective_metric_params_`, as scikit-learn sets them."""
    options = dict(model.metric_params or {})  # which `read_settings` has checked
    if not is_named(model.metric, "minkowski"):
        return model.metric, options
    p, weights = options.pop("p", model.p), options.pop("w", None)
    if weights is None and p in NAMED_NORMS:
        return NAMED_NORMS[p], options
    return "minkowski", options | {"p": p, "w": weights}


def _chosen(value: Any) -> Any:
    return None if checks.is_auto(value) else value


def _sketch_options(model: Any, extra_neighbors: int) -> SketchOptions:
    if not hasattr(model, "kneighbors"):  # a radius is always exact
        return SketchOptions()
    checks.check_count("n_components", model.n_components, auto=True)
    checks.check_option("projection", model.projection, ("auto", *ANY_P_PROJECTIONS, *PROJECTIONS))
    checks.check_option("estimator", model.estimator, ESTIMATORS)
    checks.check_flag("rerank", model.rerank)
    checks.check_count("n_candidates", model.n_candidates, auto=True)
    checks.check_share("target_recall", model.target_recall, one=True)
    n_components, n_candidates = _chosen(model.n_components), _chosen(model.n_candidates)
    return SketchOptions(
        n_neighbors=int(model.n_neighbors or DEFAULT_NEIGHBORS) + extra_neighbors,
        n_components=n_components and int(n_components),
        projection=_chosen(model.projection),
        estimator=_chosen(model.estimator),
        n_candidates=n_candidates and int(n_candidates),
        target_recall=float(model.target_recall),
        seed=checks.resolve_seed(model.random_state),
    )


def _check_feature_weights(given: Any) -> None:
    weights = np.asarray(given)
    valid = weights.dtype.kind in "biuf" and weights.ndim == 1 and np.isfinite(weights).all()
    wanted = "a finite number for each feature, with no negative weights"
    checks.require(valid and (weights >= 0).all(), "w", given, wanted)


def _check_each(model: Any) -> None:
    if model.n_neighbors is not None:
        checks.check_count("n_neighbors", model.n_neighbors)
    if model.p is not None:
        checks.check_order(model.p)
    sketching = ("sketch",) if hasattr(model, "kneighbors") else ()  # a radius is always exact
    checks.check_option("algorithm", model.algorithm, (*ALGORITHMS, *sketching))
    checks.check_count("leaf_size", model.leaf_size)
    options, verbose = model.metric_params, model.verbose
    checks.require(isinstance(options, dict | None), "metric_params", options, "a dict or None")
    checks.check_n_jobs(model.n_jobs)
    valid = isinstance(verbose, Integral) and int(verbose) >= 0
    checks.require(valid, "verbose", verbose, "an integer of at least 0")
    instance = model.metric is not SketchedLpMetric
    checks.require(instance, "metric", model.metric, "an instance, as in SketchedLpMetric()")


def checked_options(metric: Any, given: dict[str, Any] | None, p: Any) -> dict[str, Any]:
    """The metric's arguments, with `p` unless they have one."""
    options = dict(given or {})
    if is_named(metric, "minkowski"):
        checks.check_order(options.setdefault("p", p))
        if options.get("w") is not None:
            _check_feature_weights(options["w"])
    if is_named(metric, "mahalanobis") and "V" in options:
        check_covariance(options)
    return options


def _conflict(first: str, second: str, remedy: str) -> ValueError:
    return ValueError(f"{first} conflicts with {second}. {remedy}.")


def _described(model: Any, options: dict[str, Any]) -> str:
    return f"metric={model.metric!r}" + (f" with {options}" if options else "")


def _for_sketches(model: Any, asked: SketchOptions, is_exact: bool) -> Settings:
    metric, given = model.metric, "metric=SketchedLpMetric(...), whose input is sketches already,"
    for name in SKETCH_ARGUMENTS:
        if getattr(asked, name):
            remedy = "Set n_components and projection on the transformer, estimator on the metric"
            raise _conflict(given, f"{name}={getattr(model, name)!r}", remedy)
    if model.p not in (None, DEFAULT_P, metric.p):
        raise _conflict(given, f"p={model.p}", "Set p on the transformer and on the metric")
    if model.metric_params:
        raise _conflict(given, "metric_params", "Pass them to SketchedLpMetric itself")
    asked = replace(asked, estimator=resolve_estimator(metric.p, metric.estimator, metric.matrices))
    shrinking, by_default = None, metric.estimator == "auto" and metric.matrices == "shared"
    if metric.estimator == "shrunk" or (by_default and hasattr(model, "kneighbors")):
        shrinking = Shrinking.starting(
            None if metric.prior is None else checked_prior(metric.prior)
        )
    arguments = Minkowski(int(metric.p)), asked, metric.matrices, is_exact
    return Settings("sketches", *arguments, {}, shrinking)


def _check_sketches_alone(
    model: Any, options: dict[str, Any], expands: bool, is_exact: bool
) -> None:
    if not expands:
        remedy = 'Sketches alone need metric="minkowski", an even p and no feature weights'
        raise _conflict("rerank=False", _described(model, options), remedy)
    if is_exact:
        other = (
            "target_recall=1.0" if model.target_recall == 1 else f"algorithm={model.algorithm!r}"
        )
        raise _conflict("rerank=False", other, "Exact search needs the rows: set rerank=True")


def _is_asked(model: Any, options: dict[str, Any], expands: bool) -> bool:
    """Whether the arguments turn sketched search on, as in the table of docs/usage.md."""
    if expands:
        values = [getattr(model, name) for name in (*SKETCH_ARGUMENTS, "n_candidates")]
        return model.algorithm == "sketch" or not all(map(checks.is_auto, values))
    if model.algorithm == "sketch" and model.projection in PROJECTIONS:
        remedy = "Random projections need an even p and no weights: leave projection at 'auto'"
        raise _conflict(f"projection={model.projection!r}", _described(model, options), remedy)
    return model.algorithm == "sketch" or model.projection in ANY_P_PROJECTIONS


def _checked(asked: SketchOptions, route: Route, even_p: Any) -> SketchOptions:
    if not even_p:  # the estimators are for random projections
        return replace(asked, estimator=None)
    projection = f"projection={asked.projection!r}"
    if asked.projection in ANY_P_PROJECTIONS and asked.estimator:
        remedy = "The estimators are for random projections: leave one of the two at 'auto'"
        raise _conflict(projection, f"estimator={asked.estimator!r}", remedy)
    if asked.projection == "folded" and route == "estimates":
        remedy = "Folds rank rows and give no distances: set rerank=True, or another projection"
        raise _conflict(projection, "rerank=False", remedy)
    if route == "estimates" or asked.projection in PROJECTIONS or asked.estimator:
        # A transformer will do the work. Its limits are checked before any time goes on tuning.
        Layout.checked(even_p, asked.n_components or 1, "shared")
    return asked
