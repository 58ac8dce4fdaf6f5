"""Classify enlarged, distorted digits in four ways, and compare time and accuracy. Offline."""

import pickle
from time import perf_counter

import numpy as np
from real_data import distorted_digits
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline

from lpsketch import LpSketchTransformer, SketchedLpMetric, SketchKNeighborsClassifier

NEIGHBOURS, FEW = 5, 8

X, y, X_test, y_test, _ = distorted_digits(n_rows=30000, n_queries=5000)
print(f"{len(X)} training images of {X.shape[1]} pixels; {len(X_test)} queries from other images.")
print("Finding the true neighbours. On a first run, numba compiles too...", flush=True)
truth = {}
for p in (1, 4):
    exact = SketchKNeighborsClassifier(NEIGHBOURS, p=p, target_recall=1.0)
    truth[p] = exact.fit(X, y).kneighbors(X_test, return_distance=False)
SketchKNeighborsClassifier(projection="learned").fit(X[:1000], y[:1000]).predict(X_test[:100])


def timed(model, rows, queries):
    """The seconds to fit and to answer all queries, judged by these, and the labels of these."""
    start = perf_counter()
    model.fit(rows, y)
    fitted = perf_counter()
    labels = model.predict(queries)
    return fitted - start + (perf_counter() - fitted) * len(X_test) / len(queries), labels


def show(name, p, seconds, labels, found, mark=" "):
    recall = (found[:, :, None] == truth[p][:, None]).any(axis=2).mean()
    figures = f"{seconds:8.1f}{mark}{slow / seconds:9.0f}{np.mean(labels == y_test):10.3f}{mark}"
    print(f"{f'{name}, p = {p}':24}{figures}{recall:7.3f}", flush=True)


# scikit-learn is fastest on floats.
slow, its_labels = timed(KNeighborsClassifier(NEIGHBOURS, p=4), X / 1.0, X_test[:FEW] / 1.0)
exact_labels = np.eye(10)[y[truth[4]]].sum(axis=1).argmax(axis=1)
print(f"\n{'':24}{'seconds':>8}{'speed-up':>10}{'accuracy':>10}{'recall':>8}")
show("scikit-learn", 4, slow, exact_labels, truth[4], "*")

for p in (4, 1):
    model = SketchKNeighborsClassifier(NEIGHBOURS, p=p)
    show("lpsketch", p, *timed(model, X, X_test), model.kneighbors(X_test)[1])

sketch = LpSketchTransformer(32, projection="learned", dtype=np.float32, random_state=0)
model = SketchKNeighborsClassifier(NEIGHBOURS, metric=SketchedLpMetric())
pipeline = make_pipeline(sketch, model)
show(
    "sketch pipeline", 4, *timed(pipeline, X, X_test), model.kneighbors(sketch.transform(X_test))[1]
)

size, agreed = len(pickle.dumps(pipeline)) / len(X), np.sum(its_labels == exact_labels[:FEW])
print(f"""
The pipeline keeps no pixels, and takes {size:.0f} bytes a row. An image has {X[0].nbytes}.
Seconds cover fit and all queries, and each speed-up is over the first row.
Recall is the share of the true {NEIGHBOURS} neighbours found.
* Time scaled up from {FEW} queries. The accuracy is that of exact search, which gives the same
  label for {agreed} of them.""")
