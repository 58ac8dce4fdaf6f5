"""Figure 1 of the paper: the test error of m-nearest neighbours against p, by exact search.

Only even p run at matrix-product speed. So that the others finish in minutes, the larger
sets are cut down, and a second MNIST panel has more rows and even p alone.
"""

import matplotlib.pyplot as plt
import numpy as np
from real_data import load
from scipy import sparse, stats

from lpsketch import SketchNearestNeighbors

ALL, EVEN = [0.5, 1, 2, 3, 4, 5, 6, 8, 10], [2, 4, 6, 8, 10]
NEIGHBOURS = [1, 5, 10, 20]
PANELS = [  # data, title, most training rows, most queries, p
    ("mnist", "MNIST", 5000, 1000, ALL),
    ("mnist", "MNIST", 10000, 5000, EVEN),
    ("letter", "Letter", 15000, 5000, ALL),
    ("usps", "USPS (Zipcode)", 7291, 1000, ALL),
    ("gisette_valid", "Gisette's validation rows", 800, 200, ALL),
    ("basehock:tfidf", "basehock, for RealSim", 1594, 399, ALL),
]


def errors(X, y, queries, y_test, p):
    """The error in percent for each m."""
    if p % 2 and not sparse.issparse(X) and np.mean(X == 0) > 0.5:
        X = sparse.csr_array(X)  # scikit-learn then skips the zeros
    search = SketchNearestNeighbors(n_neighbors=max(NEIGHBOURS), p=p, algorithm="brute")
    labels = y[search.fit(X).kneighbors(queries)[1]]
    return [100 * np.mean(stats.mode(labels[:, :m], axis=1).mode != y_test) for m in NEIGHBOURS]


figure, axes = plt.subplots(2, 3, figsize=(11, 6.5), layout="constrained")
for ax, (name, title, n_rows, n_queries, orders) in zip(axes.flat, PANELS, strict=True):
    data = load(name)
    y, y_test = (np.searchsorted(np.unique(data.y), labels) for labels in (data.y, data.y_test))
    parts = data.X[:n_rows], y[:n_rows], data.X_test[:n_queries], y_test[:n_queries]
    title += f"\n{len(parts[1])} rows, {len(parts[3])} queries"
    print(f"{title}: error % at m = {NEIGHBOURS}")
    table = []
    for p in orders:
        table.append(errors(*parts, p))
        print(f"  p = {p:<4}", *(f"{error:6.2f}" for error in table[-1]), flush=True)
    ax.plot(orders, table, "o-", markersize=3, label=[f"m = {m}" for m in NEIGHBOURS])
    ax.set(title=title, xlabel="p", ylabel="Test error (%)")
axes[0, 0].legend()
figure.savefig("paper_figure1.png", dpi=90)
print("Saved paper_figure1.png")
