import gc
import os

import pytest
from hypothesis import HealthCheck, settings

from lpsketch._approximate.search import ShortlistSearch
from lpsketch._exact.refine import Refiner
from lpsketch._index import building
from lpsketch._kernels import loading
from lpsketch._kernels.interface import NO_ROW

os.environ.setdefault("MPLBACKEND", "agg")
# For the parallel workers, which inherit these: idle threads must not spin on each other's cores.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
os.environ.setdefault("OMP_WAIT_POLICY", "passive")

quick = {"deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}
settings.register_profile("seeded", derandomize=True, max_examples=40, **quick)
settings.register_profile("long", max_examples=2000, **quick)
settings.load_profile("seeded")


def pytest_collection_finish():
    gc.freeze()  # or each collection walks all that has been imported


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
def refined(monkeypatch):
    """A list that gets the number of pairs in each call for distances. A repeat counts once."""
    counts, refine = [], Refiner._refine

    def counting(self, queries, rows, *arguments):
        seen = vars(self).setdefault("seen", set())
        counts.append(len(pairs := set(zip(queries.tolist(), rows.tolist(), strict=True)) - seen))
        seen |= pairs
        return refine(self, queries, rows, *arguments)

    monkeypatch.setattr(Refiner, "_refine", counting)
    return counts


@pytest.fixture
def shortlisted(monkeypatch):
    """A list that gets, for each query of a sketched model, whether its shortlist served."""
    flags, nearest, by_shortlists = [], ShortlistSearch.nearest, ShortlistSearch._by_shortlists
    tune = building.shortlist_search

    def tuning(*arguments):
        n_flags, search = len(flags), tune(*arguments)
        del flags[n_flags:]
        return search

    def asking(search, queries, count, mask, runner):
        if search._is_exact_cheaper(count, mask):
            flags.extend([False] * len(queries))
        return nearest(search, queries, count, mask, runner)

    def listing(*arguments):
        found = by_shortlists(*arguments)
        flags.extend(found.rows[:, -1] != NO_ROW)
        return found

    monkeypatch.setattr(building, "shortlist_search", tuning)
    monkeypatch.setattr(ShortlistSearch, "nearest", asking)
    monkeypatch.setattr(ShortlistSearch, "_by_shortlists", listing)
    return flags
