"""One query at a time on MNIST, once enough have come for the index to be built."""

import numpy as np

from benchmarks.measuring import apart, print_head, print_row, timed
from examples.real_data import load
from lpsketch import SketchNearestNeighbors


def run(projection: str) -> list[float]:
    X, _, queries, _, _ = load("mnist")
    model = SketchNearestNeighbors(projection=projection)
    first = timed(lambda: model.fit(X).kneighbors(queries[:1]))[0]
    usual = np.median([timed(model.kneighbors, query)[0] for query in queries[:500, None]])
    return [1000 * first, 1000 * float(usual)]


if __name__ == "__main__":
    print_head(
        "mnist, in a new process", ["projection", "fit and one query, ms", "median query, ms"]
    )
    for projection in ("auto", "learned"):
        print_row(projection, *apart(run, projection))
