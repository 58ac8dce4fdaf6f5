"""Small and awkward inputs: our time for fit and queries together, over scikit-learn's."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from sklearn import config_context, datasets
from sklearn.model_selection import train_test_split
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsClassifier, NearestNeighbors

from benchmarks.measuring import apart, by_turns, print_head, print_row, timed
from lpsketch import SketchKNeighborsClassifier, SketchNearestNeighbors

N_ROWS, N_QUERIES, SWEPT_CASES = 40000, 2000, 40
LIBRARIES = [
    (KNeighborsClassifier, NearestNeighbors),
    (SketchKNeighborsClassifier, SketchNearestNeighbors),
]
FIRST_JOBS = ("1e30", "whole numbers", "radius", "antipodes", "pole", "multiples", "empty")


class Case(NamedTuple):
    name: str
    X: Any
    queries: Any
    p: float = 2
    y: np.ndarray | None = None
    radius: float | None = None
    metric: str = "minkowski"
    working_memory: int | None = None


def small_cases() -> Iterator[Case]:
    for name in ("iris", "breast_cancer", "digits"):
        data = getattr(datasets, f"load_{name}")(return_X_y=True)
        X, queries, y, _ = train_test_split(*data, random_state=0)
        yield from (Case(name, X, queries, p, y) for p in (1, 2, 4))


def awkward_cases() -> Iterator[Case]:
    rng = np.random.RandomState(0)
    blobs, labels = datasets.make_blobs(N_ROWS + N_QUERIES, 5, centers=4, random_state=0)
    yield Case(
        "probabilities", *np.split(GaussianNB().fit(blobs, labels).predict_proba(blobs), [N_ROWS])
    )
    X, queries = rng.standard_normal((N_ROWS, 3)), rng.standard_normal((N_QUERIES, 3))
    marked = [np.where(rng.rand(*A.shape) < 0.3, 1e30, A) for A in (X, queries)]
    yield Case("1e30 in 30% of the cells", *marked)
    yield Case("1e30 in the queries", X, marked[1])
    yield Case("queries above a plane", X * [1, 1, 0], queries * [1, 1, 0] + [0, 0, 1], np.inf)
    levels = rng.randint(5, size=N_ROWS + N_QUERIES) * 10.0
    yield Case(
        "between coarse levels",
        np.c_[X[:, :2], levels[:N_ROWS]],
        np.c_[queries[:, :2], levels[N_ROWS:] + 5],
    )
    yield Case("low p", X, queries[:200], 0.2)
    points = rng.rand(3000, 2)
    yield Case("radius 0.4", points, points, radius=0.4)
    for width in (2, 8):
        yield Case(f"{width} uniform columns", rng.rand(100000, width), rng.rand(10000, width))
    entries = rng.rand(80000), (np.arange(20000).repeat(4), rng.randint(200000, size=80000))
    words = sparse.csr_matrix(entries, (20000, 200000))
    yield Case("4 words a row", words, words[:N_QUERIES], metric="cosine")
    yield Case("few rows, many queries", rng.rand(256, 3), rng.rand(300000, 3))
    yield Case("little working memory", rng.rand(400000, 3), rng.rand(5000, 3), working_memory=8)
    points = rng.standard_normal((2500, 40))
    yield Case("a radius that holds a third", points, points, radius=8.44)
    yield Case("whole numbers", *np.split(rng.randint(30, size=(22000, 4)), [20000]))


def tied_cases() -> Iterator[Case]:
    """Many rows are as far from each query as its last neighbour is, or all but."""
    rng = np.random.RandomState(2)
    city = np.radians([48.85, 2.35] + 0.05 * rng.standard_normal((100000, 2)))
    antipodes = city[:500] * [-1, 1] - [0, np.pi]
    yield Case("the antipodes of a city", city, antipodes, metric="haversine")
    north, east = np.meshgrid(np.linspace(-89, 89, 250), np.linspace(-180, 180, 400, False))
    grid = np.radians(np.column_stack([north.ravel(), east.ravel()]))
    poles = np.column_stack([np.full(N_QUERIES, np.pi / 2), rng.uniform(-3, 3, N_QUERIES)])
    yield Case("the pole of a grid", grid, poles, metric="haversine")
    for width in (8, 100):
        multiples = rng.rand(5, width)[rng.randint(5, size=31000)] * rng.uniform(1, 9, (31000, 1))
        name = f"multiples of 5 rows of {width} columns"
        yield Case(name, *np.split(multiples, [30000]), metric="cosine")
        yield Case(f"{name}, other queries", multiples, rng.rand(1000, width), metric="cosine")
    for width in (6, 40):
        counts = rng.poisson(3, (21000, width)) * (rng.rand(21000, 1) < 0.9999)
        counts[20000::2] = 0
        name = f"empty queries of {width} columns"
        yield Case(name, *np.split(counts, [20000]), metric="braycurtis")


def swept_cases() -> Iterator[Case]:
    rng = np.random.RandomState(1)
    shapes = {
        "heavy tails": lambda A: A / rng.standard_normal(A.shape),
        "repeats": lambda A: A[rng.randint(len(A) // 50, size=len(A))],
        "scales": lambda A: A * 10 ** rng.uniform(-4, 4, A.shape[1]),
        "few levels": lambda A: A.round(),
        "far queries": lambda A: np.vstack([A[:-500], A[-500:] + 30]),
    }
    for number in range(SWEPT_CASES):
        name, reshape = list(shapes.items())[number % len(shapes)]
        n_rows, width = rng.choice([2000, 20000]), rng.choice([2, 5, 12, 30, 100])
        X, queries = np.split(reshape(rng.standard_normal((n_rows + 500, width))), [n_rows])
        yield Case(f"{name}, {n_rows} x {width}", X, queries, rng.choice([1, 2, 2, np.inf]))


def job(case: Case, classifier: Any, search: Any) -> None:
    warnings.filterwarnings("ignore", "Mind that for 0 < p < 1")
    if case.y is not None:
        classifier(p=case.p).fit(case.X, case.y).predict(case.queries)
        return
    with config_context(working_memory=case.working_memory):
        model = search(p=case.p, metric=case.metric, n_jobs=2).fit(case.X)
        if case.radius:
            model.radius_neighbors(case.queries, case.radius, sort_results=True)
        else:
            model.kneighbors(case.queries)


def as_first_job(case: Case) -> tuple[float, float]:
    """As `ratio`, but each job is the first of its process."""
    times = [[apart(timed, job, case, *kinds)[0] for kinds in LIBRARIES] for _ in range(5)]
    theirs, ours = np.median(times, axis=0).tolist()
    return theirs, ours / theirs


def ratio(case: Case) -> tuple[float, float]:
    """scikit-learn's time, and ours over that, once both have run before."""
    jobs = [partial(job, case, *kinds) for kinds in LIBRARIES]
    first = timed(jobs[0])[0]
    jobs[1]()
    rounds = 31 if case.y is not None else int(np.clip(2 / first, 1, 9))
    theirs, ours = by_turns(jobs, rounds)
    return theirs, ours / theirs


def report(cases: Callable[[], Iterator[Case]]) -> None:
    for case in cases():
        theirs, share = ratio(case)
        print_row(case.name, f"{case.p:g}", 1000 * theirs, share)


def report_sweep() -> None:
    swept = []
    for case in swept_cases():
        theirs, share = ratio(case)
        swept.append((share, case.name, f"{case.p:g}", 1000 * theirs))
    for share, name, p, milliseconds in sorted(swept)[-5:]:
        print_row(f"sweep: {name}", p, milliseconds, share)
    print_row(f"sweep: the median of {len(swept)}", None, None, sorted(swept)[len(swept) // 2][0])


if __name__ == "__main__":
    columns = ["data", "p", "scikit-learn ms", "our share of it"]
    print_head("In a warm process that has run only small jobs", columns)
    apart(report, small_cases)
    print_head("In a warm process that has loaded numba", columns)
    apart(report, awkward_cases, kernels="numba")
    apart(report, tied_cases, kernels="numba")
    apart(report_sweep, kernels="numba")
    print_head("As the first job of a process", ["data", "scikit-learn ms", "our share of it"])
    for case in (*awkward_cases(), *tied_cases()):
        if any(words in case.name for words in FIRST_JOBS):
            theirs, share = as_first_job(case)
            print_row(case.name, 1000 * theirs, share)
