"""The planner's choice beside the others that it had, in seconds for fit and queries together.

`fit` assumes a query for every four rows, and `fit_transform` knows that each row is one.
"""

import argparse
from typing import Any
from unittest.mock import patch

from benchmarks import measuring
from benchmarks.main_job import SETS
from benchmarks.measuring import FAST, N_NEIGHBORS, apart, print_head, print_row, timed
from examples.real_data import load
from lpsketch import SketchKNeighborsTransformer
from lpsketch._core.norms import Norm
from lpsketch._core.rows import Rows
from lpsketch._planning import scans

# An exact scan that is modelled as this much dearer than the best is not worth timing.
HOPELESS = 5


def seconds(X: Any, queries: Any, **options: Any) -> tuple[float, str]:
    model = SketchKNeighborsTransformer(n_neighbors=N_NEIGHBORS - 1, **options)

    def job() -> None:
        model.fit_transform(X) if queries is None else model.fit(X).transform(queries)

    first = timed(job)[0]
    return min([first, *(timed(job)[0] for _ in range(2 * (first < 2)))]), model.search_


def run(name: str, p: float, own_rows: bool, kernels: str) -> list[Any]:
    X = load(name).X
    measuring.warm_up(X, p)
    queries = None
    if not own_rows:
        X, queries = X[X.shape[0] // 5 :], X[: X.shape[0] // 5]
    chosen, search = seconds(X, queries, p=p)
    times = {"sketch": seconds(X, queries, p=p, projection="learned")[0]} if p % 2 == 0 else {}
    found = list(scans.options(Rows(X), Norm(p), N_NEIGHBORS, X.shape[0] / (1 if own_rows else 4)))
    costs = [getattr(option.cost, kernels) for option in found]
    for option, cost in zip(found, costs, strict=True):
        # Nor is one that would take several times as long as the search that was chosen.
        n_queries = (X if own_rows else queries).shape[0]
        if cost < HOPELESS * min(costs) and cost * n_queries / 2e9 < HOPELESS * chosen:
            pooled = "" if option.groups is None else f", {option.groups.max() + 1} groups"
            with patch.object(scans, "options", return_value=[option]):
                times[option.scan + pooled] = seconds(X, queries, p=p, target_recall=1.0)[0]
    best = min(times, key=times.__getitem__)
    return [search, chosen, best, times[best], chosen / times[best]]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", default=SETS)
    parser.add_argument("--p", type=float, default=4)
    parser.add_argument("--kernels", choices=["numba", "numpy"], default=FAST)
    arguments = parser.parse_args()
    print_head(f"p = {arguments.p:g}", ["data", "job", "chosen", "s", "best", "s", "ratio"])
    for name in arguments.sets:
        for job in ("fit", "fit_transform"):
            options = name, arguments.p, job == "fit_transform", arguments.kernels
            print_row(name, job, *apart(run, *options, kernels=arguments.kernels))
