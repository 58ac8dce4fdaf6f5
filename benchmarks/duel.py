"""Learned sketches and the FAISS recipe at its best setting, by turns."""

import sys
from typing import Any

import numpy as np

from benchmarks import measuring, recipe
from benchmarks.measuring import N_NEIGHBORS, apart, by_turns, print_head, print_row, timed
from examples.real_data import load
from lpsketch import SketchNearestNeighbors

TARGET, JUDGED_QUERIES, FINALISTS, ROUNDS = 0.99, 1000, 3, 5


def run(name: str) -> list[Any]:
    X, _, queries, _, _ = load(name)
    few = queries[np.random.RandomState(0).permutation(len(queries))[:JUDGED_QUERIES]]
    exact = SketchNearestNeighbors(n_neighbors=N_NEIGHBORS).fit(X)
    model = SketchNearestNeighbors(n_neighbors=N_NEIGHBORS, projection="learned")
    limits = exact.kneighbors(few)[0][:, -1]
    measuring.warm_up(X, projection="learned")
    ours, tried = measuring.recall(X, few, model.fit(X).kneighbors(few)[1], limits), []
    for setting, _, search in recipe.settings(X):
        seconds, indices = timed(search, few)
        recall = measuring.recall(X, few, indices, limits)
        tried.append((max(TARGET - recall, 0), seconds, recall, setting, search))
    tried.sort(key=lambda each: each[:2])
    finalists = [each for each in tried[:FINALISTS] if each[0] == tried[0][0]]
    searches = [model.kneighbors, *(each[-1] for each in finalists)]
    own, *theirs = by_turns([lambda search=search: search(queries) for search in searches], ROUNDS)
    *_, recall, setting, _ = finalists[np.argmin(theirs)]
    builds = [lambda: model.fit(X), lambda: recipe.build(X, setting.split(", ")[0])]
    fit, build = by_turns(builds, 3 if len(X) < 10**5 else 1)
    own_few, exact_few = by_turns([lambda: model.kneighbors(few), lambda: exact.kneighbors(few)], 3)
    return [
        fit,
        own,
        f"{ours:.4f}",
        own_few / exact_few,
        build,
        min(theirs),
        f"{recall:.4f}",
        setting,
    ]


if __name__ == "__main__":
    ours, theirs = (
        ["fit s", "queries s", "recall", "share of exact"],
        ["recipe's build s", "queries s", "recall"],
    )
    print_head("p = 4", ["data", *ours, *theirs, "setting"])
    for name in sys.argv[1:] or ["mnist", "mnist_x10", "grey_photos", "patches"]:
        print_row(name, *apart(run, name, kernels="numba"))
