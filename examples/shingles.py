"""Find edited copies among documents, as counts of word 3-shingles in 2^62 columns.

The documents are the docstrings of scikit-learn's estimators, so nothing is downloaded.
"""

import pickle
from hashlib import blake2b

import numpy as np
from scipy import sparse
from sklearn.utils import all_estimators

from lpsketch import LpSketchTransformer, SketchedLpMetric, SketchNearestNeighbors, lp_distances

WIDTH = 2**62


def shingle_counts(documents):
    rows, columns = [], []
    for row, words in enumerate(documents):
        for shingle in zip(words, words[1:], words[2:], strict=False):
            digest = blake2b(" ".join(shingle).encode(), digest_size=8).digest()
            rows.append(row)
            columns.append(int.from_bytes(digest) % WIDTH)
    return sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(len(documents), WIDTH))


names, estimators = zip(*all_estimators(), strict=True)
documents = [estimator.__doc__.lower().split() for estimator in estimators]
rng = np.random.RandomState(0)
edited = [[word for word in words if rng.rand() > 0.02] for words in documents]
X, queries = shingle_counts(documents), shingle_counts(edited)
print(f"{X.shape[0]} documents, {X.shape[1]:.1e} columns, {X.nnz} non-zeros\n")

print("search          originals found")
for name, options in (("exact", {}), ("sketches only", {"rerank": False, "projection": "hashed"})):
    nearest = SketchNearestNeighbors(n_neighbors=1, **options).fit(X).kneighbors(queries)[1]
    print(f"{name:16}{np.mean(nearest.ravel() == np.arange(len(names))):.3f}")

transformer = LpSketchTransformer(1024).fit(X)
S, metric = transformer.transform(X), SketchedLpMetric(estimator="adaptive")
print(f"\nThe transformer pickles to {len(pickle.dumps(transformer))} bytes.")
print(f"{'distance from Ridge to':24}{'true':>6}{'estimate':>10}")
ridge = [names.index("Ridge")]
for name in ("RidgeClassifier", "Lasso", "KMeans"):
    other = [names.index(name)]
    true, estimate = lp_distances(X[ridge], X[other]), metric.paired(S[ridge], S[other])
    print(f"{name:24}{true.item():6.2f}{estimate.item():10.2f}")
