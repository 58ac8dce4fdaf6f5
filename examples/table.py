"""From a frame with gaps, categories, a rare class and groups, to a tuned model.

The flights are made up. Those of one day share its weather, and also a risk that no column shows.
"""

import numpy as np
import pandas as pd
from sklearn.compose import make_column_transformer
from sklearn.metrics import recall_score, roc_auc_score
from sklearn.model_selection import GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from lpsketch import SketchKNeighborsClassifierCV, SketchKNNImputer

N_FLIGHTS, N_DAYS = 4000, 100
WEATHER = ["wind", "rain", "pressure", "temperature"]

rng = np.random.RandomState(0)
day = rng.randint(N_DAYS, size=N_FLIGHTS)
flights = pd.DataFrame(rng.randn(N_DAYS, 4)[day], columns=WEATHER)
flights["hour"] = rng.uniform(5, 23, N_FLIGHTS)
flights["carrier"] = pd.Categorical(rng.choice(["north", "south", "west"], N_FLIGHTS))
risk = flights.wind + flights.hour / 5 + (flights.carrier == "west") + 1.5 * rng.randn(N_DAYS)[day]
risk += 0.5 * rng.randn(N_FLIGHTS)
is_late = risk > risk.quantile(0.91)
flights[WEATHER] = flights[WEATHER].mask(rng.rand(N_FLIGHTS, 4) < 0.1)
is_past = day < 0.7 * N_DAYS


def tuned(groups: np.ndarray | None = None, **options: object) -> tuple[float, float, float]:
    """The AUC that tuning reports, then the AUC on later days and the late flights found there."""
    encode = make_column_transformer((OneHotEncoder(), ["carrier"]), remainder=StandardScaler())
    knn = SketchKNeighborsClassifierCV([15, 45, 135], scoring="roc_auc", **options)
    model = make_pipeline(encode, SketchKNNImputer(), knn)
    model.fit(flights[is_past], is_late[is_past], sketchkneighborsclassifiercv__groups=groups)
    X, y = flights[~is_past], is_late[~is_past]
    auc = roc_auc_score(y, model.predict_proba(X)[:, 1])
    return knn.best_score_, auc, recall_score(y, model.predict(X))


results = {
    "leave-one-out": tuned(),
    "folds of days, balanced": tuned(day[is_past], cv=GroupKFold(4), class_weight="balanced"),
}
columns = ["reported AUC", "AUC on later days", "late flights found"]
print(pd.DataFrame(results, index=columns).T.round(2))
