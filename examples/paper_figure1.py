"""Figure 1 of the paper: the test error of m-nearest neighbours against p, by exact search.

The paper reads the best p off the test error. The star is the setting that leave-one-out
chooses from up to 15000 training rows.
"""

import matplotlib.pyplot as plt
import numpy as np
from real_data import load

from lpsketch import SketchKNeighborsClassifierCV, SketchNearestNeighbors
from lpsketch.plot import TuningDisplay

ORDERS = [0.5, 1, 2, 3, 4, 5, 6, 8, 10, np.inf]
NEIGHBOURS = [1, 5, 10, 20]
TUNING_ROWS = 15000
TITLES = {
    "mnist": "MNIST",
    "letter": "Letter",
    "usps": "USPS (Zipcode)",
    "gisette_valid": "Gisette's validation rows",
    "basehock:tfidf": "basehock, for RealSim",
}


def errors(data, p):
    """The test error in percent for each m, from one search."""
    search = SketchNearestNeighbors(n_neighbors=max(NEIGHBOURS), p=p)
    classes, y = np.unique(data.y, return_inverse=True)
    labels = y[search.fit(data.X).kneighbors(data.X_test, return_distance=False)]
    votes = np.eye(len(classes))[labels].cumsum(axis=1)  # of the first 1, 2, ... neighbours
    return [100 * np.mean(classes[votes[:, m - 1].argmax(1)] != data.y_test) for m in NEIGHBOURS]


figure, axes = plt.subplots(2, 3, figsize=(11, 6.5), layout="constrained")
for ax, (name, title) in zip(axes.flat, TITLES.items(), strict=False):
    data = load(name)
    title += f"\n{len(data.y)} rows, {len(data.y_test)} queries"
    print(f"{title}: error % at m = {NEIGHBOURS}")
    table = []
    for p in ORDERS:
        table.append(errors(data, p))
        print(f"  p = {p:<4}", *(f"{error:6.2f}" for error in table[-1]), flush=True)
    display = TuningDisplay(ORDERS, NEIGHBOURS, np.transpose(table), score_name="Test error (%)")
    display.plot(ax, markersize=3)

    tuned = SketchKNeighborsClassifierCV(NEIGHBOURS, weights="uniform", p=ORDERS)
    best = tuned.fit(data.X[:TUNING_ROWS], data.y[:TUNING_ROWS]).best_params_
    error = table[ORDERS.index(best["p"])][NEIGHBOURS.index(best["n_neighbors"])]
    print(f"  leave-one-out chooses p = {best['p']}, m = {best['n_neighbors']}: {error:.2f}")
    ax.plot(ORDERS.index(best["p"]), error, "k*", markersize=12, label="chosen by leave-one-out")
    ax.set_title(title)
    ax.get_legend().remove()
axes[-1, -1].axis("off")
axes[-1, -1].legend(*ax.get_legend_handles_labels(), loc="center")
figure.savefig("paper_figure1.png", dpi=90)
print("Saved paper_figure1.png")
