import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from threadpoolctl import threadpool_info, threadpool_limits

from lpsketch._core.threads import Runner


@given(st.integers(1, 500), st.integers(1, 100), st.integers(1, 3))
def test_blocks_cover_every_row_once_in_order(n_rows, size, n_jobs):
    blocks = Runner(n_jobs).map(lambda span: list(range(n_rows))[span], n_rows, size)
    assert np.concatenate(blocks).tolist() == list(range(n_rows))
    assert max(map(len, blocks)) <= size


def test_default_threads_follow_the_blas_limit():
    if not any(pool["user_api"] == "blas" for pool in threadpool_info()):
        pytest.skip("this BLAS cannot be asked for its limit")
    with threadpool_limits(1):
        assert Runner().threads == 1


def test_an_error_in_a_block_comes_out_and_restores_blas():
    before = threadpool_info()
    with pytest.raises(ZeroDivisionError):
        Runner(2).map(lambda span: 1 / span.start, 100, 10)
    assert threadpool_info() == before
