"""Find digits with one stuck pixel, by their local outlier factor.

A high p stresses a row's largest differences, so a fault in one feature is not drowned by the rest.
"""

import numpy as np
from sklearn.datasets import load_digits
from sklearn.metrics import roc_auc_score

from lpsketch import SketchLocalOutlierFactor

rng = np.random.RandomState(0)
X = load_digits().data
faulty = rng.rand(len(X)) < 0.03
X[faulty, rng.randint(64, size=faulty.sum())] = 24  # the usual range is 0 to 16

print("p  area under the ROC curve")
for p in (2, 4, 6, 8):
    detector = SketchLocalOutlierFactor(n_neighbors=20, p=p).fit(X)
    print(f"{p}  {roc_auc_score(faulty, -detector.negative_outlier_factor_):.3f}")
