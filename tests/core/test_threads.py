import signal
import subprocess
import sys
import threading
from concurrent.futures import CancelledError
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from threadpoolctl import threadpool_info, threadpool_limits

from lpsketch._core import blas
from lpsketch._core.threads import Runner
from tests.helpers import eight_cores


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


def test_a_limit_that_its_owner_lifts_during_our_call_stays_lifted():
    with threadpool_limits(2, "blas"):
        before, held = threadpool_info(), threadpool_limits(1, "blas")
        Runner(2).alone(held.restore_original_limits)
        assert threadpool_info() == before


def test_a_limit_that_is_set_during_our_call_stays_set():
    with threadpool_limits(2, "blas"):
        Runner(2).alone(lambda: threadpool_limits(3, "blas"))
        pools = [pool for pool in threadpool_info() if "numpy" in pool["filepath"]]
        assert {pool["num_threads"] for pool in pools} <= {3}


def test_default_threads_stay_within_a_cpu_quota_and_so_does_blas(monkeypatch):
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")
    assert Runner().threads == 1
    [pools] = Runner().map(lambda _: threadpool_info(), 1, 1)
    assert {pool["num_threads"] for pool in pools if "numpy" in pool["filepath"]} <= {1}


class PerThreadBlas(threading.local):
    """Each thread sees its own `num_threads`, as with MKL."""

    internal_api, filepath, num_threads = "mkl", "libmkl_rt.so", 4
    threading_layer = "intel"

    def set_num_threads(self, count):
        self.num_threads = count


@pytest.fixture
def libraries(monkeypatch):
    """A list of libraries that stands in for those that are loaded."""
    loaded = SimpleNamespace(lib_controllers=[])
    none = blas.ThreadpoolController().select(filepath=[])
    loaded.select = lambda user_api=None, filepath=None: loaded if user_api else none
    monkeypatch.setattr(blas, "ThreadpoolController", lambda: loaded)
    eight_cores(monkeypatch)
    blas._libraries.cache_clear()
    yield loaded.lib_controllers
    blas._libraries.cache_clear()


def test_a_serial_blas_of_another_package_takes_no_threads_away(libraries):
    serial = SimpleNamespace(internal_api="openblas", threading_layer="disabled", num_threads=1)
    libraries += [serial, PerThreadBlas()]
    assert Runner().threads == 4


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_a_limit_for_each_thread_is_set_in_workers_and_restored_in_each_caller(libraries, n_jobs):
    library, seen = PerThreadBlas(), {}
    libraries.append(library)
    overlap = threading.Barrier(2, timeout=60)

    def block(span):
        if span.start == 0:
            overlap.wait()
        return library.num_threads

    def call(own_limit):
        library.set_num_threads(own_limit)
        seen[own_limit] = Runner(n_jobs).map(block, 2, 1), library.num_threads

    other = threading.Thread(target=call, args=[3])
    other.start()
    call(5)
    other.join()
    assert seen == {3: ([1, 1], 3), 5: ([1, 1], 5)}


@pytest.mark.parametrize("n_jobs", [None, 1, 2])
def test_a_single_block_runs_in_the_calling_thread(n_jobs):
    assert Runner(n_jobs).map(lambda _: threading.get_ident(), 9, 9) == [threading.get_ident()]


def test_the_caller_does_the_work_if_no_thread_can_be_started(monkeypatch):
    def refuse(thread):
        raise RuntimeError("can't create new thread at interpreter shutdown")

    monkeypatch.setattr(threading.Thread, "start", refuse)
    assert Runner(2).map(lambda span: span.start, 4, 1) == [0, 1, 2, 3]


LATE_QUERY = """
import atexit, threading, numpy as np, lpsketch
X = np.random.RandomState(0).rand(200, 30)

def query():
    model = lpsketch.SketchNearestNeighbors(n_jobs=2).fit(X)
    print(model.kneighbors(X, 1)[1].ravel().tolist() == list(range(200)))

atexit.register(query)
threading.Thread(target=lambda: (threading.main_thread().join(), query())).start()
"""


def test_a_query_is_answered_after_the_main_thread_has_ended():
    assert subprocess.check_output([sys.executable, "-c", LATE_QUERY]).split() == [b"True"] * 2


def test_a_failed_block_stops_the_others_and_its_own_error_comes_out():
    runner, both = Runner(2), threading.Barrier(2, timeout=60)

    def block(span):
        both.wait()
        while span.start == 0:
            runner.check_interrupt()
        raise KeyError

    with pytest.raises(KeyError):
        runner.map(block, 2, 1)
    assert runner.map(lambda span: span.start, 2, 1) == [0, 1]


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="no signals to threads")
def test_ctrl_c_does_not_wait_for_running_blocks_and_tells_them_to_stop():
    runner, before = Runner(2), threadpool_info()
    both, released, ended = threading.Barrier(2, timeout=60), threading.Event(), []

    def block(span):
        if both.wait() == 0:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        released.wait(60)
        ended.append(span)

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            runner.map(block, 50, 1)
        assert not ended
    finally:
        released.set()
        signal.signal(signal.SIGINT, handler)
    with pytest.raises(CancelledError):
        runner.check_interrupt()
    assert threadpool_info() == before
