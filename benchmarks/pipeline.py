"""Accuracy against bytes a row for the sketch pipeline, random beside learned.

python -m benchmarks.pipeline [--data mnist usps isolet1] [--figure docs/figures/pipeline.png]
"""

import argparse
import pickle
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from sklearn.pipeline import make_pipeline

from benchmarks.measuring import print_head, print_row, timed
from examples.real_data import Data, load
from lpsketch import LpSketchTransformer, SketchedLpMetric, SketchKNeighborsClassifier

COMPONENTS = {"learned": (2, 4, 8, 16, 32, 64), "gaussian": (4, 8, 16, 32, 64, 128, 256)}
TABLED = (("learned", 8), ("learned", 32), ("gaussian", 32), ("gaussian", 256))


class Result(NamedTuple):
    row_bytes: float  # of one stored row
    pickled_bytes: float  # of the whole fitted model, for each row
    accuracy: float
    fit_seconds: float
    predict_seconds: float


def measure(model: Any, data: Data, row_bytes: float) -> Result:
    fit = timed(model.fit, data.X, data.y)[0]
    predict, accuracy = timed(model.score, data.X_test, data.y_test)
    return Result(row_bytes, len(pickle.dumps(model)) / len(data.y), accuracy, fit, predict)


def sketched(data: Data, projection: str, k: int) -> Result:
    sketch = LpSketchTransformer(k, projection=projection, dtype=np.float32, random_state=0)
    model = make_pipeline(sketch, SketchKNeighborsClassifier(metric=SketchedLpMetric()))
    return measure(model, data, 4.0 * (3 * k + 5))


def draw(ax: Any, name: str, exact: Result, results: dict[tuple[str, int], Result]) -> None:
    for projection, sizes in COMPONENTS.items():
        points = [results[projection, k] for k in sizes]
        label = "learned" if projection == "learned" else "random (Gaussian)"
        ax.plot([r.row_bytes for r in points], [r.accuracy for r in points], "o-", label=label)
    ax.axhline(exact.accuracy, color="black", linestyle="--", linewidth=0.8)
    ax.plot(exact.row_bytes, exact.accuracy, "k*", markersize=10, label="exact, on the raw rows")
    ax.set(title=name, xscale="log", xlabel="Bytes a stored row (sketches in float32)")
    ax.xaxis.set_major_formatter("{x:g}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", nargs="+", default=["mnist", "usps", "isolet1"])
    parser.add_argument("--figure", default="docs/figures/pipeline.png")
    arguments = parser.parse_args()
    count = len(arguments.data)
    figure, axes = plt.subplots(1, count, figsize=(4 * count, 3.4), layout="constrained")
    print_head(
        "The sketch pipeline in float32, 5 neighbours, p = 4",
        ["data", "model", "bytes a row", "pickled", "accuracy", "fit, s", "predict, s"],
    )
    for name, ax in zip(arguments.data, np.atleast_1d(axes), strict=True):
        data = load(name)
        raw_bytes = len(pickle.dumps(data.X)) // len(data.y)
        exact = measure(SketchKNeighborsClassifier(), data, raw_bytes)
        results = {
            (projection, k): sketched(data, projection, k)
            for projection, sizes in COMPONENTS.items()
            for k in sizes
        }
        tabled = {f"{projection}, k = {k}": results[projection, k] for projection, k in TABLED}
        for label, result in ({"exact": exact} | tabled).items():
            print_row(name, label, *result[:2], f"{result.accuracy:.4f}", *result[3:])
        draw(ax, name, exact, results)
    figure.axes[0].set_ylabel("Test accuracy")
    figure.axes[0].legend(loc="lower right")
    figure.savefig(arguments.figure, dpi=110)


if __name__ == "__main__":
    main()
