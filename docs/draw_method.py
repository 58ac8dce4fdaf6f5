"""Draw the two pictures of method.md. Run it from the checkout, with the extra `plot`."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

FOLDER = Path(__file__).parent / "figures"
BLUE, ORANGE, GREY = "#1f5fa8", "#d9660b", "#b8bcc2"


def table_scan() -> plt.Figure:
    figure, (plane, table) = plt.subplots(1, 2, figsize=(9, 3.9), layout="constrained")
    query, row, edges = np.array([1.0, 3.0]), np.array([7.4, 7.2]), np.arange(0, 9, 2)
    plane.scatter(*np.random.RandomState(3).uniform(0, 8, (2, 45)), s=12, color=GREY)
    plane.add_patch(plt.Rectangle((6, 6), 2, 2, color=BLUE, alpha=0.2))
    plane.add_patch(plt.Circle(query, 2, fill=False, color=ORANGE, linestyle="--"))
    plane.plot(*np.transpose([query, [6, 6]]), color=BLUE)
    plane.scatter(*np.transpose([query, row]), color=[ORANGE, BLUE], zorder=3)
    for text, place in [
        ("query", (0.4, 2.4)),
        ("row", (6.9, 7.45)),
        ("lower bound", (3.9, 4.3)),
        ("threshold", (2.2, 0.9)),
    ]:
        plane.text(*place, text)
    plane.set(xlim=(0, 8), ylim=(0, 8), xticks=edges, yticks=edges, aspect=1)
    plane.set(xlabel="column 1", ylabel="column 2", title="A row's codes name the box it is in")
    plane.grid()

    to_bins = np.maximum(edges[:-1] - query[:, None], query[:, None] - edges[1:]).clip(0)
    entries = to_bins.astype(int) ** 2
    cells = table.table(
        entries,
        rowLabels=["column 1", "column 2"],
        colLabels=[f"bin {code}" for code in range(4)],
        cellLoc="center",
        bbox=(0.2, 0.5, 0.78, 0.4),
    )
    for line in (1, 2):
        cells[line, 3].set_facecolor("#d2dfee")
    first, second = entries[:, 3]
    explanation = (
        "Each entry is the squared distance from the\n"
        "query to a bin. The row's codes are 3 and 3,\n"
        f"so it scores {first} + {second} = {first + second}. That is above the\n"
        "squared threshold of 4, so the row is never read."
    )
    table.text(0.03, 0.1, explanation)
    table.set(title="The query's table, at p = 2")
    table.axis("off")
    return figure


def shortlist() -> plt.Figure:
    figure, axes = plt.subplot_mosaic(
        [["early", "outsider"], ["deep", "outsider"]],
        figsize=(9, 3.2),
        width_ratios=[2, 1],
        layout="constrained",
    )
    for name, witnesses, title in [
        ("early", [0, 1, 2, 4, 5], "The nearest rows came early, so the list is long enough"),
        ("deep", [1, 7, 12, 16, 22], "They came deep in the list, so it grows"),
    ]:
        colours = [BLUE if place in witnesses else GREY for place in range(24)]
        axes[name].bar(range(1, 25), 1, color=colours)
        axes[name].set(title=title, xlim=(0, 39), yticks=[], xlabel="place by sketch score")
        axes[name].spines[["left", "top", "right"]].set_visible(False)
    axes["deep"].bar(range(25, 39), 1, color="white", edgecolor=GREY)

    plane, found = axes["outsider"], np.random.RandomState(0).normal(0, 0.35, (5, 2))
    for row in found:
        plane.plot(*np.transpose([row, [3, 2]]), color=GREY, linewidth=0.8, zorder=0)
    plane.scatter(*found.T, color=BLUE)
    plane.scatter(3, 2, color=ORANGE)
    plane.text(2.2, 2.05, "query")
    plane.text(0.1, -0.65, "nearest rows found")
    plane.set(title="An outsider goes to exact search", ylim=(-0.9, 2.4))
    plane.axis("off")
    return figure


if __name__ == "__main__":
    for draw in (table_scan, shortlist):
        draw().savefig(FOLDER / f"{draw.__name__}.png", dpi=100)
