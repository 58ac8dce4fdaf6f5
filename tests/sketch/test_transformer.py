import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from lpsketch import LpSketchTransformer, SketchedLpMetric
from tests.helpers import (
    curved,
    dense,
    each_format,
    hashed_column,
    many_sketches,
    peak_bytes,
    wide_sparse,
)

PROJECTIONS = ["gaussian", "achlioptas", "sparse", "hashed"]
X = curved(30, 50)[0] - 0.1 * (curved(30, 50, seed=1)[0] > 0.5)


@each_format
@pytest.mark.parametrize("p", [2, 4, 6, 8])
@pytest.mark.parametrize("projection", PROJECTIONS[:3])
def test_a_sketch_is_projected_powers_then_margins(form, p, projection):
    transformer = LpSketchTransformer(7, p=p, projection=projection, random_state=0)
    S = transformer.fit_transform(form(X))
    blocks = [X**a @ dense(transformer.components_).T for a in range(1, p)]
    margins = [np.sum(X**a, axis=1, keepdims=True) for a in range(2, 2 * p - 1)]
    assert S.dtype == np.float64
    assert_allclose(S, np.hstack(blocks + margins), atol=1e-12)
    assert len(set(transformer.get_feature_names_out())) == S.shape[1]


def test_independent_matrices_give_each_cross_term_its_own():
    transformer = LpSketchTransformer(7, matrices="independent", random_state=0)
    S, (R1, R2, R3) = transformer.fit_transform(X), np.split(transformer.components_, 3)
    blocks = [X @ R1.T, X**2 @ R2.T, X**3 @ R3.T, X**3 @ R1.T, X @ R3.T]
    assert_allclose(S[:, :-5], np.hstack(blocks), atol=1e-12)


@pytest.mark.parametrize("matrices", ["shared", "independent"])
@pytest.mark.parametrize("projection", PROJECTIONS)
def test_sketches_made_apart_agree_and_column_blocks_add_up(projection, matrices):
    def sketch(rows):
        options = {"projection": projection, "matrices": matrices, "random_state": 3}
        return LpSketchTransformer(9, **options).fit_transform(rows)

    left = X * (np.arange(50) < 20)
    assert_allclose(sketch(X[:4]), sketch(X)[:4], atol=1e-12)
    assert_allclose(sketch(left) + sketch(sparse.csr_array(X - left)), sketch(X), atol=1e-12)


@pytest.mark.parametrize(
    ("projection", "density", "filled"),
    [("gaussian", "auto", 1), ("achlioptas", "auto", 1 / 3), ("sparse", "auto", 1 / 40),
     ("sparse", 0.5, 0.5)],
)  # fmt: skip
def test_entries_have_mean_zero_and_variance_one_over_k(projection, density, filled):
    transformer = LpSketchTransformer(200, projection=projection, density=density, random_state=0)
    R = dense(transformer.fit(np.zeros((1, 1600))).components_) * np.sqrt(200)
    assert abs(R.mean()) < 0.01
    assert R.var() == pytest.approx(1, rel=0.04)
    assert np.mean(R != 0) == pytest.approx(filled, rel=0.04)


def test_centring_subtracts_the_training_means_and_refuses_sparse_rows():
    centred = LpSketchTransformer(8, center=True, random_state=0).fit(X)
    plain = LpSketchTransformer(8, random_state=0).fit(X)
    assert_allclose(centred.transform(X[:5]), plain.transform(X[:5] - X.mean(axis=0)), atol=1e-12)
    with pytest.raises(ValueError, match="center=False"):
        centred.fit(sparse.csr_array(X))
    assert_allclose(centred.mean_, X.mean(axis=0))


@pytest.mark.parametrize("width", [2**40, 2**62])
def test_hashed_sketches_of_any_width_are_small_and_unbiased(width):
    wide, narrow = wide_sparse(2, width)
    transformer = LpSketchTransformer(projection="hashed", random_state=0)
    assert peak_bytes(lambda: transformer.fit_transform(wide)) < 1e6
    assert len(pickle.dumps(transformer)) < 1000
    assert not hasattr(transformer, "components_")
    estimates = SketchedLpMetric().paired(
        *many_sketches(wide, 16, 400, projection="hashed"), root=False
    )
    error = estimates.mean() - np.sum((narrow[0] - narrow[1]) ** 4)
    assert abs(error) < 4 * estimates.std() / np.sqrt(400)


def test_the_hash_is_the_one_that_the_docs_give(kernels):
    k, seed, column = 10, 2**32 - 1, 2**61 + 12345
    row = sparse.csr_array(([1.0], [column], [0, 1]), shape=(1, 2**62))
    S = LpSketchTransformer(k, projection="hashed", random_state=seed).fit_transform(row)
    assert_array_equal(S[0, :k], hashed_column(column, k, seed))


@pytest.mark.parametrize(
    "bad",
    [{"p": 3}, {"p": 0}, {"p": "4"}, {"n_components": 0}, {"n_components": 2.5}, {"density": 2},
     {"projection": "taught"}, {"matrices": "three"}, {"center": "yes"}, {"n_jobs": 0},
     {"random_state": -1}, {"dtype": np.float16}, {"dtype": None}, {"dtype": "wide"}],
    ids=str,
)  # fmt: skip
def test_a_bad_argument_is_named(bad):
    with pytest.raises(ValueError, match=f"'{next(iter(bad))}' parameter must be"):
        LpSketchTransformer(**bad).fit(X)


def test_a_wrong_width_is_refused():
    with pytest.raises(ValueError, match="expecting 50 features"):
        LpSketchTransformer().fit(X).transform(X[:, 1:])
