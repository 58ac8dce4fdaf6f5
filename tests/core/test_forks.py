import multiprocessing
import threading
from contextlib import ExitStack, contextmanager

import pytest
from threadpoolctl import threadpool_info

from lpsketch._core.caching import cached_property
from lpsketch._core.threads import Runner

pytestmark = [
    pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork"),
    pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning"),
]


def in_a_fork(function):
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    child = context.Process(target=lambda: sender.send(function()))
    child.start()
    try:
        assert receiver.poll(60), "the child hangs or has failed"
        return receiver.recv()
    finally:
        child.kill()
        child.join()


@contextmanager
def paused_inside(work):
    """Runs `work(pause)` on a thread, which stays in `pause` until the block ends."""
    inside, go_on = threading.Event(), threading.Event()
    thread = threading.Thread(target=work, args=[lambda *_: (inside.set(), go_on.wait())])
    thread.start()
    try:
        assert inside.wait(60)
        yield
    finally:
        go_on.set()
        thread.join()


def blas_threads():
    """The limits that belong to the process, and not to a thread."""
    pools = [pool for pool in threadpool_info() if pool.get("threading_layer") == "pthreads"]
    return {pool["num_threads"] for pool in pools}


def test_a_child_forked_during_a_query_gets_its_blas_threads_back():
    def child():
        return blas_threads(), Runner(2).map(lambda _: blas_threads(), 2, 1), blas_threads()

    before = blas_threads()
    with paused_inside(lambda pause: Runner(1).map(pause, 2, 1)):
        during = blas_threads()
        assert in_a_fork(child) == (before, [during, during], before)
        assert blas_threads() == during
    assert blas_threads() == before


def test_blas_is_restored_when_another_thread_is_the_last_to_finish():
    before = blas_threads()
    with ExitStack() as later:
        other = paused_inside(lambda pause: Runner(1).map(pause, 2, 1))
        Runner(1).map(lambda _: later.enter_context(other), 1, 1)
    assert blas_threads() == before


def test_a_child_forked_while_a_cache_is_filled_can_fill_its_own():
    class Holder:
        def __init__(self, compute):
            self.compute = compute

        @cached_property
        def value(self):
            return self.compute()

    with paused_inside(lambda pause: Holder(pause).value):
        assert in_a_fork(lambda: Holder(lambda: 7).value) == 7
    holder = Holder(object)
    assert holder.value is holder.value
