"""Checking an estimator's arguments, and deciding which kind of search they ask for."""

import warnings
from copy import deepcopy
from numbers import Integral
from typing import Any

import numpy as np

from lpsketch._approximate.options import SketchOptions
from lpsketch._approximate.shrinking import Shrinking
from lpsketch._core import checks
from lpsketch._index.settings import Route, Settings
from lpsketch._metrics.base import Metric
from lpsketch._metrics.minkowski import Minkowski
from lpsketch._metrics.names import METRICS, named_metric, plain_minkowski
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


def is_named(metric: object, name: str) -> bool:
    return isinstance(metric, str) and metric == name


def uses_p(model: Any) -> bool:
    return is_named(model.metric, "minkowski") and "p" not in (model.metric_params or {})


def read_settings(model: Any, extra_neighbors: int = 0) -> Settings:
    _check_each(model)
    options = _metric_options(model)
    if "p" in (model.metric_params or {}) and model.p is not None:
        warnings.warn(
            "Parameter p is found in metric_params. The corresponding parameter from __init__ "
            "is ignored. Set p=None to silence this.",
            SyntaxWarning,
            stacklevel=4,
        )
    algorithm = "auto" if model.algorithm == "sketch" else model.algorithm
    plain = plain_minkowski(model.metric, options)
    metric = plain or named_metric(model.metric, options, algorithm)
    route = _route(model, options, metric)
    estimator, matrices, delegate = _chosen(model.estimator), "shared", {}
    if route == "sketches":
        estimator = resolve_estimator(model.metric.p, model.metric.estimator, model.metric.matrices)
        metric, matrices = Minkowski(int(model.metric.p)), model.metric.matrices
    elif plain is None:
        # A stored model makes its metric from these again, so they must not change with the user's.
        options = deepcopy(options) if metric else options
        names = "n_neighbors", "leaf_size", "metric", "n_jobs"
        delegate = {name: getattr(model, name) for name in names}
        delegate |= {"algorithm": algorithm, "metric_params": options}
    if route == "shortlist" and not _expands(model, options, metric):
        estimator = None  # it is for random projections
    n_components, n_candidates = _chosen(model.n_components), _chosen(model.n_candidates)
    sketching = SketchOptions(
        n_neighbors=int(model.n_neighbors or DEFAULT_NEIGHBORS) + extra_neighbors,
        n_components=n_components and int(n_components),
        projection=_chosen(model.projection),
        estimator=estimator,
        n_candidates=n_candidates and int(n_candidates),
        target_recall=float(model.target_recall),
        seed=checks.resolve_seed(model.random_state),
    )
    every_pair = _asks_for_exact(model)
    shrinking = _shrinking(model) if route == "sketches" else None
    metric = metric or Minkowski(1)
    return Settings(route, metric, sketching, matrices, every_pair, delegate, shrinking)


def effective_metric(model: Any) -> tuple[Any, dict[str, Any]]:
    """`effective_metric_` and `effective_metric_params_`, as scikit-learn sets them."""
    options = _metric_options(model)
    if not is_named(model.metric, "minkowski"):
        return model.metric, options
    p, weights = options.pop("p"), options.pop("w", None)
    if weights is None and p in NAMED_NORMS:
        return NAMED_NORMS[p], options
    return "minkowski", options | {"p": p, "w": weights}


def _chosen(value: Any) -> Any:
    return None if checks.is_auto(value) else value


def _asks_for_exact(model: Any) -> bool:
    return model.target_recall == 1 or model.algorithm not in ("auto", "sketch")


def _shrinking(model: Any) -> Shrinking | None:
    """For a `SketchedLpMetric`."""
    metric = model.metric
    by_default = metric.estimator == "auto" and metric.matrices == "shared"
    if metric.estimator == "shrunk" or (by_default and hasattr(model, "kneighbors")):
        return Shrinking.starting(None if metric.prior is None else checked_prior(metric.prior))
    return None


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
    checks.check_count("n_components", model.n_components, auto=True)
    checks.check_option("projection", model.projection, ("auto", *ANY_P_PROJECTIONS, *PROJECTIONS))
    checks.check_option("estimator", model.estimator, ESTIMATORS)
    checks.check_flag("rerank", model.rerank)
    checks.check_count("n_candidates", model.n_candidates, auto=True)
    checks.check_share("target_recall", model.target_recall, one=True)
    valid = isinstance(verbose, Integral) and int(verbose) >= 0
    checks.require(valid, "verbose", verbose, "an integer of at least 0")
    instance = model.metric is not SketchedLpMetric
    checks.require(instance, "metric", model.metric, "an instance, as in SketchedLpMetric()")


def _metric_options(model: Any) -> dict[str, Any]:
    options = dict(model.metric_params or {})
    if is_named(model.metric, "minkowski"):
        checks.check_order(options.setdefault("p", model.p))
        if options.get("w") is not None:
            _check_feature_weights(options["w"])
    return options


def _conflict(first: str, second: str, remedy: str) -> ValueError:
    return ValueError(f"{first} conflicts with {second}. {remedy}.")


def _described(model: Any, options: dict[str, Any]) -> str:
    return f"metric={model.metric!r}" + (f" with {options}" if options else "")


def _expands(model: Any, options: dict[str, Any], metric: Metric | None) -> bool:
    """Whether the distance is a sum of products of powers, as a random projection needs."""
    is_minkowski = metric is not None and is_named(model.metric, "minkowski")
    return is_minkowski and options.get("w") is None and checks.is_even(options["p"])


def _route(model: Any, options: dict[str, Any], metric: Metric | None) -> Route:
    """The table of docs/usage.md: the first row that applies decides."""
    chosen = [name for name in SKETCH_ARGUMENTS if not checks.is_auto(getattr(model, name))]
    if isinstance(model.metric, SketchedLpMetric):
        given = "metric=SketchedLpMetric(...), whose input is sketches already,"
        if chosen:
            remedy = "Set n_components and projection on the transformer, estimator on the metric"
            raise _conflict(given, f"{chosen[0]}={getattr(model, chosen[0])!r}", remedy)
        if model.p not in (None, DEFAULT_P, model.metric.p):
            raise _conflict(given, f"p={model.p}", "Set p on the transformer and on the metric")
        if options:
            raise _conflict(given, "metric_params", "Pass them to SketchedLpMetric itself")
        return "sketches"
    is_minkowski = metric is not None and is_named(model.metric, "minkowski")
    if not _expands(model, options, metric):
        if not model.rerank:
            remedy = 'Sketches alone need metric="minkowski", an even p and no feature weights'
            raise _conflict("rerank=False", _described(model, options), remedy)
        if metric is None:
            return "delegated"
        if is_minkowski and options["p"] < 1 and model.algorithm in ("ball_tree", "kd_tree"):
            raise ValueError(
                f'algorithm="{model.algorithm}" does not support 0 < p < 1, where the triangle '
                'inequality fails. Set algorithm="auto", which is exact there too.'
            )
        is_asked = model.algorithm == "sketch" or model.projection in ANY_P_PROJECTIONS
        if not is_asked or _asks_for_exact(model) or not metric.can_sketch:
            return "exact"
        if model.projection in PROJECTIONS:
            remedy = "Random projections need an even p and no weights: leave projection at 'auto'"
            raise _conflict(f"projection={model.projection!r}", _described(model, options), remedy)
        if model.metric in METRICS or model.projection == "auto":
            return "shortlist"
    if not model.rerank:
        if _asks_for_exact(model):
            other = (
                "target_recall=1.0"
                if model.target_recall == 1
                else f"algorithm={model.algorithm!r}"
            )
            raise _conflict("rerank=False", other, "Exact search needs the rows: set rerank=True")
    elif _asks_for_exact(model):
        return "exact"
    if model.projection in ANY_P_PROJECTIONS and "estimator" in chosen:
        remedy = "The estimators are for random projections: leave one of the two at 'auto'"
        raise _conflict(
            f"projection={model.projection!r}", f"estimator={model.estimator!r}", remedy
        )
    if model.projection == "folded" and not model.rerank:
        remedy = "Folds rank rows and give no distances: set rerank=True, or another projection"
        raise _conflict("projection='folded'", "rerank=False", remedy)
    if not model.rerank or model.projection in PROJECTIONS or "estimator" in chosen:
        # A transformer will do the work. Its limits are checked before any time goes on tuning.
        Layout.checked(options["p"], _chosen(model.n_components) or 1, "shared")
    if not model.rerank:
        return "estimates"
    is_asked = model.algorithm == "sketch" or chosen or not checks.is_auto(model.n_candidates)
    return "shortlist" if is_asked else "exact"
