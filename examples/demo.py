"""Classify patches of two photographs by their l4 neighbours, beside scikit-learn. Offline."""

from time import perf_counter

import numpy as np
from real_data import photo_patches
from sklearn.neighbors import KNeighborsClassifier

from lpsketch import SketchKNeighborsClassifier

X, y, X_test, y_test, _ = photo_patches(n_rows=60000, n_queries=10000)
print(f"{len(X)} training patches of {X.shape[1]} values, {len(X_test)} queries, p = 4\n")


def run(model, n_queries):
    """Fit, and predict some queries. The query time is scaled up to all of them."""
    start = perf_counter()
    model.fit(X, y)
    fitted = perf_counter()
    labels = model.predict(X_test[:n_queries])
    return fitted - start, (perf_counter() - fitted) * len(X_test) / n_queries, labels


sketched = SketchKNeighborsClassifier(10, verbose=1)
exact = SketchKNeighborsClassifier(10, target_recall=1.0)
results = {"lpsketch": run(sketched, len(X_test)), "lpsketch, exact": run(exact, 1000)}
print("Waiting for scikit-learn to answer 32 queries...\n", flush=True)
results["scikit-learn"] = run(KNeighborsClassifier(10, p=4), 32)

limits = exact.kneighbors(X_test[:1000])[0][:, -1:]
recall = np.mean(sketched.kneighbors(X_test[:1000])[0] <= limits * (1 + 1e-9))
ours = results["lpsketch"][2]
print(f"{'':16}{'fit s':>7}{'queries s':>11}{'recall':>8}{'queries run':>13}{'accuracy':>10}")
for name, (fit, query, labels) in results.items():
    n = len(labels)
    found = f"{recall:.3f}" if labels is ours else "exact"
    line = f"{name:16}{fit:7.1f}{query:11.1f}{found:>8}{n:13}{np.mean(labels == y_test[:n]):10.3f}"
    same = f"  (lpsketch on these: {np.mean(ours[:n] == y_test[:n]):.3f})"
    print(line if labels is ours else line + same)
print(f"\nQuery times are scaled to {len(X_test)} queries. Recall is over the first 1000.")
