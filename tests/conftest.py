import os

import pytest
from hypothesis import HealthCheck, settings

from lpsketch._search import verify

os.environ.setdefault("MPLBACKEND", "agg")

quick = {"deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}
settings.register_profile("seeded", derandomize=True, max_examples=60, **quick)
settings.register_profile("long", max_examples=2000, **quick)
settings.load_profile("seeded")


@pytest.fixture(params=["numpy", "numba"])
def kernels(request, monkeypatch):
    """Runs a test with the NumPy code, and again with the compiled kernels."""
    if request.param == "numba":
        pytest.importorskip("numba")
    monkeypatch.setenv("LPSKETCH_KERNELS", request.param)
    return request.param


@pytest.fixture
def verified(monkeypatch):
    """A list that gets the number of pairs in each call for true distances."""
    counts, measures = [], verify.measures

    def counting(stored, rows, *arguments):
        counts.append(len(rows))
        return measures(stored, rows, *arguments)

    monkeypatch.setattr(verify, "measures", counting)
    return counts
