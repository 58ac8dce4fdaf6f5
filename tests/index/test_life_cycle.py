"""Any sequence of calls must leave a model that answers as a fresh fit on the same rows does."""

import io
import pickle

import joblib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from lpsketch import SketchKNeighborsClassifier, SketchNearestNeighbors
from tests.forcing import noted_calls
from tests.helpers import DELEGATED, curved, recall, true_distances

SEEDS = st.integers(0, 2**31)
SHARES = st.sampled_from([0.02, 0.3, 0.7, 0.97])
# The arguments, the width, the form, and the index that must serve with numba.
EXACT = {
    "tree, with ties": ({"p": 1}, 3, np.asarray, "tree"),
    "table, with ties": ({"p": np.inf}, 24, np.asarray, "table"),
    "bytes": ({"p": 2}, 24, np.asarray, "bytes"),
    "weighted": ({"p": 2.7, "metric_params": {"w": np.arange(6.0)}}, 6, np.asarray, "tree"),
    "sparse": ({"p": 2}, 12, sparse.csr_array, None),
    "cosine": ({"metric": "cosine"}, 4, np.asarray, "tree"),
    "sparse cosine": ({"metric": "cosine"}, 6, sparse.csr_array, None),
    "correlation": ({"metric": "correlation"}, 24, np.asarray, "table"),
    "haversine": ({"metric": "haversine"}, 2, np.asarray, "tree"),
    "sets": ({"metric": "dice"}, 24, np.asarray, "bits"),
    "delegated": (DELEGATED, 5, np.asarray, None),
}
SKETCHED = {
    "learned": {"n_components": 4},
    "folded": {"projection": "folded", "n_components": 8},
    "random": {"projection": "gaussian", "n_components": 32},
    "rescored": {"estimator": "margin", "n_components": 24},
}


@pytest.fixture(autouse=True)
def small_rows_count_as_large(monkeypatch):
    """So that a few hundred rows get several segments, and their repeats set aside."""
    monkeypatch.setattr("lpsketch._index.index.FEWEST_SEGMENT_ROWS", 4)
    monkeypatch.setattr("lpsketch._index.duplicates.FEWEST_ROWS", 20)


class LifeCycle(RuleBasedStateMachine):
    """`rows` and `labels` are what the model should hold. Subclasses draw rows, and judge."""

    @initialize(seed=SEEDS)
    def start(self, seed):
        self.fit(seed)

    @rule(seed=SEEDS)
    def fit(self, seed):
        self.rng = np.random.RandomState(seed)
        self.rows, self.labels = (
            self.draw(self.first_size),
            self.rng.randint(3, size=self.first_size),
        )
        self.model = self.unfitted().fit(self.form(self.rows), self.labels)
        self.is_built = False
        if seed % 2 == 0:
            self.build_index()

    @rule(size=st.sampled_from([1, 1, 3, 10, 30, 150]), label=st.integers(-2, 5))
    def partial_fit(self, size, label):
        rows, labels = self.draw(size), np.full(size, label)
        self.model.partial_fit(self.form(rows), labels, classes=[label])
        self.rows, self.labels = np.vstack([self.rows, rows]), np.append(self.labels, labels)

    @precondition(lambda self: len(self.rows) > 20)
    @rule(share=SHARES, where=st.sampled_from(["first", "last", "anywhere"]))
    def remove(self, share, where):
        n_rows = len(self.rows)
        order = {"first": np.arange(n_rows), "last": np.arange(n_rows)[::-1]}
        numbers = order.get(where, self.rng.permutation(n_rows))[: int(share * (n_rows - 12)) + 1]
        self.model.remove(numbers)
        self.rows, self.labels = np.delete(self.rows, numbers, 0), np.delete(self.labels, numbers)

    @rule()
    def build_index(self):
        self.model.build_index()
        self.is_built = True

    @rule(by_joblib=st.booleans())
    def store(self, by_joblib):
        if by_joblib:
            joblib.dump(self.model, file := io.BytesIO())
            self.model = joblib.load(io.BytesIO(file.getvalue()))
        else:
            self.model = pickle.loads(pickle.dumps(self.model))

    @rule(share=SHARES, n_queries=st.sampled_from([0, 1, 40]))
    def filtered_query(self, share, n_queries):
        allowed = self.rng.rand(len(self.rows)) < share
        allowed[self.rng.permutation(len(allowed))[:6]] = True
        self.check(self.draw(n_queries) if n_queries else None, allowed)

    @invariant()
    def holds_the_rows_and_their_labels(self):
        assert self.model.n_samples_fit_ == len(self.rows)
        queries = self.draw(20)
        self.check(queries, None)
        distances, nearest = map(np.ravel, self.model.kneighbors(self.form(queries), 1))
        commonest = max(np.unique(self.labels), key=self.labels.tolist().count)
        expected = np.where(np.isnan(distances), commonest, self.labels[nearest])
        assert_array_equal(self.model.predict(self.form(queries)), expected)


def run(machine, n_examples):
    run_state_machine_as_test(
        machine, settings=settings(max_examples=n_examples, stateful_step_count=12)
    )


@pytest.mark.parametrize("name", EXACT)
def test_an_exact_model_answers_as_a_fresh_fit_does(kernels, name, monkeypatch):
    options, width, form, kind = EXACT[name]
    has_index = kind is not None and kernels == "numba"
    calls, served = noted_calls(monkeypatch, kind if has_index else None), set()

    class Exact(LifeCycle):
        first_size = 300

        def unfitted(self):
            return SketchKNeighborsClassifier(1, **options)

        def form(self, X):
            return X if X is None else form(X)

        def draw(self, size):
            """Few distinct values, so that rows tie, and a few rows that come again and again."""
            rows = self.rng.randint(0, 4, (size, width)).astype(float)
            is_repeat = self.rng.rand(size) < 0.3
            rows[is_repeat] = np.eye(3, width)[self.rng.randint(3, size=is_repeat.sum())]
            return rows * (self.rng.rand(size, 1) > 0.02) / (2 if name == "haversine" else 1)

        def check(self, queries, allowed):
            numbers = np.flatnonzero(np.ones(len(self.rows)) if allowed is None else allowed)
            fresh = SketchNearestNeighbors(n_neighbors=1, **options).fit(form(self.rows[numbers]))
            calls.clear()
            distances, indices = self.model.kneighbors(self.form(queries), 5, among=allowed)
            is_searched = not np.isnan(distances).all()  # as a constant query is not
            assert calls or not (has_index and self.is_built and is_searched), "no index ran"
            served.update(call.mask.is_full for call in calls)
            if queries is None:  # the fresh model has only the allowed rows as queries
                distances, indices = distances[numbers], indices[numbers]
            expected = fresh.kneighbors(self.form(queries), 5)
            assert_array_equal(indices, numbers[expected[1]])
            assert_allclose(distances, expected[0], rtol=1e-12, atol=1e-15)

    run(Exact, 6)
    assert served == {False, True} or not has_index, "it must run with a mask and without"


@pytest.mark.parametrize("name", SKETCHED)
def test_a_sketched_model_keeps_its_target_recall(name, shortlisted):
    recalls = []

    class Sketched(LifeCycle):
        first_size, form = 900, staticmethod(np.asarray)

        def unfitted(self):
            return SketchKNeighborsClassifier(1, **SKETCHED[name])

        def draw(self, size):
            return curved(size, seed=self.rng.randint(2**31))[0]

        def check(self, queries, allowed):
            numbers = np.flatnonzero(np.ones(len(self.rows)) if allowed is None else allowed)
            queries = self.rows[:30] if queries is None else queries
            distances, indices = self.model.kneighbors(queries, 5, among=allowed)
            assert np.isin(indices, numbers).all()
            true = true_distances(queries, self.rows)
            assert_allclose(distances, np.take_along_axis(true, indices, axis=1))
            recalls.append(recall(numbers.searchsorted(indices), self.rows[numbers], queries))

    run(Sketched, 4)
    assert np.mean(recalls) >= 0.99
    assert np.mean(shortlisted) > 0.5, "most queries must be answered from their shortlists"


@given(st.lists(st.sets(st.integers(0, 9), max_size=3), max_size=8))
def test_rows_keep_their_order_through_many_small_removals(removals):
    values = np.arange(80.0)
    model = SketchNearestNeighbors().fit(values[:, None])
    for numbers in removals:
        model.remove(numbers)
        values = np.delete(values, list(numbers))
        distances, indices = model.kneighbors([[-1.0]], len(values))
        assert_array_equal(indices[0], np.arange(len(values)))
        assert_array_equal(distances[0], values + 1)
