"""Table 2 and Experiment 1 of the paper: error against k, simulated and in theory.

Columns of 20 Newsgroups stand in for the paper's word counts from a web crawl.
"""

import argparse
from collections import defaultdict

import matplotlib.pyplot as plt
import numpy as np
from real_data import word_pairs
from scipy import sparse

from lpsketch import LpSketchTransformer, SketchedLpMetric, baselines, theory

SIZES = [10, 30, 100, 300]
ESTIMATORS = {
    "3p": {"estimator": "plain", "matrices": "independent"},
    "3p,m": {"estimator": "margin", "matrices": "independent"},
    "1p": {"estimator": "plain"},
    "1p,m": {"estimator": "margin"},
    "1p,I": {"estimator": "difference"},
    "calibrated": {"estimator": "calibrated"},
    "adaptive": {"estimator": "adaptive"},
}
SAMPLERS = {
    "sampling": (baselines.column_sampling, baselines.column_sampling_variance),
    "CRS": (baselines.conditional_random_sampling, baselines.conditional_random_sampling_variance),
}


def sketch_pairs(pairs, k, repeats):
    """For each pair and kind of matrices, sketches of shape (2, repeats, width)."""
    X, sketches = np.vstack(list(pairs.values())), defaultdict(dict)
    for matrices in ("shared", "independent"):
        options = {"projection": "gaussian", "matrices": matrices}
        runs = (LpSketchTransformer(k, random_state=s, **options) for s in range(repeats))
        S = np.stack([transformer.fit_transform(X) for transformer in runs], axis=1)
        for words, both in zip(pairs, np.split(S, len(pairs)), strict=True):
            sketches[words][matrices] = both
    print(f"Sketched at k = {k}", flush=True)
    return sketches


def simulate(pair, sketches, k, repeats):
    """Each method's estimates of the sum of (x - y)^4."""
    found = {}
    for name, options in ESTIMATORS.items():
        metric = SketchedLpMetric(**options)
        found[name] = metric.paired(*sketches[metric.matrices], root=False)
    rows = sparse.csr_array(pair)
    for name, (method, _) in SAMPLERS.items():
        runs = (method(rows, n_components=k, root=False, random_state=s) for s in range(repeats))
        found[name] = np.array([distances[0, 1] for distances in runs])
    return found


def variances(pair, k):
    found = {name: theory.variance(*pair, k, **options) for name, options in ESTIMATORS.items()}
    return found | {name: variance(*pair, k) for name, (_, variance) in SAMPLERS.items()}


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--repeats", type=int, default=200)
repeats, pairs = parser.parse_args().repeats, word_pairs()

print(f"{'pair':16} sparsity 1  sparsity 2    beta     rho  Lemma 4  Var 1p / 3p")
for words, pair in pairs.items():
    first, second = np.mean(pair > 0, axis=1)
    likeness = f"{theory.similarity(*pair):8.4f}{np.corrcoef(pair)[0, 1]:8.4f}"
    ratio = variances(pair, 1)["1p"] / variances(pair, 1)["3p"]
    lemma = f"{theory.one_matrix_condition(*pair)!s:>9}{ratio:13.3f}"
    print(f"{words:16}{first:11.4f}{second:12.4f}{likeness}{lemma}")

sketches = {k: sketch_pairs(pairs, k, repeats) for k in SIZES}
print(f"\nMean squared error over d^2 at k = {SIZES[-1]}")
print(f"{'pair':16}", *(f"{name:>10}" for name in ESTIMATORS | SAMPLERS))
figure, axes = plt.subplots(3, 4, figsize=(13, 9.5), layout="constrained")
agreement = defaultdict(list)
for ax, (words, pair) in zip(axes.flat, pairs.items(), strict=False):
    true = np.sum((pair[0] - pair[1]) ** 4)
    simulated, predicted = defaultdict(list), defaultdict(list)
    for k in SIZES:
        expected = variances(pair, k)
        for name, sums in simulate(pair, sketches[k][words], k, repeats).items():
            simulated[name].append(np.mean((sums / true - 1) ** 2))
            predicted[name].append(expected[name] / true**2)
    for name, errors in simulated.items():
        agreement[name].append(errors[-1] / predicted[name][-1])
        # CRS is exact once k covers both rows, which a log scale cannot show.
        shown = np.where(np.array(errors) > 1e-20, errors, np.nan)
        (dots,) = ax.loglog(SIZES, shown, "o", markersize=4, label=name)
        ax.loglog(SIZES, predicted[name], color=dots.get_color(), linewidth=1)
    ax.set(title=words, xlabel="k", ylabel="Mean squared error / d²")
    print(f"{words:16}", *(f"{errors[-1]:10.2g}" for errors in simulated.values()), flush=True)
for label, pick in (("lowest / theory", min), ("highest / theory", max)):
    print(f"{label:16}", *(f"{pick(ratios):10.2f}" for ratios in agreement.values()))

for ax in axes.flat[len(pairs) :]:
    ax.axis("off")
handles = axes[0, 0].get_legend_handles_labels()
axes.flat[len(pairs)].legend(*handles, title="Dots: simulated. Lines: theory.", loc="center")
figure.savefig("paper_experiment1.png", dpi=80)
print("Saved paper_experiment1.png")
