import gc
import os
import re

import pytest
from hypothesis import HealthCheck, settings
from joblib.externals.loky.backend.context import set_start_method

from lpsketch._core.threads import Runner
from lpsketch._exact.refine import Refiner, true_distances
from lpsketch._kernels import loading
from tests.forcing import noted_calls
from tests.processes import METHOD

os.environ.setdefault("MPLBACKEND", "agg")
# For the parallel workers, which inherit these: idle threads must not spin on each other's cores.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
os.environ.setdefault("OMP_WAIT_POLICY", "passive")
# Nor should glibc hand each freed array back, to fault its pages in again.
os.environ.setdefault("MALLOC_MMAP_THRESHOLD_", str(2**25))
os.environ.setdefault("MALLOC_TRIM_THRESHOLD_", str(2**29))
set_start_method(METHOD)  # of joblib's workers

quick = {"deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}
settings.register_profile("seeded", derandomize=True, max_examples=40, **quick)
settings.register_profile("long", max_examples=2000, **quick)
settings.load_profile("seeded")


def pytest_collection_finish():
    gc.freeze()  # or each collection walks all that has been imported
    gc.set_threshold(100_000)  # which takes a fifth off numba's compiling


@pytest.fixture(autouse=True)
def numba_not_yet_loaded(monkeypatch):
    """As in a new process, so that a test's kernels do not depend on the tests before it."""
    monkeypatch.setattr(loading, "_state", loading._State())


@pytest.fixture(params=["numpy", "numba"])
def kernels(request, monkeypatch):
    """Runs a test with the NumPy code, and again with the compiled kernels."""
    monkeypatch.setenv("LPSKETCH_KERNELS", request.param)
    return request.param


@pytest.fixture
def compiled(monkeypatch):
    monkeypatch.setenv("LPSKETCH_KERNELS", "numba")
    assert loading.has_numba()


@pytest.fixture
def calls(monkeypatch):
    return noted_calls(monkeypatch)


@pytest.fixture
def refined(monkeypatch):
    """A list that gets the number of pairs in each call for distances. A repeat counts once."""
    counts, offer = [], Refiner.offer

    def counting(self, pairs, *arguments, **options):
        seen = vars(self).setdefault("seen", set())
        new = set(zip(pairs.queries.tolist(), pairs.rows.tolist(), strict=True)) - seen
        counts.append(len(new))
        seen |= new
        return offer(self, pairs, *arguments, **options)

    def counting_plainly(stored, metric, X, pairs):
        counts.append(len(pairs.rows))
        return true_distances(stored, metric, X, pairs)

    monkeypatch.setattr(Refiner, "offer", counting)
    monkeypatch.setattr("lpsketch._exact.plain.true_distances", counting_plainly)
    return counts


@pytest.fixture
def shortlisted(monkeypatch):
    """A list that gets, for each query of a sketched model, whether its shortlist served.

    It reads what a verbose model prints, but in no order within one call.
    """
    flags, say = [], Runner.say

    def noting(runner, message):
        if message.startswith("sketch search"):  # the queries so far were those of the tuning
            flags.clear()
        if counts := re.match(r"(\d+) of (\d+) queries", message):
            n_exact, n_queries = map(int, counts.groups())
            flags.extend([False] * n_exact + [True] * (n_queries - n_exact))
        say(runner, message)

    monkeypatch.setattr(Runner, "say", noting)
    return flags
