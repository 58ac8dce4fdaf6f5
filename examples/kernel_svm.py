"""A support vector machine on l4 distances, exact and sketched.

For p above 2, exp(-distance^2) is not positive definite, so it is no valid kernel. Here a
row's features are its similarities to some landmark rows instead. The kernel is the inner
product of those features, which is valid whatever the distance.
"""

import numpy as np
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from sklearn.svm import SVC

from lpsketch import LpSketchTransformer, SketchedLpMetric, lp_distances

X, X_test, y, y_test = train_test_split(*load_digits(return_X_y=True), random_state=0)
landmarks = X[:400]
sketch = LpSketchTransformer().fit(X).transform
metric = SketchedLpMetric(estimator="calibrated")
width = np.median(lp_distances(landmarks))

measures = {
    "exact": lambda rows: lp_distances(rows, landmarks),
    "sketched": lambda rows: metric.pairwise(sketch(rows), sketch(landmarks)),
}
print("distances  accuracy")
for name, measure in measures.items():
    train, test = (np.exp(-2 * (measure(rows) / width) ** 2) for rows in (X, X_test))
    svm = SVC(kernel="precomputed", C=10).fit(train @ train.T, y)
    print(f"{name:11}{svm.score(test @ train.T, y_test):.3f}")
