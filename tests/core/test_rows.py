import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy import sparse

from lpsketch._core.hashing import mix, row_hashes
from lpsketch._core.rows import Rows
from tests.helpers import dense


@given(st.lists(st.integers(1, 40), min_size=1, max_size=25), st.booleans())
def test_appended_rows_read_as_one_array_in_few_parts(sizes, is_sparse):
    whole = np.arange(3.0 * sum(sizes)).reshape(-1, 3)
    first, *rest = np.split(whole, np.cumsum(sizes)[:-1])
    rows = Rows(sparse.csr_array(first) if is_sparse else first)
    for batch in rest:
        rows = rows.append(batch)
    picks = np.random.RandomState(0).randint(len(whole), size=20)
    assert_array_equal(dense(rows.take(picks)), whole[picks])
    assert_array_equal(dense(rows[len(whole) // 3 :]), whole[len(whole) // 3 :])
    assert len(rows.parts) <= np.log2(len(whole)) + 1


def test_mix_is_splitmix64():
    # The generator's published first output for a seed of zero.
    assert mix(np.zeros(1, np.uint64))[0] == 0xE220A8397B1DCDAF


def test_fingerprints_tell_rows_apart_whatever_their_format():
    X = np.random.RandomState(0).randint(0, 3, (500, 12))
    prints = row_hashes(X)
    assert len(np.unique(prints)) == len(np.unique(X, axis=0))
    for same in (X.astype(np.float32), sparse.csr_array(X), np.where(X, X, -0.0)):
        assert_array_equal(row_hashes(same), prints)
