"""The planner's choice beside the others that it had, in seconds for fit and queries together.

`fit` assumes a query for every four rows, and `fit_transform` knows that each row is one.
"""

import argparse
from typing import Any
from unittest.mock import patch

from lpsketch._planning import scans
from scipy import sparse

from benchmarks import measuring
from benchmarks.main_job import SETS
from benchmarks.measuring import FAST, N_NEIGHBORS, apart, print_head, print_row, timed
from examples.real_data import load
from lpsketch import SketchKNeighborsTransformer
from lpsketch._core.norms import Norm
from lpsketch._core.rows import Rows

# An exact scan that is modelled as this much dearer than the best, or than the choice took, is
# not worth timing.
HOPELESS = 3


def label(scan: str, groups: Any) -> str:
    return scan if groups is None else f"{scan}, {groups.max() + 1} groups"


def seconds(X: Any, queries: Any, **options: Any) -> tuple[float, Any]:
    model = SketchKNeighborsTransformer(n_neighbors=N_NEIGHBORS - 1, **options)

    def job() -> None:
        model.fit_transform(X) if queries is None else model.fit(X).transform(queries)

    first = timed(job)[0]
    return min([first, *(timed(job)[0] for _ in range(2 * (first < 1)))]), model


def run(name: str, p: float, own_rows: bool, kernels: str) -> list[Any]:
    X = load(name).X
    measuring.warm_up(X, p)
    queries = None
    if not own_rows:
        X, queries = X[X.shape[0] // 5 :], X[: X.shape[0] // 5]
    total, model = seconds(X, queries, p=p)
    plan, times = model._index.search.exact_plan, {}
    chosen = label(*plan.scan_for(kernels == "numba"))
    if model.search_ == "sketch":
        chosen, times["sketch"] = "sketch", total
    elif p % 2 == 0 and not sparse.issparse(X):  # on text, sketches are hopeless
        times["sketch"] = seconds(X, queries, p=p, projection="learned")[0]
    n_queries = (X if own_rows else queries).shape[0]
    found = list(scans.options(Rows(X), Norm(p), N_NEIGHBORS, n_queries))
    costs = [getattr(option.cost, kernels) for option in found]
    for option, cost in zip(found, costs, strict=True):
        hopeful = cost < HOPELESS * min(costs) and cost * n_queries / 2e9 < HOPELESS * total
        if hopeful or label(*option[:2]) == chosen:
            with patch.object(scans, "options", return_value=[option]):
                times[label(*option[:2])] = seconds(X, queries, p=p, target_recall=1.0)[0]
    best = min(times, key=times.__getitem__)
    return [chosen, best, times[best], times[chosen] / times[best], total / times[best]]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", default=SETS)
    parser.add_argument("--p", type=float, default=4)
    parser.add_argument("--kernels", choices=["numba", "numpy"], default=FAST)
    arguments = parser.parse_args()
    columns = ["data", "job", "chosen", "best", "its s", "chosen / best", "with deciding"]
    print_head(f"p = {arguments.p:g}", columns)
    for name in arguments.sets:
        for job in ("fit", "fit_transform"):
            options = name, arguments.p, job == "fit_transform", arguments.kernels
            print_row(name, job, *apart(run, *options, kernels=arguments.kernels))
