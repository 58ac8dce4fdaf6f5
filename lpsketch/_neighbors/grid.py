"""A grid of settings, and its scores in the order and layout of `GridSearchCV`."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.model_selection import ParameterGrid

from lpsketch._core import checks
from lpsketch._core.types import Array

Setting = dict[str, Any]


def grid_of(choices: dict[str, Any]) -> list[Setting]:
    """Every combination. Each choice is one value, or a list of them."""
    return list(ParameterGrid({name: _listed(name, value) for name, value in choices.items()}))


def ranks_of(scores: Array) -> Array:
    """Equal scores share the best of their ranks, and NaN comes last."""
    losses = np.where(np.isnan(scores), np.inf, -scores)
    return (1 + np.searchsorted(np.sort(losses), losses)).astype(np.int32)


def results_of(grid: list[Setting], by_fold: Array, *, has_folds: bool) -> dict[str, Any]:
    scores = by_fold.mean(axis=1)
    if not np.isfinite(scores).all():
        warnings.warn(
            f"One or more of the test scores are non-finite: {scores}. Check that the scoring "
            "suits these targets.",
            stacklevel=4,
        )
    results = {f"param_{name}": _column([each[name] for each in grid]) for name in grid[0]}
    if has_folds:
        results |= {f"split{fold}_test_score": own for fold, own in enumerate(by_fold.T)}
        results["std_test_score"] = by_fold.std(axis=1)
    return results | {
        "params": grid,
        "mean_test_score": scores,
        "rank_test_score": ranks_of(scores),
    }


def _listed(name: str, value: Any) -> list[Any]:
    value = value.tolist() if isinstance(value, np.ndarray) else value
    values = list(value) if isinstance(value, Sequence) and not isinstance(value, str) else [value]
    checks.require(values, name, value, "one value, or a list that is not empty")
    return values


def _column(values: list[Any]) -> Any:
    column = np.array(values)
    return np.ma.MaskedArray(column.astype(object) if column.dtype.kind == "U" else column, False)
