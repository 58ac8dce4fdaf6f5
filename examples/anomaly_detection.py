"""Find digits with one stuck pixel: our graph into LocalOutlierFactor.

A high p stresses a row's largest gaps, so a fault in one feature is not drowned by the rest.
"""

import numpy as np
from sklearn.datasets import load_digits
from sklearn.metrics import roc_auc_score
from sklearn.neighbors import LocalOutlierFactor

from lpsketch import SketchKNeighborsTransformer

rng = np.random.RandomState(0)
X = load_digits().data
faulty = rng.rand(len(X)) < 0.03
X[faulty, rng.randint(64, size=faulty.sum())] = 24  # the usual range is 0 to 16

print("p  area under the ROC curve")
for p in (2, 4, 6, 8):
    graph = SketchKNeighborsTransformer(n_neighbors=20, p=p).fit_transform(X)
    detector = LocalOutlierFactor(n_neighbors=20, metric="precomputed").fit(graph)
    print(f"{p}  {roc_auc_score(faulty, -detector.negative_outlier_factor_):.3f}")
