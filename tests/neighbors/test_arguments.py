import pytest
from sklearn.exceptions import NotFittedError

from lpsketch import LpSketchTransformer, SketchedLpMetric, SketchKNeighborsClassifier
from tests.helpers import curved

X, Y = curved(300)
SKETCHES = LpSketchTransformer(32, random_state=0).fit_transform(X)


@pytest.mark.parametrize(
    ("options", "search", "projection"),
    [
        ({}, "exact", None),
        ({"p": 3, "n_components": 8}, "exact", None),
        ({"metric": "canberra", "projection": "learned"}, "exact", None),
        ({"metric": "cosine", "projection": "learned"}, "sketch", "learned"),
        ({"p": 3, "projection": "gaussian"}, "exact", None),
        ({"metric": "euclidean", "n_candidates": 20}, "exact", None),
        ({"p": 10**6}, "exact", None),
        ({"p": 3, "projection": "learned"}, "sketch", "learned"),
        ({"p": 10**6, "projection": "learned"}, "sketch", "learned"),
        ({"metric": "chebyshev", "projection": "learned"}, "sketch", "learned"),
        ({"metric_params": {"w": [2] * 40}, "projection": "learned"}, "sketch", "learned"),
        ({"p": 1, "projection": "learned", "algorithm": "brute"}, "exact", None),
        ({"algorithm": "sketch"}, "sketch", "learned"),
        ({"algorithm": "sketch", "p": 0.5}, "sketch", "learned"),
        ({"algorithm": "sketch", "metric": "correlation"}, "sketch", "learned"),
        ({"algorithm": "sketch", "metric": "canberra"}, "exact", None),
        ({"algorithm": "sketch", "metric": "p", "p": 3}, "exact", None),
        ({"algorithm": "sketch", "target_recall": 1.0}, "exact", None),
        ({"algorithm": "sketch", "projection": "hashed"}, "sketch", "hashed"),
        ({"p": 3, "projection": "folded"}, "sketch", "folded"),
        ({"rerank": False}, "sketch", "gaussian"),
        ({"target_recall": 1.0, "n_components": 8}, "exact", None),
        ({"algorithm": "kd_tree", "projection": "learned", "estimator": "plain"}, "exact", None),
        ({"n_components": 8}, "sketch", "learned"),
        ({"estimator": "margin"}, "sketch", "gaussian"),
        ({"projection": "achlioptas"}, "sketch", "achlioptas"),
        ({"projection": "sparse", "p": 2}, "sketch", "sparse"),
    ],
)
def test_the_first_setting_that_applies_decides(options, search, projection):
    model = SketchKNeighborsClassifier(**options).fit(X, Y)
    assert (model.search_, model.projection_) == (search, projection)


@pytest.mark.parametrize(
    "options",
    [
        {"metric": SketchedLpMetric(), "n_components": 8},
        {"metric": SketchedLpMetric(), "projection": "gaussian"},
        {"metric": SketchedLpMetric(), "estimator": "plain"},
        {"metric": SketchedLpMetric(), "p": 6},
        {"rerank": False, "p": 3},
        {"rerank": False, "metric": "cosine"},
        {"rerank": False, "target_recall": 1.0},
        {"rerank": False, "algorithm": "brute"},
        {"projection": "learned", "estimator": "plain"},
        {"projection": "folded", "estimator": "plain"},
        {"projection": "folded", "rerank": False},
    ],
)
def test_settings_that_cannot_both_hold_are_both_named(options):
    with pytest.raises(ValueError, match="conflicts with") as error:
        SketchKNeighborsClassifier(**options).fit(SKETCHES, Y)
    assert all(name in str(error.value) for name in options)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[("n_neighbors", value) for value in (0, 2.5, "5")],
        *[("target_recall", value) for value in (0, 99, None)],
        *[("p", value) for value in (0, "4", None, 10**400)],
        *[(name, "other") for name in SketchKNeighborsClassifier().get_params()],
        ("n_components", 0),
        ("n_candidates", -1),
        ("n_jobs", 0),
        ("metric", SketchedLpMetric),
    ],
)
def test_a_bad_argument_is_named_and_fits_nothing(name, value):
    model = SketchKNeighborsClassifier(**{name: value})
    with pytest.raises(ValueError, match=f"'{name}'"):
        model.fit(X, Y)
    with pytest.raises(NotFittedError):
        model.predict(X)


def test_sketches_without_their_metric_get_a_warning_and_rows_with_it_an_error():
    with pytest.warns(UserWarning, match=r"metric=SketchedLpMetric\(p=4\)"):
        SketchKNeighborsClassifier().fit(SKETCHES, Y)
    with pytest.raises(ValueError, match="output of LpSketchTransformer"):
        SketchKNeighborsClassifier(metric=SketchedLpMetric()).fit(X, Y)


def test_the_reported_components_are_those_in_use():
    model = SketchKNeighborsClassifier(n_components=10**9).fit(X, Y)
    assert 1 <= model.n_components_ <= X.shape[1]
    assert model.set_params(n_components=3).fit(X, Y).n_components_ == 3


def test_too_many_neighbours_and_a_wrong_width_are_refused():
    model = SketchKNeighborsClassifier().fit(X, Y)
    with pytest.raises(ValueError, match="n_neighbors <= n_samples_fit"):
        model.kneighbors(X, 301)
    with pytest.raises(ValueError, match="n_neighbors < n_samples_fit"):
        model.kneighbors(None, 300)
    with pytest.raises(ValueError, match="39 features"):
        model.predict(X[:, 1:])
    with pytest.raises(ValueError, match="Pass the rows"):
        SketchKNeighborsClassifier().fit(model, Y)
