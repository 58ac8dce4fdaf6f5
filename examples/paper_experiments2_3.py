"""Experiments 2 and 3 of the paper: m-nearest-neighbour error from sketches alone, against k.

Gisette's 1000 validation rows stand in for Gisette, and basehock with tf-idf for RealSim.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from real_data import load

from lpsketch import LpSketchTransformer, SketchedLpMetric, lp_distances

SIZES = [10, 30, 100, 300, 500, 1000]
NEIGHBOURS = [1, 5, 10, 20]
ESTIMATORS = {"plain": "no margins (1p)", "margin": "margins (1p,m)", "calibrated": "calibrated"}
EXPERIMENTS = {
    2: ("gisette_valid", "Gisette's validation rows"),
    3: ("basehock:tfidf", "basehock tf-idf, standing in for RealSim"),
}


def errors(distances, data):
    """The error in percent for each m. There are two classes, and ties go to the first."""
    second = data.y[np.argsort(distances, axis=1, kind="stable")] != min(data.y)
    votes = (second[:, :m].mean(axis=1) > 0.5 for m in NEIGHBOURS)
    return [100 * np.mean(vote != (data.y_test != min(data.y))) for vote in votes]


def one_run(data, k, seed):
    transformer = LpSketchTransformer(k, projection="gaussian", random_state=seed).fit(data.X)
    queries, rows = transformer.transform(data.X_test), transformer.transform(data.X)
    metrics = (SketchedLpMetric(estimator=name) for name in ESTIMATORS)
    return [errors(metric.pairwise(queries, rows, root=False), data) for metric in metrics]


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--repeats", type=int, default=25)
repeats = parser.parse_args().repeats

for number, (name, title) in EXPERIMENTS.items():
    data, runs = load(name), []
    exact = errors(lp_distances(data.X_test, data.X), data)
    print(f"{title}: mean error % (standard deviation) at m = {NEIGHBOURS}")
    print(f"{'exact':21}", *(f"{error:5.1f}      " for error in exact))
    for k in SIZES:
        runs.append(np.array([one_run(data, k, seed) for seed in range(repeats)]))
        for estimator, found in zip(ESTIMATORS, runs[-1].transpose(1, 2, 0), strict=True):
            cells = (f"{each.mean():5.1f} ({each.std():3.1f})" for each in found)
            print(f"k = {k:<5} {estimator:11}", *cells, flush=True)
    means, spreads = np.mean(runs, axis=1), np.std(runs, axis=1)
    figure, axes = plt.subplots(2, 4, figsize=(12, 5.5), sharex=True, layout="constrained")
    for place, (top, bottom) in enumerate(axes.T):
        top.semilogx(SIZES, means[:, :, place], "o-", ms=3, label=list(ESTIMATORS.values()))
        top.axhline(exact[place], color="black", linestyle="--", label="exact l4")
        top.set(title=f"m = {NEIGHBOURS[place]}", ylabel="Mean test error (%)")
        bottom.semilogx(SIZES, spreads[:, :, place], "o-", ms=3)
        bottom.set(xlabel="k", ylabel="Standard deviation (points)")
    axes[0, 0].legend()
    figure.suptitle(f"Experiment {number}: {title}, {repeats} projections")
    figure.savefig(f"paper_experiment{number}.png", dpi=85)
    print(f"Saved paper_experiment{number}.png\n")
